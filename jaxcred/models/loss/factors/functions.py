"""The jumps and the kinks in a user's own factor, which derivatives would miss."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxcred.models.loss.factors.base import Factor, FactorStep
from jaxcred.models.loss.factors.diffusion import Diffusion
from jaxcred.models.loss.factors.markov_chain import MarkovChain
from jaxcred.numerics.continuity import JumpGuard, has_jump, held_fixed, moves_a_jump
from jaxcred.numerics.scan import Grid
from jaxcred.runtime.programs import compiled

_PATHS, _TIMES = 256, 512
#: The counts at which the functions are read, as far as the pool has them.
_COUNTS = np.array([0, 1, 2, 3, 5, 10, 30])
#: A built-in factor's `strength_function` is searched from the inverse of this up to it.
_REACH = 1e4

_JUMP = (
    "One of the factor's functions has a jump in Y, or one that moves with one of its numbers, "
    "such as a switch time. Greeks would miss that jump. Make the function continuous, or make "
    "that number a static field: eqx.field(static=True)."
)


def jump_guard(factor: Factor, grid: Grid, levels: int, inputs: Any) -> JumpGuard | None:
    """None where the factor has no function of the user's, or only smooth ones."""
    # A chain reads its `strength_function` at fixed levels, so its slopes there are the true ones.
    has_strength = factor.strength_function is not None and not isinstance(factor, MarkovChain)
    if not (has_strength or isinstance(factor, Diffusion)):
        return None
    times = np.linspace(0, grid.edges[-1], grid.blocks * grid.substeps + 1)
    search = functools.partial(_jumps, held_fixed(factor), times, np.minimum(_COUNTS, levels - 1))
    return JumpGuard.search(search, inputs, _JUMP, "One of the factor's functions")


def _range_of_states(factor: Diffusion, times: Array, counts: Array) -> tuple[Array, Array]:
    """A little more than the range of Y over some paths, which have up to three defaults each."""
    last = jnp.resize(counts[:4], (_PATHS,))
    shocks = np.random.default_rng(0).standard_normal((64, _PATHS))

    def step(state: Array, number: Array) -> tuple[Array, Array]:
        time, length = times[number], times[number + 1] - times[number]
        before, after = (last * (number + x) // (len(times) - 1) for x in (0, 1))
        moment = FactorStep(time, length, before, jnp.zeros(1))
        shock = jnp.roll(jnp.asarray(shocks, float)[number % 64], number // 64)
        state, _ = factor.move(state, moment, shock, jax.random.key(0))
        state = factor.after_defaults(state, moment, after - before, None)
        return state, jnp.where(jnp.isfinite(state), state, factor.initial)

    _, states = lax.scan(step, factor.start(_PATHS), jnp.arange(len(times) - 1))
    low, high = jnp.minimum(states.min(), factor.initial), jnp.maximum(states.max(), factor.initial)
    margin = (high - low) / 2
    # Functions of a positive Y often have a pole at 0, which the search must not reach.
    return jnp.where(low > 0, jnp.maximum(low - margin, low / 2), low - margin), high + margin


@compiled
def _jumps(factor: Factor, times: Any, counts: Any, order: int) -> Bool[Array, ""]:
    if not isinstance(factor, Diffusion):
        assert factor.strength_function is not None
        own, reach = factor.strength_function, np.log(_REACH)
        return has_jump(lambda x: jnp.log(own(jnp.exp(x)[None])), -reach, reach, 4096, order)
    low, high = _range_of_states(factor, times, counts)

    def probe(function: Any, points: int, states: Array, counts: Array = counts) -> Array:
        """The function at some times, for each pair of a count and a state."""
        count, state = (x.ravel() for x in jnp.meshgrid(counts, states))
        moments = times[-1] * (jnp.arange(points) + 0.5) / points
        return jax.vmap(lambda time: function(time, count, state) + 0.0 * state)(moments)

    def breaks(function: Any, called: Callable[[Any], Callable[..., Any]]) -> Bool[Array, ""]:
        found = has_jump(lambda y: probe(called(function), 4, y[None]), low, high, 256, order)
        if not any(map(eqx.is_inexact_array, jax.tree.leaves(function))):
            return found

        def everywhere(moved: Any) -> Array:
            """Finely in the time at a few states, and coarsely in it at many."""
            states = jnp.linspace(low, high, 16)
            in_time = probe(called(moved), _TIMES, states[4::7], counts[:2])
            return jnp.append(in_time, probe(called(moved), 4, states))

        return found | moves_a_jump(function, everywhere, order)

    found = [breaks(x, lambda own: own) for x in (factor.drift, factor.volatility)]
    if factor.on_default is not None:
        found.append(breaks(factor.on_default, lambda own: lambda t, n, y: own(t, n, y, 1 + 0 * n)))
    if factor.strength_function is not None:
        found.append(breaks(factor.strength_function, lambda own: lambda t, n, y: jnp.log(own(y))))
    return jnp.array(found).any()
