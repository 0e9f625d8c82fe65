"""Quantiles of an exposure over all replicas, from a histogram that they can average.

A quantile taken within each replica would be biased, since a replica of a large pool has few paths.
Each bin also keeps the sum of its exposures. That places an atom exactly, and gives a quantile the
derivative of the paths that lie at it.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcred.numerics.gradients import safe_divide

_BINS = 1024

Histogram = Float[Array, "2 dates bins"]


def histogram(
    values: Float[Array, "dates paths"],
    weights: Float[Array, "dates paths"],
    ceiling: Float[Array, " dates"],
    span: float = 1000.0,
) -> Histogram:
    """The chance that max(value, 0) falls in each bin, and each bin's part of its mean.

    The bins run from 0 to `ceiling`, and the last takes anything above. They are even in
    log(exposure + ceiling / span), which by default makes them 0.7% wide.
    """
    values = jnp.maximum(values, 0)
    share = lax.stop_gradient(safe_divide(values, ceiling[:, None]))
    place = jnp.ceil(jnp.log1p(span * share) / math.log1p(span) * (_BINS - 1))
    bins = jnp.minimum(place.astype(jnp.int32), _BINS - 1)
    add = jax.vmap(lambda amounts, bins: jax.ops.segment_sum(amounts, bins, _BINS))
    return jnp.stack([add(weights, bins), add(weights * values, bins)]) / values.shape[1]


def quantile(counted: Histogram, confidence: float) -> Float[Array, " dates"]:
    """At each date, the exposure that a share `confidence` of the paths stays under.

    It is the mean over a narrow band of confidences, so that its standard error does not hang on
    the count in a single bin.
    """
    masses, sums = counted
    below = jnp.pad(jnp.cumsum(masses, 1), ((0, 0), (1, 0))) / masses.sum(1, keepdims=True)
    band = (1 - confidence) / 5
    shares = jnp.diff(jnp.clip(0.5 + (below - confidence) / band, 0, 1), axis=1)
    return (shares * safe_divide(sums, jnp.where(masses > 1e-12, masses, 0))).sum(1)
