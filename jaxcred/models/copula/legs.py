"""Swaps on a pool whose defaults fall at mid-period, and the index among them."""

from typing import Any

from jaxtyping import Array, Float

from jaxcred.engine.pricers import Formula
from jaxcred.market.market import Market
from jaxcred.market.schedule import Schedule
from jaxcred.models.single_name.pool import Pool
from jaxcred.models.single_name.sources import resolve_curves
from jaxcred.models.single_name.swaps import HazardPricer
from jaxcred.products.base import Figures
from jaxcred.products.legs import Legs, leg_weights
from jaxcred.products.swaps import Index


def pool_legs(
    schedule: Schedule,
    market: Market,
    loss: Float[Array, "... times"],
    outstanding: Float[Array, "... times"],
    *,
    accrued: bool = True,
) -> Legs:
    """The legs of a swap on a pool, which pays at once for a jump to default at time 0."""
    legs = leg_weights(schedule, market, accrued=accrued).legs(loss, outstanding)
    return Legs(legs.protection + loss[..., 0], legs.annuity, loss[..., -1])


class IndexPricer(HazardPricer):
    """The index as the sum of its tranches."""

    schedule: Schedule

    def figures(self, model: Pool, market: Market) -> Figures:
        curves, left = self.source.curves(model, market), model.outstanding
        chances = model.default_chances(curves.cumulative(self.schedule.times))
        loss, alive = model.mean(model.severity[:, None] * chances), 1 - model.mean(chances)
        legs = pool_legs(self.schedule, market, left * loss, left * alive)
        return self.swap.figures(legs, left) | {"_faults": curves.faults}


def resolve_index(model: Pool, index: Index, market: Market, method: Any) -> Formula:
    return IndexPricer(index, resolve_curves(model, index, market), index.schedule(market))
