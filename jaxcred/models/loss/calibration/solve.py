"""Both stages together: the search for the optimum, and the derivative of the optimum."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.models.loss.basis import IndexBasis
from jaxcred.models.loss.calibration.clusters import START, ClusterPrior, shock_sizes
from jaxcred.models.loss.calibration.contagious import ContagiousPrior, contagious_guess
from jaxcred.models.loss.calibration.prior import EXACT_RIDGE, SMOOTHING, Laws, Prior
from jaxcred.models.loss.calibration.problem import BP, QuoteDates, QuoteLegs, quote_legs
from jaxcred.models.loss.calibration.tilt import Tilt
from jaxcred.models.loss.calibration.timing import solve_segments
from jaxcred.models.loss.chain import Chain, base_kernels, make_transitions
from jaxcred.models.loss.model import LocalIntensity, Solution
from jaxcred.models.loss.pool import after_default
from jaxcred.numerics.optimise import solve_scaled
from jaxcred.numerics.stacking import with_blank_fields

#: The ridge of a quote that is left out.
_IGNORED = 1e16
#: Under the steady fit the index is a wish, with a width of this share of its spread.
_INDEX_WIDTH = 0.2
#: For the index's sake, the chance of losing the whole pool moves by about this many e-folds at
#: most. An unquoted senior tail absorbs that much, and the rest is the basis.
_INDEX_PULL = 3.0


class QuoteFit(NamedTuple):
    """An optimum, and what it says of each quote."""

    solution: Solution
    converged: Bool[Array, ""]
    curve_holds: Bool[Array, ""]  # false where the index curve needs a negative hazard
    prior_loss: Float[Array, ""]
    entropy: Float[Array, ""]  # relative to the prior
    laws: Laws
    errors: Float[Array, " quotes"]  # in basis points, net of any basis
    basis: Float[Array, " quotes"]  # the quoted spread less that of the count's law; 0 for tranches
    par_spreads: Float[Array, " quotes"]  # as quoted, or as an upfront implies
    per_unit: Float[Array, " quotes"]  # the value of a unit of the quoted figure
    jump_to_default: Float[Array, " quotes"]  # the buyer's gain if one name defaults now


def _prior(
    problem: QuoteDates, model: LocalIntensity, market: Market, left_out: Array
) -> tuple[Prior, Bool[Array, ""]]:
    legs = quote_legs(problem, model, market)
    if problem.steady is None:
        return ContagiousPrior(problem, legs, left_out), jnp.array(True)
    clock, holds = problem.steady.cumulative_hazard(model, legs, market, left_out)
    return ClusterPrior(problem, legs, left_out, clock, shock_sizes(model.levels - 1)), holds


def _tilt(
    prior: Prior, point: Array, model: LocalIntensity, settings: Solution
) -> tuple[Array, Tilt]:
    """The prior's intensities at `point`, and the problem of tilting them."""
    assert model.quotes is not None
    problem, legs, bid_ask = prior.dates, prior.legs, model.quotes.bid_ask
    rates, laws = prior.chain(point)
    per_bp, timing = legs.per_bp(laws), prior.timing_rows(laws, settings.smoothing)
    widths = jnp.ones_like(per_bp) if bid_ask is None else jnp.where(bid_ask > 0, bid_ask / BP, 1.0)
    ridge, limit = EXACT_RIDGE + (settings.softness * widths) ** 2, None
    if problem.steady is not None:
        rows = problem.steady.index_rows
        ridge = ridge.at[rows].set((_INDEX_WIDTH * legs.legs(laws)[0] / per_bp)[rows] ** 2)
        limit = jnp.full(len(ridge) + len(timing.ridge), jnp.inf)
        limit = limit.at[rows].set((_INDEX_PULL * per_bp)[rows] / legs.loss[rows, -1])
    return rates, Tilt(
        base_kernels(problem.timeline, rates),
        jnp.asarray(problem.timeline.kernel[:-1]),
        jnp.concatenate([legs.payments() / per_bp[:, None, None], timing.payments]),
        jnp.concatenate([ridge + _IGNORED * prior.left_out, timing.ridge]),
        limit,
    )


def _chain(rates: Array, tilt: Tilt, multipliers: Array) -> Chain:
    weights = tilt.weights(multipliers)[1]
    untilted = jnp.ones_like(weights[0])  # past the quotes
    return Chain(rates, jnp.vstack([weights, untilted]))


def solve(
    problem: QuoteDates, model: LocalIntensity, market: Market, start: Solution | None
) -> QuoteFit:
    """Fit the model's quotes. No derivative passes through this: `fitted_chain` supplies them."""
    assert model.quotes is not None
    bare = with_blank_fields(model, "solution", "scale")
    bare, market, start = lax.stop_gradient((bare, market, start))
    start = cold_start(problem, bare, market) if start is None else start
    quotes, width = len(model.quotes), (ClusterPrior if model.basis else ContagiousPrior).width
    left_out = np.zeros(quotes) if start.left_out is None else start.left_out
    shapes = start.prior.shape, len(start.multipliers), len(left_out)
    if shapes != ((problem.regimes, width), quotes + problem.timing_rows, quotes):
        raise InputError("does not belong to these quotes. Calibrate again.", key="solution")
    return _search(
        problem, bare, market, dataclasses.replace(start, left_out=left_out, index_rows=None)
    )


def cold_start(problem: QuoteDates, model: LocalIntensity, market: Market) -> Solution:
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
    return contagious_guess(problem, quote_legs(problem, model, market))


@eqx.filter_jit
def _search(
    problem: QuoteDates, model: LocalIntensity, market: Market, start: Solution
) -> QuoteFit:
    assert start.left_out is not None
    prior, curve_holds = _prior(problem, model, market, start.left_out)
    first = prior.fit(start.prior.ravel())
    rates, tilt = _tilt(prior, first.point, model, start)
    # Multipliers from another prior can be a worse start than none, whose dual is 0.
    second = tilt.fit(jnp.where(tilt.dual(start.multipliers) < 0, start.multipliers, 0.0))
    chain = _chain(rates, tilt, second.point)
    laws = make_transitions(problem.timeline, chain, tilt.bases).edge_laws()
    penalty, pull, _ = tilt.penalties(second.point)
    points = first.point.reshape(start.prior.shape), second.point
    return QuoteFit(
        eqx.tree_at(lambda x: (x.prior, x.multipliers), start, points),
        first.converged & second.converged & curve_holds,
        curve_holds,
        first.loss,
        second.point @ (second.gradient - pull) - second.loss + penalty.sum(),
        laws,
        *_by_quote(prior, market, laws),
    )


def _basis(prior: Prior, market: Market, laws: Laws) -> tuple[IndexBasis | None, Array]:
    """The basis that makes each index quote worth 0, and its weights in each quote's protection."""
    problem, legs, timing = prior.dates, prior.legs, prior.dates.steady
    if timing is None or not len(rows := timing.index_rows):
        return None, jnp.zeros_like(legs.on_loss)

    def on_edges(spreads: Array, row: ArrayLike) -> Array:
        coupons = jax.tree.map(lambda x: jnp.asarray(x)[row], problem.coupons)
        weights = IndexBasis(timing.index_ends, spreads).weights(coupons.schedule, market)
        return jax.ops.segment_sum(weights, coupons.edge, len(laws))

    each = jax.vmap(jax.vmap(on_edges, (0, None)), (None, 0))(jnp.eye(len(rows)), rows)
    annuities = jnp.einsum("rse,re->rs", each, legs.outstanding[rows] @ laws.T)
    spreads = solve_segments(annuities, -legs.values(laws)[rows], prior.left_out[rows])
    weights = jnp.zeros_like(legs.on_loss).at[rows].set(jnp.einsum("rse,s->re", each, spreads))
    return IndexBasis(timing.index_ends, spreads), weights


def _by_quote(prior: Prior, market: Market, laws: Laws) -> tuple[Array, ...]:
    """The last fields of a `QuoteFit`."""
    legs, weights = prior.legs, _basis(prior, market, laws)[1]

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


def fitted_chain(
    problem: QuoteDates, model: LocalIntensity, market: Market, optimum: Solution, with_basis: bool
) -> tuple[Chain, IndexBasis | None]:
    """The chain at an optimum, differentiable in the quotes, the recovery and the market."""
    assert optimum.left_out is not None
    prior, _ = _prior(problem, model, market, optimum.left_out)
    rates, tilt = _tilt(prior, _implicit(prior.loss, optimum.prior.ravel()), model, optimum)
    chain = _chain(rates, tilt, _implicit(tilt.dual, optimum.multipliers))
    if not (with_basis and model.basis):
        return chain, None
    laws = make_transitions(problem.timeline, chain, tilt.bases).edge_laws()
    return chain, _basis(prior, market, laws)[0]
