"""The verb `calibrate`."""

import dataclasses
import warnings
from collections.abc import Sequence

from jaxtyping import PRNGKeyArray, PyTree

from jaxcred.calibration.fit import Fit, FitOptions
from jaxcred.calibration.fitters import Fitter, fitter_for, register_fitters
from jaxcred.calibration.prices import Prices, fit_prices
from jaxcred.core.progress import announce
from jaxcred.engine.model import Method, Model, ModelType
from jaxcred.engine.resolve import checked_inputs
from jaxcred.errors import FitWarning, InputError
from jaxcred.market.market import Market
from jaxcred.numerics.draws import as_key
from jaxcred.runtime.closures import without_closures
from jaxcred.runtime.tracing import full_precision, is_traced, require_float64

register_fitters(Fitter(Model, Prices, fit_prices, takes=("free", "method", "tolerance")))


@full_precision
def calibrate(
    model: ModelType,
    data: object,
    market: Market | None = None,
    *,
    free: Sequence[str] | None = None,
    method: Method | None = None,
    tolerance: float | None = None,
    key: PRNGKeyArray | int = 0,
) -> Fit[ModelType]:
    """Fit a model to market data. A fit outside its tolerance gives a `FitWarning`.

    Args:
        model: The model to start from. It also holds whatever is not fitted.
        data: `Prices` for any model, a `Curve` for a short rate, or the family's own data, such
            as `Quotes`.
        market: The trade date and the discounting.
        free: The parameters to fit, by dotted name, such as "factor.volatility".
        method: How to price, where the fit goes through `price`.
        tolerance: The largest error in a quoted figure that still counts as a fit, as a decimal.
        key: A JAX key or a seed, where the fit simulates.

    An option that the fit does not read gives a warning, and an unread `free` an error.

    Examples:
        >>> at_par = jc.Prices([jc.Index(maturity=2.0, running=0.06)], [0.0])
        >>> start = jc.LocalIntensity(names=20, rate=1.0)
        >>> fit = jc.calibrate(start, at_par, jc.Market(rate=0.03), free=["rate"])
        >>> print(fit.converged, f"{fit.model.rate:.1f}")
        True 2.0
    """
    require_float64("Calibration")
    _refuse_tracing((model, data, market))
    if tolerance is not None and not (isinstance(tolerance, float | int) and 0 < tolerance < 1e30):
        raise InputError(f"is {tolerance!r}. Give a positive number.", key="tolerance")
    model, market = checked_inputs(model, market, method)
    _refuse_tracing(model)  # again: the model's functions may close over traced numbers
    market = market if market.trade_date is None else market.solved()
    announce("Calibrating")
    fitter, options = fitter_for(model, data), FitOptions(free, method, tolerance, as_key(key))
    fitter.check(model, options)
    fit = fitter.fit(model, data, market, options)
    if not fit.converged:
        warnings.warn(fit.message, FitWarning, stacklevel=3)
    return dataclasses.replace(fit, model=without_closures(fit.model))


def _refuse_tracing(inputs: PyTree) -> None:
    if is_traced(inputs):
        raise InputError(
            "calibrate cannot run under jit, vmap or grad. Calibrate first, then transform price: "
            "its derivatives to quotes already go through the fit."
        )
