"""The fit of a model that has spreads: dynamics that leave every shift positive."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxcred.calibration.fit import Fit, FitOptions
from jaxcred.core.result import exact
from jaxcred.engine.alerts import without_labels
from jaxcred.engine.resolve import undated
from jaxcred.engine.summary import check_output
from jaxcred.errors import InputError
from jaxcred.market.discounting import RateQuotes
from jaxcred.market.market import Market
from jaxcred.market.spreads import Spreads
from jaxcred.models.counterparty.market_curves.shifts import (
    FITTED,
    CurveFit,
    OnCurves,
    hazard_model,
    resolve_curves,
)
from jaxcred.models.counterparty.model import JumpIntensities, warn_of_two_recoveries
from jaxcred.runtime.programs import compiled

_TOLERANCE = 1e-6


def fit_levels(
    model: JumpIntensities, spreads: Spreads, market: Market, options: FitOptions
) -> Fit:
    """Put the model on these spreads, and write out the levels and the jumps that fit under them.

    The levels are `initial` and `drift`. A jump is only ever made smaller.
    `details["lowest_intensity"]` holds the least that each name's intensity can be, and then each
    party's. `options.free` is refused.
    """
    if options.free is not None:
        raise InputError(
            "does not apply to a model with spreads, whose levels and jumps are all fitted. Leave "
            "it out.",
            key="free",
        )
    quoted = dataclasses.replace(model, spreads=spreads, scale_jumps=None)
    warn_of_two_recoveries(quoted)
    roles = list(quoted.quoted_rows())
    without_levels: dict[str, Any] = {
        x: dataclasses.replace(getattr(quoted, x), initial=None, drift=None) for x in roles
    }
    start = dataclasses.replace(quoted, scale_jumps=True, **without_levels)
    horizon = resolve_curves(start, market, 1.0).steps[-1]
    curves = resolve_curves(start, market, horizon)
    on_curves, errors = _solve(without_labels(curves)[0], *undated(start, market))
    check_output(errors, curves.alerts(on_curves.checks), None)

    values = {
        role: {key: getattr(getattr(on_curves.model, role), key) for key in FITTED}
        for role in roles
    }
    fitted: dict[str, Any] = {
        x: dataclasses.replace(getattr(quoted, x), **levels) for x, levels in values.items()
    }
    parameters = {f"{role}.{key}": exact(x) for role in roles for key, x in values[role].items()}
    worst = float(jnp.abs(errors).max())
    converged = worst <= (options.tolerance or _TOLERANCE)
    message = "" if converged else f"The bootstrap misses a spread by {1e4 * worst:.3g}bp."
    details = {"lowest_intensity": on_curves.checks["_lowest"]}
    return Fit(
        dataclasses.replace(quoted, **fitted), errors, converged, message, parameters, details
    )


@compiled
def _solve(
    curves: CurveFit, model: JumpIntensities, rate_quotes: RateQuotes
) -> tuple[OnCurves, Array]:
    """The model on its curves, and each spread's error, model less quote: 0 if not quoted."""
    assert curves.source is not None and model.spreads is not None
    discounting, severity = rate_quotes.curve(), hazard_model(model).severity
    _, misses = curves.source.of_spreads(model.spreads.quoted, None, severity, discounting)
    errors = jnp.where(curves.source.is_quoted, misses, 0.0)[:, jnp.argsort(curves.source.order)]
    return curves.fit(model, discounting), errors
