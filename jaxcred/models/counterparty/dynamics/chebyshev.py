"""Smooth functions of time, as polynomials through some Chebyshev points.

The points are even in log(time + 1/4), to follow the survival of a distressed name too. A time's
*place* is that logarithm, scaled to run from 0 to 1.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

SCALE = 0.25


def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev points on [0, 1], both ends included, and their barycentric weights."""
    places = (1 - np.cos(np.pi * np.arange(count) / (count - 1))) / 2
    return places, (-1.0) ** np.arange(count) * np.r_[0.5, np.ones(count - 2), 0.5]


def nodes(horizon: float, past: float, *, fine: bool = True) -> Float[np.ndarray, " nodes"]:
    """The times, from 0 to `horizon` years, at which a function must be known.

    Their number is set by `horizon` + `past`, where `past` is the time since the last coupon date,
    so that it stays the same from day to day. Without `fine` there are about half as many.
    """
    span = math.log1p((horizon + past) / SCALE)
    count = math.ceil(8 * span + 6 if fine else 4 * span + 2)
    return SCALE * np.expm1(math.log1p(horizon / SCALE) * _rule(max(count, 6))[0])


def slopes(count: int) -> Float[np.ndarray, "count count"]:
    """The matrix from a function's values at the nodes to its derivatives there, in the place."""
    places, weights = _rule(count)
    matrix = weights / weights[:, None] / (places[:, None] - places + np.eye(count))
    return matrix - np.diag(matrix.sum(1))


def place_of(times: ArrayLike, known: Float[ArrayLike, " nodes"]) -> Array:
    """The place of each time, which is 1 at the last of the nodes `known`."""
    return jnp.log1p(jnp.asarray(times) / SCALE) / jnp.log1p(jnp.asarray(known)[-1] / SCALE)


def basis(places: Float[Array, "*shape"], count: int) -> Float[Array, "*shape count"]:
    """The weights on a function's values at the nodes that give its value at each place."""
    known, weights = _rule(count)
    gaps = places[..., None] - known
    terms = weights / jnp.where(gaps == 0, 1e-20, gaps)
    return terms / terms.sum(-1, keepdims=True)


def interpolate(
    values: Float[Array, "rows nodes"], known: Float[ArrayLike, " nodes"], times: ArrayLike
) -> Float[Array, "rows *times"]:
    """Functions at `times`, from their values at the nodes `known`."""
    return jnp.tensordot(values, basis(place_of(times, known), values.shape[1]), (1, -1))


def derivative(
    values: Float[Array, "rows nodes"], known: Float[ArrayLike, " nodes"]
) -> Float[Array, "rows nodes"]:
    """The derivatives in time of functions, at the nodes."""
    times = jnp.asarray(known)
    return values @ slopes(len(times)).T / ((times + SCALE) * jnp.log1p(times[-1] / SCALE))
