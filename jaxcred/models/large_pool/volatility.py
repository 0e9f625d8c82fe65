"""The volatility's averages over the long-run law of a firm's own factor."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcred.models.large_pool.model import LargePool
from jaxcred.products.base import Figures

Moments = tuple[Float[Array, "*shape"], Float[Array, "*shape"]]

# An even rule, unlike Gauss-Hermite, stays accurate for a function with a floor or a cap.
_NODES = np.linspace(-10, 10, 801)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_REACH, _CELLS = 8.0, 256


def averages(model: LargePool, centre: Float[Array, "*shape"], spread: Float[Array, ""]) -> Moments:
    """The means of σ and σ², where V is normal."""
    if model.volatility_function is None:
        level = model.volatility(centre)
        return level * jnp.exp(spread**2 / 2), level**2 * jnp.exp(2 * spread**2)
    levels = model.volatility(centre[..., None] + spread * jnp.asarray(_NODES, float))
    weights = jnp.asarray(_WEIGHTS, float)
    return levels @ weights, levels**2 @ weights


class OwnAverages(eqx.Module):
    """The means of σ and σ² over Y, as a function of Z in its long-run standard deviations.

    For a user's own function they are tabulated once, so a step costs no quadrature.
    """

    model: LargePool
    table: Moments | None

    def __init__(self, model: LargePool) -> None:
        self.model, self.table = model, None
        if model.volatility_function is not None:
            points = jnp.linspace(-_REACH, _REACH, _CELLS + 1)
            self.table = averages(model, model.market_spread * points, model.own_spread)

    def __call__(self, market: Float[Array, " paths"]) -> Moments:
        if self.table is None:
            return averages(self.model, self.model.market_spread * market, self.model.own_spread)
        place = (jnp.clip(market, -_REACH, _REACH) + _REACH) * (_CELLS / (2 * _REACH))
        node = jnp.clip(jnp.round(place), 1, _CELLS - 1).astype(jnp.int32)
        offset = place - node

        def parabola(column: Array) -> Array:
            below, at, above = column[node - 1], column[node], column[node + 1]
            return at + offset * (above - below + offset * (above - 2 * at + below)) / 2

        return parabola(self.table[0]), parabola(self.table[1])


def function_faults(model: LargePool) -> Figures:
    """Whether a user's function is unusable, or jumps, over the values that V takes."""
    if model.volatility_function is None:
        return {}
    reach = 6 * model.spread
    low, high = jnp.minimum(model.initial, 0) - reach, jnp.maximum(model.initial, 0) + reach
    states = lax.stop_gradient(jnp.linspace(low, high, 4097))
    levels, slopes = lax.stop_gradient(
        jax.jvp(model.volatility, (states,), (jnp.ones_like(states),))
    )
    unexplained = jnp.diff(levels) - jnp.diff(states) * (slopes[1:] + slopes[:-1]) / 2
    usable = jnp.isfinite(levels).all() & (levels.min() >= 0) & (levels.max() > 0)
    jumps = jnp.abs(unexplained) > 0.01 * jnp.maximum(levels[1:], jnp.median(levels))
    return {"_unusable": (~usable).astype(float), "_jumps": jumps.any().astype(float)}
