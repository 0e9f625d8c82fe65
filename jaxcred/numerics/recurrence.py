"""Linear recurrences with one constant matrix, and a cheap derivative to that matrix."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxcred.numerics.scan import kept


@jax.custom_jvp
def linear_steps(
    start: Float[Array, "*rows size"],
    matrix: Float[Array, "size size"],
    added: Float[Array, "steps *rows size"],
) -> Float[Array, "steps *rows size"]:
    """The state after each step of x ← x·matrix + added.

    Plain autodiff would add to the whole of the matrix's gradient in every step. Here all the steps
    do so in one product. The rule only saves time: where JAX drops it, the result is the same.
    """
    return _states(start, matrix, added, 0)


@partial(jax.jit, static_argnums=3)  # so that all its uses share a trace
def _states(start: Array, matrix: Array, added: Array, axis: int) -> Array:
    """The recurrence itself. With an `axis` of 1, it multiplies by the matrix's transpose."""

    def step(state: Array, more: Array) -> tuple[Array, Array]:
        return (jnp.tensordot(state, matrix, (-1, axis)) + more,) * 2

    return lax.scan(step, start, added)[1]


@partial(linear_steps.defjvp, symbolic_zeros=True)
def _change(primals: tuple[Array, Array, Array], changes: tuple[Any, ...]) -> tuple[Array, Array]:
    """The states and their tangents, which follow dx ← dx·matrix + x·d(matrix) + d(added)."""
    (start, matrix, _), (in_start, in_matrix, in_added) = primals, changes
    states = kept(linear_steps(*primals))
    in_start, in_added = (
        jnp.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x
        for x in (in_start, in_added)
    )
    if not isinstance(in_matrix, SymbolicZero):
        in_added += jnp.concatenate([start[None], states[:-1]]) @ in_matrix
    # With the transpose at hand, XLA's backward pass is three times as fast.
    return states, _states(in_start, lax.optimization_barrier(matrix.T), in_added, 1)
