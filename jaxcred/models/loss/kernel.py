"""The transition matrix of a pure-birth chain, accurate entry by entry."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_TERMS = 20


def _fewest_halvings(levels: int) -> int:
    # The series holds _TERMS defaults, so even the whole pool must spread over enough pieces.
    return max(1, math.ceil(math.log2(levels / 4)))


def most_halvings(levels: int, largest_exposure: float) -> int:
    """How deep `transition` must be able to go for this bound on intensity × time."""
    return max(_fewest_halvings(levels), math.ceil(math.log2(max(largest_exposure, 1.0))))


def transition(exposure: Float[Array, " levels"], depth: int) -> Float[Array, "levels levels"]:
    """exp(Q), where Q moves level x to x + 1 at the rate `exposure[x]`, and the last rate is 0.

    The time is halved until no rate is above 1, the exponential is summed as a series, and the
    result is squared back. Adding the largest rate to the diagonal first makes every term positive.
    Nothing cancels, so a probability of 1e-200 keeps its relative accuracy.
    """
    levels = len(exposure)
    largest = lax.stop_gradient(exposure.max())
    halvings = jnp.maximum(jnp.ceil(jnp.log2(jnp.maximum(largest, 1))), _fewest_halvings(levels))
    move, stay = exposure / 2**halvings, (largest - exposure) / 2**halvings
    identity = jnp.eye(levels)

    def add_term(series: Array, order: Array) -> tuple[Array, None]:
        shifted = jnp.pad(series[1:], ((0, 1), (0, 0)))
        return identity + (stay[:, None] * series + move[:, None] * shifted) / order, None

    def normalised(matrix: Array) -> Array:
        return matrix / matrix.sum(1, keepdims=True)

    def square(matrix: Array, count: Array) -> tuple[Array, None]:
        return lax.cond(count < halvings, lambda: normalised(matrix @ matrix), lambda: matrix), None

    series, _ = lax.scan(add_term, identity, jnp.arange(_TERMS, 0, -1.0))
    return lax.scan(square, normalised(series), jnp.arange(depth))[0]
