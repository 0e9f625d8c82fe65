"""A user's own volatility and drift, and the jumps in them that leave a Greek undefined."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.models.contagion.firms import FirmValue
from jaxcred.models.contagion.model import Contagion
from jaxcred.numerics.continuity import JumpGuard, has_jump, held_fixed, moves_a_jump
from jaxcred.runtime.programs import compiled

_TIMES = 2048
_JUMP = (
    "volatility_function or drift_function has a jump that moves with one of its numbers, such as "
    "a switch time, or with a firm's value. Greeks would miss that jump. Make the function "
    "continuous, or make that number a static field: eqx.field(static=True)."
)


def coefficient(
    group: FirmValue, name: str, time: Array, defaults: Float[Array, " paths"], values: Array | None
) -> Float[Array, "group #paths"]:
    """The group's "volatility" or "drift" on each path, before the factor for contagion.

    A drift that is left to the short rate is 0. `values` has a row for every firm, and is needed
    only if the group's functions see them.
    """
    function, level = getattr(group, f"{name}_function"), getattr(group, name)
    if function is None:
        return jnp.broadcast_to(0.0 if level is None else level, group.size)[:, None]

    def one(count: Array, *seen: Array) -> Array:
        output = jnp.asarray(function(time, count, *seen), float)
        if output.shape not in ((), (group.size,)):
            raise InputError(
                f"returns shape {output.shape}. Return one number, or {group.size}: one per firm.",
                key=f"{name}_function",
            )
        return jnp.broadcast_to(output, group.size)

    seen = []
    if group.sees_values:
        assert values is not None
        seen = [jnp.broadcast_to(values.T, (len(defaults), len(values)))]
    return jax.vmap(one, out_axes=1)(defaults, *seen)


def _functions(model: Contagion) -> list[Callable[..., ArrayLike] | None]:
    return [x for group in model.groups for x in (group.volatility_function, group.drift_function)]


def jump_guard(model: Contagion, market: Market, horizon: float) -> JumpGuard | None:
    """A guard that refuses derivatives that would have to move a jump in a user's function.

    It is None where no function has such a jump, or such a kink, up to `horizon` years.
    """
    has_numbers = any(map(eqx.is_inexact_array, jax.tree.leaves(_functions(model))))
    if not (has_numbers or model.sees_values):
        return None
    search = functools.partial(_jumps, held_fixed(model), jnp.asarray(horizon, float))
    return JumpGuard.search(search, (model, market), _JUMP, "volatility_function or drift_function")


@compiled
def _jumps(model: Contagion, horizon: Array, order: int) -> Bool[Array, ""]:
    """Whether a function has a discontinuity that a derivative of this `order` would move."""
    counts, first = jnp.array([0.0, 1.0, 2.0, model.names.size]), model.per_firm("value")[:, None]

    def probe(groups: list[FirmValue], points: int = _TIMES, values: Array = first) -> Array:
        def at(time: Array) -> Array:
            coefficients = [
                coefficient(group, name, time, counts, values).mean(0) + 0 * counts
                for group in groups
                for name in ("volatility", "drift")
            ]
            return jnp.stack(coefficients)

        return jax.vmap(at)(horizon * (jnp.arange(points) + 0.5) / points)

    is_moved = moves_a_jump(model.groups, probe, order)
    if model.sees_values:
        # The firms go from their barriers to far above their first values, each at its own pace.
        barrier = model.per_firm("barrier")[:, None]
        reach = (1 + jnp.log(first / barrier)) * jnp.linspace(2, 3, model.firms)[:, None]
        is_moved |= has_jump(
            lambda x: probe(model.groups, 8, barrier * jnp.exp(x * reach)), 0, 1, order=order
        )
    return is_moved
