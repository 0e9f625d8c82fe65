"""The legs of the ISDA standard model.

Time is cut wherever the hazard, the forward rate or the coupon period changes. On each piece both
rates are constant, so the protection and the premium accrued at default integrate in closed form.
"""

import datetime
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcred.market.dates import When, last_coupon_date
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.numerics.padding import padded_size
from jaxcred.numerics.times import SAME_TIME, distinct_times
from jaxcred.products.cds import cds_terms
from jaxcred.runtime.module import Module

#: The least that the pieces are padded to.
_FEWEST_PIECES = 8
#: And the least for a risk run, whose contracts then have one shape on most pairs of days.
LASTING_PIECES = 32


class DiscountedFlows(NamedTuple):
    """Contracts' cash flows on the pieces, each weighted by its discount factor."""

    decay: Float[Array, " pieces"]  # the forward rate times the length
    covered: Float[Array, "*contracts pieces"]
    owed_at_start: Float[Array, "*contracts pieces"]
    owed_over_piece: Float[Array, "*contracts pieces"]
    coupon: Float[Array, "*contracts pieces"]  # paid if the name outlives the piece

    def of(self, contract: ArrayLike) -> "DiscountedFlows":
        return DiscountedFlows(self.decay, *(flows[contract] for flows in self[1:]))

    def legs(
        self, cumulative: Float[Array, "pieces+1 *rows"], counted: Bool[ArrayLike, "..."] = True
    ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """A unit paid on default, and the dirty annuity of the `counted` coupons.

        Both have an entry for each of any contracts, and then for each of any rows.
        """
        survival, hazard = jnp.exp(-cumulative), jnp.diff(cumulative, axis=0)
        level, slope = _decaying_means(hazard + self.decay.reshape(-1, *[1] * (hazard.ndim - 1)))
        density, paying = survival[:-1] * hazard, survival[1:] * counted
        level, slope = density * level, density * slope
        terms = (self.coupon, self.owed_at_start, self.owed_over_piece), (paying, level, slope)
        if self.coupon.ndim == cumulative.ndim == 1:  # under `vmap`, sums beat many small products
            annuity = functools.reduce(jnp.add, map(jnp.multiply, *terms))
            return (self.covered * level).sum(), annuity.sum()
        return self.covered @ level, functools.reduce(jnp.add, map(jnp.matmul, *terms))


def _decaying_means(x: Array) -> tuple[Array, Array]:
    """The integrals of exp(-x·u) and of u·exp(-x·u), for u from 0 to 1."""
    small = jnp.abs(x) < 0.01  # negative rates can cancel the hazard exactly
    safe = jnp.where(small, 1.0, x)
    end, inverse = jnp.exp(-safe), 1 / safe
    level = (1 - end) * inverse
    return (
        jnp.where(
            small, 1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x / 720)))), level
        ),
        jnp.where(
            small,
            1 / 2 - x * (1 / 3 - x * (1 / 8 - x * (1 / 30 - x / 144))),
            (level - end) * inverse,
        ),
    )


class StandardLegs(NamedTuple):
    """One contract on each of several curves. The legs are present values, per unit of notional."""

    on_default: Float[Array, " rows"]  # of a unit that is paid on default
    annuity: Float[Array, " rows"]  # clean
    alive_at_start: Float[Array, " rows"]
    alive_at_end: Float[Array, " rows"]  # of the longest contract


class Contracts(Module):
    """Standard CDS of several maturities on one set of pieces. Accruals are per unit of spread."""

    edges: Float[np.ndarray, " pieces+1"]
    maturity: Float[np.ndarray, " contracts"]
    owed_at_start: Float[np.ndarray, "contracts pieces"]
    owed_over_piece: Float[np.ndarray, "contracts pieces"]
    coupon: Float[np.ndarray, "contracts pieces"]
    payment: Float[np.ndarray, "contracts pieces"]
    accrued: Float[np.ndarray, " contracts"]
    settlement: Float[np.ndarray, " contracts"]
    first: Int[np.ndarray, ""]  # the edge at which they are entered

    @property
    def start(self) -> Float[Array, ""]:
        return jnp.asarray(self.edges)[self.first]

    @property
    def pieces(self) -> int:
        return len(self.edges) - 1

    def padded(self, pieces: int) -> "Contracts":
        """With empty pieces at the end, up to this many."""
        more = max(pieces - self.pieces, 0)
        flows = self.owed_at_start, self.owed_over_piece, self.coupon, self.payment
        owed, over, coupon, payment = (np.pad(x, ((0, 0), (0, more))) for x in flows)
        edges, terms = np.pad(self.edges, (0, more), "edge"), (self.accrued, self.settlement)
        return Contracts(edges, self.maturity, owed, over, coupon, payment, *terms, self.first)

    def legs(
        self,
        discounting: DiscountCurve,
        cumulative: Float[Array, "rows pieces+1"],
        which: ArrayLike = 0,
    ) -> StandardLegs:
        """One contract's legs, from the cumulative hazards at the edges."""
        on_default, dirty = jax.vmap(self.discounted(discounting).of(which).legs)(cumulative)
        at_start, at_end = jnp.exp(-cumulative[:, self.first]), jnp.exp(-cumulative[:, -1])
        handed_back = (self.accrued * discounting.discount(self.settlement))[which] * at_start
        return StandardLegs(on_default, dirty - handed_back, at_start, at_end)

    def discounted(self, discounting: DiscountCurve) -> DiscountedFlows:
        factors = discounting.discount(self.edges)
        return DiscountedFlows(
            decay=-jnp.diff(jnp.log(factors)),
            covered=factors[:-1] * (self.owed_over_piece > 0),
            owed_at_start=factors[:-1] * self.owed_at_start,
            owed_over_piece=factors[:-1] * self.owed_over_piece,
            coupon=discounting.discount(self.payment) * self.coupon,
        )


class Calendar(NamedTuple):
    """All that dates depend on in a market, in a form that can key a cache."""

    trade_date: datetime.date | None
    holidays: tuple[datetime.date, ...]
    centres: tuple[str, ...] | None
    rate_steps: tuple[float, ...]

    @classmethod
    def of(cls, market: Market) -> "Calendar":
        return cls(market.trade_date, market.holidays, market.calendar, market.rate_steps)

    def market(self) -> Market:
        return Market(trade_date=self.trade_date, holidays=self.holidays, calendar=self.centres)

    def at_last_coupon(self) -> "Calendar":
        """As of the last standard coupon date, if there is a trade date."""
        return self._replace(trade_date=self.trade_date and last_coupon_date(self.trade_date))


@functools.lru_cache(maxsize=1024)
def _periods_passed(calendar: Calendar, end: datetime.date | None) -> int:
    """Since the last twentieth. A contract's first period ends a day or so off that date."""
    if end is None:
        return 0
    then, now = (cds_terms(x.market(), end) for x in (calendar.at_last_coupon(), calendar))
    return len(then.times) - len(now.times)


@functools.lru_cache(maxsize=1024)
def make_contracts(
    calendar: Calendar,
    maturities: tuple[When, ...],
    hazard_steps: tuple[float, ...] = (),
    start: When = 0.0,
) -> Contracts:
    """Contracts for a hazard that may step at their own maturities and at `hazard_steps`.

    They are entered at `start`, and a default before that cancels them.
    """
    market, steps = calendar.market(), (*hazard_steps, *calendar.rate_steps)
    terms = [cds_terms(market, maturity, start) for maturity in maturities]
    if start:  # with the cuts of today's contract too, all starts share a shape
        steps += tuple(cds_terms(market, maturities[-1]).times)
    ends = np.array([each.times[-1] for each in terms])
    cuts = distinct_times(
        np.concatenate([np.minimum(steps, ends.max()), *(t.times for t in terms)])
    )
    # From day to day the curve's points move past the coupons. There is room for all of them.
    most = len(steps) + len(terms) + max(len(each.times) for each in terms) - 2
    room = max(len(cuts), most if calendar.rate_steps else 0)
    room += _periods_passed(calendar, market.date_of(maturities[ends.argmax()]))
    edges = np.append(0.0, np.pad(cuts, (0, padded_size(room, _FEWEST_PIECES) - len(cuts)), "edge"))
    lengths, middles = np.diff(edges), (edges[1:] + edges[:-1]) / 2
    rows = []
    for each in terms:
        period = np.clip(np.searchsorted(each.times, middles) - 1, 0, len(each.coupons) - 1)
        live = (middles > each.times[0]) & (middles < each.times[-1]) & (lengths > 0)
        closes = live & np.append((np.diff(period) > 0) | ~live[1:], True)
        owed = each.owed_at_start[period] + each.accrual_rate * (edges[:-1] - each.times[period])
        over = each.accrual_rate * lengths
        rows.append(
            (live * owed, live * over, closes * each.coupons[period], each.payments[period])
        )
    owed, over, coupon, payment = map(np.array, zip(*rows, strict=True))
    accrued, settlement = np.array([(each.accrued, each.settlement) for each in terms]).T
    first = np.array(np.searchsorted(edges, terms[0].times[0] - SAME_TIME))
    return Contracts(edges, ends, owed, over, coupon, payment, accrued, settlement, first)
