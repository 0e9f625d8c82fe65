"""Tranches and baskets under one Gaussian copula."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.market.schedule import Schedule
from jaxcred.models.base import Alert, Formula
from jaxcred.models.copula.engines import Engine, doubt_alerts, require_names, resolve_engine
from jaxcred.models.copula.factor import make_latent
from jaxcred.models.copula.model import GaussianCopula
from jaxcred.models.copula.recursion import Lattice, level_law, within_limits
from jaxcred.models.single_name.curves import resolve_curves
from jaxcred.models.single_name.pricers import OnCurves, pool_legs
from jaxcred.numerics.quadrature import unit_rule
from jaxcred.products.base import Figures
from jaxcred.products.swaps import Basket, Tranche

_POINTS_PER_PERIOD = 3


class OnCopula(OnCurves):
    schedule: Schedule

    def alerts(self, figures: Figures) -> list[Alert]:
        return [*super().alerts(figures), *doubt_alerts(figures["_doubts"])]

    def tranche_figures(
        self, market: Market, lost: Float[Array, "2 times"], repaid: Float[Array, "2 times"]
    ) -> Figures:
        """From the base tranches at the attachment and the detachment."""
        width = self.swap.detachment - self.swap.attachment
        loss, gone = (lost[1] - lost[0]) / width, (repaid[1] - repaid[0]) / width
        legs = pool_legs(self.schedule, market, loss, 1 - loss - gone)
        return self.swap.figures(legs) | {"_loss": loss}


class _Tranche(OnCopula):
    engine: Engine

    def figures(self, model: GaussianCopula, market: Market) -> Figures:
        steps = self.curves.steps(model, market)
        strikes = jnp.array([[self.swap.attachment], [self.swap.detachment]])
        base = self.engine.base(
            model, steps.cumulative(self.schedule.times), model.loadings, strikes
        )
        figures = self.tranche_figures(market, base.lost, base.repaid)
        return figures | {"_faults": steps.faults, "_doubts": base.doubts}


class _Basket(OnCopula):
    lattice: Lattice = eqx.field(static=True)

    def figures(self, model: GaussianCopula, market: Market) -> Figures:
        steps = self.curves.steps(model, market)
        cumulative = steps.cumulative(self.schedule.times)

        def triggered(cumulative: Array, jump: Array | None) -> tuple[Array, Array]:
            latent = make_latent(model, cumulative, model.loadings, jump)
            law, strain = level_law(self.lattice, latent)
            return 1 - law[0].sum(0), strain

        if len(model.severity) == 1:
            chance, strain = triggered(cumulative, None)
            paid = model.severity * chance
        else:
            chance, paid, strain = _pay_by_name(triggered, model, cumulative)
        legs = pool_legs(self.schedule, market, paid, 1 - chance, accrued=self.swap.accrued)
        doubts = jnp.array([strain, 0.0])
        return self.swap.figures(legs) | {"_faults": steps.faults, "_doubts": doubts}


def _pay_by_name(
    triggered: Any, model: GaussianCopula, cumulative: Float[Array, "rows times"]
) -> tuple[Float[Array, " times"], Float[Array, " times"], Array]:
    """The chance of the trigger and the expected payment, which is the triggering name's loss.

    The rate at which name i triggers is the slope of the trigger's chance in that name's own
    cumulative hazard, times its hazard. So one directional derivative sums these rates, each
    weighted by the excess of its name's loss over the mean. The jumps are a period of their own.
    """
    names, times = model.size, cumulative.shape[1]
    points, weights = unit_rule(_POINTS_PER_PERIOD)
    share = np.append(points, 1.0)  # the last is the period's end, where only the chance is read
    excess = (model.severity - model.severity.mean())[:, None, None]
    starts, changes = [], []
    for path in (cumulative, model.jumps[:, None]):
        ends = jnp.broadcast_to(path, (names, times))[..., None]
        change = jnp.diff(ends, axis=1, prepend=0.0)
        starts.append((ends - (1 - share) * change).reshape(names, -1))
        changes.append((excess * change * np.append(weights, 0.0)).reshape(names, -1))
    chance, extra, strain = jax.jvp(triggered, starts, changes, has_aux=True)
    chance, extra = chance.reshape(times, -1)[:, -1], extra.reshape(times, -1).sum(1)
    return chance, model.severity.mean() * chance + extra.cumsum(), strain


def resolve_tranche(
    model: GaussianCopula, tranche: Tranche, market: Market, method: Any
) -> Formula:
    curves = resolve_curves(model, tranche, market)
    engine = resolve_engine(model, [tranche.attachment, tranche.detachment], method)
    return _Tranche(tranche, curves, tranche.schedule(market), engine)


def resolve_basket(model: GaussianCopula, basket: Basket, market: Market, method: Any) -> Formula:
    curves = resolve_curves(model, basket, market)
    require_names(model)
    if basket.order > model.size:
        raise InputError(f"is {basket.order}. Give at most the {model.size} names.", key="order")
    lattice = within_limits(Lattice(model.size, basket.order))
    return _Basket(basket, curves, basket.schedule(market), lattice)
