"""The options that a model is fitted to, as the market values them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcred.engine.book import ResolvedBook
from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.market.schedule import Schedule
from jaxcred.models.loss.model import LocalIntensity
from jaxcred.models.loss.trades.options import ResolvedIndexOption, resolve_option
from jaxcred.models.loss.trades.schedules import schedule_on_grid
from jaxcred.models.loss.trades.valuation import Valuation
from jaxcred.models.single_name.black_formula import BlackTerms
from jaxcred.numerics.scan import Grid, make_grid
from jaxcred.numerics.times import SAME_TIME, distinct_times
from jaxcred.products.base import Book
from jaxcred.products.index_option import IndexOption, quoted_options

#: The fewest time steps a year of the fit: up to the last expiry, and after it.
_EARLY_STEPS, _LATE_STEPS = 24, 7.5
MAX_OPTIONS = 200


class QuotedOptions(eqx.Module):
    """The payer of each row of a table of volatilities, on the fit's time grid."""

    book: ResolvedBook
    expiry: Int[np.ndarray, " options"]  # the edge of each expiry
    index: Int[np.ndarray, " options"]  # which of the `maturities` it is on
    maturities: Int[np.ndarray, " indices"]  # the edge at which each index matures
    lengths: Float[np.ndarray, " distinct"]  # of the time steps
    length: Int[np.ndarray, " steps"]  # which of those each step has
    offsets: Float[Array, " options"]  # see `Solution`

    def terms(
        self, under: Valuation, hazard: Float[Array, " edges"]
    ) -> tuple[BlackTerms, Float[Array, " options"], Float[Array, " options"]]:
        """Each option's terms in Black's formula, on the index curve of cumulative `hazard`.

        Also returns the present value of entering the index with its front-end protection, and that
        of the exercise payment.
        """
        severity, survival = 1 - under.local.recovery, jnp.exp(-hazard)

        def one(option: ResolvedIndexOption) -> tuple[BlackTerms, Array, Array]:
            weights, left = (
                option.coupons.on_edges(under.discounting, len(hazard)),
                under.tables(None)[2],
            )
            loss, cost = left * severity * (1 - survival), option.cost(under)
            front_end = option.converter(under).discount * loss[option.coupons.edge[0]]
            protection, annuity = (
                weights.protection @ loss + front_end,
                left * weights.annuity @ survival,
            )
            terms = option.black(under, protection, annuity, cost)
            terms = BlackTerms(*(jnp.asarray(x, float) for x in terms))
            return terms, protection - option.trade.running * annuity, cost

        by_stack = [stack.map(one) for stack in self.book.stacks]
        return jax.tree.map(lambda *parts: self.book.in_order(parts), *by_stack)


def payers(model: LocalIntensity) -> list[IndexOption]:
    """The payer option of each row of the model's table of volatilities."""
    assert model.options is not None and model.option_coupon is not None
    return quoted_options(model.options, model.option_coupon)


def option_steps(
    model: LocalIntensity, market: Market, coupon_times: Float[np.ndarray, " periods"]
) -> tuple[Float[np.ndarray, " steps"], list[Schedule]]:
    """The end of each time step of a fit to options, and each option's schedule.

    It refuses more than `MAX_OPTIONS`, and an option whose index runs past the last quote.
    """
    options = payers(model)
    if len(options) > MAX_OPTIONS:
        raise InputError(f"has {len(options)} rows. The limit is {MAX_OPTIONS}.", key="options")
    schedules = [option.schedule(market) for option in options]
    times = distinct_times(np.concatenate([coupon_times, *(x.times for x in schedules)]))
    if times[-1] > coupon_times[-1] + SAME_TIME:
        raise InputError(
            f"are on an index that runs for {times[-1]:.1f} years, past the last quote. Add that "
            "index's quote, or give the options' maturity.",
            key="options",
        )
    last = max(schedule.times[0] for schedule in schedules)
    early = make_grid(
        times[times <= last + SAME_TIME], _EARLY_STEPS, max_substeps=1, padded=False
    ).edges
    late = make_grid(
        times[times > last + SAME_TIME] - last, _LATE_STEPS, max_substeps=1, padded=False
    ).edges
    return np.append(early[1:], last + late[1:]), schedules


def resolve_quoted_options(
    model: LocalIntensity, market: Market, schedules: list[Schedule], grid: Grid
) -> QuotedOptions:
    """Put the model's options, with the `schedules` from `option_steps`, on the fit's grid."""
    options, periods = payers(model), max(len(schedule.accruals) for schedule in schedules)
    coupons = [schedule_on_grid(schedule, grid, periods) for schedule in schedules]
    resolved = [
        resolve_option(option, on_grid, row, model, market)
        for row, (option, on_grid) in enumerate(zip(options, coupons, strict=True))
    ]
    expiry, ends = np.array([(on_grid.edge[0], on_grid.edge[-1]) for on_grid in coupons]).T
    maturities, index = np.unique(ends, return_inverse=True)
    lengths, length = np.unique(np.diff(grid.edges).round(10), return_inverse=True)
    book = ResolvedBook.of(Book(options), resolved)
    offsets = None if model.solution is None else model.solution.offsets
    if offsets is None or len(offsets) != len(options):
        offsets = jnp.zeros(len(options))
    fixed = lax.stop_gradient(jnp.asarray(offsets))
    return QuotedOptions(book, expiry, index, maturities, lengths, length, fixed)
