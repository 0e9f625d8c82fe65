"""A coupon schedule placed on a time grid."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.schedule import Schedule
from jaxcred.numerics.scan import Grid
from jaxcred.products.legs import LegWeights, leg_weights


class GridSchedule(eqx.Module):
    """A schedule, padded with empty periods so that all of a book's have one shape."""

    schedule: Schedule
    edge: Int[np.ndarray, " times"]  # where each of its times lies among the grid's edges

    def on_edges(self, discounting: DiscountCurve, edges: int) -> LegWeights:
        """The legs' weights on each of the grid's `edges`, and 0 where the schedule has no date."""
        weights = leg_weights(self.schedule, discounting)
        return jax.tree.map(lambda weight: jax.ops.segment_sum(weight, self.edge, edges), weights)

    def discount_to_start(self, discounting: DiscountCurve) -> Float[Array, ""]:
        """The discount factor to the schedule's first time: a forward start or an expiry."""
        return discounting.discount(self.schedule.times[0])


def schedule_on_grid(schedule: Schedule, grid: Grid, periods: int) -> GridSchedule:
    """The schedule, padded to `periods`, on a grid that has an edge at each of its times."""
    padded = schedule.padded(periods)
    return GridSchedule(padded, grid.blocks_ending_at(padded.times) + 1)
