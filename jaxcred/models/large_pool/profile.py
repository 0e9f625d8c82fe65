"""The figures behind a report's pictures of a large pool."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcred.engine.simulate import simulate
from jaxcred.market.market import Market
from jaxcred.models.large_pool.many_firms import Nested
from jaxcred.models.large_pool.methods import ExpectedLoss
from jaxcred.models.large_pool.model import LargePool
from jaxcred.products.base import Product, trades_of
from jaxcred.products.loss_call import LossCall

_TIMES, _MOST_PATHS, _MOST_TRADES = 17, 2048, 4


class PoolProfile(NamedTuple):
    """Paths of the fraction of the pool in default, with the trades' strikes in that unit."""

    times: Float[np.ndarray, " times"]
    loss: Float[np.ndarray, "paths times"]
    strikes: set[float]
    method: str


def pool_profile(
    model: LargePool, product: Product, market: Market, method: Any, seed: int
) -> PoolProfile:
    """Up to the product's last maturity."""
    trades = trades_of(product)
    times = np.linspace(0, max(market.time_of(trade.maturity) for trade in trades), _TIMES)
    if isinstance(method, ExpectedLoss):  # which has no loss on a single path
        method = Nested(steps_per_year=method.steps_per_year, scheme=method.scheme, inner=16)
    method = dataclasses.replace(method, paths=min(method.paths, _MOST_PATHS))
    loss = simulate(model, times.tolist(), market, method=method, key=seed)["loss"]
    strikes = {min(float(x), 1) for trade in trades[:_MOST_TRADES] for x in _strikes(trade, model)}
    return PoolProfile(times, np.asarray(loss), strikes, method.kind)


def _strikes(trade: Any, model: LargePool) -> list[Any]:
    if isinstance(trade, LossCall):
        return [trade.strike]
    return [strike / (1 - model.recovery) for strike in (trade.attachment, trade.detachment)]
