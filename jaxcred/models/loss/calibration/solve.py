"""Both stages together: the search for the optimum, and the derivative of the optimum."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcred.core.tracing import is_traced
from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.models.loss.basis import IndexBasis
from jaxcred.models.loss.calibration.clusters import START, ClusterPrior
from jaxcred.models.loss.calibration.contagious import ContagiousPrior, contagious_guess
from jaxcred.models.loss.calibration.joint import JointPrior, parameters
from jaxcred.models.loss.calibration.joint_solve import (
    Sensitivities,
    fit_inputs,
    linearised,
    search_optimum,
)
from jaxcred.models.loss.calibration.prior import SMOOTHING, Laws, Prior
from jaxcred.models.loss.calibration.problem import BP, QuoteDates, QuoteLegs, quote_legs
from jaxcred.models.loss.calibration.stages import (
    fitted_basis,
    prior_for,
    tilt_for,
    tilted_chain,
)
from jaxcred.models.loss.chain import Chain, make_transitions
from jaxcred.models.loss.model import LocalIntensity, Solution
from jaxcred.models.loss.pool import after_default
from jaxcred.numerics.optimise import Vector, solve_scaled


class QuoteFit(NamedTuple):
    """An optimum, and what it says of each quote."""

    solution: Solution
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


def solve(
    problem: QuoteDates, model: LocalIntensity, market: Market, start: Solution | None
) -> QuoteFit:
    """Fit the model's quotes. No derivative passes through this: `fitted_chain` supplies them."""
    assert model.quotes is not None
    bare, market, start = lax.stop_gradient((fit_inputs(model), market, start))
    start = cold_start(problem, bare, market) if start is None else start
    quotes, width = len(model.quotes), (ClusterPrior if model.basis else ContagiousPrior).width
    shape = (problem.regimes, width) if model.options is None else (1, parameters(problem.regimes))
    left_out = np.zeros(quotes) if start.left_out is None else start.left_out
    shapes = start.prior.shape, len(start.multipliers), len(left_out)
    if shapes != (shape, quotes + problem.timing_rows, quotes):
        raise InputError("does not belong to these quotes. Calibrate again.", key="solution")
    start = dataclasses.replace(start, left_out=left_out, index_rows=None)
    found = _search(problem, bare, market, start)
    if model.options is None or is_traced((bare, market)) or found.prior_holds:
        return found
    best = search_optimum(problem, bare, market, left_out, start.prior[0])
    start = dataclasses.replace(start, prior=best.point[None], residuals=best.misfit)
    return _search(problem, bare, market, start)


def cold_start(problem: QuoteDates, model: LocalIntensity, market: Market) -> Solution:
    if model.options is not None:
        raise InputError("are not fitted yet. Calibrate an SLI model to them.", key="options")
    return Solution(
        prior=np.full((problem.regimes, ClusterPrior.width), START)
        if model.basis
        else _contagious_start(problem, model, market),
        multipliers=np.zeros(len(problem.coupons.edge) + problem.timing_rows),
        smoothing=SMOOTHING,
        softness=0.0,
    )


@eqx.filter_jit
def _contagious_start(problem: QuoteDates, model: LocalIntensity, market: Market) -> Array:
    return contagious_guess(problem, quote_legs(problem, model, market.solved()))


@eqx.filter_jit
def _search(
    problem: QuoteDates, model: LocalIntensity, market: Market, start: Solution
) -> QuoteFit:
    assert start.left_out is not None
    market = market.solved()
    prior, curve_holds = prior_for(problem, model, market, start.left_out)
    point, loss, prior_holds = _first_stage(prior, start)
    rates, tilt = tilt_for(prior, point, model, start)
    # Multipliers from another prior can be a worse start than none, whose dual is 0.
    second = tilt.fit(jnp.where(tilt.dual(start.multipliers) < 0, start.multipliers, 0.0))
    chain = tilted_chain(rates, tilt, second.point)
    laws = make_transitions(problem.timeline, chain, tilt.bases).edge_laws()
    penalty, pull, _ = tilt.penalties(second.point)
    points = point.reshape(start.prior.shape), second.point
    return QuoteFit(
        eqx.tree_at(lambda x: (x.prior, x.multipliers), start, points),
        prior_holds & second.converged & curve_holds,
        prior_holds,
        curve_holds,
        loss,
        second.point @ (second.gradient - pull) - second.loss + penalty.sum(),
        laws,
        *_by_quote(prior, market, laws),
    )


def _first_stage(prior: Prior, start: Solution) -> tuple[Array, Array, Array]:
    """The prior's optimum, its loss, and whether it was reached."""
    if not isinstance(prior, JointPrior):
        best = prior.fit(start.prior.ravel())
        return best.point, best.loss, best.converged
    # This prior was fitted on the host. Its optimum stands as long as its residuals do.
    residuals = prior.residuals(start.prior[0])
    if start.residuals is None or start.residuals.shape != residuals.shape:
        return start.prior[0], residuals @ residuals / 2, jnp.array(False)
    return (
        start.prior[0],
        residuals @ residuals / 2,
        jnp.abs(residuals - start.residuals).max() < 1e-6,
    )


def _by_quote(prior: Prior, market: Market, laws: Laws) -> tuple[Array, ...]:
    """The last fields of a `QuoteFit`."""
    legs, weights = prior.legs, fitted_basis(prior, market, laws)[1]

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


def _implicit(loss: Callable[[Array], Array], minimum: Array) -> Array:
    """A known minimum of `loss`, with the derivatives that the implicit function theorem gives."""

    def tangent_solve(hessian_times: Callable[[Array], Array], right: Array) -> Array:
        return solve_scaled(jax.vmap(hessian_times)(jnp.eye(len(right))), right)

    return lax.custom_root(jax.grad(loss), minimum, lambda _, known: known, tangent_solve)


class FittedChain(NamedTuple):
    chain: Chain
    basis: IndexBasis | None = None
    point: Vector | None = None  # the optimum of a fit to options


def fitted_chain(
    problem: QuoteDates,
    model: LocalIntensity,
    market: Market,
    optimum: Solution,
    slopes: Sensitivities | None,
    with_basis: bool,
) -> FittedChain:
    """The chain at an optimum, differentiable in the quotes, the recovery and the market."""
    assert optimum.left_out is not None
    prior, _ = prior_for(problem, model, market, optimum.left_out)
    joint = None if model.options is None else linearised(optimum.prior[0], slopes, model, market)
    point = _implicit(prior.loss, optimum.prior.ravel()) if joint is None else joint
    rates, tilt = tilt_for(prior, point, model, optimum)
    chain = tilted_chain(rates, tilt, _implicit(tilt.dual, optimum.multipliers))
    if not (with_basis and model.basis):
        return FittedChain(chain, None, joint)
    laws = make_transitions(problem.timeline, chain, tilt.bases).edge_laws()
    return FittedChain(chain, fitted_basis(prior, market, laws)[0], joint)
