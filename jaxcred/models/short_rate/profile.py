"""The figures behind a report's pictures of a short rate."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcred.engine.charted import Charted, as_charted, values_of
from jaxcred.engine.model import Method
from jaxcred.market.dates import When
from jaxcred.market.market import Market
from jaxcred.models.short_rate.model import AitSahalia
from jaxcred.models.short_rate.paths import RateDynamics, RateState
from jaxcred.products.base import Figures, Product, trades_of
from jaxcred.products.rates import YieldCurve, years_to

PERCENTILES = (5, 25, 75, 95)
#: Sorting is dear, so a replica's percentiles are from this many of its paths.
_SORTED = 256


class RateProfile(NamedTuple):
    """The short rate on the paths that gave the price, and the zero rates that they give."""

    times: Float[np.ndarray, " times"]
    mean: Float[np.ndarray, " times"]
    percentiles: dict[int, Float[np.ndarray, " times"]]
    yields: Float[np.ndarray, " times"]
    maturities: Float[np.ndarray, " maturities"]  # of the product, in years


def maturities_of(product: Product) -> Sequence[When]:
    """The maturities of a yield curve, or the maturity of each trade."""
    if isinstance(product, YieldCurve):
        return product.maturities
    return [trade.maturity for trade in trades_of(product)]


def rate_summary(state: RateState) -> Float[Array, " 1+percentiles"]:
    """The mean of the short rate over the paths, followed by its `PERCENTILES`."""
    state = lax.stop_gradient(state)
    rates, shares = state.short_rate, np.array(PERCENTILES) / 100
    weights = (jnp.ones_like(rates) if state.weight is None else state.weight)[:_SORTED]
    rates_in_order, weights = lax.sort_key_val(rates[:_SORTED], weights)
    below = (weights.cumsum() - weights / 2) / weights.sum()
    return jnp.append(state.mean(rates), jnp.interp(shares, below, rates_in_order))


def charted_rates(dynamics: RateDynamics, summaries: Array, bonds: Array) -> Figures:
    """A replica's figures for the profile, from each block's `rate_summary` and bond price."""
    rates = jnp.vstack([rate_summary(dynamics.start(1)), summaries])
    return as_charted(times=dynamics.grid.edges, rates=rates.T, bonds=bonds)


def rate_profile(
    model: AitSahalia, product: Product, market: Market, method: Method, charted: Charted
) -> RateProfile:
    """The profile, from the `charted_rates` of a price. The yield at time 0 is the short rate."""
    maturities = np.array([years_to(maturity, market) for maturity in maturities_of(product)])
    drawn = values_of(charted)
    times, (mean, *percentiles) = drawn["times"], drawn["rates"]
    yields = np.append(mean[0], -np.log(drawn["bonds"]) / times[1:])
    bounds = dict(zip(PERCENTILES, percentiles, strict=True))
    return RateProfile(times, mean, bounds, yields, maturities)
