"""Stage one: a smooth, contagious intensity that nearly fits the quotes.

The hazard of a surviving name is log-linear in the count between fixed knots, and constant in time
between quoted maturities. The closer it comes, the less the tilt has to do, and a large tilt is
what piles defaults up just before a maturity.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcred.models.loss.calibration.problem import PRIOR_CEILING, QuoteDates, QuoteLegs
from jaxcred.numerics.optimise import Minimum, minimise

#: As shares of the pool. Saved models hold values at these knots, so they can never change.
_KNOTS = np.array([0.0, 0.024, 0.056, 0.104, 0.168, 0.26, 0.42, 0.65])
KNOTS = len(_KNOTS)
#: Where the quotes say nothing, the log hazard rises like this from knot to knot.
_CONTAGION = np.array([0.0, 0.6, 1.3, 2.2, 3.2, 4.2, 5.0, 5.5])
#: What counts as one unit of misfit: in a quote's legs, between knots, and between maturities.
_QUOTE_SCALE, _COUNT_SCALE, _TIME_SCALE = 0.01, 0.7, 0.5
#: Enough that no level loses more than its whole mass in one step of the longest coupon period.
_EULER_STEPS = 48

Prior = Float[Array, "regimes knots"]


def first_guess(problem: QuoteDates, targets: QuoteLegs) -> Prior:
    """The contagious shape, at about the level of the most junior quote."""
    flat = jnp.zeros((problem.timeline.grid.blocks + 1, targets.loss.shape[1])).at[:, 0].set(1)
    annuity = targets.legs(flat)[1]
    spread = jnp.clip(targets.running + targets.upfront / annuity, 1e-4, 1.0)
    names = targets.loss.shape[1] - 1
    # A tranche is hit by the share of the pool that takes half of it.
    reach = jnp.argmax(targets.loss >= targets.loss[:, -1:] / 2, axis=1) / names
    return jnp.tile(
        jnp.log(jnp.clip((spread * reach).max() / 3, 1e-4, 0.1)) + _CONTAGION, (problem.regimes, 1)
    )


def prior_rates(prior: Prior, names: int) -> Float[Array, "regimes levels"]:
    defaulted = np.arange(names + 1) / names
    basis = np.stack([np.interp(defaulted, _KNOTS, row) for row in np.eye(len(_KNOTS))])
    uncapped = jnp.exp(prior @ basis) * names * (1 - defaulted)
    return uncapped / (1 + uncapped / PRIOR_CEILING)


def rough_laws(
    problem: QuoteDates, rates: Float[Array, "regimes levels"]
) -> Float[Array, "edges levels"]:
    """The prior's laws by explicit steps: cheap, and near enough for a stage that is not exact."""
    timeline = problem.timeline
    kernel = jnp.asarray(timeline.kernel[:-1])
    lengths = jnp.asarray(timeline.kernel_length)[kernel] / _EULER_STEPS
    chances = rates[jnp.asarray(timeline.kernel_regime)[kernel]] * lengths[:, None]

    @jax.checkpoint
    def period(law: Array, chance: Array) -> tuple[Array, Array]:
        def step(law: Array, _: None) -> tuple[Array, None]:
            leaving = law * chance
            return law - leaving + jnp.pad(leaving[:-1], (1, 0)), None

        return (lax.scan(step, law, length=_EULER_STEPS)[0],) * 2

    start = jnp.zeros(rates.shape[1]).at[0].set(1)
    return jnp.vstack([start, lax.scan(period, start, chances)[1]])


def _residuals(point: Array, problem: QuoteDates, targets: QuoteLegs) -> Float[Array, " residuals"]:
    prior = point.reshape(problem.regimes, -1)
    laws = rough_laws(problem, prior_rates(prior, targets.loss.shape[1] - 1))
    protection, annuity = targets.legs(laws)
    # Each side of the swap is kept positive, so that their ratio has a log.
    received = protection + jnp.maximum(-targets.upfront, 0) + 1e-9
    paid = targets.running * annuity + jnp.maximum(targets.upfront, 0) + 1e-9
    shape = prior - _CONTAGION
    return jnp.concatenate(
        [
            jnp.log(received / paid) / _QUOTE_SCALE,
            jnp.diff(shape, axis=1).ravel() / (_COUNT_SCALE * np.sqrt(problem.regimes)),
            jnp.diff(prior, axis=0).ravel() / _TIME_SCALE,
            (shape[:1, 0] + 5) / 10,  # holds the level where no quote does
        ]
    )


def prior_loss(point: Array, problem: QuoteDates, targets: QuoteLegs) -> Float[Array, ""]:
    return (_residuals(point, problem, targets) ** 2).sum() / 2


def fit_prior(start: Prior, problem: QuoteDates, targets: QuoteLegs) -> Minimum:
    """Gauss-Newton from afar. Near the optimum that slows down, and the full Hessian takes over."""

    def loss(point: Array) -> Array:
        return prior_loss(point, problem, targets)

    def curvature(point: Array) -> Array:
        slopes, residuals = jax.jacfwd(
            lambda x: (_residuals(x, problem, targets),) * 2, has_aux=True
        )(point)
        rough, gradient = slopes.T @ slopes, slopes.T @ residuals

        def full() -> Array:
            hessian = jax.hessian(loss)(point)
            return jnp.where(jnp.isfinite(jnp.linalg.cholesky(hessian)).all(), hessian, rough)

        near = gradient @ jnp.linalg.solve(rough, gradient) < 1e-3 * (
            1 + residuals @ residuals / 100
        )
        return lax.cond(near, full, lambda: rough)

    return minimise(
        loss, start.ravel(), curvature=curvature, tolerance=1e-6, max_move=1.0, max_steps=150
    )
