"""The levels of an intensity, `initial` and `drift`, where they are left to its market curve.

The mean of ξ at time t is initial·a(t) + (drift + rise)·b(t), where a = exp(−κt), b = ∫a, and the
rise is what the jumps add each year. The hazard that ξ alone gives is never above that mean. So a
mean that stays under the market's hazard leaves a shift that is nowhere negative. Of all such
means, the one with the largest integral leaves the most of the curve random.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcred.models.counterparty.obligor import Intensity
from jaxcred.models.curves.hazard import HazardCurves
from jaxcred.numerics.gradients import safe_divide
from jaxcred.numerics.special import mean_decay

PerObligor = Float[Array, " obligors"]
#: How many years past the last quote the mean is held down. It covers any margin period.
_BEYOND = 0.26


class Unknowns(NamedTuple):
    """For each obligor, which of its parameters are to be set from its curve."""

    initial: Bool[np.ndarray, " obligors"]
    drift: Bool[np.ndarray, " obligors"]
    jumps: Bool[np.ndarray, " obligors"]  # these may only shrink


def levels_under(
    given: Intensity, unknown: Unknowns, common_rate: Float[Array, ""], curves: HazardCurves
) -> Intensity:
    """The dynamics with the `unknown` parameters set, so that the mean of ξ is under the hazard.

    Unknown jumps are first scaled down, if they alone would pass the hazard. The unknown levels
    then maximise the integral of the mean, and are never negative. In `given` they must be 0.
    """
    # The mean of ξ is monotonic in time, so it is enough to cap it where the hazard steps.
    times = jnp.append(0.0, jnp.asarray(curves.ends).at[-1].add(_BEYOND))[:, None]
    padded = jnp.pad(curves.hazards.T, ((1, 1), (0, 0)), "edge")
    ceiling = jnp.minimum(padded[:-1], padded[1:])
    exponent = given.reversion * times
    decay, decay_integral = jnp.exp(-jnp.minimum(exponent, 30)), times * mean_decay(exponent)

    rise = common_rate * given.common_jump + given.own_rate * given.own_jump
    room = (ceiling[1:] / decay_integral[1:]).min(0)
    scale = jnp.where(unknown.jumps & (rise > room), safe_divide(room, rise), 1.0)

    # Divided by a, the mean is a line in b/a, which must stay under these heights.
    places, heights = (
        decay_integral / decay,
        jnp.maximum(ceiling - scale * rise * decay_integral, 0) / decay,
    )
    steepest = ((heights[1:] - given.initial) / places[1:]).min(0)
    best = _best_slope(places, heights, _centre(times[-1], exponent[-1]))
    drift = jnp.where(unknown.initial, jnp.minimum(best, steepest), steepest)
    drift = jnp.where(unknown.drift, jnp.maximum(drift, 0), given.drift)
    initial = jnp.maximum((heights - drift * places).min(0), 0)
    return given._replace(
        initial=jnp.where(unknown.initial, initial, given.initial),
        drift=drift,
        common_jump=scale * given.common_jump,
        own_jump=scale * given.own_jump,
    )


def _centre(horizon: Array, exponent: PerObligor) -> PerObligor:
    """∫b/∫a up to the horizon, where `exponent` is κ·horizon.

    The mean divided by a is a line in b/a. Its height at this point, times ∫a, is the integral of
    the mean.
    """
    exponent = jnp.maximum(exponent, 1e-6)
    return horizon * (1 / mean_decay(exponent) - 1) / exponent


def _best_slope(
    places: Float[Array, "points obligors"],
    heights: Float[Array, "points obligors"],
    centre: PerObligor,
) -> PerObligor:
    """The slope of the line under all the points that is highest at the centre.

    It is that of the lowest chord from a point on the left of the centre to one on its right.
    """
    across = (places[:, None] <= centre) & (places > centre)
    slopes = (heights - heights[:, None]) / jnp.where(across, places - places[:, None], 1)
    at_centre = jnp.where(across, heights[:, None] + slopes * (centre - places[:, None]), jnp.inf)
    lowest = lax.stop_gradient(at_centre).reshape(-1, len(centre)).argmin(0)
    return jnp.take_along_axis(slopes.reshape(-1, len(centre)), lowest[None], 0)[0]
