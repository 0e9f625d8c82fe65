"""The quotes as linear functions of the law of the default count."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcred.errors import InputError
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.market.schedule import make_schedule
from jaxcred.models.loss.calibration.quoted_options import (
    QuotedOptions,
    option_steps,
    resolve_quoted_options,
)
from jaxcred.models.loss.calibration.timing import SteadyTiming, resolve_timing
from jaxcred.models.loss.chain.losses import tranche_tables
from jaxcred.models.loss.chain.transitions import Periods, Timeline, make_timeline
from jaxcred.models.loss.model import LocalIntensity
from jaxcred.models.loss.trades.schedules import GridSchedule, schedule_on_grid
from jaxcred.numerics.stacking import stacked
from jaxcred.numerics.times import SAME_TIME, distinct_times
from jaxcred.products.conversion import Converter
from jaxcred.products.isda import Calendar, Contracts, make_contracts
from jaxcred.runtime.tracing import concrete, is_traced

#: The contagious prior's intensity stays below the first, and the steady fit's below the second.
#: Both are in defaults a year. The fit's second stage may go far above them.
PRIOR_CEILING, CLUSTER_CEILING = 180.0, 2e4
MAX_QUOTED_MATURITIES = 12
MAX_QUOTED_YEARS = 40
BP = 1e-4
#: A rate of defaults is measured over more than this many years.
_SHORTEST_WINDOW = 0.1


class QuoteDates(eqx.Module):
    """The quotes' dates, resolved. Each block of the timeline is a coupon period or less.

    A *regime* is a stretch of time over which the prior's parameters are constant. The quotes are
    padded to one of a few sizes, with repeats that count for nothing.
    """

    timeline: Timeline
    rows: Int[np.ndarray, " quotes"]  # of the model's quotes
    is_upfront: Bool[np.ndarray, " quotes"]
    coupons: GridSchedule  # stacked, one per quote
    rate_changes: Float[np.ndarray, "changes edges"]  # see `_rate_changes`; none in a steady fit
    regimes: int = eqx.field(static=True)
    steady: SteadyTiming | None
    conventional: Contracts | None  # of the index rows that are conventional spreads
    conventional_rows: Int[np.ndarray, " rows"]
    options: QuotedOptions | None

    @property
    def is_real(self) -> Bool[np.ndarray, " quotes"]:
        """Whether each row is a quote, and not padding."""
        return self.rows == np.arange(len(self.rows))

    @property
    def quotes(self) -> int:
        """The number of quotes, without the padding. It cannot be read in traced code."""
        return int(self.is_real.sum())

    @property
    def timing_rows(self) -> int:
        """The number of constraints on the timing of defaults, in the fit's second stage."""
        return 2 * len(self.rate_changes) if self.steady is None else len(self.steady.between)

    def completed(self, multipliers: Float[Array, " saved"]) -> Float[Array, " rows"]:
        """The multipliers, with 0 for each padding row of `rate_changes` that a saved fit lacks."""
        quotes, rows = self.quotes, len(self.rate_changes)
        real = int(self.rate_changes.any(1).sum())
        if real == rows or len(multipliers) != quotes + 2 * real:
            return multipliers
        xp = jnp if is_traced(multipliers) else np
        return xp.insert(multipliers, np.repeat([quotes + real, quotes + 2 * real], rows - real), 0)


def index_rows(model: LocalIntensity) -> tuple[int, ...]:
    """Which of a model's quotes are the index."""
    assert model.quotes is not None
    low, high = concrete(model.quotes.attachment), concrete(model.quotes.detachment)
    if low is not None and high is not None:
        return tuple(np.flatnonzero((low == 0) & (high == 1)).tolist())
    if model.solution is None or model.solution.index_rows is None:
        raise InputError("needs strikes that are known outside jit. Calibrate first.", key="basis")
    return model.solution.index_rows


def resolve_quotes(model: LocalIntensity, market: Market) -> tuple[QuoteDates, Periods]:
    """The dates of the model's quotes as arrays, and the periods of the chain to be fitted.

    Quotes past `MAX_QUOTED_MATURITIES` or `MAX_QUOTED_YEARS` are refused.
    """
    quotes = model.quotes
    assert quotes is not None
    schedules = {when: make_schedule(market, when) for when in dict.fromkeys(quotes.maturity)}
    maturities = distinct_times([schedule.times[-1] for schedule in schedules.values()])
    if len(maturities) > MAX_QUOTED_MATURITIES or maturities[-1] > MAX_QUOTED_YEARS:
        raise InputError(
            f"have {len(maturities)} maturities, out to {maturities[-1]:.1f} years. The limits are "
            f"{MAX_QUOTED_MATURITIES} maturities and {MAX_QUOTED_YEARS} years.",
            key="quotes",
        )
    ends = distinct_times(np.concatenate([schedule.times for schedule in schedules.values()]))
    if model.options is not None:
        ends, underlying = option_steps(model, market, ends)
    steady, regimes, ceiling = None, len(maturities), PRIOR_CEILING
    rates = np.searchsorted(maturities, ends - SAME_TIME)  # which row of rates each period uses
    if model.basis:
        quote_maturities = np.array([schedules[when].times[-1] for when in quotes.maturity])
        steady = resolve_timing(model, market, ends, quote_maturities, index_rows(model))
        regimes, ceiling, rates = len(steady.anchors) - 1, CLUSTER_CEILING, np.arange(len(ends))
    periods = Periods(ends, np.append(rates, rates[-1]), model.levels, ceiling)
    timeline = make_timeline(periods, ends)
    on_grid = {
        when: schedule_on_grid(schedule, timeline.grid, len(ends))
        for when, schedule in schedules.items()
    }
    rows = model._quote_rows
    coupons = stacked([on_grid[quotes.maturity[row]] for row in rows])
    changes = _rate_changes(timeline.grid.edges) if steady is None else np.zeros((0, 1 + len(ends)))
    marked = np.flatnonzero(quotes.is_conventional or ())
    terms = tuple(quotes.maturity[row] for row in marked)
    contracts = make_contracts(Calendar.of(market), terms) if terms else None
    options = None
    if model.options is not None:
        options = resolve_quoted_options(model, market, underlying, timeline.grid)
    each_quote = rows, np.array(quotes.is_upfront)[rows], coupons
    dates = QuoteDates(timeline, *each_quote, changes, regimes, steady, contracts, marked, options)
    return dates, periods


def _rate_changes(edges: np.ndarray) -> Float[np.ndarray, "changes edges"]:
    """The matrix from a running total at the edges to the changes in its rate between periods.

    Short periods are merged with a neighbour. A row of zeros at the end stands for each, so that
    the shape does not change as the first coupon period runs out.
    """
    kept = [len(edges) - 1]
    for edge in range(len(edges) - 2, 0, -1):
        if min(edges[kept[-1]] - edges[edge], edges[edge]) > _SHORTEST_WINDOW:
            kept.append(edge)
    kept = [0, *kept[::-1]]
    rates = np.diff(np.eye(len(edges))[kept], axis=0) / np.diff(edges[kept])[:, None]
    return np.pad(np.diff(rates, axis=0), ((0, len(edges) - len(kept)), (0, 0)))


class QuoteLegs(NamedTuple):
    """Each quote's legs: weights on the dates, times a table over the count.

    They are per unit of the notional that is left today.
    """

    on_loss: Float[Array, "quotes edges"]
    on_outstanding: Float[Array, "quotes edges"]
    loss: Float[Array, "quotes levels"]
    outstanding: Float[Array, "quotes levels"]
    running: Float[Array, " quotes"]
    upfront: Float[Array, " quotes"]
    is_upfront: Bool[Array, " quotes"]  # true for a conventional spread too, which stands for one
    upfront_slope: Float[Array, " quotes"]  # the change in the upfront per unit of quoted figure
    left: Float[Array, " quotes"]  # the notional that is left, per unit of the original

    def legs(self, laws: Float[Array, "edges levels"]) -> tuple[Array, Array]:
        """Each quote's protection leg and annuity."""
        protection = (self.on_loss * (self.loss @ laws.T)).sum(1)
        return protection, (self.on_outstanding * (self.outstanding @ laws.T)).sum(1)

    def per_bp(self, laws: Float[Array, "edges levels"]) -> Float[Array, " quotes"]:
        """What one basis point of each quoted figure is worth."""
        return BP * jnp.where(self.is_upfront, self.upfront_slope, self.legs(laws)[1])

    def errors(self, laws: Float[Array, "edges levels"]) -> Float[Array, " quotes"]:
        """Model minus market, in basis points of each quoted figure."""
        return self.values(laws) / self.per_bp(laws)

    def values(self, laws: Float[Array, "edges levels"]) -> Float[Array, " quotes"]:
        """Each quote's value to the protection buyer, which is 0 where the quote is matched."""
        protection, annuity = self.legs(laws)
        return protection - self.running * annuity - self.upfront

    def log_misfits(self, protection: Array, annuity: Array, floor: float = 0.0) -> Array:
        """The log of what each buyer receives over what they pay, with `floor` added to spreads."""
        # Each side of the swap is kept positive, so that their ratio has a log.
        received = protection + floor * annuity + jnp.maximum(-self.upfront, 0) + 1e-9
        paid = (self.running + floor) * annuity + jnp.maximum(self.upfront, 0) + 1e-9
        return jnp.log(received / paid)

    def payments(self) -> Float[Array, "quotes edges levels"]:
        """The present value paid to each quote's buyer at each edge and count.

        A path's value is the sum of these along it.
        """
        premium = self.running[:, None] * self.on_outstanding
        table = self.on_loss[:, :, None] * self.loss[:, None]
        table -= premium[:, :, None] * self.outstanding[:, None]
        return table.at[:, 0].add(-self.upfront[:, None])


def quote_legs(problem: QuoteDates, model: LocalIntensity, discounting: DiscountCurve) -> QuoteLegs:
    """The quotes' legs under this recovery and curve. A conventional spread becomes an upfront."""
    quotes, times = model.quotes, problem.timeline.grid.edges
    assert quotes is not None
    weights = jax.vmap(lambda coupons: coupons.on_edges(discounting, len(times)))(problem.coupons)
    low, high, quoted, coupon = (
        jnp.asarray(x)[problem.rows]
        for x in (quotes.attachment, quotes.detachment, quotes.quoted, quotes.coupon)
    )
    loss, outstanding = tranche_tables(model, low[:, None], high[:, None])
    left = outstanding[:, :1]
    is_upfront, slope = jnp.asarray(problem.is_upfront), jnp.ones(len(quoted))
    running, upfront = jnp.where(is_upfront, coupon, quoted), jnp.where(is_upfront, quoted, 0.0)
    if len(rows := problem.conventional_rows):
        assert problem.conventional is not None
        contracts, severity = problem.conventional, 1 - model.recovery

        def convert(which: Array, spread: Array, coupon: Array) -> tuple[Array, Array]:
            converter = Converter.of(contracts, discounting, severity, which)
            return jax.value_and_grad(converter.upfront)(spread, coupon)

        converted, change = jax.vmap(convert)(jnp.arange(len(rows)), quoted[rows], coupon[rows])
        running, upfront = (
            running.at[rows].set(coupon[rows]),
            upfront.at[rows].set(converted),
        )
        slope, is_upfront = slope.at[rows].set(change), is_upfront.at[rows].set(True)
    tables = (loss - loss[:, :1]) / left, outstanding / left
    return QuoteLegs(
        weights.protection,
        weights.annuity,
        *tables,
        running,
        upfront,
        is_upfront,
        slope,
        left[:, 0],
    )
