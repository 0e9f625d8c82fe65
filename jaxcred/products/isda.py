"""The legs of the ISDA standard model.

Time is cut wherever the hazard, the forward rate or the coupon period changes. On each piece both
rates are constant, so the protection and the premium accrued at default integrate in closed form.
An edge is a time at which a piece starts or ends.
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

#: The pieces of contracts are padded to at least this many.
_FEWEST_PIECES = 8
#: The same minimum in a risk run, so that its contracts have one shape on most pairs of days.
LASTING_PIECES = 32


class DiscountedFlows(NamedTuple):
    """Contracts' cash flows on the pieces, discounted to today, per unit of notional and spread.

    A coupon is discounted from its payment, and the other flows from the start of their piece.
    """

    decay: Float[Array, " pieces"]  # the forward rate times the piece's length
    covered: Float[Array, "*contracts pieces"]  # a unit of protection, or 0 outside the contract
    owed_at_start: Float[Array, "*contracts pieces"]  # the premium accrued as the piece starts
    owed_over_piece: Float[Array, "*contracts pieces"]  # the premium that accrues during it
    coupon: Float[Array, "*contracts pieces"]  # paid if the name outlives the piece

    def of(self, contract: ArrayLike) -> "DiscountedFlows":
        """The flows of the contract with this index."""
        return DiscountedFlows(self.decay, *(flows[contract] for flows in self[1:]))

    def legs(
        self, cumulative: Float[Array, "pieces+1 *rows"], counted: Bool[ArrayLike, "..."] = True
    ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The present value of 1 paid on default, and the dirty annuity.

        `cumulative` is the cumulative hazard at each edge. The annuity has the coupons of the
        pieces that are `counted`, and all premium accrued at default. Both have the shape
        (*contracts, *rows).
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

    on_default: Float[Array, " rows"]  # the present value of 1 paid on default
    annuity: Float[Array, " rows"]  # clean
    alive_at_start: Float[Array, " rows"]  # the chance of surviving until the contract is entered
    alive_at_end: Float[Array, " rows"]  # and until the longest contract ends


class Contracts(Module):
    """Standard CDS of several maturities on one set of pieces. Accruals are per unit of spread.

    Attributes:
        edges: The model times that bound the pieces, from 0. Padding repeats the last.
        maturity: When each contract's protection ends.
        owed_at_start: The premium owed on a default at the start of each piece.
        owed_over_piece: The further premium that accrues during the piece; 0 outside the contract.
        coupon: The coupon of the period that ends with the piece; 0 if none does.
        payment: When that coupon is paid.
        accrued: The premium that the seller hands back at cash settlement.
        settlement: The time of the cash settlement.
        first: The index of the edge at which the contracts are entered.
    """

    edges: Float[np.ndarray, " pieces+1"]
    maturity: Float[np.ndarray, " contracts"]
    owed_at_start: Float[np.ndarray, "contracts pieces"]
    owed_over_piece: Float[np.ndarray, "contracts pieces"]
    coupon: Float[np.ndarray, "contracts pieces"]
    payment: Float[np.ndarray, "contracts pieces"]
    accrued: Float[np.ndarray, " contracts"]
    settlement: Float[np.ndarray, " contracts"]
    first: Int[np.ndarray, ""]

    @property
    def start(self) -> Float[Array, ""]:
        """The model time at which the contracts are entered."""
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
        """The legs of contract number `which`, from each row's cumulative hazard at the edges."""
        on_default, dirty = jax.vmap(self.discounted(discounting).of(which).legs)(cumulative)
        at_start, at_end = jnp.exp(-cumulative[:, self.first]), jnp.exp(-cumulative[:, -1])
        handed_back = (self.accrued * discounting.discount(self.settlement))[which] * at_start
        return StandardLegs(on_default, dirty - handed_back, at_start, at_end)

    def discounted(self, discounting: DiscountCurve) -> DiscountedFlows:
        """The contracts' flows times their discount factors, before any chance of default."""
        factors = discounting.discount(self.edges)
        return DiscountedFlows(
            decay=-jnp.diff(jnp.log(factors)),
            covered=factors[:-1] * (self.owed_over_piece > 0),
            owed_at_start=factors[:-1] * self.owed_at_start,
            owed_over_piece=factors[:-1] * self.owed_over_piece,
            coupon=discounting.discount(self.payment) * self.coupon,
        )


class Calendar(NamedTuple):
    """The parts of a market that a contract's dates depend on, in a form that can key a cache."""

    trade_date: datetime.date | None
    holidays: tuple[datetime.date, ...]
    centres: tuple[str, ...] | None
    rate_steps: tuple[float, ...]

    @classmethod
    def of(cls, market: Market) -> "Calendar":
        return cls(market.trade_date, market.holidays, market.calendar, market.rate_steps)

    def market(self) -> Market:
        """A market with this trade date and these holidays, and no rates."""
        return Market(trade_date=self.trade_date, holidays=self.holidays, calendar=self.centres)

    def at_last_coupon(self) -> "Calendar":
        """As of the last standard coupon date, if there is a trade date."""
        return self._replace(trade_date=self.trade_date and last_coupon_date(self.trade_date))


@functools.lru_cache(maxsize=1024)
def _periods_passed(calendar: Calendar, end: datetime.date | None) -> int:
    """How many periods a contract to `end` has lost since the last standard coupon date.

    Its first period ends a day or so off that date. Adding this count to the number of pieces keeps
    their shape the same through the quarter.
    """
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
    ends = np.array([contract.times[-1] for contract in terms])
    cuts = distinct_times(
        np.concatenate([np.minimum(steps, ends.max()), *(t.times for t in terms)])
    )
    # From day to day the curve's points move past the coupon dates, and the number of distinct cuts
    # changes. Leave room for the most that there can be, so that the shape stays the same.
    most = len(steps) + len(terms) + max(len(contract.times) for contract in terms) - 2
    room = max(len(cuts), most if calendar.rate_steps else 0)
    room += _periods_passed(calendar, market.date_of(maturities[ends.argmax()]))
    edges = np.append(0.0, np.pad(cuts, (0, padded_size(room, _FEWEST_PIECES) - len(cuts)), "edge"))
    lengths, middles = np.diff(edges), (edges[1:] + edges[:-1]) / 2
    rows = []
    for contract in terms:
        period = np.clip(np.searchsorted(contract.times, middles) - 1, 0, len(contract.coupons) - 1)
        live = (middles > contract.times[0]) & (middles < contract.times[-1]) & (lengths > 0)
        closes = live & np.append((np.diff(period) > 0) | ~live[1:], True)
        owed = contract.owed_at_start[period] + contract.accrual_rate * (
            edges[:-1] - contract.times[period]
        )
        over = contract.accrual_rate * lengths
        rows.append(
            (live * owed, live * over, closes * contract.coupons[period], contract.payments[period])
        )
    owed, over, coupon, payment = map(np.array, zip(*rows, strict=True))
    accrued, settlement = np.array(
        [(contract.accrued, contract.settlement) for contract in terms]
    ).T
    first = np.array(np.searchsorted(edges, terms[0].times[0] - SAME_TIME))
    return Contracts(edges, ends, owed, over, coupon, payment, accrued, settlement, first)
