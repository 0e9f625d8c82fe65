"""What all methods resolve on the host, and the deterministic work that they all start from."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcred.engine.alerts import Alert
from jaxcred.engine.book import ResolvedBook
from jaxcred.engine.charted import as_charted
from jaxcred.engine.model import Model
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.models.loss.calibration.intensity import ResolvedIntensity, resolve_intensity
from jaxcred.models.loss.calibration.joint import is_as_fitted, refitted
from jaxcred.models.loss.chain.basis import IndexBasis
from jaxcred.models.loss.chain.losses import SinceStart
from jaxcred.models.loss.chain.transitions import (
    Timeline,
    Transitions,
    check_entries,
    make_timeline,
    make_transitions,
)
from jaxcred.models.loss.factors.base import Factor
from jaxcred.models.loss.factors.diffusion import Diffusion
from jaxcred.models.loss.factors.functions import jump_guard
from jaxcred.models.loss.model import parts_of
from jaxcred.models.loss.trades.resolved import (
    LossTrades,
    Recorded,
    dates_of,
    later_start,
    resolve_trades,
    times_in,
)
from jaxcred.models.loss.trades.valuation import CountLaws, Valuation
from jaxcred.numerics.continuity import JumpGuard
from jaxcred.numerics.gradients import refuse_curvature
from jaxcred.products.base import Figures, Product
from jaxcred.runtime.tracing import is_traced


class LocalOnGrid(NamedTuple):
    """The local-intensity model on the grid, and each option under it."""

    transitions: Transitions
    factor: Factor | None  # after a fit to options, with the parameters that the fit gives
    basis: IndexBasis | None
    payments: Float[Array, "options edges levels"]  # on exercise, discounted to today
    exercise: Float[Array, "options levels"]  # the value of exercising, by the count at the expiry
    #: The expected change of the remaining payments' value from each step's defaults, by the count
    #: at the step's start. It is 0 before the expiry.
    changes: Float[Array, "options blocks substeps levels"]
    options: Float[Array, "options 2"]  # each option's value, and that of always exercising
    terms: Figures  # each option's terms in Black's formula


class LossPlan(eqx.Module):
    """A model and a book, resolved on one time grid."""

    intensity: ResolvedIntensity
    timeline: Timeline
    trades: LossTrades
    fits_options: Bool[ArrayLike, ""]  # whether the model is as a fit to options left it
    later: Int[np.ndarray, ""]  # the edge from which a report shows the defaults to come
    guard: JumpGuard | None = None  # refuses derivatives across a jump in a user's function

    def local(self, model: Model, discounting: DiscountCurve) -> LocalOnGrid:
        """The local intensity's transitions on the grid, and each option's value with no factor."""
        local, factor = parts_of(model)
        if self.guard is not None and isinstance(factor, Diffusion):
            factor = self.guard(factor)  # nothing else moves its paths
        elif self.guard is not None:
            local, factor, discounting = self.guard((local, factor, discounting))
        if local.spreads is not None and is_traced(spreads := local.spreads.quoted):
            assert self.intensity.problem is not None and self.intensity.problem.steady is not None
            names = self.intensity.problem.steady.names
            assert names is not None
            is_zero = ((spreads[:, names.order] == 0) & names.is_quoted).any()
            spreads = refuse_curvature(spreads, is_zero, "A name's spread is 0.")
            local = eqx.tree_at(lambda x: x.spreads.quoted, local, spreads)
        chain, basis, point = self.intensity.chain(local, discounting, self.trades.needs_basis)
        transitions, factor = make_transitions(self.timeline, chain), refitted(factor, local, point)
        blocks, expiries = self.timeline.grid.blocks, np.array(self.trades.expiries, int)
        valuation = Valuation(local, discounting, basis)
        payments = self.trades.option_payments(valuation, blocks + 1)
        shared = (transitions, factor, basis, payments)
        if not len(expiries):
            empty = jnp.zeros((0, *transitions.steps.leave.shape))
            return LocalOnGrid(*shared, empty[:, 0, 0], empty, jnp.zeros((0, 2)), {})
        values, changes = jax.vmap(transitions.values)(payments)
        exercise = (values + payments[:, :-1])[np.arange(len(expiries)), expiries]
        changes *= (np.arange(blocks) >= expiries[:, None])[:, :, None, None]
        laws = transitions.edge_laws()
        options, terms = (
            exercised(laws[expiries], exercise),
            self.trades.option_terms(valuation, laws),
        )
        return LocalOnGrid(*shared, exercise, changes, options, terms)

    def figures(
        self, computed: CountLaws, local: LocalOnGrid, model: Model, discounting: DiscountCurve
    ) -> Figures:
        """The book's value and details, from the laws, options and paths that a method computed."""
        valuation = Valuation(parts_of(model)[0], discounting, local.basis)
        return self.trades.figures(computed._replace(terms=local.terms), valuation)

    def charted(self, start: Int[np.ndarray, ""] | int, **laws: Float[Array, " levels"]) -> Figures:
        """For a report's charts: P(count ≥ x) under each law, and the time of the edge `start`.

        A law of the defaults to come counts them from that edge.
        """
        tails = {name: lax.cumsum(law, reverse=True) for name, law in laws.items()}
        return as_charted(start=jnp.asarray(self.timeline.grid.edges)[start], **tails)

    def alerts(self) -> list[Alert]:
        """The alerts of the fit to quotes, and a warning if the book has options.

        The warning applies only where the model is not as a fit to options left it.
        """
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
    """E[max(exercise, 0)] and E[exercise] under `mass`: an option, and always exercising it."""
    return jnp.stack([(mass * jnp.maximum(exercise, 0)).sum(-1), (mass * exercise).sum(-1)], -1)


def make_plan(
    model: Model,
    product: Product,
    market: Market,
    steps_per_year: float = 0,
    max_substeps: int = 32,
) -> LossPlan:
    """The plan for a product. With no `steps_per_year`, a step runs from one date to the next."""
    dates = dates_of(product, market)
    source, timeline = _resolve(model, market, times_in(dates), steps_per_year, max_substeps)
    local, grid = parts_of(model)[0], timeline.grid
    trades, levels = resolve_trades(product, dates, grid, local, market), local.levels
    check_entries(len(trades.resets) * grid.blocks * levels**2, "forward start dates")
    check_entries(len(trades.expiries) * grid.blocks * grid.substeps * levels, "options")
    later = np.abs(grid.edges[:-1] - later_start(product, times_in(dates))).argmin()
    factor, guard = parts_of(model)[1], None
    if factor is not None and trades.feel_the_factor:
        guard = jump_guard(factor, grid, levels, (model, market))
    return LossPlan(source, timeline, trades, is_as_fitted(factor, local), np.array(later), guard)


def warn_of_a_fast_factor(model: Model, plan: LossPlan) -> None:
    """Warn where the factor forgets its state within a step, during which a scheme holds it still.

    With z its rate times the step, what the factor adds to a price is too large by a share of about
    (z/2)·coth(z/2) − 1. That is z²/12 at first, and of first order in the step once z passes 1.
    """
    factor, grid = parts_of(model)[1], plan.timeline.grid
    if factor is None or not plan.trades.feel_the_factor:
        return
    rate, step = factor.relaxation_rate(grid.edges[-1]), np.diff(grid.edges).max() / grid.substeps
    message = (
        "The factor forgets its state at a rate of {amount:,.0f} a year, which is within one time "
        "step, so its effect on the price is overstated. Raise steps_per_year to {amount:,.0f} at "
        "the least, and to three times that for an error of 1% in that effect."
    )
    Alert(rate * step > 1.01, message, rate).report()


def plan_for_paths(
    model: Model, times: np.ndarray, market: Market, steps_per_year: float
) -> LossPlan:
    """A plan with no trades, for `simulate`. It records the factor along each path."""
    since_start = SinceStart(parts_of(model)[0].levels, by_pair=False)
    no_trades = LossTrades(ResolvedBook([], False), (), (), Recorded(factor=True), since_start)
    resolved = _resolve(model, market, times, steps_per_year, 32)
    return LossPlan(*resolved, no_trades, np.array(False), np.array(0))


def _resolve(
    model: Model, market: Market, times: np.ndarray, steps_per_year: float, max_substeps: int
) -> tuple[ResolvedIntensity, Timeline]:
    """The local intensity, fitted if it has quotes, and a timeline through `times`."""
    source, periods = resolve_intensity(parts_of(model)[0], market, times.max())
    dated = market.trade_date is not None
    return source, make_timeline(periods, times, steps_per_year, max_substeps, dated)
