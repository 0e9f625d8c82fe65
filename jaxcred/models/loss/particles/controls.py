"""Controls for a trade on the path: the count at a few dates, whose law is known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcred.numerics.controls import Controls

_DATES, _RAMPS = 4, 4
#: A control tells apart only counts that this many of a replica's paths are expected to reach.
_FEWEST_PATHS = 8
#: A replica needs many more paths than controls, or else fitting those would add noise.
FEWEST_FOR_CONTROLS = 256


def count_controls(
    counts: Int[Array, "edges paths"], laws: Float[Array, "edges levels"], last: Int[Array, ""]
) -> Controls:
    """Control variates with exact means, from the paths' `counts` and the count's `laws`.

    At each of four edges up to `last`, they are ramps from 0 to 1 between one quantile of the count
    and the next. They are bounded, so a rare cluster of defaults cannot add noise through them.
    """
    paths, levels = counts.shape[1], laws.shape[1]
    chances = np.geomspace(0.5, _FEWEST_PATHS / paths, _RAMPS)

    def at(edge: Array) -> tuple[Array, Array]:
        tails = lax.cumsum(lax.stop_gradient(laws[edge, 1:]), reverse=True)
        knots = jnp.append(0, (tails >= chances[:, None]).sum(1)).astype(float)

        def ramps(count: Array) -> Array:
            widths = jnp.diff(knots)
            return jnp.clip(count[:, None] - knots[:-1], 0, widths) / jnp.maximum(widths, 1)

        return ramps(counts[edge]), laws[edge] @ ramps(jnp.arange(levels))

    edges = -(-last * np.arange(1, _DATES + 1) // _DATES)
    controls, means = jax.vmap(at, out_axes=(1, 0))(edges)
    return Controls.of(controls.reshape(paths, -1), means.ravel())
