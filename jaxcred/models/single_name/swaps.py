"""Standard CDS on one name, and the index as the sum of its names."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcred.core.node import unchecked_copy
from jaxcred.engine.alerts import Alert
from jaxcred.engine.model import Method
from jaxcred.engine.pricers import Formula
from jaxcred.errors import InputError, suggestion
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.models.curves.hazard import CurveSource
from jaxcred.models.curves.pool import Pool
from jaxcred.models.curves.sources import resolve_curves
from jaxcred.numerics.gradients import safe_divide
from jaxcred.numerics.padding import padded_size
from jaxcred.numerics.stacking import with_blank_fields
from jaxcred.products.base import Figures
from jaxcred.products.cds import CDS, ForwardCDS
from jaxcred.products.conversion import Converter
from jaxcred.products.isda import LASTING_PIECES, Calendar, Contracts, make_contracts
from jaxcred.products.legs import Legs
from jaxcred.products.swaps import Index, Swap


class HazardPricer(Formula):
    """A swap on hazard curves. Its figure "_faults" marks the quotes that no hazard fits."""

    swap: Any  # a `Swap` of the kind that the subclass prices
    source: CurveSource

    def alerts(self, figures: Figures) -> list[Alert]:
        return self.source.alerts(figures["_faults"])

    def derive(self, figures: Figures) -> Figures:
        # A name that has already defaulted has no annuity, and no spread to speak of.
        return {"par_spread": safe_divide(figures["protection_leg"], figures["annuity"])}


def cds_figures(
    swap: Swap,
    contract: Contracts,
    discounting: DiscountCurve,
    cumulative: Float[Array, " pieces+1"],
    severity: Float[Array, ""],
    jump: Float[Array, ""],
) -> Figures:
    """The one valuation of a standard CDS, spot or forward, which `price` and `risk` share.

    The figures are those of `_settled`, in the unit of the notional, and the chance of "survival"
    to the maturity. Only "value" and "dirty_value" are signed by the side.

    Args:
        swap: Its notional, side, running spread and upfront.
        contract: Its dates.
        discounting: The discount curve.
        cumulative: The name's cumulative hazard at each of the contract's edges.
        severity: The name's loss on default, which is 1 less its recovery.
        jump: The chance that the name defaults at once.
    """
    legs = contract.legs(discounting, cumulative[None])
    on_default, annuity, at_start, at_end = ((1 - jump) * leg[0] for leg in legs)
    if isinstance(swap, CDS):  # it is already running, and so pays for a jump
        on_default, at_start = on_default + jump, jnp.ones(())
    per_unit = Legs(severity * on_default, annuity, severity * (at_start - at_end))
    return _settled(swap, contract, discounting, per_unit, at_start) | {"survival": at_end}


def _settled(
    swap: Swap,
    contract: Contracts,
    discounting: DiscountCurve,
    legs: Legs,
    entered: Float[ArrayLike, ""],
    left: float = 1.0,
) -> Figures:
    """A swap's clean and dirty values, and its upfront, accrued premium and cash settlement.

    `left` is the share of the notional that has not defaulted, and `legs` are per unit of that.
    `entered` is the chance that the contract begins, which is below 1 only for a forward CDS.
    """
    weight, size = entered * discounting.discount(contract.settlement[0]), swap.notional * left
    upfront = safe_divide(legs.protection - swap.running * legs.annuity, weight)
    accrued = swap.running * contract.accrued[0]
    figures = swap.figures(Legs(*(left * leg for leg in legs)), left * weight)
    return figures | {
        "dirty_value": figures["value"] - swap.position(left * accrued * weight),
        "upfront": size * upfront,
        "accrued": size * accrued,
        "cash_settlement": size * (upfront - accrued),
        "_unit_upfront": upfront,
        "_outstanding": jnp.asarray(left),
    }


class StandardPricer(Formula):
    """A trade with the legs of the standard CDS."""

    source: CurveSource
    contracts: Contracts

    @classmethod
    def of_one_shape(cls, pricers: Sequence[Self], model: Pool) -> list[Self]:
        pieces = padded_size(max(x.contracts.pieces for x in pricers), LASTING_PIECES)
        return [
            unchecked_copy(x, source=x.source.padded(), contracts=x.contracts.padded(pieces))
            for x in pricers
        ]


class _StandardSwapPricer(HazardPricer, StandardPricer):
    def quoted_spread(
        self, discounting: DiscountCurve, severity: Float[Array, ""], figures: Figures
    ) -> Figures:
        """The conventional spread that stands for the fair upfront among these figures."""
        converter = Converter.of(self.contracts, discounting, severity)
        return {"quoted_spread": converter.spread(figures["_unit_upfront"], self.swap.running)}


class _CDSPricer(_StandardSwapPricer):
    """A spot or forward CDS on the name at `row` of the model."""

    row: Int[np.ndarray, ""]

    def figures(self, model: Pool, discounting: DiscountCurve) -> Figures:
        """Those of `cds_figures`, the "quoted_spread" as a decimal, and the curves' "_faults"."""
        curves = self.source.curves(model, discounting)
        cumulative, severity, jump = model.of_name(
            self.row, curves.cumulative(self.contracts.edges)
        )
        figures = cds_figures(self.swap, self.contracts, discounting, cumulative, severity, jump)
        figures |= self.quoted_spread(discounting, severity, figures)
        return figures | {"_faults": curves.faults}


class _StandardIndexPricer(_StandardSwapPricer):
    """The intrinsic value of an index: the mean of its names' standard CDS."""

    def figures(self, model: Pool, discounting: DiscountCurve) -> Figures:
        """Those of `_settled`, the "quoted_spread", the clean "price" (par is 1) and "_faults"."""
        curves, jumps, severity = (
            self.source.curves(model, discounting),
            model.jumps,
            model.severity,
        )
        by_name = self.contracts.legs(discounting, curves.cumulative(self.contracts.edges))
        legs = Legs(
            model.mean(severity * (jumps + (1 - jumps) * by_name.on_default)),
            model.mean((1 - jumps) * by_name.annuity),
            model.mean(severity * (1 - (1 - jumps) * by_name.alive_at_end)),
        )
        figures = _settled(self.swap, self.contracts, discounting, legs, 1.0, model.outstanding)
        figures |= self.quoted_spread(discounting, model.mean(severity), figures)
        return figures | {"price": 1 - figures["_unit_upfront"], "_faults": curves.faults}


def row_of(model: Pool, name: str | int | None) -> int:
    """The row of the model that a trade's `name` picks: a label, a row, or None for any name.

    None is refused where the names differ.
    """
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
    model: Pool, swap: CDS | ForwardCDS | Index, market: Market, method: Method | None
) -> Formula:
    """The formula for a standard CDS, spot or forward, or for an index as the mean of its names."""
    source = resolve_curves(model, swap, market, whole=True)  # so that a book bootstraps once
    start = swap.starts(market) if isinstance(swap, ForwardCDS) else 0.0
    contracts = make_contracts(
        Calendar.of(market), (swap.ends(market),), tuple(source.steps), start
    )
    undated = with_blank_fields(swap, "maturity", "start", "name")
    if isinstance(swap, Index):
        return _StandardIndexPricer(swap=undated, source=source, contracts=contracts)
    row = np.array(row_of(model, swap.name))
    return _CDSPricer(swap=undated, source=source, contracts=contracts, row=row)
