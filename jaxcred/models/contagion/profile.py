"""The figures behind a report's picture of when a basket's defaults come."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcred.engine.charted import Charted, as_charted, values_of
from jaxcred.engine.model import Method
from jaxcred.market.market import Market
from jaxcred.models.contagion.model import Contagion
from jaxcred.numerics.scan import Grid
from jaxcred.products.base import Figures, Product, trades_of

_TIMES, _MOST_ORDERS = 21, 6


class DefaultProfile(NamedTuple):
    """The chance that a default has happened by each time, on the price's own paths."""

    times: Float[np.ndarray, " times"]
    by_order: dict[int, Float[np.ndarray, " times"]]  # the n-th default, for n near the trigger
    writer: Float[np.ndarray, " times"] | None


def orders_shown(model: Contagion, product: Product) -> tuple[int, ...]:
    """The orders of default to chart: each trade's and its two neighbours, six at most."""
    nearby = {getattr(x, "order", 1) + shift for x in trades_of(product) for shift in (-1, 0, 1)}
    possible = range(1, model.without_curves().names.size + 1)
    return tuple(sorted(nearby & set(possible))[:_MOST_ORDERS])


def charted_defaults(
    grid: Grid, steps_survived: Int[Array, "firms paths"], names: int, orders: tuple[int, ...]
) -> Figures:
    """One replica's share of paths with each order of default, and the first firm's, by time.

    Any writer is the first firm.
    """
    steps = np.linspace(0, grid.blocks * grid.substeps, _TIMES).round()
    defaulted = steps_survived < steps[:, None, None]
    count = defaulted[:, -names:].sum(1)
    return as_charted(
        times=jnp.interp(steps / grid.substeps, np.arange(grid.blocks + 1.0), grid.edges),
        by_order=(count >= np.array(orders)[:, None, None]).mean(-1),
        first_firm=defaulted[:, 0].mean(-1),
    )


def default_profile(
    model: Contagion, product: Product, market: Market, method: Method, charted: Charted
) -> DefaultProfile:
    drawn = values_of(charted)
    by_order = dict(zip(orders_shown(model, product), drawn["by_order"], strict=True))
    writer = None if model.writer is None else drawn["first_firm"]
    return DefaultProfile(drawn["times"], by_order, writer)
