"""Each name's net position at each date, as a polynomial in its intensity.

Let F(τ) be all that the trades on a name pay the investor if it defaults at τ. Seen from a time t,
they are worth E[F(τ)], less what has been paid. With periods that end at e_j, that is

    E[F(τ)] = Σ_j Q(e_j)·(F's mean over the period after e_j − its mean over the one before) + F(t),

where Q(s) = Q₀(s)·exp(−b(s − t)·ξ) is the survival from t to s. Let B be the largest loading b, and
y = 1 − exp(−B·ξ/DEGREE). Then exp(−b·ξ) is a power of 1 − y, and its binomial series turns the
whole sum into one short polynomial in y. So a path costs the same however many trades there are.
Apart from the shift, each coefficient is smooth in s − t, and is needed only at Chebyshev nodes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcred.market.discounting import DiscountCurve
from jaxcred.models.counterparty.dynamics import affine, chebyshev
from jaxcred.models.counterparty.market_curves.shifts import OnCurves
from jaxcred.models.counterparty.netting_set.plan import Positions, Timetable

DEGREE = 6
#: While B·ξ is below this, the polynomial is within about 0.1% of the notional, and it improves as
#: the seventh power.
REACH = 6.0


class NameTables(NamedTuple):
    """What each name's trades are worth, if it was alive at the last margin call.

    The first two tables hold coefficients of polynomials in y, the constant first.
    """

    at_call: Float[Array, "*dates powers names"] | None  # None where there is no margin period
    at_closeout: Float[Array, "*dates powers names"]  # with the coupons that went unpaid
    on_default: Float[Array, "*dates names"] | None  # within the margin period


class TableMaker(NamedTuple):
    """The linear map from the trades' notionals to the tables.

    The axis `times` is that of `valuation_times`, and `stretches` that of `_stretches`.
    `protection` and `premium` are from `_mean_legs`.
    """

    protection: Float[Array, "contracts stretches"]
    premium: Float[Array, "contracts stretches"]
    severity: Float[Array, " names"]
    basis: Float[Array, "periods times nodes"]  # at the lag to each period's end, if that is later
    series: Float[Array, "names nodes powers"]  # of the survival without its shift
    shifts: Float[Array, "names times"]  # ∫φ from today
    shifts_at_ends: Float[Array, "names periods"]
    scales: Float[Array, " names"]  # B/DEGREE

    def tables(self, timetable: Timetable, positions: Positions, bought: Array) -> NameTables:
        """The tables of the trades with the notionals `bought`, in today's money."""
        (periods, times, _), dates = self.basis.shape, len(timetable.closeouts)
        notional, coupon = (
            _by_name(positions, x, len(self.premium)) for x in (bought, bought * positions.running)
        )
        payoffs = self.severity[:, None] * (notional @ self.protection) - coupon @ self.premium
        whole, rest, paid, window = jnp.split(payoffs, np.cumsum([periods + 1, times, dates]), 1)

        # The period in which a time falls counts only from that time on.
        current = (timetable.edges[1:, None] <= valuation_times(timetable)).sum(0)
        is_current = (jnp.arange(periods)[:, None] == current).astype(float)
        kept = jnp.exp(-self.shifts_at_ends)
        cut = (whole[:, :-1] * kept) @ is_current - rest * (kept @ is_current)
        weights = jnp.tensordot(jnp.diff(whole) * kept, self.basis, 1)
        weights += cut[..., None] * (is_current[..., None] * self.basis).sum(0)
        table = jnp.exp(self.shifts)[..., None] * (weights @ self.series)
        table += (rest - jnp.tile(paid, times // dates))[..., None] * (np.arange(DEGREE + 1) == 0)
        table = table.transpose(1, 2, 0)
        if timetable.calls is None:
            return NameTables(None, table, None)
        return NameTables(table[:dates], table[dates:], (window - paid).T)


def evaluate(
    coefficients: Float[Array, "powers names"], place: Float[Array, "names paths"]
) -> Float[Array, "names paths"]:
    """Each name's polynomial, at y = `place`."""
    total = coefficients[-1][:, None]
    for power in range(DEGREE - 1, -1, -1):
        total = total * place + coefficients[power][:, None]
    return total


def table_maker(
    timetable: Timetable,
    fitted: OnCurves,
    log_survival: Float[Array, "names nodes"],
    nodes: Float[Array, " nodes"],
    discounting: DiscountCurve,
) -> TableMaker:
    """All of the tables that does not depend on the notionals.

    `log_survival` is that of the names without their shifts, at the Chebyshev `nodes`.
    """
    names, times, ends = (
        fitted.model.names.intensity(),
        valuation_times(timetable),
        timetable.edges[1:],
    )
    lags = ends[:, None] - times
    basis = chebyshev.basis(chebyshev.place_of(jnp.maximum(lags, 0), nodes), len(nodes))
    loading = affine.loading(names, nodes[:, None]).T
    scales = lax.stop_gradient(loading[:, -1]) / DEGREE
    series = [jnp.exp(log_survival + names.initial[:, None] * loading)]
    for power in range(DEGREE):
        series.append(series[-1] * (power - loading / scales[:, None]) / (power + 1))
    both = jnp.append(times, ends)
    shifts = (
        jnp.zeros((len(log_survival), len(both)))
        if fitted.names is None
        else fitted.names.integral(both)
    )
    return TableMaker(
        *_mean_legs(timetable, discounting),
        jnp.broadcast_to(1 - fitted.model.names.recovery, len(shifts)),
        basis * (lags > 0)[..., None],
        jnp.stack(series, -1),
        shifts[:, : len(times)],
        shifts[:, len(times) :],
        jnp.broadcast_to(scales, len(shifts)),
    )


def values_today(
    timetable: Timetable,
    positions: Positions,
    cumulative: Float[Array, "names edges"],
    severity: Float[Array, " names"],
    discounting: DiscountCurve,
) -> Float[Array, " trades"]:
    """Each trade's clean ISDA value, from the cumulative hazards at the contracts' edges.

    It is in money, for the trade's notional and side, and net of its upfront.
    """
    contracts = timetable.contracts
    flows = contracts.discounted(discounting)
    on_default, dirty = lax.map(jax.checkpoint(flows.legs), cumulative)
    protection = severity[:, None] * on_default
    settled = discounting.discount(contracts.settlement)

    def of_trades(leg: Array) -> Array:
        return jnp.vstack([leg, positions.in_index @ leg])[positions.name, positions.contract]

    premium = positions.running * of_trades(dirty - contracts.accrued * settled)
    upfront = positions.upfront * settled[positions.contract]
    return positions.bought * (of_trades(protection) - premium - upfront)


def valuation_times(timetable: Timetable) -> Float[Array, " times"]:
    """The margin calls, if there is a margin period, and then the close-outs."""
    calls = [] if timetable.calls is None else [timetable.calls]
    return jnp.concatenate([*calls, timetable.closeouts])


def _by_name(
    positions: Positions, amounts: Array, contracts: int
) -> Float[Array, "names contracts"]:
    """The trades' amounts summed by name and maturity, with an index's split among the names."""
    sums = jnp.zeros((len(positions.in_index) + 1, contracts))
    sums = sums.at[positions.name, positions.contract].add(amounts)
    return sums[:-1] + positions.in_index[:, None] * sums[-1]


def _stretches(timetable: Timetable) -> tuple[Array, Array, Array]:
    """The stretches of time over which F is averaged: starts, ends, and 1 if a default is paid.

    They are: each period, and the time after the last; the rest of its period from each time; the
    instant of each margin call, at which only the coupons so far count; and each margin period.
    """
    times, calls = valuation_times(timetable), jnp.asarray(timetable.last_calls)
    edges = jnp.append(timetable.edges, timetable.edges[-1] + 1)
    following = edges[(edges <= times[:, None]).sum(1)]
    parts = [(edges[:-1], edges[1:], 1), (times, following, 1), (calls, calls + 1e-9, 0)]
    if timetable.calls is not None:
        parts.append((calls, jnp.asarray(timetable.closeouts), 1))
    columns = zip(*((start, end, jnp.full(len(end), x)) for start, end, x in parts), strict=True)
    starts, ends, defaults = map(jnp.concatenate, columns)
    return starts, ends, defaults


def _mean_legs(timetable: Timetable, discounting: DiscountCurve) -> tuple[Array, Array]:
    """The means of F's two parts over each stretch, for each contract, in today's money.

    Returns the protection per unit of loss, and the premium paid per unit of running spread.
    """
    starts, ends, defaults = _stretches(timetable)
    terms, lengths = timetable.terms, ends - starts
    opens, closes = terms.times[:, :-1, None], terms.times[:, 1:, None]
    low, high = jnp.clip(starts, opens, closes), jnp.clip(ends, opens, closes)
    within = defaults * (high - low) / lengths
    since = jnp.reshape(terms.accrual_rate, (-1, 1, 1)) * ((low + high) / 2 - opens)
    accrued = (within * (terms.owed_at_start[..., None] + since)).sum(1)
    discount = discounting.discount((starts + jnp.minimum(ends, closes[:, -1])) / 2)
    after = jnp.clip((ends - closes) / lengths, 0, 1)
    coupons = jnp.einsum("cp,cps->cs", terms.coupons * discounting.discount(terms.payments), after)
    return within.sum(1) * discount, accrued * discount + coupons
