"""What all methods resolve on the host, and the deterministic work that they all start from."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcred.engine.alerts import Alert
from jaxcred.engine.book import ResolvedBook
from jaxcred.engine.model import Model
from jaxcred.market.market import Market
from jaxcred.models.loss.basis import IndexBasis
from jaxcred.models.loss.calibration.joint import is_as_fitted, refitted
from jaxcred.models.loss.chain import (
    Timeline,
    Transitions,
    check_entries,
    make_timeline,
    make_transitions,
)
from jaxcred.models.loss.factors.base import Factor
from jaxcred.models.loss.intensity import ResolvedIntensity, resolve_intensity
from jaxcred.models.loss.model import parts_of
from jaxcred.models.loss.pool import SinceStart
from jaxcred.models.loss.trades import LossTrades, Recorded, dates_of, resolve_trades, times_in
from jaxcred.models.loss.valuation import CountLaws, Valuation
from jaxcred.products.base import Figures, Product


class LocalOnGrid(NamedTuple):
    """The local-intensity model on the grid, and each option under it."""

    transitions: Transitions
    factor: Factor | None  # which follows a fit to options
    basis: IndexBasis | None
    payments: Float[Array, "options edges levels"]
    exercise: Float[Array, "options levels"]  # the value of exercising, at each count
    changes: Float[Array, "options blocks substeps levels"]  # expected in it, in each later step
    options: Float[Array, "options 2"]  # each option's value, and that of always exercising
    terms: Figures  # each option's terms in Black's formula


class LossPlan(eqx.Module):
    """A model and a book, resolved on one time grid."""

    intensity: ResolvedIntensity
    timeline: Timeline
    trades: LossTrades
    fits_options: Bool[ArrayLike, ""]

    def local(self, model: Model, market: Market) -> LocalOnGrid:
        local, factor = parts_of(model)
        chain, basis, point = self.intensity.chain(local, market, self.trades.needs_basis)
        transitions, factor = make_transitions(self.timeline, chain), refitted(factor, local, point)
        blocks, expiries = self.timeline.grid.blocks, np.array(self.trades.expiries, int)
        under = Valuation(local, market, basis)
        payments = self.trades.option_payments(under, blocks + 1)
        shared = (transitions, factor, basis, payments)
        if not len(expiries):
            empty = jnp.zeros((0, *transitions.steps.leave.shape))
            return LocalOnGrid(*shared, empty[:, 0, 0], empty, jnp.zeros((0, 2)), {})
        values, changes = jax.vmap(transitions.values)(payments)
        exercise = (values + payments[:, :-1])[np.arange(len(expiries)), expiries]
        changes *= (np.arange(blocks) >= expiries[:, None])[:, :, None, None]
        laws = transitions.edge_laws()
        options, terms = exercised(laws[expiries], exercise), self.trades.option_terms(under, laws)
        return LocalOnGrid(*shared, exercise, changes, options, terms)

    def figures(
        self, found: CountLaws, local: LocalOnGrid, model: Model, market: Market
    ) -> Figures:
        under = Valuation(parts_of(model)[0], market, local.basis)
        return self.trades.figures(found._replace(terms=local.terms), under)

    def alerts(self) -> list[Alert]:
        message = (
            "This model was not fitted to options, so it may price one far from the market. Check "
            "the implied volatility, or fit an SLI model to a table of volatilities (--options)."
        )
        unfitted = (
            [Alert(jnp.logical_not(self.fits_options), message)] if self.trades.expiries else []
        )
        return [*self.intensity.alerts(), *unfitted]


def exercised(
    mass: Float[Array, "... states"], exercise: Float[Array, "... states"]
) -> Float[Array, "... 2"]:
    """The value of exercising where that pays, and of exercising always."""
    return jnp.stack([(mass * jnp.maximum(exercise, 0)).sum(-1), (mass * exercise).sum(-1)], -1)


def make_plan(
    model: Model,
    product: Product,
    market: Market,
    steps_per_year: float = 0,
    max_substeps: int = 32,
) -> LossPlan:
    dates = dates_of(product, market)
    source, timeline = _resolve(model, market, times_in(dates), steps_per_year, max_substeps)
    local, grid = parts_of(model)[0], timeline.grid
    trades, levels = resolve_trades(product, dates, grid, local, market), local.levels
    check_entries(len(trades.resets) * grid.blocks * levels**2, "forward start dates")
    check_entries(len(trades.expiries) * grid.blocks * grid.substeps * levels, "options")
    return LossPlan(source, timeline, trades, is_as_fitted(parts_of(model)[1], local))


def plan_for_paths(
    model: Model, times: np.ndarray, market: Market, steps_per_year: float
) -> LossPlan:
    since_start = SinceStart(parts_of(model)[0].levels, by_pair=False)
    no_trades = LossTrades(ResolvedBook([], False), (), (), Recorded(factor=True), since_start)
    return LossPlan(*_resolve(model, market, times, steps_per_year, 32), no_trades, np.array(False))


def _resolve(
    model: Model, market: Market, times: np.ndarray, steps_per_year: float, max_substeps: int
) -> tuple[ResolvedIntensity, Timeline]:
    source, periods = resolve_intensity(parts_of(model)[0], market, times.max())
    return source, make_timeline(periods, times, steps_per_year, max_substeps)
