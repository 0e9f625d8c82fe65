"""Pricers of one shape for all the trades of one kind, and base correlations that are held."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcred.books.days import most_pieces, padded
from jaxcred.books.discounting import QuotedRates
from jaxcred.books.factors import RiskModel
from jaxcred.core.node import unchecked_copy
from jaxcred.core.programs import compiled
from jaxcred.engine.alerts import Alert
from jaxcred.engine.resolve import resolve
from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.models.copula.base_tranches import BaseTranches, overrun_alerts, resolve_base_tranches
from jaxcred.models.copula.methods import Recursion
from jaxcred.models.copula.model import MAX_CORRELATION, BaseCorrelation
from jaxcred.models.copula.off_market import NEIGHBOUR, quoted_strikes, with_neighbours
from jaxcred.models.copula.skew import FourStrikes, Skew, resolve_skew
from jaxcred.models.single_name.model import Hazard
from jaxcred.models.single_name.options import resolve_option
from jaxcred.models.single_name.swaps import resolve_swap
from jaxcred.numerics.stacking import with_blank_fields
from jaxcred.products.base import Figures
from jaxcred.products.index_option import SwapOption
from jaxcred.products.swaps import Tranche

#: Schedules are padded to a multiple of this many periods.
_PERIODS = 4


def _resolve(model: Any, trade: Any, market: Market) -> Any:
    if isinstance(trade, SwapOption):
        return resolve_option(model, trade, market)
    if isinstance(model, Hazard):
        return resolve_swap(model, trade, market, None)
    return resolve(model, trade, market, None)


def base_tranches_for(model: Any, tranches: Sequence[Tranche]) -> BaseTranches:
    """One grid of losses for all these tranches."""
    strikes = [strike for x in tranches for strike in (x.attachment, x.detachment)]
    if not isinstance(model, BaseCorrelation):
        return resolve_base_tranches(model, strikes, Recursion())
    return resolve_base_tranches(model, [*strikes, *quoted_strikes(model)], Recursion(), NEIGHBOUR)


def resolve_alike(
    model: Any, trades: dict[int, Any], market: Market
) -> tuple[dict[int, Any], dict[int, InputError]]:
    """A pricer for each trade that has one, and the error of each other.

    Those of one kind take the curves and the padded dates of the longest among them.
    """
    pricers, errors = dict[int, Any](), dict[int, InputError]()
    for key, trade in trades.items():
        try:
            pricers[key] = _resolve(model, trade, market)
        except InputError as error:
            errors[key] = error
    for kind in {type(trades[key]) for key in pricers}:
        own = [key for key in pricers if type(trades[key]) is kind]
        longest = pricers[max(own, key=lambda key: market.time_of(trades[key].maturity))]
        if hasattr(longest, "contracts"):
            pieces = most_pieces([pricers[key].contracts for key in own])
            for key in own:
                contracts = padded(pricers[key].contracts, pieces)
                pricers[key] = padded(unchecked_copy(pricers[key], contracts=contracts))
            continue
        periods = max(len(pricers[key].schedule.accruals) for key in own)
        shared = {"source": padded(longest.source)}
        if kind is Tranche:
            shared["base_tranches"] = base_tranches_for(model, [trades[key] for key in own])
        for key in own:
            schedule = pricers[key].schedule.padded(periods + -periods % _PERIODS)
            fields = {"schedule": schedule, "swap": with_blank_fields(trades[key], "maturity")}
            if hasattr(longest, "columns"):
                fields |= {"times": schedule.times, "columns": np.arange(len(schedule.times))}
            pricers[key] = unchecked_copy(pricers[key], **shared, **fields)
    return pricers, errors


class HeldSkew(Skew):
    """A tranche's base correlations as numbers, which do not follow the quotes."""

    own: Float[Array, " 2"]  # at the attachment and the detachment
    gaps: Float[Array, " 2"]  # how far those of the two neighbours lie from them
    is_quoted: Float[Array, ""]

    def correlations(
        self, model: Any, market: Market, curves: Any, strikes: FourStrikes
    ) -> tuple[FourStrikes, Figures]:
        outer = jnp.clip(self.own + self.gaps, 0, MAX_CORRELATION)
        notes = {"_quoted": self.is_quoted, "_overruns": jnp.zeros(2)}
        return jnp.array([outer[0], *self.own, outer[1]]), notes

    def alerts(self, figures: Figures) -> list[Alert]:
        return []


def held_skew(
    source: RiskModel, tranche: Tranche, pricer: Any, rates: QuotedRates
) -> tuple[HeldSkew, list[Alert]]:
    """Solve the correlations that a tranche's pricer would use today."""
    model = source.model
    skew = resolve_skew(model, tranche, rates.market, Recursion(), pricer.base_tranches)
    traced = model if model.mapped_from is not None else source.undated()
    strikes = (tranche.attachment, tranche.detachment)
    return _solve_skew(padded(skew), pricer.source, traced, rates.curve, *strikes)


@compiled
def _solve_skew(skew: Skew, source: Any, model: Any, curve: Any, low: Any, high: Any) -> Any:
    curves = source.curves(model, curve)
    found, notes = skew.correlations(model, curve, curves, with_neighbours(low, high))
    held = HeldSkew(found[1:3], found[::3] - found[1:3], notes["_quoted"])
    alerts = (source.alerts(curves.faults), skew.alerts(notes), overrun_alerts(notes["_overruns"]))
    return held, [alert for own in alerts for alert in own]
