"""The law of the defaulted fraction L at each date, as each estimator leaves it."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from jaxcred.numerics.bivariate import FAR, bivariate_normal_cdf, normal_cdf
from jaxcred.numerics.gradients import ramp
from jaxcred.numerics.roots import find_root


class Law(eqx.Module):
    """The law of L at each date, given each path of the market factors.

    Every array has the dates on its first axis, and the paths on its second.
    """

    @abc.abstractmethod
    def loss(self) -> Float[Array, "dates paths"]:
        """The mean of L on each path."""

    @abc.abstractmethod
    def _call(self, strike: Float[Array, ""]) -> Float[Array, "dates paths"]:
        """The mean of max(L - strike, 0) on each path, for a strike strictly inside 0 to 1."""

    def tail(self, quantiles: Float[Array, " levels"]) -> Float[Array, "dates levels"]:
        """P(L > Φ(q)) at each date, for each normal quantile q."""
        return (self.loss()[:, None] > ndtr(quantiles)[:, None]).mean(-1)

    def call(self, strike: Float[Array, ""]) -> Float[Array, " dates"]:
        """The mean of max(L - strike, 0) over the paths."""
        return lax.cond(
            (strike > 0) & (strike < 1),
            lambda: self._call(jnp.where((strike > 0) & (strike < 1), strike, 0.5)).mean(1),
            lambda: jnp.where(strike < 1, self.loss().mean(1) - strike, 0.0),
        )

    def beyond(self, strike: Float[Array, ""]) -> Float[Array, ""]:
        """The share of the paths on which L is above the strike at the last date.

        It is 1 where the call is integrated in closed form, since every path then contributes.
        """
        return jnp.ones(())


class NormalLaw(Law):
    """L = Φ((threshold - common·W) / idiosyncratic), for a standard normal W.

    W is the part of the market's noise that was not simulated, and is integrated out. `common` is
    the loading of a firm's log value on W, and `idiosyncratic` the standard deviation of the noise
    that firms do not share.
    """

    threshold: Float[Array, "dates paths"]
    common: Float[Array, "dates paths"]
    idiosyncratic: Float[Array, "dates paths"]

    def loss(self) -> Float[Array, "dates paths"]:
        return normal_cdf(self.threshold / jnp.sqrt(self.common**2 + self.idiosyncratic**2))

    def tail(self, quantiles: Float[Array, " levels"]) -> Float[Array, "dates levels"]:
        margin = self.threshold[:, None] - self.idiosyncratic[:, None] * quantiles[:, None]
        edge = margin / (jnp.abs(self.common[:, None]) + 1e-12)
        return normal_cdf(edge.astype(jnp.float32)).mean(-1)

    def raised(self, rise: Any) -> "NormalLaw":
        """The law with a barrier that is higher by `rise`."""
        return NormalLaw(self.threshold + rise, self.common, self.idiosyncratic)

    def rise_to(self, expected: Float[Array, " dates"]) -> Float[Array, " dates"]:
        """The rise of the barrier at which the mean of L is `expected`; NaN if none is found."""
        total, wanted = jnp.sqrt(self.common**2 + self.idiosyncratic**2), ndtri(expected)
        guess = wanted * total.mean(1) - self.threshold.mean(1)

        def miss(rise: Array) -> Array:
            # As a normal quantile the mean is nearly linear in the rise, which suits Newton.
            mean = ndtr((self.threshold + rise[:, None]) / total).mean(1)
            return ndtri(mean.clip(1e-300, 1 - 1e-15)) - wanted

        rise, converged = find_root(miss, guess, -1e3, 1e3)
        return jnp.where(converged, rise, jnp.nan)

    def _call(self, strike: Float[Array, ""]) -> Float[Array, "dates paths"]:
        """Φ₂(threshold/total, edge; common/total) - strike·Φ(edge).

        L is above the strike where W < edge, and total² = common² + idiosyncratic².
        """
        # Unlike abs, this keeps the second derivative at a loading of 0.
        common = jnp.where(self.common < 0, -self.common, self.common) + 1e-12 * self.idiosyncratic
        total = jnp.sqrt(common**2 + self.idiosyncratic**2)
        margin = self.threshold - self.idiosyncratic * ndtri(strike)
        certain = jnp.abs(margin) > FAR * common
        edge = jnp.where(certain, FAR * jnp.sign(margin), margin / jnp.where(certain, 1.0, common))
        paid = bivariate_normal_cdf(self.threshold / total, edge, common / total)
        return paid - strike * normal_cdf(edge)


class SampledLaw(Law):
    """One value of L on each path, which is smooth in the parameters."""

    level: Float[Array, "dates paths"]

    def loss(self) -> Float[Array, "dates paths"]:
        return self.level

    def _call(self, strike: Float[Array, ""]) -> Float[Array, "dates paths"]:
        return ramp(self.level - strike, 0.2 * jnp.minimum(strike, 1 - strike))

    def beyond(self, strike: Float[Array, ""]) -> Float[Array, ""]:
        return (self.level[-1] > strike).astype(float).mean()


class CountedLaw(Law):
    """A finite pool's L on each path, and its values with up to two defaults fewer or more.

    The last axis changes the count by 0, +1, -1, +2 and -2. The weights are 1 on the first and 0 on
    the others. Their derivatives say how a change in the firms' chances moves the count, which
    makes first and second derivatives unbiased.
    """

    levels: Float[Array, "dates paths 5"]
    weights: Float[Array, "dates paths 5"]

    def loss(self) -> Float[Array, "dates paths"]:
        return (self.weights * self.levels).sum(-1)

    def call(self, strike: Float[Array, ""]) -> Float[Array, " dates"]:
        return self._call(strike).mean(1)

    def _call(self, strike: Float[Array, ""]) -> Float[Array, "dates paths"]:
        # A finite pool can lose nothing, or everything. A strike there can only move inward.
        above_strike = self.levels - strike
        at_an_end = jnp.where(above_strike > jnp.where(strike > 0, -1e-6, 1e-6), above_strike, 0.0)
        paid = jnp.where((strike > 0) & (strike < 1), jnp.maximum(above_strike, 0), at_an_end)
        return (self.weights * paid).sum(-1)

    def beyond(self, strike: Float[Array, ""]) -> Float[Array, ""]:
        return (self.levels[-1, :, 0] > strike).astype(float).mean()


def count_defaults(
    defaulted: Float[Array, "paths firms"], chance: Float[Array, "paths firms"]
) -> CountedLaw:
    """The law at one date, where the firms defaulted independently with these chances.

    The count's generating function gains the factor 1 + δ·(z - 1) from a survivor whose chance
    moves by δ, and 1 + δ·(1 - 1/z) from a defaulter. This is their product, to second order.
    """
    move = chance - lax.stop_gradient(chance)
    rise, fall = move * (1 - defaulted), move * defaulted
    up, down = rise.sum(-1), fall.sum(-1)
    up_twice, down_twice = (up**2 - (rise**2).sum(-1)) / 2, (down**2 - (fall**2).sum(-1)) / 2
    others = [
        up + up * down - 2 * up_twice,
        up * down - down - 2 * down_twice,
        up_twice,
        down_twice,
    ]
    counts = defaulted.sum(-1, keepdims=True) + jnp.array([0, 1, -1, 2, -2], float)
    return CountedLaw(counts / defaulted.shape[-1], jnp.stack([1 - sum(others), *others], -1))
