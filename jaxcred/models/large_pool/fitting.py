"""Fit a few of the pool's parameters to index and tranche quotes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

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
from jaxcred.products.conversion import Converter
from jaxcred.products.isda import Calendar, make_contracts
from jaxcred.products.swaps import Tranche
from jaxcred.runtime.programs import compiled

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
    _check_quotes(quotes)
    usual = [name for name in _USUALLY_FREE if getattr(model, name) is not None]
    free = Free(model, usual if options.free is None else options.free)
    as_quoted, quotes = quotes, _as_upfronts(quotes, model, market, free)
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
    quoted, quotes = _as_quoted(best.figures, as_quoted, model, market), as_quoted
    errors = quoted.value - quotes.quoted
    message = _shortfall(quotes, quoted, options.tolerance, best.settled)
    parameters = {name: exact(value) for name, value in free.values(best.point).items()}
    return Fit(free.build(best.point), errors, not message, message, parameters, {"quoted": quoted})


def _check_quotes(quotes: Quotes) -> None:
    if quotes.defaults or quotes.loss or (quotes.index_factor or 1) < 1:
        raise InputError(
            "are of an index that has had defaults, but a large pool starts with none, so its "
            "strikes would not be theirs. Fit a copula or a LocalIntensity, or restate the strikes "
            "as shares of the pool that is left.",
            key="quotes",
        )


def _converters(quotes: Quotes, model: LargePool, market: Market) -> dict[int, Converter]:
    """A converter between spread and upfront for each conventional quote, by its row."""
    calendar, severity = Calendar.of(market), 1 - model.recovery
    return {
        row: Converter.of(
            make_contracts(calendar, (quotes.maturity[row],)), market.undated().curve(), severity
        )
        for row in np.flatnonzero(quotes.is_conventional or ()).tolist()
    }


def _as_upfronts(quotes: Quotes, model: LargePool, market: Market, free: Free) -> Quotes:
    """The quotes, with each conventional spread as the upfront that it stands for, paid today."""
    if not (converters := _converters(quotes, model, market)):
        return quotes
    if "recovery" in free.names:
        raise InputError(
            "has 'recovery', but conventional spreads assume one. Hold it.", key="free"
        )
    quoted, is_upfront = np.array(quotes.quoted), list(quotes.is_upfront)
    widths = np.zeros(len(quotes)) if quotes.bid_ask is None else np.array(quotes.bid_ask)
    for row, converter in converters.items():
        upfront, slope = _upfront(converter, quotes.quoted[row], quotes.coupon[row])
        quoted[row], widths[row], is_upfront[row] = upfront, widths[row] * slope, True
    return dataclasses.replace(
        quotes, quoted=quoted, bid_ask=widths, is_upfront=tuple(is_upfront), is_conventional=None
    )


def _as_quoted(fitted: Result, quotes: Quotes, model: LargePool, market: Market) -> Result:
    """The model's figures, with the rows that `_as_upfronts` converted as spreads again."""
    value, stderr = np.array(fitted.value), np.array(fitted.stderr)
    for row, converter in _converters(quotes, model, market).items():
        spread = _spread(converter, value[row] / converter.discount, quotes.coupon[row])
        value[row], stderr[row] = (
            spread,
            stderr[row] / _upfront(converter, spread, quotes.coupon[row])[1],
        )
    return Result(jnp.asarray(value), jnp.asarray(stderr))


_spread = compiled(Converter.spread)


@compiled
def _upfront(converter: Converter, spread: Array, coupon: Array) -> tuple[Array, Array]:
    """The present value of the upfront, and its slope in the spread."""
    return jax.value_and_grad(lambda x: converter.upfront(x, coupon) * converter.discount)(spread)


def _scales(quotes: Quotes) -> Float[np.ndarray, " rows"]:
    """The size that each quote's error is divided by: its bid-ask, or else 5% of the quote.

    An upfront counts with three years of its coupon, and the 5% is at least 0.1bp.
    """
    size = np.abs(quotes.quoted) + 3 * np.asarray(quotes.coupon) * np.array(quotes.is_upfront)
    usual = np.maximum(0.05 * size, 0.1 * _BASIS_POINT)
    return usual if quotes.bid_ask is None else np.where(quotes.bid_ask > 0, quotes.bid_ask, usual)


def _shortfall(quotes: Quotes, quoted: Result, tolerance: float | None, settled: bool) -> str:
    """The message for a fit that misses some quote, or "" if it misses none.

    A quote may be off by `tolerance`, or else half its bid-ask or 1bp, plus the simulation's noise.
    """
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
