"""The legs of a CDS as seen from a later time, as weights on a few survival probabilities.

A survival curve is smooth, so a polynomial through some Chebyshev points stands for it, whatever
the number of coupons. The points are even in log(lag + 1/4), to follow a distressed name too.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcred.market.market import Market
from jaxcred.market.schedule import Schedule
from jaxcred.numerics.gradients import safe_divide
from jaxcred.numerics.quadrature import unit_rule

_SCALE = 0.25
_POINTS_A_PERIOD = 6


def _chebyshev(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points on [0, 1], their barycentric weights, and the matrix from values to slopes."""
    points = (1 - np.cos(np.pi * np.arange(count) / (count - 1))) / 2
    weights = (-1.0) ** np.arange(count) * np.r_[0.5, np.ones(count - 2), 0.5]
    slopes = weights / weights[:, None] / (points[:, None] - points + np.eye(count))
    return points, weights, slopes - np.diag(slopes.sum(1))


def _on_points(places: Array, amounts: Array, count: int) -> Float[Array, " lags"]:
    """The weights on the Chebyshev points that add up `amounts` times a curve at `places`."""
    points, weights, _ = _chebyshev(count)
    gaps = places[..., None] - points
    basis = weights / jnp.where(gaps == 0, 1e-20, gaps)
    basis /= basis.sum(-1, keepdims=True)
    return jnp.tensordot(amounts, basis, places.ndim)


class RemainingLegs(eqx.Module):
    """A schedule, and the lags at which survival probabilities are needed to value its rest."""

    schedule: Schedule
    lags: Float[np.ndarray, " lags"]
    continuous: bool = eqx.field(static=True)

    def __init__(
        self,
        schedule: Schedule,
        *,
        continuous: bool,
        fine: bool = True,
        horizon: float | None = None,
    ) -> None:
        span = math.log1p((horizon or schedule.times[-1]) / _SCALE)
        count = math.ceil(8 * span + 6 if fine else 4 * span + 2)
        self.schedule, self.continuous = schedule, continuous
        self.lags = _SCALE * np.expm1(span * _chebyshev(max(count, 6))[0])

    def weights(
        self, market: Market, times: Float[Array, " times"]
    ) -> Float[Array, "times 2 lags"]:
        """The annuity and the protection per unit of loss, in money of each time.

        The annuity is dirty: it holds the whole of the running period's coupon.
        """
        one = jax.checkpoint(lambda time: self._weights(market, time))
        if len(times) * len(self.schedule.accruals) < 4096:
            return jax.vmap(one)(times)
        return lax.map(one, times, batch_size=16)

    def _weights(self, market: Market, time: Float[Array, ""]) -> Float[Array, "2 lags"]:
        dates, accruals = (
            jnp.asarray(x, float) for x in (self.schedule.times, self.schedule.accruals)
        )
        count, span = len(self.lags), jnp.log1p(self.lags[-1] / _SCALE)
        edges = jnp.log1p(jnp.maximum(dates - time, 0) / _SCALE) / span
        points, shares = jnp.asarray(np.stack(unit_rule(_POINTS_A_PERIOD)), float)
        places = edges[:-1, None] + jnp.diff(edges)[:, None] * points
        lags = _SCALE * jnp.expm1(span * places)
        today = market.discount(time)
        measure = jnp.diff(edges)[:, None] * shares * market.discount(time + lags) / today
        accrual_rate = safe_divide(accruals, jnp.diff(dates))[:, None]

        def on_default(amounts: Array) -> Array:
            weights = _on_points(places, -amounts * measure, count)
            weights = weights @ _chebyshev(count)[2]
            return weights.at[0].add(-weights.sum())  # a name that cannot default pays just nothing

        if self.continuous:
            annuity = _on_points(places, accrual_rate * measure * (lags + _SCALE) * span, count)
        else:
            coupons = jnp.where(dates[1:] > time, accruals * market.discount(dates[1:]) / today, 0)
            annuity = _on_points(edges[1:], coupons, count)
            annuity += on_default(accrual_rate * (time + lags - dates[:-1, None]))
        return jnp.stack([annuity, on_default(jnp.ones(()))])
