"""The figures behind a report's picture of when a basket's defaults come."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcred.engine.simulate import simulate
from jaxcred.market.market import Market
from jaxcred.models.contagion.model import Contagion
from jaxcred.products.base import Product, trades_of

_TIMES, _MOST_PATHS, _MOST_NUMBERS, _MOST_ORDERS = 21, 20_000, 5_000_000, 6


class DefaultProfile(NamedTuple):
    """The chance that a default has happened by each time."""

    times: Float[np.ndarray, " times"]
    by_order: dict[int, Float[np.ndarray, " times"]]  # the n-th default, for n near the trigger
    writer: Float[np.ndarray, " times"] | None
    paths: int


def default_profile(
    model: Contagion, product: Product, market: Market, method: Any, seed: int
) -> DefaultProfile:
    """Up to the product's last maturity."""
    trades = trades_of(product)
    times = np.linspace(0, max(market.time_of(trade.maturity) for trade in trades), _TIMES)
    firms = model.without_curves()
    count = min(_MOST_PATHS, _MOST_NUMBERS // (_TIMES * firms.firms))
    method = dataclasses.replace(method, paths=count)
    paths = simulate(model, times.tolist(), market, method=method, key=seed)
    nearby = {getattr(trade, "order", 1) + shift for trade in trades for shift in (-1, 0, 1)}
    orders = sorted(nearby & set(range(1, firms.names.size + 1)))[:_MOST_ORDERS]
    by_order = {order: (np.asarray(paths["defaults"]) >= order).mean(0) for order in orders}
    writer = None if model.writer is None else np.asarray(paths["writer_defaulted"]).mean(0)
    return DefaultProfile(times, by_order, writer, count)
