"""The averages of the volatility and the drift over the long-run law of a firm's own factor."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcred.models.large_pool.model import LargePool
from jaxcred.numerics.continuity import JumpGuard, has_jump, held_fixed
from jaxcred.products.base import Figures
from jaxcred.runtime.programs import compiled

# An even rule, unlike Gauss-Hermite, stays accurate for a function with a floor or a cap.
_NODES = np.linspace(-10, 10, 801)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_REACH, _CELLS = 8.0, 256


class Moments(NamedTuple):
    """What stands for a firm's coefficients."""

    first: Float[Array, "*shape"]  # for σ, in the integral against Wˣ
    second: Float[Array, "*shape"]  # for σ²
    drift: Float[Array, "*shape"] | None  # for μ, unless that is -σ²/2


def coefficients(model: LargePool, state: Float[Array, "*shape"]) -> Moments:
    """The coefficients themselves, at these values of V."""
    volatility = model.volatility(state)
    return Moments(volatility, volatility**2, model.drift(state))


def averages(model: LargePool, centre: Float[Array, "*shape"], spread: Float[Array, ""]) -> Moments:
    """The means of σ, σ² and μ, where V is normal."""
    if not _has_functions(model):
        level = model.volatility(centre)
        return Moments(level * jnp.exp(spread**2 / 2), level**2 * jnp.exp(2 * spread**2), None)
    levels = coefficients(model, centre[..., None] + spread * jnp.asarray(_NODES, float))
    return jax.tree.map(lambda x: x @ jnp.asarray(_WEIGHTS, float), levels)


def _has_functions(model: LargePool) -> bool:
    return model.volatility_function is not None or model.drift_function is not None


class OwnAverages(eqx.Module):
    """The means of σ, σ² and μ over Y, as a function of Z in its long-run standard deviations.

    For a user's own function they are tabulated once, so a step costs no quadrature.
    """

    model: LargePool
    table: Moments | None

    def __init__(self, model: LargePool) -> None:
        self.model, self.table = model, None
        if _has_functions(model):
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

        return jax.tree.map(parabola, self.table)


def _range_of_states(model: LargePool) -> tuple[Array, Array]:
    reach = 6 * model.spread + 1e-3
    return jnp.minimum(model.initial, 0) - reach, jnp.maximum(model.initial, 0) + reach


def function_faults(model: LargePool) -> Figures:
    """Whether a user's functions are unusable over the values that V takes."""
    if not _has_functions(model):
        return {}
    model = held_fixed(model)
    levels, _, drift = coefficients(model, jnp.linspace(*_range_of_states(model), 4097))
    usable = jnp.isfinite(levels).all() & (levels.min() >= 0) & (levels.max() > 0)
    no_drift = jnp.array(False) if drift is None else ~jnp.isfinite(drift).all()
    return {"_unusable": (~usable).astype(float), "_no_drift": no_drift.astype(float)}


def jump_guard(model: LargePool) -> JumpGuard | None:
    """None unless a user's function has a jump or a kink. Parameters move V across it."""
    if not _has_functions(model):
        return None
    message = (
        "volatility_function or drift_function jumps, and Greeks would miss that. "
        "Make it continuous."
    )
    fixed, name = held_fixed(model), "volatility_function or drift_function"
    return JumpGuard.search(lambda order: _jumps(fixed, order), model, message, name)


@compiled
def _jumps(model: LargePool, order: int) -> Bool[Array, ""]:
    functions: list[Any] = [model.volatility] + [model.drift] * (model.drift_function is not None)
    return jnp.array([has_jump(x, *_range_of_states(model), 4096, order) for x in functions]).any()
