"""Finding jumps and kinks in the functions that a user gives a factor. Autodiff misses them."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxcred.models.loss.factors.base import Factor, FactorStep
from jaxcred.models.loss.factors.diffusion import Diffusion
from jaxcred.models.loss.factors.markov_chain import MarkovChain
from jaxcred.numerics.continuity import JumpGuard, has_jump, held_fixed, moves_a_jump
from jaxcred.numerics.scan import Grid
from jaxcred.runtime.programs import compiled

_PATHS, _TIMES = 256, 512
#: The counts at which the functions are read, as far as the pool has them.
_COUNTS = np.array([0, 1, 2, 3, 5, 10, 30])
#: A built-in factor's `strength_function` is searched for Y from 1/_REACH to _REACH.
_REACH = 1e4

_JUMP = (
    "One of the factor's functions has a jump in Y, or one that moves with one of its numbers, "
    "such as a switch time. Greeks would miss that jump. Make the function continuous, or make "
    "that number a static field: eqx.field(static=True)."
)

#: One of the user's functions, which may be an Equinox module with numbers in it.
_UserFunction = Callable[..., Array]
#: A function of the time, and of the count and Y on each path.
_Coefficient = Callable[[Array, Array, Array], Array]


def jump_guard(factor: Factor, grid: Grid, levels: int, inputs: PyTree) -> JumpGuard | None:
    """A guard that refuses the derivatives which a jump or a kink would make wrong.

    It is None where the factor has no function of the user's, or only smooth ones. `inputs` are the
    numbers of the price: see `JumpGuard.search`.
    """
    # A chain reads its `strength_function` at fixed levels, so its slopes there are the true ones.
    has_strength = factor.strength_function is not None and not isinstance(factor, MarkovChain)
    if not (has_strength or isinstance(factor, Diffusion)):
        return None
    times = np.linspace(0, grid.edges[-1], grid.blocks * grid.substeps + 1)
    search = functools.partial(_jumps, held_fixed(factor), times, np.minimum(_COUNTS, levels - 1))
    return JumpGuard.search(search, inputs, _JUMP, "One of the factor's functions")


def _range_of_states(
    factor: Diffusion, times: Array | np.ndarray, counts: Array | np.ndarray
) -> tuple[Array, Array]:
    """The bounds of Y to search: its range on paths of up to three defaults, with a margin."""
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
def _jumps(
    factor: Factor,
    times: Float[np.ndarray, " times"],
    counts: Int[np.ndarray, " counts"],
    order: int,
) -> Bool[Array, ""]:
    """Whether any of the user's functions jumps (`order` 0), or has a kink (`order` 1)."""
    if not isinstance(factor, Diffusion):
        assert factor.strength_function is not None
        strength, reach = factor.strength_function, np.log(_REACH)
        return has_jump(lambda x: jnp.log(strength(jnp.exp(x)[None])), -reach, reach, 4096, order)
    low, high = _range_of_states(factor, times, counts)

    def probe(
        function: _Coefficient, points: int, states: Array, counts: np.ndarray = counts
    ) -> Array:
        """The function at `points` even times, for each pair of a count and a state."""
        count, state = (x.ravel() for x in jnp.meshgrid(counts, states))
        moments = times[-1] * (jnp.arange(points) + 0.5) / points
        return jax.vmap(lambda time: function(time, count, state) + 0.0 * state)(moments)

    def breaks(
        function: _UserFunction, called: Callable[[_UserFunction], _Coefficient]
    ) -> Bool[Array, ""]:
        """Whether `function` jumps in Y or in its numbers. `called` adapts its arguments."""
        jumps_in_y = has_jump(lambda y: probe(called(function), 4, y[None]), low, high, 256, order)
        if not any(map(eqx.is_inexact_array, jax.tree.leaves(function))):
            return jumps_in_y

        def everywhere(moved: _UserFunction) -> Array:
            """The values on a fine time grid at a few states, and on a coarse one at many."""
            states = jnp.linspace(low, high, 16)
            in_time = probe(called(moved), _TIMES, states[4::7], counts[:2])
            return jnp.append(in_time, probe(called(moved), 4, states))

        return jumps_in_y | moves_a_jump(function, everywhere, order)

    findings = [breaks(x, lambda f: f) for x in (factor.drift, factor.volatility)]
    if factor.on_default is not None:
        findings.append(breaks(factor.on_default, lambda f: lambda t, n, y: f(t, n, y, 1 + 0 * n)))
    if factor.strength_function is not None:
        findings.append(breaks(factor.strength_function, lambda f: lambda t, n, y: jnp.log(f(y))))
    return jnp.array(findings).any()
