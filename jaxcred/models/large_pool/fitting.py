"""Fit a few of the pool's parameters to index and tranche quotes."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcred.calibration.fit import Fit, FitOptions
from jaxcred.calibration.free import Free
from jaxcred.core.result import Result, exact, standard_error
from jaxcred.engine.alerts import Alert
from jaxcred.engine.pricers import Formula, Pricer, Sampler
from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.market.quotes import Quotes
from jaxcred.models.large_pool.estimators import CLT, Estimator
from jaxcred.models.large_pool.model import LargePool
from jaxcred.models.large_pool.pricers import resolve_pool
from jaxcred.numerics.draws import replica_keys
from jaxcred.numerics.optimise import Trial, descend
from jaxcred.numerics.replicas import map_replicas, on_devices
from jaxcred.products.base import Book, Figures
from jaxcred.products.swaps import Tranche

#: Quotes see little of the barrier and the scale but their ratio, so only one of them is free.
_USUALLY_FREE = ("barrier", "asset_loading")
_USUAL_PATHS = 2048
_BASIS_POINT = 1e-4
_MAX_STEPS = 60
#: How many standard errors a simulated quote may miss by.
_NOISE_BAND = 4.0


def fit_quotes(model: LargePool, quotes: Any, market: Market, options: FitOptions) -> Fit:
    """Least squares in the quoted figures, each against its bid-ask or else against its own size.

    So few parameters seldom fit a real market. The `errors` say by how much they miss, and
    `details` holds the model's own `quoted` figures, with their standard errors.
    """
    if not isinstance(quotes, Quotes):
        raise InputError(
            f"A large pool cannot be fitted to {type(quotes).__name__}. Give Quotes or Prices."
        )
    method = options.method or CLT(paths=_USUAL_PATHS)
    if not isinstance(method, Estimator):
        raise InputError(f"{method.kind} does not price a large pool. Use clt.", key="method")
    market = market.on_date(quotes.trade_date, "the quotes")
    free = Free(model, _USUALLY_FREE if options.free is None else options.free)
    rows = zip(quotes.maturity, quotes.attachment, quotes.detachment, strict=True)
    book = Book([Tranche(maturity=m, attachment=low, detachment=high) for m, low, high in rows])

    scales = _scales(quotes)

    def attempt(point: Array) -> Trial:
        pricer = resolve_pool(free.build(point), book, market, method)
        quoted, slopes, alerts = _evaluate(pricer, free, point, market, options.key, quotes)
        sound = np.isfinite(slopes).all() and not any(x.fatal and x.active for x in alerts)
        misfit = np.where(sound, (quoted.value - quotes.quoted) / scales, np.nan)
        return Trial(point, misfit, 0.0, lambda: slopes / scales[:, None], (quoted, alerts))

    first = attempt(free.start())
    for alert in first.found[1]:
        if alert.fatal:
            alert.report()
    if not np.isfinite(first.misfit).all():
        raise InputError("gives no finite quotes to start from. Start nearer them.", key="model")
    best, settled = descend(attempt, first, max_move=0.5, max_steps=_MAX_STEPS)
    quoted, alerts = best.found
    for alert in alerts:
        alert.report()
    errors = quoted.value - quotes.quoted
    message = _shortfall(quotes, quoted, options.tolerance, settled)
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
    missed = np.abs(errors) > allowed + _NOISE_BAND * np.asarray(quoted.stderr)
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


def _legs(pricer: Any, free: Free, point: Array, market: Market, key: Any) -> tuple[Array, Figures]:
    """One replica's slopes of both legs, and its figures."""

    def legs(point: Array) -> tuple[Array, Figures]:
        model = free.build(point)
        if isinstance(pricer, Formula):
            figures = pricer.figures(model, market)
        else:
            both = (pricer, pricer.prepare(model, market))
            figures = on_devices(
                lambda x, batch: x[0].sample(x[1], batch), both, key, pricer.layout, mean=True
            )
        return jnp.stack([figures["_protection_leg"], figures["_annuity"]]), figures

    return jax.jacfwd(legs, has_aux=True)(point)


def _evaluate(
    pricer: Pricer, free: Free, point: Array, market: Market, key: PRNGKeyArray, quotes: Quotes
) -> tuple[Result, Any, list[Alert]]:
    inputs = (pricer, free, point, market)
    if isinstance(pricer, Sampler):
        keys = replica_keys(key, pricer.layout.replicas)
        slopes, samples = map_replicas(_legs, inputs, keys, pricer.layout, "Calibrating")
    else:
        once = eqx.filter_jit(_legs)(*inputs, None)
        slopes, samples = jax.tree.map(lambda x: np.stack([x, x]), once)
    return _summarise(pricer, quotes, slopes, samples)


@eqx.filter_jit
def _summarise(
    pricer: Pricer, quotes: Quotes, slopes: Array, samples: Figures
) -> tuple[Result, Any, list[Alert]]:
    def quoted(legs: Float[Array, "2 rows"]) -> Float[Array, " rows"]:
        upfront = legs[0] - quotes.coupon * legs[1]
        return jnp.where(np.array(quotes.is_upfront), upfront, legs[0] / legs[1])

    legs = jnp.stack([samples["_protection_leg"], samples["_annuity"]], 1)
    value, linear = jax.linearize(quoted, legs.mean(0))
    result = Result(value, standard_error(jax.vmap(linear)(legs)))
    alerts = pricer.alerts({name: sample.mean(0) for name, sample in samples.items()})
    return result, jax.vmap(linear, -1, -1)(slopes.mean(0)), alerts
