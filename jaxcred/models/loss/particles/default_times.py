"""What a path remembers of its default times, and the laws that paths give."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcred.models.loss.trades.resolved import Recorded
from jaxcred.numerics import draws
from jaxcred.numerics.scan import TimeStep


class DefaultTimes(NamedTuple):
    """Each path's sum of default times, last default time, and longest gap that has ended.

    They are in years, at one date. What no trade needs is None.
    """

    time_sum: Float[Array, " paths"] | None
    last: Float[Array, " paths"] | None
    longest: Float[Array, " paths"] | None

    def record(self, defaults: Array | int, first: Array, last: Array) -> "DefaultTimes":
        """Add a number of defaults, which may be 0, from the time `first` to the time `last`."""
        time_sum = None if self.time_sum is None else self.time_sum + defaults * (first + last) / 2
        if self.last is None or self.longest is None:
            return DefaultTimes(time_sum, None, None)
        longest = jnp.maximum(self.longest, jnp.where(defaults > 0, first - self.last, 0.0))
        return DefaultTimes(time_sum, jnp.where(defaults > 0, last, self.last), longest)

    def after_step(self, defaults: Int[Array, " paths"], now: TimeStep) -> "DefaultTimes":
        """Add a step's defaults: at its middle, or at uniform random times if gaps are recorded."""
        if self.longest is None:
            return self.record(defaults, *(now.time + now.length / 2,) * 2)
        uniforms = draws.uniform(jax.random.fold_in(now.key, 2), (2, len(defaults)))
        one, other = jnp.log(uniforms.astype(jnp.float32))
        # The least of n uniforms, and then the greatest of the other n − 1 in the rest of the step.
        first = 1 - jnp.exp(one / jnp.maximum(defaults, 1))
        last_share = jnp.where(defaults > 1, jnp.exp(other / jnp.maximum(defaults - 1, 1)), 0)
        last = first + (1 - first) * last_share
        return self.record(defaults, now.time + now.length * first, now.time + now.length * last)


def no_defaults(paths: int, recorded: Recorded) -> DefaultTimes:
    """The record at time 0, with only the fields that are to be `recorded`."""
    return DefaultTimes(
        *(
            jnp.zeros(paths) if wanted else None
            for wanted in (recorded.time_sum, recorded.gaps, recorded.gaps)
        )
    )


def histogram(
    count: Int[Array, " paths"], weight: Float[Array, " paths"] | None, levels: int
) -> Float[Array, " levels"]:
    """The law of a count over the paths, under likelihood-ratio weights if there are any.

    It is the `weighted_mean` of the count's indicators, without forming them.
    """
    paths = len(count)
    if weight is None:
        return jax.ops.segment_sum(jnp.ones(paths), count, levels) / paths
    sums = jax.ops.segment_sum(weight, count, levels)
    fixed = lax.stop_gradient(sums)
    return (sums - (fixed * (weight - 1).sum() - (sums - fixed)) / (paths - 1)) / paths
