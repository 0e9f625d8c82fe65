"""Tranches and baskets under one Gaussian copula."""

from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcred.engine.alerts import Alert
from jaxcred.engine.book import FormulaBook
from jaxcred.engine.pricers import Formula
from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.market.schedule import Schedule, padded_schedules
from jaxcred.models.copula.engines import Engine, doubt_alerts, require_names, resolve_engine
from jaxcred.models.copula.factor import make_latent
from jaxcred.models.copula.model import GaussianCopula
from jaxcred.models.copula.recursion import Lattice, level_law, within_limits
from jaxcred.models.single_name.curves import resolve_curves
from jaxcred.models.single_name.pricers import OnCurves, pool_legs, resolve_index
from jaxcred.numerics.quadrature import unit_rule
from jaxcred.numerics.scan import SAME_TIME, distinct_times
from jaxcred.numerics.stacking import stack_alike, with_blank_fields
from jaxcred.products.base import Book, Figures, Product, trades_of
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
    times: Float[np.ndarray, " times"]  # of the whole book, which so shares one recursion
    columns: Int[np.ndarray, " periods+1"]  # where the schedule's times are among them

    def figures(self, model: GaussianCopula, market: Market) -> Figures:
        steps = self.curves.steps(model, market)
        strikes = jnp.array([[self.swap.attachment], [self.swap.detachment]])
        base = self.engine.base(model, steps.cumulative(self.times), model.loadings, strikes)
        lost, repaid = base.lost[:, self.columns], base.repaid[:, self.columns]
        figures = self.tranche_figures(market, lost, repaid)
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


def resolve_swaps(model: GaussianCopula, product: Product, market: Market, method: Any) -> Formula:
    trades = trades_of(product)
    tranches = _resolve_tranches(
        model, [x for x in trades if isinstance(x, Tranche)], market, method
    )

    def resolve(trade: Any) -> Formula:
        if isinstance(trade, Basket):
            return _resolve_basket(model, trade, market)
        if isinstance(trade, Tranche):
            return next(tranches)
        return resolve_index(model, trade, market, method)

    pricers = [resolve(trade) for trade in trades]
    return FormulaBook(stack_alike(pricers)) if isinstance(product, Book) else pricers[0]


def _resolve_tranches(
    model: GaussianCopula, tranches: Sequence[Tranche], market: Market, method: Any
) -> Iterator[Formula]:
    schedules = padded_schedules(market, [tranche.maturity for tranche in tranches])
    times = np.append(0.0, distinct_times([schedule.times for schedule in schedules]))
    longest = tranches[int(np.argmax([schedule.times[-1] for schedule in schedules]))]
    curves = resolve_curves(model, longest, market)
    strikes = [strike for x in tranches for strike in (x.attachment, x.detachment)]
    engine = resolve_engine(model, strikes, method)
    for tranche, schedule in zip(tranches, schedules, strict=True):
        columns = np.searchsorted(times, schedule.times - SAME_TIME)
        if model.quoted_spread is None:
            yield _Tranche(
                with_blank_fields(tranche, "maturity"), curves, schedule, engine, times, columns
            )
        else:  # each maturity has curves of its own
            own = resolve_curves(model, tranche, market)
            yield _Tranche(tranche, own, schedule, engine, schedule.times, np.arange(len(columns)))


def _resolve_basket(model: GaussianCopula, basket: Basket, market: Market) -> Formula:
    curves = resolve_curves(model, basket, market)
    require_names(model)
    if basket.order > model.size:
        raise InputError(f"is {basket.order}. Give at most the {model.size} names.", key="order")
    lattice = within_limits(Lattice(model.size, basket.order))
    return _Basket(basket, curves, basket.schedule(market), lattice)
