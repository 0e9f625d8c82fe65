"""The transition matrix of a pure-birth chain, accurate entry by entry."""

import math

import jax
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
    fewest = _fewest_halvings(len(exposure))
    largest = lax.stop_gradient(exposure.max())
    further = jnp.maximum(jnp.ceil(jnp.log2(jnp.maximum(largest, 1))) - fewest, 0)
    piece = 2 ** -(fewest + further)
    matrix = _series(exposure * piece, (largest - exposure) * piece) * jnp.exp(-largest * piece)

    def square_if_needed(matrix: Array, count: Array) -> tuple[Array, None]:
        return lax.cond(count < further, lambda: _normalised(matrix @ matrix), lambda: matrix), None

    @jax.checkpoint
    def stiff(matrix: Array) -> Array:
        return lax.scan(square_if_needed, matrix, jnp.arange(depth - fewest))[0]

    # Few chains need more than the fewest halvings, so a gradient keeps no room for the others.
    if depth > fewest:
        matrix = lax.cond(further > 0, stiff, lambda matrix: matrix, matrix)
    return _normalised(lax.scan(lambda x, _: (x @ x, None), matrix, length=fewest)[0])


def _series(move: Array, stay: Array) -> Float[Array, "levels levels"]:
    """exp of the matrix with `stay` on its diagonal and `move` above, worked out on its band."""
    levels, width = len(move), min(_TERMS + 1, len(move))
    identity = jnp.eye(width, 1)

    def add_term(band: Array, order: Array) -> tuple[Array, None]:
        onward = jnp.pad(band[:-1, 1:], ((1, 0), (0, 1)))
        return identity + (stay * band + move * onward) / order, None

    band, _ = lax.scan(add_term, identity * jnp.ones(levels), jnp.arange(_TERMS, 0, -1.0))
    # Read with one column fewer per row, each column becomes a diagonal. What wraps round is 0.
    rows = jnp.pad(band.T, ((0, 0), (0, levels + 1 - width)))
    return rows.ravel()[: levels**2].reshape(levels, levels)


def _normalised(matrix: Array) -> Array:
    return matrix / matrix.sum(1, keepdims=True)
