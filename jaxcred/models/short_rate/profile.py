"""The figures behind a report's pictures of a short rate."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcred.engine.simulate import simulate
from jaxcred.errors import JaxcredWarning
from jaxcred.market.dates import When
from jaxcred.market.market import Market
from jaxcred.models.short_rate.model import AitSahalia
from jaxcred.products.base import Product, trades_of
from jaxcred.products.rates import YieldCurve, years_to

_PATHS, _TIMES = 4096, 65


class RateProfile(NamedTuple):
    """Paths of the short rate, and the zero rates that they give."""

    times: Float[np.ndarray, " times"]
    rates: Float[np.ndarray, "paths times"]
    yields: Float[np.ndarray, " times"]
    maturities: Float[np.ndarray, " maturities"]  # the product's own


def maturities_of(product: Product) -> Sequence[When]:
    """Those of a yield curve, or of each trade."""
    if isinstance(product, YieldCurve):
        return product.maturities
    return [trade.maturity for trade in trades_of(product)]


def rate_profile(
    model: AitSahalia, product: Product, market: Market, method: Any, seed: int
) -> RateProfile:
    """Up to the product's last maturity."""
    maturities = np.array([years_to(maturity, market) for maturity in maturities_of(product)])
    times = np.linspace(0, maturities.max(), _TIMES)
    method = dataclasses.replace(method, paths=_PATHS, devices=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxcredWarning)  # pricing has given the same ones
        paths = simulate(model, list(times), market, method=method, key=seed)
    rates = np.asarray(paths["rate"])
    yields = -np.log(np.asarray(paths["discount"]).mean(0)[1:]) / times[1:]
    return RateProfile(times, rates, np.append(rates[0, 0], yields), maturities)
