"""Both stages together: the search for the optimum, and the derivative of the optimum."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.models.loss.calibration.prior import (
    KNOTS,
    first_guess,
    fit_prior,
    prior_loss,
    prior_rates,
    rough_laws,
)
from jaxcred.models.loss.calibration.problem import BP, QuoteDates, QuoteLegs, quote_legs
from jaxcred.models.loss.calibration.tilt import Tilt
from jaxcred.models.loss.chain import Chain, base_kernels, make_transitions
from jaxcred.models.loss.model import LocalIntensity, Solution
from jaxcred.numerics.optimise import solve_scaled

#: An exact fit keeps this much ridge, for quotes that repeat one another. It costs about 1e-6bp.
_EXACT_RIDGE = 1e-7
#: The tilt pays smoothing/2 times the sum of the squared relative changes, from one period to the
#: next, in the rate of junior defaults (those within a first share of the pool) and of senior ones.
SMOOTHING = 8.0
_JUNIOR_SHARE, _LEAST_SHARE, _SENIOR_RIDGE = 0.1, 0.05, 4.0


class QuoteFit(NamedTuple):
    solution: Solution
    converged: Bool[Array, ""]
    errors: Float[Array, " quotes"]  # in basis points
    entropy: Float[Array, ""]  # relative to the prior
    laws: Float[Array, "edges levels"]


def legs_of(problem: QuoteDates, model: LocalIntensity, market: Market) -> QuoteLegs:
    assert model.quotes is not None
    return quote_legs(problem, model.names, model.recovery, model.quotes, market)


def _tilt(
    problem: QuoteDates, model: LocalIntensity, targets: QuoteLegs, rates: Array, settings: Solution
) -> Tilt:
    assert model.quotes is not None
    stated = (
        jnp.zeros(len(model.quotes)) if model.quotes.bid_ask is None else model.quotes.bid_ask / BP
    )
    widths = jnp.where(stated > 0, stated, 1.0)
    laws = rough_laws(problem, rates)
    # The rates of junior and of senior defaults, each relative to about its own average.
    every = jnp.arange(model.names + 1)
    junior = jnp.minimum(every, _JUNIOR_SHARE * model.names)
    counts = jnp.stack([junior, every - junior])
    averages = (counts @ laws[-1] + _LEAST_SHARE * every @ laws[-1]) / problem.timeline.grid.edges[
        -1
    ]
    counts /= averages[:, None]
    changes = jnp.einsum("ce,sl->scel", problem.rate_changes, counts).reshape(-1, *laws.shape)
    return Tilt(
        base_kernels(problem.timeline, rates),
        jnp.asarray(problem.timeline.kernel[:-1]),
        jnp.concatenate([targets.payments() / targets.per_bp(laws)[:, None, None], changes]),
        jnp.concatenate(
            [
                _EXACT_RIDGE + (settings.softness * widths) ** 2,
                jnp.repeat(jnp.array([1.0, _SENIOR_RIDGE]), len(problem.rate_changes))
                / settings.smoothing,
            ]
        ),
    )


def _rows(problem: QuoteDates) -> int:
    return len(problem.coupons.edge) + 2 * len(problem.rate_changes)


def _chain(rates: Array, tilt: Tilt, multipliers: Array) -> Chain:
    weights = tilt.weights(multipliers)[1]
    return Chain(
        rates, jnp.vstack([weights, jnp.ones_like(weights[0])])
    )  # untilted past the quotes


def solve(
    problem: QuoteDates, model: LocalIntensity, market: Market, start: Solution | None
) -> QuoteFit:
    """Fit the model's quotes. No derivative passes through this: `fitted_chain` supplies them."""
    bare = LocalIntensity(names=model.names, recovery=model.recovery, quotes=model.quotes)
    bare, market, start = lax.stop_gradient((bare, market, start))
    cold = cold_start(problem, bare, market) if start is None else start
    if cold.prior.shape != (problem.regimes, KNOTS) or len(cold.multipliers) != _rows(problem):
        raise InputError("does not belong to these quotes. Calibrate again.", key="solution")
    return _search(problem, bare, market, cold)


@eqx.filter_jit
def cold_start(problem: QuoteDates, model: LocalIntensity, market: Market) -> Solution:
    targets = legs_of(problem, model, market)
    return Solution(
        prior=first_guess(problem, targets),
        multipliers=jnp.zeros(_rows(problem)),
        smoothing=SMOOTHING,
        softness=0.0,
    )


@eqx.filter_jit
def _search(
    problem: QuoteDates, model: LocalIntensity, market: Market, start: Solution
) -> QuoteFit:
    targets = legs_of(problem, model, market)
    first = fit_prior(start.prior, problem, targets)
    prior = first.point.reshape(start.prior.shape)
    rates = prior_rates(prior, model.names)
    tilt = _tilt(problem, model, targets, rates, start)
    # Multipliers from another prior can be a worse start than none, whose dual is 0.
    second = tilt.fit(jnp.where(tilt.dual(start.multipliers) < 0, start.multipliers, 0.0))
    chain = _chain(rates, tilt, second.point)
    laws = make_transitions(problem.timeline, chain, tilt.bases).edge_laws()
    entropy = second.point @ (second.gradient - tilt.ridge * second.point / 2) - second.loss
    optimum = eqx.tree_at(lambda x: (x.prior, x.multipliers), start, (prior, second.point))
    return QuoteFit(
        optimum, first.converged & second.converged, targets.errors(laws), entropy, laws
    )


def _implicit(loss: Callable[[Array], Array], minimum: Array) -> Array:
    """A known minimum of `loss`, with the derivatives that the implicit function theorem gives."""

    def tangent_solve(hessian_times: Callable[[Array], Array], right: Array) -> Array:
        return solve_scaled(jax.vmap(hessian_times)(jnp.eye(len(right))), right)

    return lax.custom_root(jax.grad(loss), minimum, lambda _, known: known, tangent_solve)


def fitted_chain(
    problem: QuoteDates, model: LocalIntensity, market: Market, optimum: Solution
) -> Chain:
    """The chain at an optimum, differentiable in the quotes, the recovery and the market."""
    targets = legs_of(problem, model, market)
    prior = _implicit(lambda point: prior_loss(point, problem, targets), optimum.prior.ravel())
    rates = prior_rates(prior.reshape(optimum.prior.shape), model.names)
    tilt = _tilt(problem, model, targets, rates, optimum)
    return _chain(rates, tilt, _implicit(tilt.dual, optimum.multipliers))
