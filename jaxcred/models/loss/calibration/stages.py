"""The two stages of a fit, and the basis that they leave, as functions of the inputs.

`tilt.py` defines the second stage, the *tilt*, and the *ridge* and *limit* of its constraints.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcred.market.discounting import DiscountCurve
from jaxcred.models.curves.bootstrap import next_quoted
from jaxcred.models.loss.calibration.clusters import ClusterPrior
from jaxcred.models.loss.calibration.contagious import ContagiousPrior
from jaxcred.models.loss.calibration.joint import JointPrior
from jaxcred.models.loss.calibration.prior import EXACT_RIDGE, Laws, Prior
from jaxcred.models.loss.calibration.problem import BP, QuoteDates, quote_legs
from jaxcred.models.loss.calibration.tilt import Tilt, Weights
from jaxcred.models.loss.chain.basis import IndexBasis
from jaxcred.models.loss.chain.transitions import Chain, base_kernels
from jaxcred.models.loss.model import LocalIntensity, Solution
from jaxcred.models.loss.trades.valuation import Valuation

#: The ridge of a quote that is left out.
_IGNORED = 1e16
#: Under the steady fit the index is a soft constraint, whose width is this share of its spread.
_INDEX_WIDTH = 0.2
#: For the index's sake, the chance of losing the whole pool moves by about this many e-folds at
#: most. An unquoted senior tail absorbs that much, and the rest is the basis.
_INDEX_PULL = 3.0


def prior_for(
    problem: QuoteDates, model: LocalIntensity, discounting: DiscountCurve, left_out: Array
) -> tuple[Prior, Bool[Array, ""]]:
    """The prior that suits the fit: exact, steady, or to options.

    Also returns whether the curve that sets the timing of defaults fits its quotes.
    """
    legs = quote_legs(problem, model, discounting)
    if problem.steady is None:
        return ContagiousPrior(problem, legs, left_out), jnp.array(True)
    timing_hazard, holds = problem.steady.cumulative_hazard(model, legs, discounting, left_out)
    if problem.options is not None:
        index_hazard = (
            timing_hazard
            if model.spreads is None
            else problem.steady.index_hazard(model, legs, left_out)[0]
        )
        under = Valuation(model, discounting, None)
        return JointPrior(problem, legs, left_out, timing_hazard, index_hazard, under), holds
    return ClusterPrior.of(problem, legs, left_out, timing_hazard), holds


def tilt_for(
    prior: Prior, point: Array, model: LocalIntensity, settings: Solution, pieces: int = 1
) -> tuple[Array, Tilt]:
    """The prior's intensities at `point`, and the problem of tilting them.

    The quotes' rows are in basis points of each quoted figure, and the timing rows follow them.
    Only the smoothing and the softness of `settings` are read.
    """
    assert model.quotes is not None
    problem, legs, bid_ask = prior.dates, prior.legs, model.quotes.bid_ask
    rates, laws = prior.chain(point)
    per_bp, timing = legs.per_bp(laws), prior.timing_rows(point, laws, settings.smoothing)
    widths = jnp.zeros_like(per_bp) if bid_ask is None else jnp.asarray(bid_ask)[problem.rows] / BP
    widths = jnp.where(widths > 0, widths, 1.0)
    ridge, limit = EXACT_RIDGE + (settings.softness * widths) ** 2, None
    if problem.steady is not None and problem.options is not None:
        # A tilt towards the index would move the tail of the count's law, and the options with it.
        ridge = ridge.at[problem.steady.index_rows].set(_IGNORED)
    elif problem.steady is not None:
        rows = problem.steady.index_rows
        ridge = ridge.at[rows].set((_INDEX_WIDTH * legs.legs(laws)[0] / per_bp)[rows] ** 2)
        limit = jnp.full(len(ridge) + len(timing.ridge), jnp.inf)
        limit = limit.at[rows].set((_INDEX_PULL * per_bp)[rows] / legs.loss[rows, -1])
    in_bp = legs.payments() * (problem.is_real / per_bp)[:, None, None]
    payments = jnp.concatenate([in_bp, timing.payments])
    return rates, Tilt(
        base_kernels(problem.timeline, rates, pieces),
        jnp.asarray(problem.timeline.kernel[:-1]),
        jnp.moveaxis(payments, 0, -1),
        jnp.concatenate([ridge + _IGNORED * prior.left_out, timing.ridge]),
        limit,
        pieces,
    )


def tilted_chain(rates: Array, weights: Weights) -> Chain:
    """The chain with the prior's `rates` and the tilt's weights, untilted past the last quote."""
    untilted = jnp.ones_like(weights.at_end[0])  # past the quotes
    return Chain(rates, jnp.vstack([weights.at_end, untilted]))


def fitted_basis(
    prior: Prior, discounting: DiscountCurve, laws: Laws
) -> tuple[IndexBasis | None, Array]:
    """The basis that makes each index quote worth 0, and its value to each quote.

    That value is given as weights on the outstanding notional at each edge, and is 0 for a tranche.
    The basis is None unless the fit is steady and has an index quote.
    """
    problem, legs, timing = prior.dates, prior.legs, prior.dates.steady
    if timing is None or not len(rows := timing.index_rows):
        return None, jnp.zeros_like(legs.on_loss)

    def on_edges(spreads: Array, row: ArrayLike) -> Array:
        coupons = jax.tree.map(lambda x: jnp.asarray(x)[row], problem.coupons)
        weights = IndexBasis(timing.index_ends, spreads).weights(coupons.schedule, discounting)
        return jax.ops.segment_sum(weights, coupons.edge, len(laws))

    unit_weights = jax.vmap(jax.vmap(on_edges, (0, None)), (None, 0))(jnp.eye(len(rows)), rows)
    annuities = jnp.einsum("rse,re->rs", unit_weights, legs.outstanding[rows] @ laws.T)
    spreads = _solve_segments(annuities, -legs.values(laws)[rows], prior.left_out[rows])
    weights = (
        jnp.zeros_like(legs.on_loss).at[rows].set(jnp.einsum("rse,s->re", unit_weights, spreads))
    )
    return IndexBasis(timing.index_ends, spreads), weights


def _solve_segments(matrix: Array, right: Array, left_out: Array) -> Float[Array, " segments"]:
    """Solve `matrix` @ x = `right` for each segment's basis, with one row per index quote.

    A segment whose quote is left out takes the basis of the next that has one, or else of the last.
    """
    dropped, identity = left_out > 0, jnp.eye(len(right))
    stand_in = identity[next_quoted(~dropped)] * ~dropped.all()
    matrix = jnp.where(dropped[:, None], identity - stand_in, matrix)
    return jnp.linalg.solve(matrix, jnp.where(dropped, 0.0, right))
