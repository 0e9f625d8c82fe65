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
#: `OwnAverages` tabulates Z out to ±`_REACH` standard deviations, in `_CELLS` equal cells.
_REACH, _CELLS = 8.0, 256


class Moments(NamedTuple):
    """A firm's σ, σ² and μ, or the averages that a method puts in their place."""

    first: Float[Array, "*shape"]  # for σ, in the integral against Wˣ
    second: Float[Array, "*shape"]  # for σ²
    drift: Float[Array, "*shape"] | None  # for μ, unless that is -σ²/2


def coefficients(model: LargePool, state: Float[Array, "*shape"]) -> Moments:
    """σ, σ² and μ at these values of V, with no averaging."""
    volatility = model.volatility(state)
    return Moments(volatility, volatility**2, model.drift(state))


def averages(
    model: LargePool, centre: Float[Array, "*shape"], deviation: Float[Array, ""]
) -> Moments:
    """The means of σ, σ² and μ, for a normal V with this mean and standard deviation.

    They are in closed form for σ = m·exp(V), and by quadrature if the user gave a function.
    """
    if not _has_functions(model):
        level = model.volatility(centre)
        return Moments(
            level * jnp.exp(deviation**2 / 2), level**2 * jnp.exp(2 * deviation**2), None
        )
    levels = coefficients(model, centre[..., None] + deviation * jnp.asarray(_NODES, float))
    return jax.tree.map(lambda x: x @ jnp.asarray(_WEIGHTS, float), levels)


def _has_functions(model: LargePool) -> bool:
    return model.volatility_function is not None or model.drift_function is not None


class OwnAverages(eqx.Module):
    """The means of σ, σ² and μ over Y, as a function of Z in its long-run standard deviations.

    For a user's own function they are tabulated once, and interpolated by a parabola through the
    three nearest nodes. So a step costs no quadrature.
    """

    model: LargePool
    table: Moments | None

    def __init__(self, model: LargePool) -> None:
        self.model, self.table = model, None
        if _has_functions(model):
            points = jnp.linspace(-_REACH, _REACH, _CELLS + 1)
            self.table = averages(model, model.market_spread * points, model.own_spread)

    def __call__(self, market_factor: Float[Array, " paths"]) -> Moments:
        if self.table is None:
            return averages(
                self.model, self.model.market_spread * market_factor, self.model.own_spread
            )
        place = (jnp.clip(market_factor, -_REACH, _REACH) + _REACH) * (_CELLS / (2 * _REACH))
        node = jnp.clip(jnp.round(place), 1, _CELLS - 1).astype(jnp.int32)
        offset = place - node

        def parabola(column: Array) -> Array:
            below, at, above = column[node - 1], column[node], column[node + 1]
            return at + offset * (above - below + offset * (above - 2 * at + below)) / 2

        return jax.tree.map(parabola, self.table)


def _range_of_states(model: LargePool) -> tuple[Array, Array]:
    """The least and the greatest V to check: six standard deviations beyond 0 and y₀."""
    reach = 6 * model.spread + 1e-3
    return jnp.minimum(model.initial, 0) - reach, jnp.maximum(model.initial, 0) + reach


def function_faults(model: LargePool) -> Figures:
    """Flags, 1 or 0, for a user's functions over the values that V takes; empty if there are none.

    "_unusable" means that σ is negative, zero throughout or not finite, and "_no_drift" that μ is
    not finite.
    """
    if not _has_functions(model):
        return {}
    model = held_fixed(model)
    levels, _, drift = coefficients(model, jnp.linspace(*_range_of_states(model), 4097))
    usable = jnp.isfinite(levels).all() & (levels.min() >= 0) & (levels.max() > 0)
    no_drift = jnp.array(False) if drift is None else ~jnp.isfinite(drift).all()
    return {"_unusable": (~usable).astype(float), "_no_drift": no_drift.astype(float)}


def jump_guard(model: LargePool) -> JumpGuard | None:
    """A guard that refuses derivatives across a jump or a kink in a user's function, or None.

    The parameters move V across such a point, and a pathwise derivative would miss that.
    """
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
    """Whether σ or μ jumps (`order` 0), or has a kink (`order` 1), where V goes."""
    functions: list[Any] = [model.volatility] + [model.drift] * (model.drift_function is not None)
    return jnp.array(
        [has_jump(function, *_range_of_states(model), 4096, order) for function in functions]
    ).any()
