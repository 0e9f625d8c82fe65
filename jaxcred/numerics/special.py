"""Functions with a removable singularity, made smooth through it."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def mean_decay(x: ArrayLike) -> Float[Array, "..."]:
    """(1 − exp(−x))/x, the mean of exp(−x·t) over t from 0 to 1, with right derivatives at 0."""
    small = jnp.abs(x) < 0.05
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, x)
    series = jnp.zeros_like(near)
    for order in range(9, 0, -1):
        series = 1 / math.factorial(order) - near * series
    return jnp.where(small, series, -jnp.expm1(-far) / far)
