"""The quotes as linear functions of the law of the default count."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.market.quotes import Quotes
from jaxcred.market.schedule import make_schedule
from jaxcred.models.loss.chain import Periods, Timeline, make_timeline
from jaxcred.models.loss.schedules import GridSchedule, pool_state, schedule_on_grid
from jaxcred.numerics.scan import SAME_TIME, distinct_times
from jaxcred.numerics.stacking import stacked

#: The prior's intensity stays below this. The tilt may go far above it.
PRIOR_CEILING = 180.0
MAX_QUOTED_MATURITIES = 12
MAX_QUOTED_YEARS = 40
BP = 1e-4
_SHORTEST_WINDOW = 0.1


class QuoteDates(eqx.Module):
    """The quotes' dates, resolved. Each block of the timeline is one coupon period."""

    timeline: Timeline
    coupons: GridSchedule  # stacked, one per quote
    rate_changes: Float[np.ndarray, "changes edges"]
    regimes: int = eqx.field(static=True)


def resolve_quotes(names: int, quotes: Quotes, market: Market) -> tuple[QuoteDates, Periods]:
    schedules = {when: make_schedule(market, when) for when in dict.fromkeys(quotes.maturity)}
    maturities = distinct_times([schedule.times[-1] for schedule in schedules.values()])
    if len(maturities) > MAX_QUOTED_MATURITIES or maturities[-1] > MAX_QUOTED_YEARS:
        raise InputError(
            f"have {len(maturities)} maturities, out to {maturities[-1]:.1f} years. The limits are "
            f"{MAX_QUOTED_MATURITIES} maturities and {MAX_QUOTED_YEARS} years.",
            key="quotes",
        )
    ends = distinct_times(np.concatenate([schedule.times for schedule in schedules.values()]))
    regime = np.searchsorted(maturities, ends - SAME_TIME)
    periods = Periods(ends, np.append(regime, regime[-1]), names + 1, PRIOR_CEILING)
    timeline = make_timeline(periods, ends)
    coupons = [
        schedule_on_grid(schedules[when], timeline.grid, len(ends)) for when in quotes.maturity
    ]
    changes = _rate_changes(timeline.grid.edges)
    return QuoteDates(timeline, stacked(coupons), changes, len(maturities)), periods


def _rate_changes(edges: np.ndarray) -> Float[np.ndarray, "changes edges"]:
    """From a running total at the edges to the changes in its rate. Short periods are merged."""
    kept = [len(edges) - 1]
    for edge in range(len(edges) - 2, 0, -1):
        if min(edges[kept[-1]] - edges[edge], edges[edge]) > _SHORTEST_WINDOW:
            kept.append(edge)
    kept = [0, *kept[::-1]]
    return np.diff(
        np.diff(np.eye(len(edges))[kept], axis=0) / np.diff(edges[kept])[:, None], axis=0
    )


class QuoteLegs(NamedTuple):
    """Each quote's legs: weights on the dates, times a table over the count."""

    on_loss: Float[Array, "quotes edges"]
    on_outstanding: Float[Array, "quotes edges"]
    loss: Float[Array, "quotes levels"]
    outstanding: Float[Array, "quotes levels"]
    running: Float[Array, " quotes"]
    upfront: Float[Array, " quotes"]
    is_upfront: np.ndarray

    def legs(self, laws: Float[Array, "edges levels"]) -> tuple[Array, Array]:
        """Each quote's protection leg and annuity."""
        protection = (self.on_loss * (self.loss @ laws.T)).sum(1)
        return protection, (self.on_outstanding * (self.outstanding @ laws.T)).sum(1)

    def per_bp(self, laws: Float[Array, "edges levels"]) -> Float[Array, " quotes"]:
        """What one basis point of each quoted figure is worth."""
        return BP * jnp.where(self.is_upfront, 1.0, self.legs(laws)[1])

    def errors(self, laws: Float[Array, "edges levels"]) -> Float[Array, " quotes"]:
        """Model minus market, in basis points of each quoted figure."""
        protection, annuity = self.legs(laws)
        return (protection - self.running * annuity - self.upfront) / self.per_bp(laws)

    def payments(self) -> Float[Array, "quotes edges levels"]:
        """A path's value to each quote's buyer is the sum of these along it."""
        premium = self.running[:, None] * self.on_outstanding
        table = self.on_loss[:, :, None] * self.loss[:, None]
        table -= premium[:, :, None] * self.outstanding[:, None]
        return table.at[:, 0].add(-self.upfront[:, None])


def quote_legs(
    problem: QuoteDates, names: int, recovery: Float[Array, ""], quotes: Quotes, market: Market
) -> QuoteLegs:
    edges = problem.timeline.grid.blocks + 1
    weights = jax.vmap(lambda coupons: coupons.on_edges(market, edges))(problem.coupons)
    tables = pool_state(names, recovery, quotes.attachment[:, None], quotes.detachment[:, None])
    is_upfront = np.array(quotes.is_upfront)
    return QuoteLegs(
        weights.protection, weights.annuity, *tables, quotes.running, quotes.upfront, is_upfront
    )
