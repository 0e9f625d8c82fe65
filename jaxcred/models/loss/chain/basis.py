"""The index basis: the index's quoted spread less the one that its tranches imply."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.schedule import Schedule
from jaxcred.products.legs import leg_weights


class IndexBasis(NamedTuple):
    """A running spread that is added to the index's protection leg.

    It is constant from one quoted maturity to the next, and the last value carries on.
    """

    ends: Float[ArrayLike, " segments"]
    spreads: Float[Array, " segments"]

    def weights(self, schedule: Schedule, discounting: DiscountCurve) -> Float[Array, " times"]:
        """The basis's present value, as weights on the outstanding notional at each time."""
        times = jnp.asarray(schedule.times)
        segment = (times[1:, None] + times[:-1, None] > 2 * jnp.asarray(self.ends)[:-1]).sum(1)
        accruals = schedule.accruals * self.spreads[segment]
        return leg_weights(Schedule(schedule.times, accruals), discounting).annuity
