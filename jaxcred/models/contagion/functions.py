"""A user's own volatility and drift, and the jumps in them that leave a Greek undefined."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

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
    group: FirmValue, name: str, time: Array, defaults: Float[Array, " paths"], values: Any
) -> Float[Array, "group #paths"]:
    """The group's "volatility" or "drift". `values` has a row per firm, if a function sees them."""
    own, level = getattr(group, f"{name}_function"), getattr(group, name)
    if own is None:
        return jnp.broadcast_to(0.0 if level is None else level, group.size)[:, None]

    def one(count: Array, *seen: Array) -> Array:
        output = jnp.asarray(own(time, count, *seen), float)
        if output.shape not in ((), (group.size,)):
            raise InputError(
                f"returns shape {output.shape}. Return one number, or {group.size}: one per firm.",
                key=f"{name}_function",
            )
        return jnp.broadcast_to(output, group.size)

    seen = [jnp.broadcast_to(values.T, (len(defaults), len(values)))] if group.sees_values else []
    return jax.vmap(one, out_axes=1)(defaults, *seen)


def _functions(model: Contagion) -> list[Any]:
    return [x for own in model.groups for x in (own.volatility_function, own.drift_function)]


def jump_guard(model: Contagion, market: Market, horizon: float) -> JumpGuard | None:
    """None where no function has a jump or a kink that a derivative would have to move."""
    has_numbers = any(map(eqx.is_inexact_array, jax.tree.leaves(_functions(model))))
    if not (has_numbers or model.sees_values):
        return None
    search = functools.partial(_jumps, held_fixed(model), jnp.asarray(horizon, float))
    return JumpGuard.search(search, (model, market), _JUMP, "volatility_function or drift_function")


@compiled
def _jumps(model: Contagion, horizon: Array, order: int) -> Bool[Array, ""]:
    counts, first = jnp.array([0.0, 1.0, 2.0, model.names.size]), model.per_firm("value")[:, None]

    def probe(groups: list[FirmValue], points: int = _TIMES, values: Array = first) -> Array:
        def at(time: Array) -> Array:
            each = [
                coefficient(group, name, time, counts, values).mean(0) + 0 * counts
                for group in groups
                for name in ("volatility", "drift")
            ]
            return jnp.stack(each)

        return jax.vmap(at)(horizon * (jnp.arange(points) + 0.5) / points)

    found = moves_a_jump(model.groups, probe, order)
    if model.sees_values:
        # The firms go from their barriers to far above their first values, each at its own pace.
        barrier = model.per_firm("barrier")[:, None]
        reach = (1 + jnp.log(first / barrier)) * jnp.linspace(2, 3, model.firms)[:, None]
        found |= has_jump(
            lambda x: probe(model.groups, 8, barrier * jnp.exp(x * reach)), 0, 1, order=order
        )
    return found
