"""`calibrate` for the local intensity: the exact fit, or else a sane one and the reason why."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcred.calibration.calibrate import calibrate
from jaxcred.calibration.fit import Fit, FitOptions
from jaxcred.calibration.fitters import Fitter
from jaxcred.core.progress import announce
from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.market.quotes import Quotes
from jaxcred.market.schedule import label_times
from jaxcred.models.loss.calibration.conflicts import find_conflict
from jaxcred.models.loss.calibration.problem import BP, QuoteDates, resolve_quotes
from jaxcred.models.loss.calibration.solve import SMOOTHING, QuoteFit, legs_of, solve
from jaxcred.models.loss.model import LocalIntensity, parts_of

TOLERANCE = 0.01 * BP
#: Quotes at the very edge of what any model can fit leave no room for a smooth term structure.
_LESS_SMOOTHING = (1e-3, 0.5, 2.0, SMOOTHING)
#: A best fit is tightened step by step, until the tilt would cost this much relative entropy.
_SOFTNESS = (1000.0, 100.0, 30.0, 10.0, 5.0, 3.0, 2.0, 1.4, 1.0, 0.7, 0.5, 0.3, 0.2, 0.1, 0.03)
_ENTROPY_BUDGET = 1.0


def fit_local_intensity(
    model: LocalIntensity, quotes: Quotes, market: Market, options: FitOptions
) -> Fit:
    market = market.on_date(quotes.trade_date, "the quotes")
    quotes = dataclasses.replace(quotes, trade_date=market.trade_date)
    model = LocalIntensity(names=model.names, recovery=model.recovery, quotes=quotes, scale=1.0)
    problem, _ = resolve_quotes(model.names, quotes, market)
    solved = _exact_fit(problem, model, market)
    arbitrage_free, reason = True, ""
    if not solved.converged:
        solved = _best_fit(problem, model, market, solved)
        arbitrage_free, reason = _explain(problem, model, market, solved)
    errors = np.asarray(solved.errors)
    converged = bool(np.abs(errors).max() * BP <= (options.tolerance or TOLERANCE))
    worst = np.argsort(-np.abs(errors))[:3]
    misses = ", ".join(f"{quotes.label(row)} by {errors[row]:+.2f}bp" for row in worst)
    return Fit(
        dataclasses.replace(model, solution=solved.solution),
        solved.errors * BP,
        converged,
        "" if converged else f"{reason}The fit misses {misses}.",
        details={
            "arbitrage_free": arbitrage_free,
            "dates": label_times(market, problem.timeline.grid.edges[1:]),
            "default_count": solved.laws[1:],
        },
    )


def _again(
    problem: QuoteDates, model: LocalIntensity, market: Market, last: QuoteFit, **settings: float
) -> QuoteFit:
    multipliers = last.solution.multipliers * last.converged
    start = eqx.tree_at(
        lambda solution: [getattr(solution, name) for name in ("multipliers", *settings)],
        last.solution,
        [multipliers, *(jnp.asarray(value, float) for value in settings.values())],
    )
    return solve(problem, model, market, start)


def _exact_fit(problem: QuoteDates, model: LocalIntensity, market: Market) -> QuoteFit:
    solved = solve(problem, model, market, None)
    if solved.converged:
        return solved
    for smoothing in _LESS_SMOOTHING:
        attempt = _again(problem, model, market, solved, smoothing=smoothing)
        if not attempt.converged:
            break
        solved = attempt
    return solved


def _best_fit(
    problem: QuoteDates, model: LocalIntensity, market: Market, failed: QuoteFit
) -> QuoteFit:
    announce("No exact fit: looking for the best one")
    best = failed
    for smoothing in (SMOOTHING, _LESS_SMOOTHING[0]):
        best = _again(problem, model, market, best, softness=_SOFTNESS[0], smoothing=smoothing)
        if best.converged:
            break
    else:
        worst = int(np.argmax(np.nan_to_num(np.abs(best.errors), nan=np.inf)))
        assert model.quotes is not None
        raise InputError(
            f"are too far from any model even for a best fit; the worst is "
            f"{model.quotes.label(worst)}. Check their units, the names and the recovery.",
            key="quotes",
        )
    budget = best.entropy + _ENTROPY_BUDGET
    for softness in _SOFTNESS[1:]:
        attempt = _again(problem, model, market, best, softness=softness)
        if not attempt.converged or attempt.entropy > budget:
            break
        best = attempt
    return best


@eqx.filter_jit
def _payments(problem: QuoteDates, model: LocalIntensity, market: Market, laws: Array) -> Array:
    targets = legs_of(problem, model, market)
    return targets.payments() / targets.per_bp(laws)[:, None, None]


def _explain(
    problem: QuoteDates, model: LocalIntensity, market: Market, best: QuoteFit
) -> tuple[bool, str]:
    announce("Looking for the quotes that conflict")
    quotes = model.quotes
    assert quotes is not None
    conflict = find_conflict(np.asarray(_payments(problem, model, market, best.laws)))
    if conflict is None:
        return False, "No model that fits these quotes was found. "
    if conflict.least_error < 1e-4:
        return True, "Only an extreme model can fit these quotes, and none was reached. "
    binding = ", ".join(quotes.label(int(row)) for row in conflict.binding.nonzero()[0])
    moved = (np.abs(conflict.moves) > 1e-3 * conflict.least_error).nonzero()[0]
    moves = " and ".join(
        f"{quotes.label(int(row))} by {conflict.moves[row]:+.3g}bp" for row in moved
    )
    return False, (
        f"No model fits these quotes at a recovery of {100 * float(model.recovery):g}%: {binding} "
        f"conflict by {conflict.least_error:.3g}bp in all. Moving {moves} would remove the "
        "conflict. Check those quotes, or try another recovery. "
    )


FITTERS = (Fitter(LocalIntensity, Quotes, fit_local_intensity, takes=("tolerance",)),)


def fit_unsolved(model: Any, market: Market) -> Any:
    """The model, with its local intensity calibrated if that holds quotes and no solution."""
    local = parts_of(model)[0]
    if local.quotes is None or local.solution is not None:
        return model
    fitted = calibrate(local, local.quotes, market).model
    if local.scale is not None:
        fitted = dataclasses.replace(fitted, scale=local.scale)
    return fitted if model is local else dataclasses.replace(model, local=fitted)
