"""Black's formula for credit options, on plain arrays. It knows no model.

A model supplies two present values per unit of notional: that of entering the index at the expiry
with its front-end protection, and that of the exercise payment. `spread_terms` or `price_terms`
turns them into `BlackTerms`, which go from a volatility to a premium and back. Everything here can
be traced, differentiated and mapped, and a payer less a receiver is exactly the first value less
the second.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float

from jaxcred.numerics.roots import Root, find_root
from jaxcred.products.conversion import Converter, Scalar

#: Implied volatilities are sought between these.
LOWEST_VOLATILITY, HIGHEST_VOLATILITY = 1e-6, 10.0
#: The least distance in the hazard rate over which a slope is measured.
_SHORTEST_CHORD = 2e-5


class BlackTerms(NamedTuple):
    """An option on a lognormal variable, which is worth scale·ω·(F·Φ(ω·d₁) − K·Φ(ω·d₂)).

    Here d₁ and d₂ are ln(F/K)/(σ·√t) ± σ·√t/2. The fields broadcast against each other.
    """

    forward: Float[Array, "..."]  # F
    strike: Float[Array, "..."]  # K
    scale: Float[Array, "..."]  # the present value of one unit of the variable
    time: Float[ArrayLike, "..."]  # t, to the expiry
    sign: Float[ArrayLike, "..."]  # ω: 1 for a call on the variable, and -1 for a put

    @property
    def intrinsic(self) -> Float[Array, "..."]:
        """The premium at no volatility."""
        return self.scale * jnp.maximum(self.sign * (self.forward - self.strike), 0)

    def _standardised(self, volatility: ArrayLike) -> tuple[Array, Array, Array]:
        """d₁, d₂, and whether they are finite. Where they are not, the outcome is certain."""
        width = volatility * jnp.sqrt(self.time)
        uncertain = (self.forward > 0) & (self.strike > 0) & (width > 0)
        forward, strike, width = (
            jnp.where(uncertain, x, 1.0) for x in (self.forward, self.strike, width)
        )
        middle = jnp.log(forward / strike) / width
        return middle + width / 2, middle - width / 2, uncertain

    def premium(self, volatility: ArrayLike) -> Float[Array, "..."]:
        """The present value to the holder."""
        high, low, uncertain = self._standardised(volatility)
        mean = self.forward * ndtr(self.sign * high) - self.strike * ndtr(self.sign * low)
        return jnp.where(uncertain, self.scale * self.sign * mean, self.intrinsic)

    def vega(self, volatility: ArrayLike) -> Float[Array, "..."]:
        """The slope of the premium to the volatility."""
        high, _, uncertain = self._standardised(volatility)
        density = jnp.exp(-(high**2) / 2) / math.sqrt(2 * math.pi)
        return jnp.where(uncertain, self.scale * self.forward * density * jnp.sqrt(self.time), 0.0)

    def implied_volatility(self, premium: ArrayLike) -> Root:
        """The volatility that gives this premium, as a differentiable root.

        Where none does, the root's `found` is false, and its `point` is the nearer of
        `LOWEST_VOLATILITY` and `HIGHEST_VOLATILITY`, with no derivative.
        """
        # By parity, a premium less its intrinsic value is that of the option out of the money,
        # whose logarithm Newton's method solves well even far from the forward.
        outside = self._replace(sign=jnp.where(self.forward > self.strike, -1.0, 1.0))
        exercised = self.sign * self.scale * (self.forward - self.strike)
        wanted = premium - jnp.where(outside.sign == self.sign, 0.0, exercised)
        tiny = jnp.finfo(wanted.dtype).tiny ** 0.25
        target = jnp.log(jnp.maximum(wanted, 2 * tiny))

        def log_error(volatility: Array) -> Array:
            return jnp.log(jnp.maximum(outside.premium(volatility), tiny)) - target

        start = jnp.full(jnp.broadcast_shapes(target.shape, jnp.shape(self.time)), 0.5)
        point, is_reached = find_root(log_error, start, LOWEST_VOLATILITY, HIGHEST_VOLATILITY)
        limit = jnp.where(wanted > 0, lax.stop_gradient(point), LOWEST_VOLATILITY)
        is_reached &= wanted > 0
        return Root(jnp.where(is_reached, point, limit), is_reached)


def spread_terms(
    converter: Converter,
    coupon: ArrayLike,
    forward_value: Scalar,
    cost: Scalar,
    time: ArrayLike,
    is_payer: ArrayLike,
) -> BlackTerms:
    """An index option whose conventional spread at the expiry is lognormal.

    The index at a spread S is worth U(S), the upfront on a flat curve. The forward F and the
    strike K are the spreads at which U is worth `forward_value` and `cost`. U is nearly a line,
    and the formula takes the one through those two points: the scale is (U(F) − U(K))/(F − K).

    Args:
        converter: Between spreads and upfronts of the option's `contract`, at the index's recovery.
        coupon: The index's coupon.
        forward_value: The present value of buying the index at the expiry for no upfront, with
            the front-end protection, per unit of the notional that is left today.
        cost: The present value of the exercise payment, in the same unit.
        time: To the expiry, in years.
        is_payer: Whether the holder may buy protection, not sell it.
    """
    upfronts = jnp.stack([forward_value, cost]) / converter.discount
    hazards = jax.vmap(converter.hazard, (0, None))(upfronts, coupon)
    gap = hazards[0] - hazards[1]
    gap = jnp.where(jnp.abs(gap) < _SHORTEST_CHORD, _SHORTEST_CHORD, gap)
    points = jnp.stack([hazards[0], hazards.mean() + gap / 2, hazards.mean() - gap / 2])
    protection, annuity = jax.vmap(converter.legs)(points)
    spread, upfront = protection / annuity, protection - coupon * annuity
    scale = converter.discount * (upfront[1] - upfront[2]) / (spread[1] - spread[2])
    strike = spread[0] - (forward_value - cost) / scale
    return BlackTerms(spread[0], strike, scale, time, jnp.where(is_payer, 1.0, -1.0))


def price_terms(
    discount: Float[Array, "..."],
    forward_value: Float[Array, "..."],
    cost: Float[Array, "..."],
    time: ArrayLike,
    is_payer: ArrayLike,
) -> BlackTerms:
    """An index option whose price at the expiry is lognormal. A payer is a put on that price.

    `discount` is the factor to the settlement of the exercise. The rest is as in `spread_terms`.
    """
    forward, strike = 1 - forward_value / discount, 1 - cost / discount
    return BlackTerms(forward, strike, discount, time, jnp.where(is_payer, -1.0, 1.0))
