"""The transition matrix of a pure-birth chain, accurate entry by entry."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

#: The terms of the Taylor series of the matrix exponential.
_TERMS = 24
#: The series is accurate over a piece of time with up to this many defaults, and up to this
#: exposure, which is intensity × time.
_DEFAULTS_IN_A_PIECE, _EXPOSURE_OF_A_PIECE = 5, 2.0


def fewest_pieces(levels: int) -> int:
    """The fewest pieces of time over which the series can follow the loss of the whole pool."""
    return math.ceil(levels / _DEFAULTS_IN_A_PIECE)


def _fewest_halvings(levels: int, repeats: int) -> int:
    """The halvings of a step that give `fewest_pieces` over `repeats` such steps."""
    return max(0, math.ceil(math.log2(fewest_pieces(levels) / repeats)))


def most_halvings(levels: int, largest_exposure: float) -> int:
    """The `depth` that `transition` needs, for this bound on intensity × time."""
    pieces = max(largest_exposure / _EXPOSURE_OF_A_PIECE, fewest_pieces(levels))
    return math.ceil(math.log2(pieces))


def transition(
    exposure: Float[Array, " levels"], depth: int, repeats: int = 1
) -> Float[Array, "levels levels"]:
    """exp(Q), where Q moves level x to x + 1 at the rate `exposure[x]`, and the last rate is 0.

    The time is halved until no rate is above 2, the exponential is summed as a series, and the
    result is squared back. Adding the largest rate to the diagonal first makes every term positive.
    Nothing cancels, so a probability of 1e-200 keeps its relative accuracy. Where the matrix is
    applied `repeats` times in a row, that holds of the whole, and fewer halvings are enough.
    `depth` is the most halvings that the compiled code has room for: see `most_halvings`.
    """
    fewest = _fewest_halvings(len(exposure), repeats)
    largest = lax.stop_gradient(exposure.max())
    further = jnp.maximum(
        jnp.ceil(jnp.log2(jnp.maximum(largest / _EXPOSURE_OF_A_PIECE, 1))) - fewest, 0
    )
    piece = 2 ** -(fewest + further)
    matrix = _series(exposure * piece, (largest - exposure) * piece)

    def square_if_needed(matrix: Array, count: Array) -> tuple[Array, None]:
        return lax.cond(count < further, lambda: _normalised(matrix @ matrix), lambda: matrix), None

    @jax.checkpoint
    def stiff(matrix: Array) -> Array:
        return lax.scan(square_if_needed, matrix, jnp.arange(depth - fewest))[0]

    # Few chains need more than the fewest halvings, so a gradient keeps no room for the others.
    if depth > fewest:
        matrix = lax.cond(further > 0, stiff, lambda matrix: matrix, matrix)
    matrix = lax.scan(lambda x, _: (x @ x, None), matrix, length=fewest)[0]
    return matrix / lax.stop_gradient(matrix.sum(1, keepdims=True))  # which is 1, but for rounding


@jax.jit  # so that the fit and the price share its trace
def _series(move: Array, stay: Array) -> Float[Array, "levels levels"]:
    """exp of the matrix with `stay` on its diagonal and `move` above, with its rows scaled to 1."""
    levels, width = len(move), min(_TERMS + 1, len(move))

    def onward(rows: Array) -> Array:
        return jnp.pad(rows[:-1, 1:], ((1, 0), (0, 1)))

    def add_terms(band: Array, orders: np.ndarray) -> Array:
        """Horner's scheme, as if each move were 1. Every term fills one more diagonal."""
        rows = min(len(band) + len(orders), width)
        stays, identity = jnp.broadcast_to(stay, (rows, levels)), jnp.eye(rows, 1)

        def add(band: Array, share: Array) -> tuple[Array, None]:
            return identity + (stays * band + onward(band)) * share, None

        return lax.scan(add, jnp.pad(band, ((0, rows - len(band)), (0, 0))), 1 / orders)[0]

    def one_more(product: Array, _: None) -> tuple[Array, Array]:
        return move * jnp.append(product[1:], 0.0), product

    halves = np.split(np.arange(_TERMS, 0, -1.0), 2)
    band = functools.reduce(add_terms, halves, jnp.ones((1, levels)))
    band *= lax.scan(one_more, jnp.ones(levels), length=width)[1]  # the moves along the way
    # Read with one column fewer per row, each column becomes a diagonal. What wraps round is 0.
    rows = jnp.pad(_normalised(band.T), ((0, 0), (0, levels + 1 - width)))
    return rows.ravel()[: levels**2].reshape(levels, levels)


def _normalised(matrix: Array) -> Array:
    return matrix / matrix.sum(1, keepdims=True)
