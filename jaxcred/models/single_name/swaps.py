"""Standard CDS on one name, and the index as the sum of its names."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcred.engine.alerts import Alert
from jaxcred.engine.pricers import Formula
from jaxcred.errors import InputError, suggestion
from jaxcred.market.market import Market
from jaxcred.models.single_name.curves import CurveSource
from jaxcred.models.single_name.pool import Pool
from jaxcred.models.single_name.sources import resolve_curves
from jaxcred.numerics.gradients import safe_divide
from jaxcred.numerics.stacking import with_blank_fields
from jaxcred.products.base import Figures
from jaxcred.products.cds import CDS, ForwardCDS
from jaxcred.products.conversion import Converter
from jaxcred.products.isda import Calendar, Contracts, make_contracts
from jaxcred.products.legs import Legs
from jaxcred.products.swaps import Index


class HazardPricer(Formula):
    """A swap on hazard curves. Its figures mark the quotes that no hazard fits, as "_faults"."""

    swap: Any
    source: CurveSource

    def alerts(self, figures: Figures) -> list[Alert]:
        return self.source.alerts(figures["_faults"])

    def derive(self, figures: Figures) -> Figures:
        # A name that has already defaulted has no annuity, and no spread to speak of.
        return {"par_spread": safe_divide(figures["protection_leg"], figures["annuity"])}


class _StandardPricer(HazardPricer):
    """A swap with the legs of the standard CDS."""

    contracts: Contracts

    def settled(
        self,
        market: Market,
        legs: Legs,
        severity: Float[Array, ""],
        entered: Any,
        left: float = 1.0,
    ) -> Figures:
        """The value and what changes hands, from the legs per unit of the notional that is `left`.

        `entered` is the chance that the contract begins.
        """
        swap, converter = self.swap, Converter.of(self.contracts, market, severity)
        weight, size = entered * converter.discount, swap.notional * left
        upfront = safe_divide(legs.protection - swap.running * legs.annuity, weight)
        accrued = swap.running * converter.accrued
        figures = swap.figures(Legs(*(left * leg for leg in legs)), left * weight)
        return figures | {
            "dirty_value": figures["value"] - swap.position(left * accrued * weight),
            "upfront": size * upfront,
            "accrued": size * accrued,
            "cash_settlement": size * (upfront - accrued),
            "quoted_spread": converter.spread(upfront, swap.running),
        }


class _CDSPricer(_StandardPricer):
    row: Int[np.ndarray, ""]

    def figures(self, model: Pool, market: Market) -> Figures:
        curves = self.source.curves(model, market)
        own, severity, jump = model.of_name(self.row, curves.cumulative(self.contracts.edges))
        legs = self.contracts.legs(market, own[None])
        on_default, annuity, at_start, at_end = ((1 - jump) * leg[0] for leg in legs)
        if isinstance(self.swap, CDS):  # it is already running, and so pays for a jump
            on_default, at_start = on_default + jump, jnp.ones(())
        own_legs = Legs(severity * on_default, annuity, severity * (at_start - at_end))
        figures = self.settled(market, own_legs, severity, at_start)
        return figures | {"survival": at_end, "_faults": curves.faults}


class _StandardIndexPricer(_StandardPricer):
    """The intrinsic value of an index: the mean of its names' standard CDS."""

    def figures(self, model: Pool, market: Market) -> Figures:
        curves, jumps, severity = self.source.curves(model, market), model.jumps, model.severity
        each = self.contracts.legs(market, curves.cumulative(self.contracts.edges))
        legs = Legs(
            model.mean(severity * (jumps + (1 - jumps) * each.on_default)),
            model.mean((1 - jumps) * each.annuity),
            model.mean(severity * (1 - (1 - jumps) * each.alive_at_end)),
        )
        figures = self.settled(market, legs, model.mean(severity), 1.0, model.outstanding)
        price = 1 - figures["upfront"] / (self.swap.notional * model.outstanding)
        return figures | {"price": price, "_faults": curves.faults}


def row_of(model: Pool, name: str | int | None) -> int:
    if name is None:
        if not model.alike and model.size > 1:
            raise InputError(
                f"is missing, and the model has {model.size} names. Say which one the CDS is on, "
                "or price an index.",
                key="name",
            )
        return 0
    if isinstance(name, int):
        if name >= model.size:
            raise InputError(f"is {name}. Give a row from 0 to {model.size - 1}.", key="name")
        return name
    if model.spreads is None:
        raise InputError(
            f"is '{name}', but only spreads have names. Give a row from 0.", key="name"
        )
    if name not in model.spreads.names:
        remedy = suggestion(name, model.spreads.names)[:300]
        raise InputError(f"is '{name}', which is not in the spreads. {remedy}", key="name")
    return model.spreads.names.index(name)


def resolve_swap(
    model: Pool, swap: CDS | ForwardCDS | Index, market: Market, method: Any
) -> Formula:
    source = resolve_curves(model, swap, market, whole=True)  # so that a book bootstraps once
    start = swap.starts(market) if isinstance(swap, ForwardCDS) else 0.0
    contracts = make_contracts(
        Calendar.of(market), (swap.ends(market),), tuple(source.steps), start
    )
    undated = with_blank_fields(swap, "maturity", "start", "name")
    if isinstance(swap, Index):
        return _StandardIndexPricer(undated, source, contracts)
    return _CDSPricer(undated, source, contracts, np.array(row_of(model, swap.name)))
