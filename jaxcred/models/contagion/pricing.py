"""The prices of baskets, with a writer who can default and with a safe one, and of CDS."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxcred.core.node import unchecked_copy
from jaxcred.engine.alerts import Alert
from jaxcred.engine.book import ResolvedBook
from jaxcred.engine.pricers import Sampler
from jaxcred.engine.routes import Route
from jaxcred.errors import InputError
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.market.schedule import coupon_times, padded_schedules
from jaxcred.models.contagion.curves import BarrierFit, newton_step, resolve_fit
from jaxcred.models.contagion.dynamics import why_no_greeks
from jaxcred.models.contagion.functions import jump_guard
from jaxcred.models.contagion.legs import BasketTerms, SimulatedFirms
from jaxcred.models.contagion.methods import Bridge, Euler, FirmScheme
from jaxcred.models.contagion.model import Contagion
from jaxcred.models.contagion.paths import FirmState, PathSettings, PerPath, simulate_firms
from jaxcred.models.contagion.preparation import (
    PreparedFirms,
    firm_alerts,
    lay_out_firms,
    prepare_firms,
)
from jaxcred.models.contagion.profile import charted_defaults, orders_shown
from jaxcred.models.contagion.single_names import NameSwaps, cds_figures, resolve_name_swaps
from jaxcred.numerics.continuity import JumpGuard
from jaxcred.numerics.gradients import refuse_gradient, second_derivative_guard, weighted_mean
from jaxcred.numerics.padding import padded_lengths
from jaxcred.numerics.replicas import Batch
from jaxcred.numerics.scan import Grid, make_grid
from jaxcred.numerics.stacking import stacked, with_blank_fields
from jaxcred.products.base import Book, Figures, Product, trades_of
from jaxcred.products.cds import CDS
from jaxcred.products.legs import Legs
from jaxcred.products.swaps import Basket

Terms = TypeVar("Terms")
#: The firms; any `NameSwaps.tables`; and with a fit, a zero that refuses second derivatives.
_Shared = tuple[PreparedFirms, Figures | None, Array | None]

_FEW_TRIGGERS = 20
#: Where more than this share of the triggers fall in the same step as another default, biases of up
#: to 5% were measured.
_CROWDED = 0.2
_NO_HESSIAN = (
    "The barriers are fitted to the spreads to first order, so second derivatives would be wrong. "
    "Take differences of first derivatives instead."
)


def resolve_swaps(
    model: Contagion, product: Product, market: Market, method: FirmScheme
) -> Sampler:
    """The sampler of a `Basket`, a `CDS` or a `Book` of them, all on one grid and set of paths."""
    trades, firms = trades_of(product), model.without_curves()
    orders = tuple(sorted({x.order for x in trades if isinstance(x, Basket)}))
    if max(orders, default=1) > firms.names.size:
        raise InputError(
            f"is {orders[-1]}, but the basket has {firms.names.size} names. "
            "Lower it, or set the count of the names.",
            key="order",
        )
    rows: dict[tuple, int] = {}
    singles: list[CDS] = []
    swaps = []
    for trade in trades:
        if isinstance(trade, CDS):
            row, singles = len(singles), [*singles, trade]
        else:
            row = rows.setdefault((trade.maturity, trade.order, trade.accrued), len(rows))
        blank = with_blank_fields(trade, "maturity", "order", "accrued", "name")
        swaps.append((blank, np.array(row)))
    schedules = padded_schedules(market, [maturity for maturity, _, _ in rows]) if rows else []
    ends = [market.time_of(trade.ends(market)) for trade in trades]
    fit = resolve_fit(model, market, method, max(ends))
    dated = market.trade_date is not None
    times = [x.times for x in schedules] or [np.append(coupon_times(market, max(ends)), max(ends))]
    shortest = min(times, key=np.max)
    span = round(padded_lengths(shortest, dated).sum(), 9)
    steps = method.steps_per_year or method.usual_steps(span, max(orders, default=1))
    stops = np.concatenate([ends, *times, () if fit is None else fit.ends])
    # A gradient is fastest with one step in each block, but it keeps a state for every block.
    are_few = steps * padded_lengths(stops, dated).sum() <= 2048
    grid = make_grid(stops, steps, max_substeps=1 if are_few else 32, dated=dated)
    contracts = [
        BasketTerms(
            schedule, grid.blocks_ending_at(schedule.times[1:]), order, orders.index(order), accrued
        )
        for schedule, (_, order, accrued) in zip(schedules, rows, strict=True)
    ]
    hazard_steps = [] if fit is None else fit.source.steps.tolist()
    # A CDS and the fit look at every default, so the paths' weights must never stop.
    never = (firms.names.size + 1,) if singles or fit is not None else ()
    return _Baskets(
        layout=lay_out_firms(model, method, grid),
        book=ResolvedBook.of(product, swaps),
        contracts=stacked(contracts) if contracts else None,
        singles=resolve_name_swaps(model, singles, market, hazard_steps) if singles else None,
        fit=fit,
        period_blocks=None if fit is None else grid.blocks_ending_at(fit.ends),
        grid=grid,
        guard=jump_guard(firms, market, max(ends)),
        orders=orders + never,
        scheme=type(method),
        has_writer=model.writer is not None,
        refusal=why_no_greeks(firms),
        shown=(),
    )


def _legs(means: Figures, row: Int[Array, ""], writer: str = "") -> Legs:
    """The mean legs of one contract. `writer` is "safe_" for those with a safe writer."""
    return Legs(*(means[writer + leg][row] for leg in Legs._fields))


def _slopes(values: Float[Array, "paths figures"], scores: Array) -> Float[Array, "figures cells"]:
    """The likelihood-ratio derivatives of the mean `values` in the barriers' slopes θ.

    A cell is one firm in one period, as in `BarrierFit.by_period`.
    """
    return lax.stop_gradient((values - values.mean(0)).T @ scores / len(values))


class _Baskets(Sampler):
    """Prices baskets and CDS. With a `fit`, `derive` corrects the means by a Newton step."""

    book: ResolvedBook  # each swap with its row among the `contracts` or the `singles`
    contracts: BasketTerms | None
    singles: NameSwaps | None
    fit: BarrierFit | None
    period_blocks: Int[np.ndarray, " periods"] | None  # those that end the fit's periods
    grid: Grid
    guard: JumpGuard | None
    orders: tuple[int, ...] = eqx.field(static=True)
    scheme: type[FirmScheme] = eqx.field(static=True)
    has_writer: bool = eqx.field(static=True)
    refusal: str | None = eqx.field(static=True)  # why there are no Greeks, if there are none
    shown: tuple[int, ...] = eqx.field(static=True)  # the orders in a report's picture

    def for_charts(self, model: Contagion, product: Product) -> Self:
        return unchecked_copy(self, shown=orders_shown(model, product))

    @property
    def paths(self) -> float:
        """The number of paths over all the replicas."""
        return float(self.layout.replicas * self.layout.paths * self.layout.devices)

    def prepare(self, model: Contagion, discounting: DiscountCurve) -> _Shared:
        """The prepared firms, any CDS tables, and with a `fit` a zero that refuses a Hessian."""
        if self.refusal is not None:
            model, discounting = refuse_gradient((model, discounting), self.refusal)
        if self.guard is not None:
            model, discounting = self.guard((model, discounting))
        firms, tables = prepare_firms(model, discounting, self.grid, self.fit), None
        if self.singles is not None:
            tables = self.singles.tables(firms.dynamics.model, discounting, self.grid, firms.curves)
        zero = (
            None if self.fit is None else second_derivative_guard((model, discounting), _NO_HESSIAN)
        )
        return firms, tables, zero

    def sample(self, shared: _Shared, batch: Batch) -> Figures:
        """The product's figures for its notional and side, from mirrored pairs of paths.

        With a `fit` they are instead the mean flows and their slopes, under "_mean/", from which
        `derive` makes the figures.
        """
        (dynamics, _, checks), tables, zero = shared
        half = -(-batch.paths // 2)
        settings = PathSettings(self.scheme, 2 * half, self.orders, batch.scored, antithetic=True)
        end, (excess, scores) = simulate_firms(dynamics, settings, self.grid, batch.key, _record)
        simulated = SimulatedFirms(dynamics, self.scheme, self.grid, end, excess)
        weights = jnp.exp(end.log_weight)
        if self.shown:
            names = dynamics.model.names.size
            checks = checks | charted_defaults(self.grid, end.steps_survived, names, self.shown)

        def mean(values: Float[Array, "paths figures"]) -> Float[Array, " figures"]:
            # A path's baseline must not hold its mirror image, so each half has its own.
            first, second = (weighted_mean(values[x], weights[x]) for x in np.s_[:half, half:])
            return (first + second) / 2

        if self.fit is not None:
            assert self.period_blocks is not None and scores is not None and zero is not None
            defaults, chances, scores = self.fit.by_period(
                dynamics, self.grid, self.period_blocks, end.steps_survived, scores
            )
            miss, slopes = mean(defaults) - chances + zero, _slopes(defaults, scores)
            checks = checks | {"_miss": miss, "_miss_slopes": slopes, "_chances": chances}

        def averaged(flows_of: Callable[[Terms], dict[str, PerPath]], terms: Terms) -> Figures:
            """The mean flows of each of the stacked `terms`; with a fit, then their `_slopes`."""

            def one(contract: Terms) -> Figures:
                flows = flows_of(contract)
                values = jnp.stack(list(flows.values()), axis=1)
                means = mean(values)
                if self.fit is not None:
                    assert scores is not None
                    means = jnp.column_stack([means, _slopes(values, scores)])
                return dict(zip(flows, means, strict=True))

            return lax.map(jax.checkpoint(one, prevent_cse=False), terms)

        def single(tables_and_row: PyTree) -> dict[str, PerPath]:
            survived = end.steps_survived[-dynamics.model.names.size :][tables_and_row[1]]
            return {name: table[survived] for name, table in tables_and_row[0].items()}

        means = {} if self.contracts is None else averaged(simulated.flows, self.contracts)
        means |= {} if self.singles is None else averaged(single, (tables, self.singles.rows))
        if self.fit is None:
            return self._figures(means) | checks
        return {f"_mean/{name}": figure for name, figure in means.items()} | checks

    def _figures(self, means: Figures) -> Figures:
        """The product's figures from the contracts' mean flows, with the counts for the alerts."""

        def of_swap(swap: tuple[Any, Array]) -> Figures:
            if isinstance(swap[0], CDS):
                return cds_figures(*swap, means)
            return _swap_figures(*swap, means, self.has_writer)

        counts = {f"_{name}": means[name] for name in ("triggered", "crowded") if name in means}
        return self.book.figures(of_swap) | counts

    def derive(self, figures: Figures) -> Figures:
        fitted = {}
        if self.fit is not None:
            # Each "_mean/" figure holds the mean, and then its slopes.
            step = newton_step(figures, self.paths)
            raw = {k.removeprefix("_mean/"): x for k, x in figures.items() if "/" in k}
            fitted = self._figures({name: x[:, 0] + x[:, 1:] @ step for name, x in raw.items()})
            fitted["_newton_step"] = jnp.abs(step).max()
        figures = figures | fitted
        derived = super().derive(figures)
        if "_safe_annuity" in figures:
            safe = figures["_safe_protection"] / figures["_safe_annuity"]
            derived |= {"safe_spread": safe, "writer_cost_spread": safe - derived["par_spread"]}
        return fitted | derived

    def alerts(self, figures: Figures) -> list[Alert]:
        alerts = firm_alerts(figures, self.fit)
        if self.fit is not None:
            alerts += self.fit.alerts(figures, self.paths)
        if self.contracts is None:
            return alerts
        chance = jnp.maximum(figures["_triggered"], 0)
        triggers = chance * self.paths
        shares = figures["_crowded"] / jnp.maximum(chance, 1e-30)
        crowded, triggers = jnp.where(triggers >= _FEW_TRIGGERS, shares, 0).max(), triggers.min()
        return [
            *alerts,
            Alert(
                triggers < _FEW_TRIGGERS,
                "Only {amount:.0f} paths reach the trigger, which is too few for the protection "
                "leg, its Greeks and their standard errors. Use more paths.",
                triggers,
            ),
            Alert(
                crowded > _CROWDED,
                "{amount:.0%} of the triggers share their step with another default, so the steps "
                "are too long to tell defaults apart. Raise steps_per_year.",
                crowded,
            ),
        ]


def _swap_figures(basket: Basket, row: Int[Array, ""], means: Figures, has_writer: bool) -> Figures:
    """One basket's figures, and with a writer those of the same swap from a safe one."""
    figures = basket.figures(_legs(means, row)) | {"trigger_probability": means["triggered"][row]}
    if not has_writer:
        return figures
    safe = basket.figures(_legs(means, row, "safe_"))
    return figures | {
        "safe_value": safe["value"],
        "_safe_protection": safe["protection_leg"],
        "_safe_annuity": safe["annuity"],
    }


def _record(state: FirmState) -> tuple[PerPath | None, Array | None]:
    """What is kept after each block: the short rate's excess, and the barriers' scores."""
    excess = None if state.rate is None else state.rate.excess
    return excess, None if state.barriers is None else state.barriers.score


ROUTES = tuple(Route(Contagion, (Basket, CDS, Book), x, resolve_swaps) for x in (Bridge, Euler))
