"""The maximum-likelihood fit of the model to a rate history.

Over the range of real rates, 1/x, 1, x and x² are nearly collinear, and a gradient method stalls
far from the optimum. So L-BFGS runs in coordinates that the Hessian has whitened, and the fit
counts as converged only where the Hessian itself says that nothing is left to gain.
"""

import dataclasses
import datetime
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcred.calibration.fit import Fit, FitOptions
from jaxcred.calibration.fitters import Fitter
from jaxcred.calibration.free import Free
from jaxcred.calibration.yield_curve import fit_curve
from jaxcred.core.progress import announce
from jaxcred.core.result import Result
from jaxcred.errors import InputError, JaxcredWarning
from jaxcred.market.curve import Curve
from jaxcred.market.history import RateHistory
from jaxcred.market.market import Market
from jaxcred.models.short_rate.conditions import model_alerts
from jaxcred.models.short_rate.likelihood import MOST_JUMPS, Filtered, run_filter
from jaxcred.models.short_rate.model import PER_REGIME, AitSahalia
from jaxcred.numerics.optimise import Vector, minimise
from jaxcred.runtime.programs import compiled

_ROUNDS, _STEPS_PER_ROUND = 15, 25
#: The log-likelihood that a converged fit may leave to gain.
_TOLERANCE = 1e-6
#: A direction whose scaled curvature is below this is flat, as far as float64 can tell.
_FLAT = 1e-14
#: A bounded parameter is at the edge of its range, or not settled, if its unconstrained coordinate
#: has a standard error above this.
_EDGE = 12.0
_FEWEST_CHANGES = 10
_NO_REVERSION = (
    "The fitted rate does not revert: it still drifts upward at twice the highest rate of the "
    "history. It carries that history's trend on, so its long yields can be far too high. Fit a "
    "longer history, in which rates both rise and fall, or price with shift_to_curve."
)


class _Likelihood(eqx.Module):
    """The negative log-likelihood, as a function of one unconstrained vector."""

    free: Free
    rates: Float[Array, " observations"]
    length: Float[Array, ""]  # the years between two rates

    def __call__(self, point: Vector) -> Float[Array, ""]:
        return -run_filter(self.free.build(point), self.rates, self.length).log_likelihood


@compiled
def _derivatives(
    loss: _Likelihood, point: Float[np.ndarray, " unknowns"]
) -> tuple[Array, Vector, Array]:
    """The negative log-likelihood at a point, its gradient and its Hessian."""

    def slope(point: Vector) -> tuple[Vector, tuple[Array, Vector]]:
        value, gradient = jax.value_and_grad(loss)(point)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(point)
    return value, gradient, hessian


@compiled
def _descend(loss: _Likelihood, point: Any, basis: Any, tolerance: Any) -> Vector:
    """The point after one round of L-BFGS, in the coordinates of the columns of `basis`."""

    def whitened(move: Vector) -> Array:
        value = loss(point + basis @ move)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    best = minimise(whitened, 0 * point, tolerance=tolerance, max_steps=_STEPS_PER_ROUND)
    return point + basis @ best.point


class _Quadratic(NamedTuple):
    """The second-order expansion of the log-likelihood about a point."""

    point: np.ndarray
    basis: np.ndarray  # its columns are moves of one standard error
    gain: float  # the log-likelihood that a Newton step would add
    weakest: np.ndarray | None  # a direction that is flat or bends the wrong way


def _quadratic_at(loss: _Likelihood, point: np.ndarray) -> _Quadratic | None:
    """The local shape of the likelihood, or None where it is not finite."""
    value, gradient, hessian = map(np.asarray, _derivatives(loss, point))
    if not (np.isfinite(value) and np.isfinite(gradient).all() and np.isfinite(hessian).all()):
        return None
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(hessian)), 1e-30))
    curvatures, directions = np.linalg.eigh(hessian * np.outer(scale, scale))
    basis = scale[:, None] * directions / np.sqrt(np.maximum(np.abs(curvatures), _FLAT))
    weakest = directions[:, 0] if curvatures[0] < _FLAT else None
    return _Quadratic(point, basis, float(((gradient @ basis) ** 2).sum() / 2), weakest)


def _maximise(loss: _Likelihood, tolerance: float) -> _Quadratic:
    """The expansion at the best point reached, by rounds of L-BFGS that each whiten afresh.

    It stops once a Newton step would add at most `tolerance`, or when a round makes no progress.
    """
    local = _quadratic_at(loss, np.asarray(loss.free.start()))
    if local is None:
        raise InputError(
            "gives this history no finite likelihood. Start from parameters nearer to it.",
            key="model",
        )
    gradient_tolerance = np.asarray(math.sqrt(tolerance / len(local.point)) / 10)
    for attempt in range(_ROUNDS):
        if local.gain <= tolerance:
            break
        announce(f"Maximising the likelihood, round {attempt + 1}")
        onward = _quadratic_at(
            loss, np.asarray(_descend(loss, local.point, local.basis, gradient_tolerance))
        )
        if onward is None or (onward.point == local.point).all():
            break
        local = onward
    return local


def _free_names(model: AitSahalia, names: Sequence[str] | None) -> Sequence[str]:
    """The parameters to fit: `names`, checked, or by default those that `fit_history` lists."""
    if names is None:
        usual = (*PER_REGIME, *["generator"] * (model.regimes > 1))
        return [x for x in usual if x != "drift_power" and getattr(model, x) is not None]
    for name, cause in (
        ("initial", "is the last rate observed. Leave it out."),
        ("history", "is the last rates observed. Leave it out."),
        ("delay", "makes the likelihood rough. Hold it, and compare fits at several delays."),
    ):
        if name in names:
            raise InputError(f"has '{name}', which {cause}", key="free")
    return names


def fit_history(
    model: AitSahalia, history: RateHistory, market: Market, options: FitOptions
) -> Fit:
    """Maximise the likelihood of the Euler transitions. `tolerance` is in log-likelihood.

    By default every parameter of the drift, the diffusion, the jumps and the generator is free,
    except `drift_power`. The fitted model starts from the end of the history. `details` holds
    "log_likelihood", "observations" and "reverts", and for each change
    "regime_probabilities", "change_means" and "change_variances".
    The errors are the changes' normal scores.
    """
    free = Free(model, _free_names(model, options.free))
    check_history(history, len(free.start()), model.displacement)
    loss = _Likelihood(free, history.rates, jnp.asarray(1 / history.per_year, float))
    tolerance = options.tolerance or _TOLERANCE
    local = _maximise(loss, tolerance)
    fitted, filtered, parameters = _describe(loss, local.point, local.basis)
    fitted = _at_end(fitted, history, int(np.argmax(filtered.probabilities[-1])))
    message = _shortfall(free, local, tolerance)
    for alert in model_alerts(fitted, with_reversion=False):
        alert.report()
    reverts = _reverts(fitted, history, filtered.probabilities.mean(0))
    cautions = _cautions(fitted, free, local, history) + [_NO_REVERSION] * (not reverts)
    for caution in cautions:
        warnings.warn(caution, JaxcredWarning, stacklevel=5)
    details = {
        "log_likelihood": float(filtered.log_likelihood),
        "observations": len(history.rates),
        "reverts": reverts,
        "regime_probabilities": filtered.probabilities,
        "change_means": filtered.means,
        "change_variances": filtered.variances,
    }
    parameters = {name: parameters[name] for name in free.names}
    return Fit(fitted, filtered.residuals, not message, message, parameters, details)


def _reverts(model: AitSahalia, history: RateHistory, shares: Array) -> bool:
    """Whether the drift pulls down from twice the highest rate seen.

    The drift is averaged over the regimes, by their `shares` of the history.
    """
    return bool(model.mean_drift(2 * model.displaced(history.rates).max()) @ shares < 0)


def check_history(
    history: RateHistory, unknowns: int, displacement: Float[Array, ""] | float | None
) -> None:
    """Refuse a history with a rate that the model cannot reach, or with too few changes.

    It needs twice as many changes as there are `unknowns`, and at least 10.
    """
    rates, needed = np.asarray(history.rates), max(_FEWEST_CHANGES, 2 * unknowns)
    floor = 0.0 if displacement is None else 0.0 - float(displacement)
    if len(low := np.flatnonzero(rates <= floor)):
        place, window = f"item {low[0]} (from 0)", ""
        if history.dates is not None:
            first, last, day = history.dates[low[0]], history.dates[low[-1]], datetime.timedelta(1)
            place = f"on {first}"
            window = f" Or fit before or after them: --to {first - day} or --from {last + day}."
        raise InputError(
            f"The rate {place} is {rates[low[0]]:g}, but the model's rates are above {floor:g}, "
            f"and {len(low):,} of these are not. Give a displacement above {0.0 - rates.min():g}, "
            f"as in --displacement {math.ceil(0.5 - 100 * rates.min()) / 100:g}.{window}"
        )
    if (changes := int((np.diff(rates) != 0).sum())) < needed:
        raise InputError(
            f"The history has {len(rates)} rates, which change {changes} times. "
            f"This fit needs at least {needed} changes: give a longer one."
        )


@compiled
def _describe(
    loss: _Likelihood, point: Any, basis: Any
) -> tuple[AitSahalia, Filtered, dict[str, Result]]:
    """The model at a point, its filter of the history, and each parameter with its standard error.

    The errors are by the delta method: basis·basisᵀ is the covariance of the point.
    """
    model, slopes = loss.free.build(point), jax.jacfwd(loss.free.values)(point)
    parameters = {
        name: Result(value, jnp.linalg.norm(slopes[name] @ basis, axis=-1))
        for name, value in loss.free.values(point).items()
    }
    return model, run_filter(model, loss.rates, loss.length), parameters


def _at_end(model: AitSahalia, history: RateHistory, regime: int) -> AitSahalia:
    """The model whose time 0 is the last observation."""
    rates, past = np.asarray(model.displaced(history.rates)), None
    if model.delay is not None:
        span = float(model.delay) * history.per_year
        lags = np.linspace(span, 0, math.ceil(span - 1e-9), endpoint=False)
        past = np.interp(len(rates) - 1 - lags, np.arange(len(rates)), rates)
    return dataclasses.replace(model, initial=rates[-1], history=past, regime=regime)


def _named(free: Free, chosen: np.ndarray) -> list[str]:
    """The names of the parameters that have any of the `chosen` entries of the vector."""
    return [name for name, entries in free.split(jnp.asarray(chosen)).items() if entries.any()]


def _shortfall(free: Free, local: _Quadratic, tolerance: float) -> str:
    """Why the fit has not converged, or "" if it has."""
    if local.weakest is not None:
        names = ", ".join(_named(free, np.abs(local.weakest) > 0.2 * np.abs(local.weakest).max()))
        return (
            f"The fit has not reached a maximum: the likelihood is flat or still rises along "
            f"{names}, and the standard errors do not hold. Fit fewer parameters, or start "
            "elsewhere."
        )
    if local.gain > tolerance:
        return (
            f"The fit has not reached the maximum: one more step promises {local.gain:.2g} of "
            "log-likelihood, and the standard errors do not hold. Fit fewer parameters, or start "
            "elsewhere. With jumps or regimes, many unchanged rates can leave no maximum at all."
        )
    return ""


def _cautions(model: AitSahalia, free: Free, local: _Quadratic, history: RateHistory) -> list[str]:
    """Warnings of a parameter at the edge of its range, and of too many jumps for the mixture."""
    cautions = []
    bounded = [
        name for name, slot in zip(free.names, free.slots, strict=True) if slot.low > -np.inf
    ]
    errors = np.linalg.norm(local.basis, axis=1)
    if at_edge := [name for name in _named(free, errors > _EDGE) if name in bounded]:
        cautions.append(
            f"The best fit has {', '.join(at_edge)} at the edge of its range, or not settled by "
            "this history. Its standard error does not hold."
        )
    if model.jump_rate is not None and model.jump_rate.max() > 1.5 * history.per_year:
        cautions.append(
            f"The fit has over 1.5 jumps between observations, and the likelihood allows for only "
            f"{MOST_JUMPS}. Fit the model without jumps, or use more frequent observations."
        )
    return cautions


def _fit_curve(model: AitSahalia, curve: Curve, market: Market, options: FitOptions) -> Fit:
    """Fit to a zero curve through the simulation, unless the model is shifted to a curve."""
    if model.shift_to_curve:
        raise InputError(
            "makes bonds reprice the market's curve whatever the parameters, so a curve cannot "
            "settle them. Fit without it, and set it afterwards.",
            key="shift_to_curve",
        )
    return fit_curve(model, curve, market, options)


FITTERS = (
    Fitter(AitSahalia, RateHistory, fit_history, takes=("free", "tolerance")),
    Fitter(AitSahalia, Curve, _fit_curve, takes=("free", "method", "tolerance")),
)
