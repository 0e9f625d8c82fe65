"""Fit a few of the pool's parameters to index and tranche quotes."""

import numpy as np
from jaxtyping import Float

from jaxcred.calibration.fit import Fit, FitOptions
from jaxcred.calibration.fitters import Fitter
from jaxcred.calibration.free import Free
from jaxcred.calibration.least_squares import NOISE_BAND, Targets, least_squares
from jaxcred.core.result import Result, exact
from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.market.quotes import Quotes
from jaxcred.models.large_pool.methods import CLT, Estimator
from jaxcred.models.large_pool.model import LargePool
from jaxcred.models.large_pool.pricing import resolve_pool
from jaxcred.products.base import Book
from jaxcred.products.swaps import Tranche

#: Quotes depend on the barrier and the scale mostly through their ratio, so only one is free.
_USUALLY_FREE = ("barrier", "asset_loading")
_USUAL_PATHS = 2048
_BASIS_POINT = 1e-4
_MAX_STEPS = 60


def fit_quotes(model: LargePool, quotes: Quotes, market: Market, options: FitOptions) -> Fit:
    """Least squares in the quoted figures, each against its bid-ask or else against its own size.

    So few parameters seldom fit a real market. The `errors` say by how much they miss, and
    `details` holds the model's own `quoted` figures, with their standard errors.
    """
    method = options.method or CLT(paths=_USUAL_PATHS)
    if not isinstance(method, Estimator):
        raise InputError(f"{method.kind} does not price a large pool. Use clt.", key="method")
    market = market.on_date(quotes.trade_date, "the quotes")
    free = Free(model, _USUALLY_FREE if options.free is None else options.free)
    rows = zip(quotes.maturity, quotes.attachment, quotes.detachment, strict=True)
    book = Book([Tranche(maturity=m, attachment=low, detachment=high) for m, low, high in rows])

    best = least_squares(
        free,
        lambda moved: resolve_pool(moved, book, market, method, quotes),
        Targets(
            "quoted",
            np.asarray(quotes.quoted),
            lambda start: _scales(quotes),
            derived_from=("_protection_leg", "_annuity"),
        ),
        market,
        options.key,
        max_move=0.5,
        max_steps=_MAX_STEPS,
        stop_in_noise=False,
    )
    quoted = best.figures
    errors = quoted.value - quotes.quoted
    message = _shortfall(quotes, quoted, options.tolerance, best.settled)
    parameters = {name: exact(value) for name, value in free.values(best.point).items()}
    return Fit(free.build(best.point), errors, not message, message, parameters, {"quoted": quoted})


def _scales(quotes: Quotes) -> Float[np.ndarray, " rows"]:
    """The bid-ask; or 5% of the quote, where an upfront counts with three years of its coupon."""
    size = np.abs(quotes.quoted) + 3 * np.asarray(quotes.coupon) * np.array(quotes.is_upfront)
    usual = np.maximum(0.05 * size, 0.1 * _BASIS_POINT)
    return usual if quotes.bid_ask is None else np.where(quotes.bid_ask > 0, quotes.bid_ask, usual)


def _shortfall(quotes: Quotes, quoted: Result, tolerance: float | None, settled: bool) -> str:
    half = np.zeros(len(quotes)) if quotes.bid_ask is None else np.asarray(quotes.bid_ask) / 2
    allowed = np.where(half > 0, half, _BASIS_POINT) if tolerance is None else tolerance + 0 * half
    errors = np.asarray(quoted.value - quotes.quoted)
    missed = np.abs(errors) > allowed + NOISE_BAND * np.asarray(quoted.stderr)
    if not missed.any():
        return ""
    worst = int(np.argmax(missed * np.abs(errors) / _scales(quotes)))
    return (
        f"The {'best fit found' if settled else f'fit after {_MAX_STEPS} steps'} misses "
        f"{missed.sum()} of {len(quotes)} quotes, by up to {1e4 * np.abs(errors).max():,.1f}bp. "
        f"The worst for its size is {quotes.label(worst)}: {1e4 * quoted.value[worst]:,.1f}bp "
        f"against {1e4 * quotes.quoted[worst]:,.1f}bp. Try another start or more free parameters, "
        "or fit a LocalIntensity, which matches any quotes free of arbitrage."
    )


FITTERS = (Fitter(LargePool, Quotes, fit_quotes, takes=("free", "method", "tolerance")),)
