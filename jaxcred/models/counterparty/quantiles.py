"""Quantiles of an exposure over all replicas, from a histogram that they can average.

A quantile taken within each replica would be biased, since a replica of a large pool has few paths.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcred.numerics.gradients import safe_divide

_BINS = 1024
#: The bins are even in log(exposure + ceiling / _RANGE), which makes them 0.7% wide.
_RANGE = 1000.0
_SPACING = math.log1p(_RANGE) / (_BINS - 4)


def histogram(
    values: Float[Array, "dates paths"],
    weights: Float[Array, "dates paths"],
    ceiling: Float[Array, " dates"],
) -> Float[Array, "dates bins"]:
    """The law of max(value, 0). A path is shared between two bins, so that it has a derivative."""
    place = jnp.log1p(_RANGE * safe_divide(jnp.maximum(values, 0), ceiling[:, None])) / _SPACING
    low = jnp.clip(lax.stop_gradient(place).astype(jnp.int32), 0, _BINS - 2)
    upper = weights * (place - low)

    def count(low: Array, lower: Array, upper: Array) -> Array:
        return jnp.zeros(_BINS).at[low].add(lower).at[low + 1].add(upper)

    return jax.vmap(count)(low, weights - upper, upper) / values.shape[1]


def quantile(
    masses: Float[Array, "dates bins"], ceiling: Float[Array, " dates"], confidence: float
) -> Float[Array, " dates"]:
    """The exposure that this share of the paths stays under."""
    below = jnp.cumsum(masses, 1) / masses.sum(1, keepdims=True)
    # The mean over a narrow band of confidences has the same value as one quantile, to second
    # order. Its derivatives, and so its standard error, do not hang on the count in a single bin.
    band = (1 - confidence) / 10
    place = jnp.clip(0.5 + (confidence - below) / (2 * band), 0, 1).sum(1)
    return ceiling / _RANGE * jnp.expm1(place * _SPACING)
