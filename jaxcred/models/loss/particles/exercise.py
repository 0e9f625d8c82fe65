"""The value of an option from simulated paths.

The value of exercising depends on the count and on the factor. The local intensity gives the first
part exactly. What the factor adds is regressed on it, count by count, and each path is left out of
its own regression: no path's decision sees its own future.

A path's *excess* is what the factor added, along that path, to the value of exercising.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcred.numerics.gradients import safe_divide, safe_sqrt, weighted_mean
from jaxcred.numerics.replicas import Batch

_DEGREE = 3
#: The ridge penalty, in paths. It pulls a thinly populated count toward the local value.
_RIDGE = 3.0


def regressed(
    excess: Float[Array, " paths"],
    weight: Float[Array, " paths"],
    feature: Float[Array, " paths"],
    count: Int[Array, " paths"],
    levels: int,
    batch: Batch,
) -> Float[Array, " paths"]:
    """E[excess | count, feature] for each path, estimated from the other paths.

    At each count this is a ridge regression on a cubic in the factor's `feature`, which is first
    standardised and squashed into ±2. `excess` already carries the likelihood-ratio weights.
    """

    def by_level(values: Array) -> Array:
        return batch.total(jax.ops.segment_sum(values, count, levels))

    fixed = lax.stop_gradient(feature)
    size, total, squares = by_level(jnp.stack([jnp.ones_like(fixed), fixed, fixed**2], 1)).T
    mean = safe_divide(total, size)
    deviation = safe_sqrt(safe_divide(squares, size) - mean**2) + 1e-3
    squashed = 2 * jnp.tanh((feature - mean[count]) / (2 * deviation[count]))
    basis = jnp.stack([squashed**power for power in range(_DEGREE + 1)], 1)
    gram = by_level(weight[:, None, None] * basis[:, :, None] * basis[:, None]) + _RIDGE * jnp.eye(
        _DEGREE + 1
    )
    projected = (jnp.linalg.inv(gram)[count] * basis[:, None]).sum(-1)
    fitted = (projected * by_level(excess[:, None] * basis)[count]).sum(-1)
    self_influence = (projected * basis).sum(-1)
    return (fitted - self_influence * excess) / (1 - self_influence * weight)


def option_value(
    local: Float[Array, " paths"],
    excess: Float[Array, " paths"],
    expected_excess: Float[Array, " paths"],
    weight: Float[Array, " paths"],
) -> Float[Array, " 2"]:
    """What the factor adds to the option's value, and to the value of always exercising.

    `local` is each path's value of exercising with no factor. A path exercises where that plus
    `expected_excess` is positive, and then receives `local` plus its `excess`.
    """
    # Moving the boundary is worth nothing to first order.
    exercises = local + expected_excess > 0
    added = (
        weighted_mean(exercises * local - jnp.maximum(local, 0), weight)
        + (exercises * excess).mean()
    )
    return jnp.stack([added, excess.mean()])
