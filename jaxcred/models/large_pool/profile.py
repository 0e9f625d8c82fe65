"""The figures behind a report's pictures of a large pool."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr, ndtri

from jaxcred.engine.charted import Charted, as_charted, values_of
from jaxcred.engine.model import Method
from jaxcred.market.market import Market
from jaxcred.models.large_pool.laws import Law
from jaxcred.models.large_pool.methods import ExpectedLoss
from jaxcred.models.large_pool.model import LargePool
from jaxcred.products.base import Figures, Product, trades_of
from jaxcred.products.loss_call import LossCall
from jaxcred.products.swaps import Index, Tranche

_MOST_DATES, _MOST_TRADES = 10, 4
#: The levels of the tail, as normal quantiles. In those, a large pool's tail is nearly a line.
_QUANTILES = np.linspace(-4.5, 3, 76)


class PoolProfile(NamedTuple):
    """The law of the fraction of the pool in default, with the trades' strikes in that unit."""

    times: Float[np.ndarray, " dates"]
    mean: Float[np.ndarray, " dates"]
    levels: Float[np.ndarray, " levels"]
    tails: Float[np.ndarray, "dates levels"] | None  # None where the method gives only the mean
    strikes: set[float]

    def exceeded_with(self, chance: float) -> Float[np.ndarray, " dates"]:
        """At each date, the defaulted fraction that is exceeded with this chance."""
        assert self.tails is not None
        scores = -ndtri(self.tails.clip(1e-9, 1 - 1e-9))
        return ndtr([np.interp(-ndtri(chance), row, _QUANTILES) for row in scores])


def charted_law(law: Law, times: Float[np.ndarray, " dates"]) -> Figures:
    """A replica's mean and tail of the defaulted fraction, at up to ten of the trades' dates."""
    dates = np.unique(np.linspace(len(times) - 1, 0, _MOST_DATES).round().astype(int))
    law = jax.tree.map(lambda x: jax.lax.stop_gradient(x[dates]), law)
    tails = law.tail(jnp.asarray(_QUANTILES))
    return as_charted(times=times[dates], mean=law.loss().mean(1), tails=tails)


def pool_profile(
    model: LargePool, product: Product, market: Market, method: Method, charted: Charted
) -> PoolProfile:
    """The profile, from the `charted_law` of a price and the strikes of its first four trades."""
    drawn, trades = values_of(charted), trades_of(product)[:_MOST_TRADES]
    strikes = {min(float(x), 1) for trade in trades for x in _strikes(trade, model)}
    tails = None if isinstance(method, ExpectedLoss) else drawn["tails"]
    return PoolProfile(drawn["times"], drawn["mean"], ndtr(_QUANTILES), tails, strikes)


def _strikes(trade: LossCall | Tranche | Index, model: LargePool) -> list[Array | float]:
    """A trade's strikes, as fractions of the pool in default."""
    if isinstance(trade, LossCall):
        return [trade.strike]
    return [strike / (1 - model.recovery) for strike in (trade.attachment, trade.detachment)]
