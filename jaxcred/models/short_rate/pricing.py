"""Bonds, yield curves, barrier options and books of them, from one set of paths."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxcred.core.node import unchecked_copy
from jaxcred.engine.alerts import Alert
from jaxcred.engine.book import ResolvedBook
from jaxcred.engine.pricers import Sampler
from jaxcred.engine.routes import Route
from jaxcred.errors import InputError
from jaxcred.market.discounting import DiscountCurve, RateQuotes
from jaxcred.market.market import Market
from jaxcred.models.short_rate.barriers import Barriers, Chances
from jaxcred.models.short_rate.conditions import jump_guard
from jaxcred.models.short_rate.methods import Backward, RateScheme, Truncated
from jaxcred.models.short_rate.model import AitSahalia
from jaxcred.models.short_rate.paths import RateDynamics, RateState
from jaxcred.models.short_rate.plan import RatePlan, make_plan
from jaxcred.models.short_rate.profile import charted_rates, rate_summary
from jaxcred.numerics.continuity import JumpGuard
from jaxcred.numerics.gradients import refuse_gradient, second_derivative_guard, weighted_mean
from jaxcred.numerics.replicas import Batch
from jaxcred.products.base import Book, Figures, Product, trades_of
from jaxcred.products.rates import BarrierOption, Bond, YieldCurve, years_to
from jaxcred.runtime.programs import compiled
from jaxcred.runtime.tracing import is_traced

#: For each option, per unit: its value, its value with no barrier, and the chance of a touch.
_Options = Float[Array, "options 3"] | None


def _mean(values: Float[Array, "*shape paths"], weight: Array | None) -> Float[Array, "*shape"]:
    """The mean over the last axis, under likelihood-ratio weights if there are any."""
    return values.mean(-1) if weight is None else weighted_mean(jnp.moveaxis(values, -1, 0), weight)


class _RateTrade(NamedTuple):
    """A bond or an option as numbers alone, so that all of a book's trades stack."""

    row: Int[np.ndarray, ""]  # its place among the trades
    notional: Float[Array, ""]
    sign: Float[np.ndarray, ""]  # 1 if bought, and -1 if sold


class RatePricer(Sampler):
    """Any number of bonds and options. Subclasses add the details of a single product."""

    diagnostics: ClassVar[tuple[str, ...]] = (
        "truncated_steps",
        "truncated_paths",
        "negative_paths",
    )
    plan: RatePlan
    times: Float[np.ndarray, " trades"]  # the maturities, in years
    blocks: Int[np.ndarray, " trades"]  # the block that ends at each maturity
    book: ResolvedBook
    barriers: Barriers | None
    option_rows: Int[np.ndarray, " options"]  # which of the trades are options
    option_alerts: list[Alert]
    refusal: JumpGuard | None  # of derivatives that would miss a jump or a kink
    guard: Float[ArrayLike, ""]  # zero, and raises where a second derivative would be wrong
    is_charted: bool = eqx.field(static=True)  # whether a report will show the paths

    def for_charts(self, model: AitSahalia, product: Product) -> Self:
        return unchecked_copy(self, is_charted=True)

    def prepare(self, model: AitSahalia, discounting: DiscountCurve) -> RateDynamics:
        """The dynamics on the grid, behind any `refusal` of derivatives."""
        if self.refusal is not None:
            model, discounting = self.refusal((model, discounting))
        return self.plan.dynamics(model, discounting)

    def sample(self, shared: RateDynamics, batch: Batch) -> Figures:
        """The figures of `named`, as means over mirrored paths, and the `diagnostics`."""
        barriers = self.barriers

        def record(state: RateState, untouched: Chances) -> tuple[Array, Array | None, PyTree]:
            """For a maturity now: a bond's price, the options' figures and the chart's summary."""
            discount = jnp.exp(-state.integral)
            shifted = shared.log_discount is not None  # which makes the plain mean exact
            bond = state.mean(discount) if shifted else _mean(discount, state.weight)
            options = barriers and _mean(barriers.payoffs(state, untouched), state.weight)
            return bond, options, rate_summary(state) if self.is_charted else None

        watching: dict[str, Any] = {}
        if barriers is not None:
            untouched = barriers.start(shared.start(1).short_rate, batch.paths)
            watch = barriers.watch_on_grid if shared.as_printed else barriers.watch
            watching = {"watched": untouched, "watch": watch}
        figures, records = shared.run_paths(batch, record, antithetic=True, **watching)
        bonds, options, summaries = records
        figures |= charted_rates(shared, summaries, bonds) if self.is_charted else {}
        units = bonds[self.blocks]
        if barriers is not None:
            assert options is not None
            options = options[self.blocks[self.option_rows], :, np.arange(len(self.option_rows))]
            units = units.at[self.option_rows].set(options[:, 0])
        return self.named(units + self.guard, options) | figures

    def named(self, units: Float[Array, " trades"], options: _Options) -> Figures:
        """The figures by name, from each trade's value per unit of notional."""
        return self.book.figures(lambda x: {"value": x.sign * x.notional * units[x.row]})

    def alerts(self, figures: Figures) -> list[Alert]:
        of_paths = self.plan.alerts(figures["truncated_steps"], figures["negative_paths"])
        return self.option_alerts + of_paths


class _BondPricer(RatePricer):
    """One bond, with its continuously compounded yield."""

    def named(self, units: Array, options: _Options) -> Figures:
        return super().named(units, options) | {"_unit": units[0]}

    def derive(self, figures: Figures) -> Figures:
        return {"yield": -jnp.log(figures["_unit"]) / self.times[0]}


class _CurvePricer(RatePricer):
    """A yield curve: continuous zero rates, with their discount factors."""

    def named(self, units: Array, options: _Options) -> Figures:
        return {"discount_factors": units}

    def derive(self, figures: Figures) -> Figures:
        return {"value": -jnp.log(figures["discount_factors"]) / self.times}


class _OptionPricer(RatePricer):
    """One barrier option, with its value with no barrier and its chance of a touch."""

    def named(self, units: Array, options: _Options) -> Figures:
        assert options is not None

        def details(option: _RateTrade) -> Figures:
            return {
                "vanilla": option.notional * options[0, 1] + self.guard,
                "touch_probability": options[0, 2] + self.guard,
            }

        return super().named(units, options) | self.book.figures(details)


def _stacked(values: Sequence[ArrayLike]) -> Any:
    """The numbers as one array. On the host it is NumPy's, so that nothing compiles."""
    return jnp.stack(values) if is_traced(values) else np.array(values, float)


def _barriers(options: Sequence[BarrierOption]) -> Barriers:
    columns = (
        [option.strike for option in options],
        [option.barrier for option in options],
        [1 if option.right == "call" else -1 for option in options],
        [1 if option.direction == "up" else -1 for option in options],
        [option.knock == "in" for option in options],
        [option.discounted for option in options],
    )
    return Barriers(*(_stacked(column)[:, None] for column in columns))


@compiled
def _option_alerts(
    barriers: Barriers, plan: RatePlan, model: AitSahalia, rate_quotes: RateQuotes
) -> list[Alert]:
    return barriers.alerts(model, plan.dynamics(model, rate_quotes.curve()).start(1).short_rate)


_ON_GRID = (
    "The thesis's estimator looks at the barrier only on the grid, so Greeks would miss the paths "
    'that begin to touch it. Use estimator = "continuous".'
)


def resolve_rates(
    model: AitSahalia, product: Product, market: Market, scheme: RateScheme
) -> Sampler:
    """The pricer of a product, with guards against the derivatives that would be wrong."""
    trades: Any
    pricer: type[RatePricer]
    if isinstance(product, YieldCurve):
        times = np.array([years_to(x, market, "maturities") for x in product.maturities])
        trades, pricer = [], _CurvePricer
    else:
        trades = trades_of(product)
        if any(isinstance(trade, YieldCurve) for trade in trades):
            raise InputError(
                "A book holds only trades whose value is one number. Give a yield curve as bonds.",
                key="trades",
            )
        times = np.array([years_to(trade.maturity, market) for trade in trades])
        single = _BondPricer if isinstance(product, Bond) else _OptionPricer
        pricer = RatePricer if isinstance(product, Book) else single
    rows = np.flatnonzero([isinstance(trade, BarrierOption) for trade in trades])
    barriers = _barriers([trades[row] for row in rows]) if len(rows) else None
    plan, layout = make_plan(model, times, scheme, 1 + 2 * len(rows), market.trade_date is not None)
    guard = second_derivative_guard(
        model.delay
        if barriers is None
        else (model, barriers, market if model.shift_to_curve else None),
        f"Second derivatives {'in the delay' if barriers is None else 'of a barrier option'} would "
        "miss the kinks in the paths' payoffs. Take differences of first derivatives instead.",
    )
    refusal = jump_guard(model)
    if barriers is not None and scheme.estimator == "thesis":
        refusal, barriers = JumpGuard(None, _ON_GRID), refuse_gradient(barriers, _ON_GRID)
    if not model.shift_to_curve and (market.rate is not None or market.curve is not None):
        message = (
            "The market's rate or curve has no effect: each path discounts at its own rate. "
            "To reprice it, set shift_to_curve."
        )
        Alert(True, message).report()
    resolved = [
        _RateTrade(np.array(row), trade.notional, np.array(1.0 if trade.side == "buy" else -1.0))
        for row, trade in enumerate(trades)
    ]
    return pricer(
        layout=layout,
        plan=plan,
        times=times,
        blocks=plan.grid.blocks_ending_at(times),
        book=ResolvedBook.of(product, resolved),
        barriers=barriers,
        option_rows=rows,
        option_alerts=[]
        if barriers is None
        else _option_alerts(barriers, plan, model, market.undated()),
        refusal=refusal,
        guard=guard,
        is_charted=False,
    )


ROUTES = tuple(
    Route(AitSahalia, (Bond, YieldCurve, BarrierOption, Book), method, resolve_rates)
    for method in (Truncated, Backward)
)
