"""Trades and quotes as they stand on another day, and shapes that are the same on every day."""

import datetime
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcred.core.node import unchecked_copy
from jaxcred.market.dates import When
from jaxcred.market.expiries import without_roll
from jaxcred.market.market import Market
from jaxcred.models.single_name.curves import Bootstrapped
from jaxcred.products.isda import Contracts

Tree = TypeVar("Tree")
FixedWhen = datetime.date | float

#: Contracts are padded to a multiple of this many pieces, and a bootstrap's windows to a multiple
#: of the second.
_PIECES, _WINDOW = 32, 16


def fixed_dates(trade: Any, market: Market) -> dict[str, FixedWhen]:
    """A trade's dates with no tenor among them, so that they mean the same on another day."""
    ends = trade.ends(market)
    market.time_of(ends)  # which refuses a trade that has matured
    dates = {"maturity": market.date_of(ends) or ends}
    if hasattr(trade, "expiry"):
        dates["expiry"] = trade.expires(market)
    if hasattr(trade, "start"):
        dates["start"] = trade.starts(market)
    return dates


def seen_later(when: FixedWhen, days: int) -> FixedWhen:
    """A number of years shrinks as the days pass, and a date stays."""
    return when - days / 365 if isinstance(when, float) else when


def has_come(when: FixedWhen, market: Market) -> bool:
    return when < 1e-4 if isinstance(when, float) else when <= market.trade_date


def model_on(model: Any, market: Market, later: Market, *, rolls: bool) -> Any:
    """A model whose quotes can be resolved on a later day.

    Unless it `rolls`, a tenor keeps its maturity over a roll date. A quote that would have ended
    lasts two more days, so that the curves keep their shape.
    """
    if later.trade_date is None:
        return model
    soonest = later.trade_date + datetime.timedelta(2)

    def kept(when: When, on_one_name: bool) -> When:
        if isinstance(when, float):
            return when
        now, then = (
            x.date_of(x.single_name_maturity(when) if on_one_name else when)
            for x in (market, later)
        )
        date: Any = then if rolls else now
        return when if date == then and date > later.trade_date else max(date, soonest)

    fields = {}
    for name in ("spreads", "index_spreads", "quotes"):
        if (table := getattr(model, name, None)) is not None:
            key = "maturity" if name == "quotes" else "maturities"
            on_one_name = name == "spreads" and not model.has_index_quotes
            ends = tuple(kept(each, on_one_name) for each in getattr(table, key))
            fields[name] = unchecked_copy(table, **{key: ends})
    if (table := getattr(model, "volatilities", None)) is not None:
        expiries = (
            soonest if has_come(without_roll(x, later.trade_date), later) else x
            for x in table.expiry
        )
        fields["volatilities"] = unchecked_copy(table, expiry=tuple(expiries))
    return unchecked_copy(model, **fields)


def most_pieces(contracts: Sequence[Contracts]) -> int:
    return max((len(each.edges) - 1 for each in contracts), default=0)


def padded(tree: Tree, pieces: int = 0) -> Tree:
    """A tree whose contracts have empty pieces at the end, up to a round number from `pieces`."""

    def pad(node: Any) -> Any:
        if isinstance(node, Bootstrapped):
            more = ((0, 0), (0, -node.windows.shape[1] % _WINDOW))
            windows = np.pad(node.windows, more, "edge")
            return unchecked_copy(node, contracts=pad(node.contracts), windows=windows)
        if not isinstance(node, Contracts):
            return node
        own = len(node.edges) - 1
        extra = max(own, pieces) + -max(own, pieces) % _PIECES - own
        zeros = np.zeros((len(node.maturity), extra))
        flows = ("owed_at_start", "owed_over_piece", "coupon", "payment")
        return unchecked_copy(
            node,
            edges=np.append(node.edges, np.full(extra, node.edges[-1])),
            **{name: np.hstack([getattr(node, name), zeros]) for name in flows},
        )

    return jax.tree.map(pad, tree, is_leaf=lambda x: isinstance(x, Contracts | Bootstrapped))
