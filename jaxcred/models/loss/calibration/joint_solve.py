"""The optimum of the fit to options, and its derivatives.

Its residuals take a pass through a lattice, and their Hessian takes dozens. So unlike the other
priors it is searched for on the host, and differentiated once, in a program that all trades share.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxcred.engine.resolve import undated
from jaxcred.errors import InputError
from jaxcred.market.discounting import DiscountCurve, RateQuotes
from jaxcred.market.market import Market
from jaxcred.models.loss.calibration.joint import JointPrior
from jaxcred.models.loss.calibration.problem import QuoteDates
from jaxcred.models.loss.calibration.stages import prior_for
from jaxcred.models.loss.model import LocalIntensity, Solution
from jaxcred.models.single_name.black_formula import BlackTerms
from jaxcred.numerics.gradients import refuse_gradient
from jaxcred.numerics.optimise import Trial, Vector, descend
from jaxcred.numerics.stacking import with_blank_fields
from jaxcred.runtime.programs import compiled

_MAX_STEPS = 80
#: The search stops once a step promises less than this share of the misfit.
_TOLERANCE = 1e-9


def fit_inputs(model: LocalIntensity) -> LocalIntensity:
    """The model without the fields that no fit reads."""
    return with_blank_fields(model, "solution", "scale")


@compiled
def _slopes(
    problem: QuoteDates,
    model: LocalIntensity,
    rate_quotes: RateQuotes,
    left_out: Any,
    point: Vector | np.ndarray,
) -> tuple[Array, Array]:
    """The Jacobian of the prior's residuals at `point`, and those residuals."""
    prior = prior_for(problem, model, rate_quotes.curve(), left_out)[0]
    return jax.jacfwd(lambda x: (prior.residuals(x),) * 2, has_aux=True)(point)


def search_optimum(
    problem: QuoteDates,
    model: LocalIntensity,
    market: Market,
    left_out: Float[ArrayLike, " quotes"] | None,
    start: Any,
    tolerance: float = _TOLERANCE,
) -> Trial:
    """The joint prior's optimum, by Levenberg-Marquardt from `start`.

    The trial's `found` says whether the search converged within `_MAX_STEPS`.
    """
    inputs = (problem, *undated(fit_inputs(model), market), np.asarray(left_out, float))

    def attempt(point: Vector) -> Trial:
        slopes, residuals = jax.device_get(_slopes(*inputs, np.asarray(point, float)))
        return Trial(point, residuals, 0.0, lambda: slopes, None)

    first = attempt(start)
    if not (np.isfinite(first.misfit).all() and np.isfinite(first.slopes()).all()):
        raise InputError("gives no finite prices to start from. Use its defaults.", key="factor")
    best, settled = descend(
        attempt, first, max_move=0.7, max_steps=_MAX_STEPS, tolerance=tolerance, is_smooth=True
    )
    return best._replace(found=settled)


class Sensitivities(NamedTuple):
    """How the optimum, and the market's value of each option, move with the inputs."""

    #: The optimum's derivative to each leaf of the model and the curve. Parameters run down axis 0.
    point: list[Array]
    vega: Float[Array, " options"]
    deltas: Float[Array, "options quotes"]  # to each quoted figure, at a fixed volatility
    jump_to_default: Float[Array, " options"]  # the change in premium if one name defaults now


@compiled
def sensitivities(
    problem: QuoteDates, model: LocalIntensity, rate_quotes: RateQuotes, optimum: Solution
) -> Sensitivities:
    """The optimum's derivatives, by the implicit function theorem, and Black's Greeks."""
    model, discounting, optimum = lax.stop_gradient(
        (fit_inputs(model), rate_quotes.curve(), optimum)
    )
    assert optimum.left_out is not None and model.quotes is not None and model.options is not None
    left_out, volatility = optimum.left_out, model.options.volatility

    def loss(point: Vector, inputs: tuple[LocalIntensity, DiscountCurve]) -> Array:
        return prior_for(problem, *inputs, left_out)[0].loss(point)

    # By symmetry, one pass for each parameter gives the Hessian and the mixed derivatives too.
    hessian, mixed = jax.jacfwd(jax.grad(loss, (0, 1)))(optimum.prior[0], (model, discounting))
    inverse = jnp.linalg.inv(hessian)
    point = jax.tree.map(lambda x: -jnp.tensordot(inverse, x, (1, -1)), mixed)

    def premiums(quoted: Array) -> tuple[Array, tuple[BlackTerms, Array, Array]]:
        moved = eqx.tree_at(lambda x: x.quotes.quoted, model, quoted)
        prior = prior_for(problem, moved, discounting, left_out)[0]
        assert isinstance(prior, JointPrior)
        terms, entering, _ = prior.options.terms(prior.under, prior.index_hazard)
        return terms.premium(volatility), (terms, entering, prior.under.tables(None)[0][1])

    deltas, (terms, entering, lost) = jax.jacfwd(premiums, has_aux=True)(model.quotes.quoted)
    gained = lost - entering / (model.levels - 1)
    struck = terms._replace(forward=terms.forward + terms.sign * gained / terms.scale)
    jump = struck.premium(volatility) - terms.premium(volatility)
    return Sensitivities(jax.tree.leaves(point), terms.vega(volatility), deltas, jump)


def linearised(
    point: Vector, slopes: Sensitivities | None, model: LocalIntensity, discounting: DiscountCurve
) -> Vector:
    """`point`, unchanged in value, with its first derivatives to the fit's inputs attached.

    Second derivatives to those inputs are refused, and with no `slopes` so are the first.
    """
    message = "A model that is fitted to options has no second derivatives to its fit's inputs."
    if slopes is None:
        message = "The inputs of a fit to options cannot be fitted again. Free the factor's."
    leaves = refuse_gradient(
        jax.tree.leaves((fit_inputs(model), discounting)), message, order=1 if slopes is None else 2
    )
    if slopes is None:
        return point + 0 * sum(jnp.sum(leaf) for leaf in leaves)
    for slope, leaf in zip(slopes.point, leaves, strict=True):
        point += jnp.tensordot(slope, leaf - lax.stop_gradient(leaf), jnp.ndim(leaf))
    return point
