"""Both stages of a fit together: the search for the optimum, and the optimum's derivative.

Stage one fits a smooth *prior* chain. Stage two is the *tilt*: the change of measure, nearest to
the prior in relative entropy, that reprices the quotes.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcred.engine.resolve import undated
from jaxcred.errors import InputError
from jaxcred.market.discounting import DiscountCurve, RateQuotes
from jaxcred.market.market import Market
from jaxcred.models.loss.calibration.clusters import START, ClusterPrior
from jaxcred.models.loss.calibration.contagious import ContagiousPrior, contagious_guess
from jaxcred.models.loss.calibration.joint import JointPrior, parameters
from jaxcred.models.loss.calibration.joint_solve import (
    Sensitivities,
    fit_inputs,
    linearised,
    search_optimum,
)
from jaxcred.models.loss.calibration.prior import PRIOR_TOLERANCE, SMOOTHING, Laws, Prior
from jaxcred.models.loss.calibration.problem import BP, QuoteDates, QuoteLegs, quote_legs
from jaxcred.models.loss.calibration.stages import (
    fitted_basis,
    prior_for,
    tilt_for,
    tilted_chain,
)
from jaxcred.models.loss.calibration.tilt import TILT_TOLERANCE, Tilt
from jaxcred.models.loss.chain.basis import IndexBasis
from jaxcred.models.loss.chain.kernel import fewest_pieces
from jaxcred.models.loss.chain.losses import after_default
from jaxcred.models.loss.chain.transitions import Chain
from jaxcred.models.loss.model import LocalIntensity, Solution
from jaxcred.numerics.optimise import Vector, solve_scaled
from jaxcred.runtime.programs import compiled, compiled_light, side_by_side
from jaxcred.runtime.tracing import concrete, is_traced

#: For its derivative the tilt crosses a period in up to this many steps, so that its transition
#: matrices need fewer squarings.
_MOST_PIECES = 32

#: Whether a stage is at its optimum.
_Holds = Bool[Array, ""] | Bool[np.ndarray, ""]


class FittedChain(NamedTuple):
    """The count's chain, with the index's basis where the model has one."""

    chain: Chain
    basis: IndexBasis | None = None
    point: Vector | None = None  # the optimum of a fit to options


class QuoteFit(NamedTuple):
    """An optimum, and what it says of each quote."""

    solution: Solution
    fitted: FittedChain
    converged: Bool[Array, ""]
    prior_holds: Bool[Array, ""]  # whether the first stage is at its optimum
    curve_holds: Bool[Array, ""]  # false where the index curve needs a negative hazard
    prior_loss: Float[Array, ""]
    entropy: Float[Array, ""]  # relative to the prior
    laws: Laws
    errors: Float[Array, " quotes"]  # in basis points, net of any basis
    basis: Float[Array, " quotes"]  # the quoted spread less that of the count's law; 0 for tranches
    par_spreads: Float[Array, " quotes"]  # as quoted, or as an upfront implies
    per_unit: Float[Array, " quotes"]  # the value of a unit of the quoted figure
    jump_to_default: Float[Array, " quotes"]  # the buyer's gain if one name defaults now

    def unpadded(self, problem: QuoteDates) -> "QuoteFit":
        """The fit without its padding rows, with the figures for each quote on the host."""
        real, known = problem.quotes, jax.device_get(self.solution)
        multipliers = np.delete(known.multipliers, np.s_[real : len(problem.rows)])
        solution = dataclasses.replace(
            known, multipliers=multipliers, left_out=known.left_out[:real]
        )
        by_quote: Any = {name: np.asarray(getattr(self, name))[:real] for name in self._fields[-5:]}
        return self._replace(solution=solution, **by_quote)


def solve(
    problem: QuoteDates, model: LocalIntensity, market: Market, start: Solution | None
) -> QuoteFit:
    """Fit the model's quotes from `start`, or from cold. The result has the padding rows.

    No derivative passes through this: `fitted_chain` supplies them.
    """
    assert model.quotes is not None
    is_saved = start is not None and start is model.solution
    bare, rate_quotes = undated(fit_inputs(model), market)
    if traced := is_traced((bare, rate_quotes, start)):
        bare, rate_quotes, start = lax.stop_gradient((bare, rate_quotes, start))
    start = cold_start(problem, bare, market) if start is None else start
    quotes, width = len(model.quotes), (ClusterPrior if model.basis else ContagiousPrior).width
    shape = (problem.regimes, width) if model.options is None else (1, parameters(problem.regimes))
    left_out = np.zeros(quotes) if start.left_out is None else start.left_out
    multipliers = problem.completed(start.multipliers)
    shapes = start.prior.shape, len(multipliers), len(left_out)
    if shapes != (shape, quotes + problem.timing_rows, quotes):
        raise InputError("does not belong to these quotes. Calibrate again.", key="solution")
    start = dataclasses.replace(start, multipliers=multipliers, left_out=left_out)
    start = start._padded(quotes, len(problem.rows) - quotes)
    stages = functools.partial(_stages, problem, bare, rate_quotes, start)
    if is_saved and not traced:  # unless its inputs have changed, the saved optimum stands
        fit = side_by_side(lambda: stages(search=False))
        if concrete(fit.converged):
            return fit
    fit = side_by_side(lambda: stages(search=True))
    if model.options is None or is_traced(fit) or fit.prior_holds:
        return fit
    best = search_optimum(problem, bare, market, left_out, start.prior[0])
    start = dataclasses.replace(start, prior=best.point[None], residuals=best.misfit)
    return _stages(problem, bare, rate_quotes, start, search=True)


def cold_start(problem: QuoteDates, model: LocalIntensity, market: Market) -> Solution:
    """A start with no earlier fit: the prior's usual parameters, and no tilt."""
    if model.options is not None:
        raise InputError("are not fitted yet. Calibrate an SLI model to them.", key="options")
    return Solution(
        prior=np.full((problem.regimes, ClusterPrior.width), START)
        if model.basis
        else _contagious_start(problem, *undated(fit_inputs(model), market)),
        multipliers=np.zeros(problem.quotes + problem.timing_rows),
        smoothing=SMOOTHING,
        softness=0.0,
    )


@compiled_light
def _contagious_start(problem: QuoteDates, model: LocalIntensity, rate_quotes: RateQuotes) -> Array:
    return contagious_guess(problem, quote_legs(problem, model, rate_quotes.curve()))


def _stages(
    problem: QuoteDates,
    model: LocalIntensity,
    rate_quotes: RateQuotes,
    start: Solution,
    search: bool,
) -> QuoteFit:
    """The fit at `start`, or where a `search` from there ends.

    Each stage is a separate program. So they compile side by side, and a saved model needs none
    of those that search.
    """
    assert start.left_out is not None
    prior, discounting, curve_holds = _prior(problem, model, rate_quotes, start.left_out)
    point, multipliers = start.prior, start.multipliers
    first_holds: _Holds
    second_holds: _Holds
    first_holds = second_holds = np.array(False)
    if search and not isinstance(prior, JointPrior):  # which is fitted on the host
        point, first_holds = _fit_prior(prior, point)
    rates, tilt, loss, holds = _tilt(prior, point, first_holds, model, start)
    if search:
        multipliers, second_holds = _fit_tilt(tilt, multipliers)
    solution = eqx.tree_at(lambda x: (x.prior, x.multipliers), start, (point, multipliers))
    return _describe(
        prior, discounting, rates, tilt, solution, loss, (holds, second_holds, curve_holds)
    )


@compiled_light
def _prior(
    problem: QuoteDates,
    model: LocalIntensity,
    rate_quotes: RateQuotes,
    left_out: Float[Array, " quotes"],
) -> tuple[Prior, DiscountCurve, Array]:
    """The prior, the discount curve, and whether the curve that sets the timing fits its quotes."""
    discounting = rate_quotes.curve()
    prior, curve_holds = prior_for(problem, model, discounting, left_out)
    return prior, discounting, curve_holds


@compiled
def _fit_prior(prior: Prior, start: Array) -> tuple[Array, Bool[Array, ""]]:
    """The prior's best parameters, and whether the search converged."""
    best = prior.fit(start.ravel())
    return best.point.reshape(start.shape), best.converged


@compiled
def _tilt(
    prior: Prior, point: Array, holds: Any, model: LocalIntensity, start: Solution
) -> tuple[Array, Tilt, Array, Array]:
    """Set up stage two from the prior's parameters `point`.

    Returns the prior's intensities, the tilt's problem, the prior's loss, and whether `point` is
    its optimum. `holds` says whether a search has already found that it is.
    """
    point = point.ravel()
    if not isinstance(prior, JointPrior):
        loss, gradient = jax.value_and_grad(prior.loss)(point)
        holds |= (jnp.abs(gradient) <= PRIOR_TOLERANCE).all()
    else:  # its optimum stands as long as its residuals do
        residuals = prior.residuals(point)
        loss = residuals @ residuals / 2
        if start.residuals is not None and start.residuals.shape == residuals.shape:
            holds = jnp.abs(residuals - start.residuals).max() < 1e-6
    return *tilt_for(prior, point, model, start), loss, holds


@compiled
def _fit_tilt(tilt: Tilt, start: Array) -> tuple[Array, Bool[Array, ""]]:
    """The tilt's best multipliers, and whether the search converged."""
    # Multipliers from another prior can be a worse start than none, whose dual is 0.
    best = tilt.fit(jnp.where(tilt.dual(start) < 0, start, 0.0))
    return best.point, best.converged


@compiled_light
def _describe(
    prior: Prior,
    discounting: DiscountCurve,
    rates: Array,
    tilt: Tilt,
    solution: Solution,
    prior_loss: Array,
    holds: tuple[Array, _Holds, Array],
) -> QuoteFit:
    """The `QuoteFit` at `solution`.

    `holds` says whether the prior and the tilt are known to be at their optima, and whether the
    curve that sets the timing fits its quotes.
    """
    (prior_holds, tilt_holds, curve_holds), multipliers = holds, solution.multipliers
    tilting = tilt.weights(multipliers)
    laws = tilt.laws(tilting)
    means = tilt.means(laws)
    tilt_holds |= (jnp.abs(means + tilt.penalties(multipliers)[1]) <= TILT_TOLERANCE).all()
    basis, weights = fitted_basis(prior, discounting, laws)
    point = solution.prior[0] if isinstance(prior, JointPrior) else None
    return QuoteFit(
        solution,
        FittedChain(tilted_chain(rates, tilting), basis, point),
        prior_holds & tilt_holds & curve_holds,
        prior_holds,
        curve_holds,
        prior_loss,
        multipliers @ means - tilting.log_mean,
        laws,
        *(x * prior.dates.is_real for x in _by_quote(prior.legs, weights, laws)),
    )


def _by_quote(legs: QuoteLegs, weights: Array, laws: Laws) -> tuple[Array, ...]:
    """For each quote: its error, basis, par spread, value per unit and jump to default.

    `QuoteFit` has their units. `weights` give the basis's value, as `fitted_basis` returns them.
    """

    def values(legs: QuoteLegs) -> Array:
        return legs.values(laws) + (weights * (legs.outstanding @ laws.T)).sum(1)

    struck = legs._replace(
        loss=after_default(legs.loss), outstanding=after_default(legs.outstanding)
    )
    per_bp, annuity = legs.per_bp(laws), legs.legs(laws)[1]
    return (
        values(legs) / per_bp,
        (values(legs) - legs.values(laws)) / annuity,
        legs.running + legs.upfront / annuity,
        legs.left * per_bp / BP,
        legs.left * (legs.loss[:, 1] + values(struck) - values(legs)),
    )


def _implicit(gradient: Callable[[Array], Array], minimum: Array) -> Array:
    """A known minimum, with the derivatives that the implicit function theorem gives."""

    def tangent_solve(hessian_times: Callable[[Array], Array], right: Array) -> Array:
        return solve_scaled(jax.vmap(hessian_times)(jnp.eye(len(right))), right)

    return lax.custom_root(gradient, minimum, lambda _, known: known, tangent_solve)


def fitted_chain(
    problem: QuoteDates,
    model: LocalIntensity,
    discounting: DiscountCurve,
    optimum: Solution,
    slopes: Sensitivities | None,
    with_basis: bool,
) -> FittedChain:
    """The chain at an optimum, differentiable in the quotes, the recovery and the market."""
    assert optimum.left_out is not None
    prior, _ = prior_for(problem, model, discounting, optimum.left_out)
    joint = (
        None if model.options is None else linearised(optimum.prior[0], slopes, model, discounting)
    )
    point = _implicit(jax.grad(prior.loss), optimum.prior.ravel()) if joint is None else joint
    pieces = min(fewest_pieces(model.levels), _MOST_PIECES)
    rates, tilt = tilt_for(prior, point, model, optimum, pieces)
    tilting = tilt.weights(_implicit(tilt.gradient, optimum.multipliers))
    chain = tilted_chain(rates, tilting)
    if not (with_basis and model.basis):
        return FittedChain(chain, None, joint)
    return FittedChain(chain, fitted_basis(prior, discounting, tilt.laws(tilting))[0], joint)
