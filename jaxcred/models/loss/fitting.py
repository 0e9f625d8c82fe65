"""`calibrate` for the local intensity: an exact fit, or else the best one and the reason why."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxcred.calibration.calibrate import calibrate
from jaxcred.calibration.fit import Fit, FitOptions
from jaxcred.calibration.fitters import Fitter
from jaxcred.errors import InputError, JaxcredWarning
from jaxcred.market.market import Market
from jaxcred.market.quotes import Quotes
from jaxcred.market.schedule import label_times
from jaxcred.models.loss.calibration.prior import SMOOTHING
from jaxcred.models.loss.calibration.problem import BP, index_rows, resolve_quotes
from jaxcred.models.loss.calibration.search import FitSearch
from jaxcred.models.loss.calibration.solve import QuoteFit, solve
from jaxcred.models.loss.model import LocalIntensity
from jaxcred.models.loss.solvers.hedging import USE_BASIS
from jaxcred.models.loss.summary import describe_timing
from jaxcred.models.single_name.model import Hazard

TOLERANCE = 0.01 * BP
#: A basis above both this spread and this share of the quote is probably a mistake in the input.
_ODD_BASIS, _ODD_SHARE = 10 * BP, 0.3
#: The most quotes that one message names.
_MOST_NAMED = 6
#: The limit on an elasticity: the move in the expected junior defaults by any date, as a share of
#: their total, over the relative move in the index spread.
_STEADY_RESPONSE = 0.5


def fit_local_intensity(
    model: LocalIntensity, quotes: Quotes, market: Market, options: FitOptions
) -> Fit[LocalIntensity]:
    """Fit a local intensity to index and tranche quotes.

    If no exact fit exists, the result leaves out the quotes at fault or shares out the errors, and
    its message says why. docs/calibration.md lists the `details`.
    """
    market = market.on_date(quotes.trade_date, "the quotes")
    model = with_quotes(model, dataclasses.replace(quotes, trade_date=market.trade_date), market)
    search = FitSearch(resolve_quotes(model, market)[0], model, market)
    solved, reason = search.attempt(), ""
    arbitrage_free: bool | None = True
    if not solved.converged:
        solved, arbitrage_free, reason = _fit_despite_conflicts(search, solved)
    elif not model.basis:
        _warn_if_unsteady(search, solved)
    if model.basis:
        _warn_of_strains(model, solved)
    return describe_fit(search, solved, options.tolerance or TOLERANCE, arbitrage_free, reason)


def with_quotes(model: LocalIntensity, quotes: Quotes, market: Market) -> LocalIntensity:
    """The model that these quotes define, not yet solved, with its assumptions filled in.

    Those are a flat `slope`, and the past loss that the recovery implies. A quoted tranche that
    past defaults have wiped out is refused.
    """
    flat = 0.0 if model.basis and model.spreads is None else None
    blank: Any = {"rate": None, "intensity": None, "times": (), "solution": None, "options": None}
    slope = flat if model.slope is None else model.slope
    model = dataclasses.replace(model, **blank, quotes=quotes, scale=1.0, slope=slope)
    if model.spreads is not None:
        calibrate(Hazard(), model.spreads, market)  # to report any spread that no curve meets
    if model.gone and model.past_loss is None:
        loss = (1 - float(model.recovery)) * model.gone / model.names
        _warn(
            f"The {model.gone} defaults so far are taken to have cost {100 * loss:.4g}% of the "
            "pool, as the recovery implies. Give the true figure as loss_pct (--loss-pct)."
        )
        model = dataclasses.replace(model, loss=loss)
    if model.gone:
        lost, top = float(np.asarray(model.past_loss)), 1 - model.gone / model.names
        ended = (quotes.detachment <= lost + 1e-9) | (quotes.attachment >= top + lost - 1e-9)
        for row in np.flatnonzero(ended).tolist():
            raise InputError(
                f"hold {quotes.label(row)}, of which the defaults so far have left nothing. Give "
                "the original strikes, or remove the row.",
                key="quotes",
            )
    return model


def describe_fit(
    search: FitSearch, solved: QuoteFit, tolerance: float, arbitrage_free: bool | None, reason: str
) -> Fit[LocalIntensity]:
    """The public `Fit` of a solved problem.

    It has converged if no quote is missed by more than `tolerance`, a decimal. Otherwise its
    message is `reason`, followed by the three worst misses.
    """
    model, errors = search.model, np.asarray(solved.errors)
    assert model.quotes is not None
    missed = [row for row in np.argsort(-np.abs(errors)) if abs(errors[row]) * BP > tolerance]
    misses = ", ".join(f"{model.quotes.label(row)} by {errors[row]:+.2f}bp" for row in missed[:3])
    details: dict[str, object] = {
        "arbitrage_free": arbitrage_free,
        "dates": label_times(search.market, search.problem.timeline.grid.edges[1:]),
        "default_count": jax.device_put(np.asarray(solved.laws)[1:]),
        "left_out": [model.quotes.label(row) for row in _left_out(solved)],
    }
    if model.basis:
        details["timing"] = describe_timing(model, search.market)[0]
        details["basis"] = np.asarray(solved.basis)[list(index_rows(model))]
    solution = dataclasses.replace(solved.solution, index_rows=index_rows(model))
    return Fit(
        dataclasses.replace(model, solution=solution),
        jax.device_put(errors * BP),
        not missed,
        f"{reason}The fit misses {misses}." if missed else "",
        details=details,
    )


def _left_out(solved: QuoteFit) -> list[int]:
    return np.flatnonzero(np.asarray(solved.solution.left_out)).tolist()


def _warn(message: str) -> None:
    warnings.warn(message, JaxcredWarning, stacklevel=6)


def _fit_despite_conflicts(
    search: FitSearch, failed: QuoteFit
) -> tuple[QuoteFit, bool | None, str]:
    """Recover from a failed exact fit: leave out the quotes at fault, or else take a best fit.

    Returns the fit, whether the quotes are free of arbitrage (None if that is unknown), and the
    explanation for the user.
    """
    model, quotes = search.model, search.model.quotes
    assert quotes is not None
    left_out, reason = search.quotes_at_fault(failed), ""
    recovery = f"at a recovery of {100 * float(model.recovery):g}%"
    remedy = (
        "try another recovery"
        if model.tail_recovery is not None
        else "let the recovery fall (--tail-recovery 0)"
    )
    if left_out.any():
        failed = search.attempt(left_out=1.0 * left_out)
        labels = " and ".join(quotes.label(row) for row in np.flatnonzero(left_out).tolist())
        reason = (
            f"No model fits these quotes {recovery}. The conflict lies in {labels}, which the fit "
            f"leaves out. Check for a wrong sign or unit there, or {remedy}. "
        )
    solved = search.exact(failed)
    if solved.converged:
        if not model.basis:
            _warn_if_unsteady(search, solved)
        return solved, not left_out.any(), reason
    solved = search.best(solved)
    conflict = search.conflict(solved.laws, left_out)
    steady = f"{USE_BASIS} " if not model.basis and index_rows(model) else ""
    if conflict is None:
        unknown = "No model that fits these quotes was found, and whether there is one is unknown. "
        return solved, False if left_out.any() else None, reason + unknown + steady
    if conflict.least_error < 1e-4:
        extreme = "Only an extreme model can fit these quotes, and none was reached. "
        return solved, not left_out.any(), reason + extreme + steady
    order = np.argsort(-np.abs(conflict.moves)).tolist()
    moved = [row for row in order if abs(conflict.moves[row]) > 1e-3 * conflict.least_error]
    binding = np.flatnonzero(conflict.binding).tolist()
    named = binding if len(binding) <= _MOST_NAMED else sorted(moved[:_MOST_NAMED])
    moves = " and ".join(
        f"{quotes.label(quote)} by {conflict.moves[quote]:+.3g}bp" for quote in moved[:_MOST_NAMED]
    )
    more = f" and {len(moved) - _MOST_NAMED} more by less" if len(moved) > _MOST_NAMED else ""
    reason += (
        f"No model fits {'the rest' if reason else 'these quotes'} {recovery}: "
        f"{', '.join(map(quotes.label, named))} conflict by {conflict.least_error:.3g}bp in all. "
        f"Moving {moves}{more} would remove the conflict. Check those quotes, or {remedy}. "
    )
    return solved, False, reason + steady


def _warn_if_unsteady(search: FitSearch, solved: QuoteFit) -> None:
    """Warn if the timing of defaults depends on the gap between the index and its tranches.

    The index quotes alone are lowered by 0.01% of their spreads, and the model is fitted again. In
    a sound fit the expected junior defaults, those within the first 10% of the pool, then move in
    proportion by less than the index does.
    """
    model, rows = search.model, list(index_rows(search.model))
    assert model.quotes is not None
    if len(rows) in (0, len(model.quotes)):
        return
    relative_bump, bump = -1e-4, np.zeros(len(model.quotes))
    maturities = search.problem.coupons.schedule.times[: len(bump), -1]
    years = np.where(model.quotes.is_upfront, maturities, 1.0)
    bump[rows] = (relative_bump * np.asarray(solved.par_spreads) * years)[rows]
    moved = eqx.tree_at(lambda x: x.quotes.quoted, model, np.asarray(model.quotes.quoted) + bump)
    again = solve(search.problem, moved, search.market, solved.solution)
    junior = np.minimum(np.arange(model.levels), 0.1 * model.names)
    before, after = (np.asarray(fit.laws)[1:] @ junior for fit in (solved, again))
    response = np.abs(after - before).max() / before[-1] / abs(relative_bump)
    if not (again.converged and response < _STEADY_RESPONSE):
        _warn(
            "Hedges from this fit cannot be trusted: it reads the gap between the index and its "
            f"tranches as news about when defaults happen. {USE_BASIS}"
        )


def _warn_of_strains(model: LocalIntensity, solved: QuoteFit) -> None:
    """Warn if a steady fit needed an implausible basis, or had to leave the index's timing."""
    assert model.quotes is not None
    basis, spreads = np.asarray(solved.basis), np.asarray(solved.par_spreads)
    for row in set(index_rows(model)) - set(_left_out(solved)):
        if abs(basis[row]) > max(_ODD_BASIS, _ODD_SHARE * abs(spreads[row])):
            _warn(
                f"The {model.quotes.label(row)} has a basis of {basis[row] / BP:+.1f}bp to its "
                f"tranches, on a quote of {spreads[row] / BP:.1f}bp. Check that quote, the senior "
                "tranche and the recovery."
            )
    if float(solved.solution.smoothing) < SMOOTHING:
        _warn(
            "No model fits these tranches with defaults that accrue as the index curve says, so "
            "the fit departs from that timing. Its hedges may be large."
        )


FITTERS = (Fitter(LocalIntensity, Quotes, fit_local_intensity, takes=("tolerance",)),)
