"""Tranches and baskets under one copula."""

from collections.abc import Callable, Iterator, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcred.core.node import unchecked_copy
from jaxcred.engine.alerts import Alert
from jaxcred.engine.book import join_formulas
from jaxcred.engine.pricers import Formula
from jaxcred.errors import InputError
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.market.schedule import padded_schedules
from jaxcred.models.copula.base_tranches import (
    BaseTranches,
    overrun_alerts,
    require_names,
    resolve_base_tranches,
)
from jaxcred.models.copula.defaults import base_left
from jaxcred.models.copula.factor import make_latent
from jaxcred.models.copula.legs import ScheduledPricer, pool_legs, resolve_index
from jaxcred.models.copula.methods import LargePoolFormula, Recursion
from jaxcred.models.copula.model import FactorCopula, guarded_correlation
from jaxcred.models.copula.recursion import LossGrid, level_law, within_limits
from jaxcred.models.curves.hazard import HazardCurves
from jaxcred.models.curves.pool import Pool
from jaxcred.models.curves.sources import resolve_curves
from jaxcred.numerics.gradients import refuse_curvature
from jaxcred.numerics.quadrature import unit_rule
from jaxcred.numerics.stacking import with_blank_fields
from jaxcred.numerics.times import SAME_TIME, distinct_times
from jaxcred.products.base import Figures, Product, trades_of
from jaxcred.products.swaps import Basket, Index, Tranche

_POINTS_PER_PERIOD = 3
_NO_HAZARD = 1e-9
_INFINITE = "Under a copula, the second derivative in a hazard of 0 is infinite."


class CopulaPricer(ScheduledPricer):
    """A swap on a pool whose defaults are joined by a copula."""

    def curves(self, model: Pool, discounting: DiscountCurve) -> HazardCurves:
        """The names' curves, with second derivatives refused if any name's first hazard is 0.

        The chance that two names default together goes as a power between 1 and 2 of either name's
        chance of default, so its curvature at 0 is infinite.
        """
        curves = self.source.curves(model, discounting)
        is_safe = (curves.hazards[:, 0] < _NO_HAZARD).any()
        return curves._replace(hazards=refuse_curvature(curves.hazards, is_safe, _INFINITE))

    def alerts(self, figures: Figures) -> list[Alert]:
        message = (
            "A name has a hazard of 0. A copula's price bends ever more sharply towards there, so "
            "that name's Greek can be far from a bump of it. Give it a small spread."
        )
        riskless = Alert(figures.get("_riskless", 0.0) > 0, message, of_greeks=True)
        return [*super().alerts(figures), *overrun_alerts(figures["_overruns"]), riskless]

    def tranche_figures(
        self,
        model: Pool,
        discounting: DiscountCurve,
        lost: Float[Array, "2 times"],
        repaid: Float[Array, "2 times"],
    ) -> Figures:
        """The tranche's value and legs, from the base tranches at its attachment and detachment.

        `lost` and `repaid` are as in `BaseAmounts`, with a row for each of those two strikes. The
        figures are for the trade's notional, and only the value is signed by its side.
        """
        width = self.swap.detachment - self.swap.attachment
        loss, gone = (lost[1] - lost[0]) / width, (repaid[1] - repaid[0]) / width
        low, high = (base_left(model, x) for x in (self.swap.attachment, self.swap.detachment))
        left = (high - low) / width
        legs = pool_legs(self.schedule, discounting, loss, left - loss - gone)
        return self.swap.figures(legs, left) | {"_loss": loss, "_outstanding": left}


def strikes_of(tranches: Sequence[Tranche]) -> list[Float[Array, ""]]:
    """Every attachment and detachment."""
    return [strike for x in tranches for strike in (x.attachment, x.detachment)]


def _checks(curves: HazardCurves, overruns: Array) -> Figures:
    """The figures that `CopulaPricer.alerts` reads."""
    riskless = (curves.hazards[:, 0] < 1e-12).any().astype(float)
    return {"_faults": curves.faults, "_overruns": overruns, "_riskless": riskless}


class _TranchePricer(CopulaPricer):
    """A tranche as the difference of two base tranches at the same loadings."""

    base_tranches: BaseTranches
    times: Float[np.ndarray, " times"]  # of the whole book, which so shares one recursion
    columns: Int[np.ndarray, " periods+1"]  # where the schedule's times are among them

    @classmethod
    def of_one_shape(cls, pricers: Sequence[Self], model: Pool) -> list[Self]:
        """Also give all pricers one loss grid, whose levels follow the model's recoveries."""
        strikes = strikes_of([x.swap for x in pricers])
        grid = resolve_base_tranches(model, strikes, Recursion())
        return [
            unchecked_copy(
                x,
                base_tranches=grid,
                times=x.schedule.times,
                columns=np.arange(len(x.schedule.times)),
            )
            for x in super().of_one_shape(pricers, model)
        ]

    def figures(self, model: FactorCopula, discounting: DiscountCurve) -> Figures:
        """Those of `tranche_figures`, for the trade's notional, and the figures for the alerts."""
        curves = self.curves(model, discounting)
        strikes = jnp.array([[self.swap.attachment], [self.swap.detachment]])
        amounts = self.base_tranches.amounts(
            model, curves.cumulative(self.times), model.loadings, strikes
        )
        lost, repaid = amounts.lost[:, self.columns], amounts.repaid[:, self.columns]
        figures = self.tranche_figures(model, discounting, lost, repaid)
        return figures | _checks(curves, amounts.overruns)


class _BasketPricer(CopulaPricer):
    """An n-th-to-default swap. Its grid tracks the default counts that do not trigger it."""

    grid: LossGrid = eqx.field(static=True)

    def figures(self, model: FactorCopula, discounting: DiscountCurve) -> Figures:
        """Those of `Swap.figures`, where the notional is one name's, and those for the alerts."""
        curves = self.curves(model, discounting)
        cumulative = curves.cumulative(self.schedule.times)

        def triggered(cumulative: Array, jump: Array | None) -> tuple[Array, Array]:
            latent = make_latent(model, cumulative, model.loadings, jump)
            law, node_usage = level_law(self.grid, latent)
            return 1 - law[0].sum(0), node_usage

        if len(model.severity) == 1:
            chance, node_usage = triggered(cumulative, None)
            paid = model.severity * chance
        else:
            chance, paid, node_usage = _pay_by_name(triggered, model, cumulative)
        legs = pool_legs(self.schedule, discounting, paid, 1 - chance, accrued=self.swap.accrued)
        overruns = jnp.array([node_usage, 0.0])
        return self.swap.figures(legs) | _checks(curves, overruns)


def _pay_by_name(
    triggered: Callable[[Array, Array | None], tuple[Array, Array]],
    model: FactorCopula,
    cumulative: Float[Array, "rows times"],
) -> tuple[Float[Array, " times"], Float[Array, " times"], Array]:
    """By each time, the chance of the trigger and the expected payment; and the usage of nodes.

    The payment is the loss of the name that triggers. The rate at which name i does so is the slope
    of the trigger's chance in that name's cumulative hazard, times its hazard. So one directional
    derivative sums these rates, each weighted by the name's loss less the mean loss. The jumps to
    default are taken as one more period, at time 0.
    """
    names, times = model.size, cumulative.shape[1]
    points, weights = unit_rule(_POINTS_PER_PERIOD)
    share = np.append(points, 1.0)  # the last is the period's end, where only the chance is read
    above_mean = (model.severity - model.severity.mean())[:, None, None]
    starts, changes = [], []
    for path in (cumulative, model.jumps[:, None]):
        ends = jnp.broadcast_to(path, (names, times))[..., None]
        change = jnp.diff(ends, axis=1, prepend=0.0)
        starts.append((ends - (1 - share) * change).reshape(names, -1))
        changes.append((above_mean * change * np.append(weights, 0.0)).reshape(names, -1))
    chance, extra, node_usage = jax.jvp(triggered, starts, changes, has_aux=True)
    chance, extra = chance.reshape(times, -1)[:, -1], extra.reshape(times, -1).sum(1)
    return chance, model.severity.mean() * chance + extra.cumsum(), node_usage


def resolve_swaps(
    model: FactorCopula, product: Product, market: Market, method: Recursion | LargePoolFormula
) -> Formula:
    """One formula for a tranche, a basket or an index, or for a `Book` of them."""
    trades = trades_of(product)
    if model.correlation is not None:
        guarded_correlation(model.correlation)  # raises here, where the pricer could only give NaN
    tranches = _resolve_tranches(
        model, [x for x in trades if isinstance(x, Tranche)], market, method
    )

    def resolve(trade: Tranche | Basket | Index) -> Formula:
        if isinstance(trade, Basket):
            return _resolve_basket(model, trade, market)
        if isinstance(trade, Tranche):
            return next(tranches)
        return resolve_index(model, trade, market, method)

    return join_formulas(product, [resolve(trade) for trade in trades])


def _resolve_tranches(
    model: FactorCopula,
    tranches: Sequence[Tranche],
    market: Market,
    method: Recursion | LargePoolFormula,
) -> Iterator[Formula]:
    """A pricer for each tranche, in order. They share their dates and their loss grid.

    With a `quoted_spread` the curves depend on the maturity, so each tranche keeps its own dates.
    """
    schedules = padded_schedules(market, [tranche.maturity for tranche in tranches])
    times = np.append(0.0, distinct_times([schedule.times for schedule in schedules]))
    longest = tranches[int(np.argmax([schedule.times[-1] for schedule in schedules]))]
    source = resolve_curves(model, longest, market)
    base_tranches = resolve_base_tranches(model, strikes_of(tranches), method)
    for tranche, schedule in zip(tranches, schedules, strict=True):
        columns = np.searchsorted(times, schedule.times - SAME_TIME)
        if model.quoted_spread is None:
            yield _TranchePricer(
                with_blank_fields(tranche, "maturity"),
                source,
                schedule,
                base_tranches,
                times,
                columns,
            )
        else:  # each maturity has curves of its own
            at_maturity = resolve_curves(model, tranche, market)
            yield _TranchePricer(
                tranche,
                at_maturity,
                schedule,
                base_tranches,
                schedule.times,
                np.arange(len(columns)),
            )


def _resolve_basket(model: FactorCopula, basket: Basket, market: Market) -> Formula:
    """The formula for a basket. Its `order` counts the names that have already defaulted."""
    source = resolve_curves(model, basket, market)
    require_names(model)
    for name, given in (("weights", model.notionals), ("recovery_levels", model.recovery_levels)):
        if given is not None:
            raise InputError("cannot be used with a basket. Leave them out.", key=name)
    order, names = basket.order - model.defaulted, model.size + model.defaulted
    if order < 1:
        raise InputError(
            f"is {basket.order}, so the defaults so far have triggered it.", key="order"
        )
    if order > model.size:
        raise InputError(f"is {basket.order}. Give at most the {names} names.", key="order")
    grid = within_limits(LossGrid(model.size, order))
    return _BasketPricer(basket, source, basket.schedule(market), grid)
