"""The legs of a CDS as seen from a later time, as weights on a few survival probabilities.

A survival curve is smooth, so a polynomial through some Chebyshev points stands for it, whatever
the number of coupons. A shift is not smooth, but it is known, so it goes into the weights.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.market.schedule import Schedule, into_quarter
from jaxcred.models.counterparty.dynamics import chebyshev
from jaxcred.models.counterparty.dynamics.chebyshev import SCALE
from jaxcred.models.counterparty.dynamics.shift import Shift
from jaxcred.numerics.gradients import safe_divide
from jaxcred.numerics.quadrature import unit_rule

_POINTS_A_PERIOD = 6


class RemainingLegs(eqx.Module):
    """A CDS's schedule, and the lags at which survival is needed to value its remaining legs.

    A lag is the time in years from the valuation time. With `continuous`, the premium is paid
    continuously and not in coupons.
    """

    schedule: Schedule
    lags: Float[np.ndarray, " lags"]
    continuous: bool = eqx.field(static=True)

    def __init__(
        self,
        schedule: Schedule,
        market: Market,
        *,
        continuous: bool,
        fine: bool = True,
        horizon: float | None = None,
    ) -> None:
        self.schedule, self.continuous = schedule, continuous
        self.lags = chebyshev.nodes(horizon or schedule.times[-1], into_quarter(market), fine=fine)

    def weights(
        self, discounting: DiscountCurve, times: Float[Array, " times"], shift: Shift | None = None
    ) -> Float[Array, "times 2 #names lags"]:
        """The weights on survival to each lag that give the annuity and then the protection leg.

        The legs are per unit of running spread and of loss, in money of each of the `times`, for a
        name that is alive then. The annuity is dirty: it holds the whole of the running period's
        coupon. The survival is that of ξ alone. Without a `shift`, one set of weights serves all
        the names.
        """
        one = jax.checkpoint(lambda time: self._weights(discounting, time, shift))
        names = 1 if shift is None else len(shift.log_survival)
        if len(times) * len(self.schedule.accruals) * max(names, 32) < 2**17:
            return jax.vmap(one)(times)
        return lax.map(one, times, batch_size=16)

    def _weights(
        self, discounting: DiscountCurve, time: Float[Array, ""], shift: Shift | None
    ) -> Float[Array, "2 #names lags"]:
        """`weights` at one time, by Gauss quadrature within each coupon period."""
        dates, accruals = (
            jnp.asarray(x, float) for x in (self.schedule.times, self.schedule.accruals)
        )
        count, span = len(self.lags), jnp.log1p(self.lags[-1] / SCALE)
        cuts, period = dates, jnp.arange(len(accruals))
        if shift is not None:  # no quadrature should straddle a step of the hazards
            cuts = jnp.sort(jnp.append(dates, jnp.minimum(shift.hazard_curves.ends, dates[-1])))
            period = (cuts[:-1, None] >= dates[1:-1]).sum(1)

        def place_of(dates: Array) -> Array:
            return chebyshev.place_of(jnp.maximum(dates - time, 0), self.lags)

        def kept(ends: Array) -> Array:
            """The factor by which the shift scales survival from `time` to each end."""
            if shift is None:
                return jnp.ones((1, *ends.shape))
            so_far = shift.integral(time).reshape(-1, *[1] * ends.ndim)
            return jnp.exp(so_far - shift.integral(jnp.maximum(ends, time)))

        edges = place_of(cuts)
        points, shares = jnp.asarray(np.stack(unit_rule(_POINTS_A_PERIOD)), float)
        places = edges[:-1, None] + jnp.diff(edges)[:, None] * points
        lags, basis = SCALE * jnp.expm1(span * places), chebyshev.basis(places, count)
        today = discounting.discount(time)
        measure = jnp.diff(edges)[:, None] * shares * discounting.discount(time + lags) / today
        measure, years = measure * kept(time + lags), (lags + SCALE) * span
        accrual_rate = safe_divide(accruals, jnp.diff(dates))[period, None]

        def on_default(amounts: Array) -> Array:
            """The weights that value `amounts` paid at default, given at the quadrature points."""
            weights = jnp.tensordot(-amounts * measure, basis) @ chebyshev.slopes(count)
            # The weights must sum to 0, so that a name that cannot default pays exactly nothing.
            weights = weights.at[:, 0].add(-weights.sum(1))
            if shift is None:
                return weights
            return weights + jnp.tensordot(
                amounts * measure * years * shift.rate(time + lags), basis
            )

        if self.continuous:
            annuity = jnp.tensordot(accrual_rate * measure * years, basis)
        else:
            coupons = jnp.where(
                dates[1:] > time, accruals * discounting.discount(dates[1:]) / today, 0
            )
            annuity = (coupons * kept(dates[1:])) @ chebyshev.basis(place_of(dates[1:]), count)
            annuity += on_default(accrual_rate * (time + lags - dates[period, None]))
        return jnp.stack([annuity, on_default(jnp.ones(()))])
