"""Swaps on a pool whose defaults fall at mid-period, and the index among them."""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcred.core.node import unchecked_copy
from jaxcred.engine.model import Method
from jaxcred.engine.pricers import Formula
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.market.schedule import Schedule
from jaxcred.models.curves.pool import Pool
from jaxcred.models.curves.sources import resolve_curves
from jaxcred.models.single_name.swaps import HazardPricer
from jaxcred.numerics.padding import padded_size
from jaxcred.numerics.stacking import with_blank_fields
from jaxcred.products.base import Figures
from jaxcred.products.legs import Legs, leg_weights
from jaxcred.products.swaps import Index

_FEWEST_PERIODS = 4


def pool_legs(
    schedule: Schedule,
    discounting: DiscountCurve,
    loss: Float[Array, "... times"],
    outstanding: Float[Array, "... times"],
    *,
    accrued: bool = True,
) -> Legs:
    """The legs of a swap, from its expected cumulative loss and outstanding notional by date.

    A loss at time 0 comes from a jump to default, and is paid at once. `accrued` is whether the
    premium that has accrued is paid on a default.
    """
    legs = leg_weights(schedule, discounting, accrued=accrued).legs(loss, outstanding)
    return Legs(legs.protection + loss[..., 0], legs.annuity, loss[..., -1])


class ScheduledPricer(HazardPricer):
    """A swap whose legs are those of `pool_legs`, on its own coupon schedule."""

    schedule: Schedule

    @classmethod
    def of_one_shape(cls, pricers: Sequence[Self], model: Pool) -> list[Self]:
        """Give all pricers the curves of the longest swap, and one padded number of periods."""
        source = max(pricers, key=lambda x: float(x.schedule.times[-1])).source.padded()
        periods = padded_size(max(len(x.schedule.accruals) for x in pricers), _FEWEST_PERIODS)
        return [
            unchecked_copy(
                x,
                swap=with_blank_fields(x.swap, "maturity"),
                source=source,
                schedule=x.schedule.padded(periods),
            )
            for x in pricers
        ]


class IndexPricer(ScheduledPricer):
    """The index as the sum of its tranches."""

    def figures(self, model: Pool, discounting: DiscountCurve) -> Figures:
        """Those of `Swap.figures`, with the legs and the upfront on the share still outstanding."""
        curves, left = self.source.curves(model, discounting), model.outstanding
        chances = model.default_chances(curves.cumulative(self.schedule.times))
        loss, alive = model.mean(model.severity[:, None] * chances), 1 - model.mean(chances)
        legs = pool_legs(self.schedule, discounting, left * loss, left * alive)
        return self.swap.figures(legs, left) | {
            "_faults": curves.faults,
            "_outstanding": jnp.asarray(left),
        }


def resolve_index(model: Pool, index: Index, market: Market, method: Method) -> Formula:
    return IndexPricer(index, resolve_curves(model, index, market), index.schedule(market))
