"""The delayed volatility, from a ring buffer of each path's past.

The buffer holds φ², and a delay that falls between two steps interpolates that. A price is linear
in one step's variance, so it is then smooth in the delay. Interpolating the rate itself would put a
ripple of the step's period on the price, and so bias the Greek of the delay at every step size.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcred.errors import InputError
from jaxcred.models.short_rate.model import AitSahalia
from jaxcred.runtime.tracing import concrete

#: φ² at the start of each recent step. There is one kind for all regimes, or one for each.
Ring = Float[Array, "rows kinds paths"]

#: The years that a path keeps where `jit` or `vmap` hides the delay.
USUAL_MEMORY = 2.0
_SHORTEST_MEMORY = 0.25


def years_kept(delay: Array, longest: float | None) -> float:
    """The years that the buffer holds: `longest`, or the delay rounded up to a power of two.

    The rounding is coarse, so that a new delay seldom recompiles.
    """
    known = concrete(delay)
    if known is None:
        return longest or USUAL_MEMORY
    if longest is not None and known > longest * (1 + 1e-6):
        raise InputError(f"is below the delay of {known:g}. Raise it.", key="longest_delay")
    return longest or max(_SHORTEST_MEMORY, 2.0 ** math.ceil(math.log2(known)))


def ring_rows(starts: Float[np.ndarray, " steps"], years: float, substeps: int) -> int:
    """The rows, in whole blocks, that hold `years` of the past beside the block being written."""
    oldest = np.searchsorted(starts, starts - years, side="right") - 1
    blocks = -(-((np.arange(len(starts)) - oldest).max() + 1) // substeps) + 1
    return int(min(blocks * substeps, len(starts)))


def cleared(ring: Ring, block: Array, substeps: int) -> Ring:
    """The buffer with zeros in the rows that this block of steps will fill."""
    zeros = jnp.zeros((substeps, *ring.shape[1:]))
    return lax.dynamic_update_slice_in_dim(ring, zeros, block * substeps % len(ring), 0)


class Lag(NamedTuple):
    """Where each step's delayed time falls."""

    step: Int[Array, "*steps"]  # the earlier of the two steps around it
    share: Float[Array, "*steps"]  # how far it is toward the later one
    is_early: Bool[Array, "*steps"]  # whether it is before time 0
    early: Float[Array, "*steps kinds"]  # φ² of the history there


def lags(model: AitSahalia, times: Float[Array, " steps+1"], rows: int, substeps: int) -> Lag:
    """The lags of the steps between `times`. They are NaN where the buffer is too short."""
    assert model.delay is not None
    starts, ends = times[:-1], times[1:]
    past, numbers = starts - model.delay, jnp.arange(len(starts))
    step = jnp.searchsorted(starts, lax.stop_gradient(past), side="right") - 1
    step = jnp.minimum(step, numbers - 1).clip(0)
    gaps = jnp.append(jnp.diff(starts), 1.0)
    is_kept = (numbers // substeps - step // substeps) * substeps < rows
    share = (past - starts[step]) / gaps[step] * jnp.where(is_kept, 1.0, jnp.nan)
    if model.history is None or not model.history.ndim:
        early = jnp.full(len(starts), model.initial if model.history is None else model.history)
    else:
        knots = jnp.linspace(0.0, 1.0, len(model.history) + 1)
        early = jnp.interp(starts / model.delay, knots, jnp.append(model.history, model.initial))
    variance = model.delay_variance(early).T
    if model.history is not None and not model.history.ndim:
        # φ² jumps at the time `delay`, where a flat history gives way to `initial`. The step across
        # that time takes each side for its share of the step, which keeps the price continuous.
        after = jnp.where((past < 0) & (ends >= model.delay), (ends - model.delay), 0.0)
        jump = model.delay_variance(model.initial[None]).T - variance
        variance += (after / (ends - starts))[:, None] * jump
    return Lag(step, share, (past < 0) | (numbers == 0), variance)


def delayed_variance(
    model: AitSahalia, ring: Ring, rate: Array, number: Array, lag: Lag, regime: Array
) -> tuple[Ring, Float[Array, " paths"]]:
    """The buffer with φ² of `rate` stored for step `number`, and each path's delayed φ²."""
    rows = len(ring)
    variance = model.delay_variance(jnp.maximum(rate, 0))
    # Adding to a cleared row and gathering have transposes that work in place. Overwriting a row
    # or slicing one would make the gradient copy the whole buffer at every step.
    ring = ring.at[number % rows].add(variance)
    before, after = (ring[(lag.step[None] + later) % rows][0] for later in (0, 1))
    delayed = jnp.where(lag.is_early, lag.early[:, None], before + lag.share * (after - before))
    in_regime = (
        delayed[0] if len(delayed) == 1 else jnp.take_along_axis(delayed, regime[None], 0)[0]
    )
    return ring, in_regime
