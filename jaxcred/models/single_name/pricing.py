"""Single-name CDS, and the index as the sum of its names."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcred.engine.alerts import Alert
from jaxcred.engine.model import Exact
from jaxcred.engine.pricers import Formula
from jaxcred.engine.routes import Route
from jaxcred.errors import InputError, suggestion
from jaxcred.market.market import Market
from jaxcred.market.schedule import Schedule
from jaxcred.models.single_name.curves import CurveSource, bootstrap, resolve_curves, step_times
from jaxcred.models.single_name.isda import Calendar, Contracts, make_contracts
from jaxcred.models.single_name.model import Hazard, Pool
from jaxcred.numerics.gradients import safe_divide
from jaxcred.numerics.stacking import with_blank_fields
from jaxcred.products.base import Figures
from jaxcred.products.cds import CDS
from jaxcred.products.legs import Legs, leg_weights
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


class _CDSPricer(HazardPricer):
    contracts: Contracts
    row: Int[np.ndarray, ""]

    def figures(self, model: Pool, market: Market) -> Figures:
        curves, swap = self.source.curves(model, market), self.swap
        cumulative, severity = (
            jnp.broadcast_to(x, (model.size, *x.shape[1:]))[self.row]
            for x in (curves.cumulative(self.contracts.edges), model.severity)
        )
        jump = model.jump_to_default if model.alike else model.jumps[self.row]
        assert jump is not None
        flows = self.contracts.discounted(market).of(0)
        settlement, accrued = (
            market.discount(self.contracts.settlement[0]),
            self.contracts.accrued[0],
        )
        on_default, dirty_annuity = flows.legs(cumulative)
        protection = severity * (jump + (1 - jump) * on_default)
        annuity = (1 - jump) * (dirty_annuity - accrued * settlement)
        survival = (1 - jump) * jnp.exp(-cumulative[-1])
        figures = swap.figures(Legs(protection, annuity, severity * (1 - survival)), settlement)

        upfront, accrued = (
            (protection - swap.running * annuity) / settlement,
            swap.running * accrued,
        )
        _, flat = bootstrap(self.contracts, market, swap.running, upfront, severity[None])
        return figures | {
            "dirty_value": figures["value"] - swap.position(accrued * settlement),
            "upfront": swap.notional * upfront,
            "accrued": swap.notional * accrued,
            "cash_settlement": swap.notional * (upfront - accrued),
            "quoted_spread": flat[0, 0],
            "survival": survival,
            "_faults": curves.faults,
        }


class IndexPricer(HazardPricer):
    """The intrinsic value of an index: the mean of its names' legs."""

    schedule: Schedule

    def figures(self, model: Pool, market: Market) -> Figures:
        curves = self.source.curves(model, market)
        chances = model.default_chances(curves.cumulative(self.schedule.times))
        loss = (model.severity[:, None] * chances).mean(0)
        legs = pool_legs(self.schedule, market, loss, 1 - chances.mean(0))
        return self.swap.figures(legs) | {"_faults": curves.faults}


def _row_of(model: Pool, name: str | int | None) -> int:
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


def resolve_cds(model: Pool, cds: CDS, market: Market, method: Any) -> Formula:
    source = resolve_curves(model, cds, market, whole=True)  # so that a book bootstraps once
    knots = tuple(step_times(model, market))
    contracts = make_contracts(Calendar.of(market), (cds.maturity,), knots)
    return _CDSPricer(
        with_blank_fields(cds, "maturity", "name"),
        source,
        contracts,
        np.array(_row_of(model, cds.name)),
    )


def resolve_index(model: Pool, index: Index, market: Market, method: Any) -> Formula:
    return IndexPricer(index, resolve_curves(model, index, market), index.schedule(market))


ROUTES = (Route(Hazard, (CDS,), Exact, resolve_cds), Route(Hazard, (Index,), Exact, resolve_index))
