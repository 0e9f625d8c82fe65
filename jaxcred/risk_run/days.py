"""Trades and quotes as they stand on another day."""

import datetime
from typing import Any

from jaxcred.core.node import unchecked_copy
from jaxcred.market.dates import When
from jaxcred.market.expiries import without_roll
from jaxcred.market.market import Market
from jaxcred.products.cds import ForwardCDS
from jaxcred.products.index_option import SwapOption

FixedWhen = datetime.date | float


def fixed_dates(trade: Any, market: Market) -> dict[str, FixedWhen]:
    """A trade's dates with no tenor among them, so that they mean the same on another day."""
    ends = trade.ends(market)
    market.time_of(ends)  # which refuses a trade that has matured
    dates = {"maturity": market.date_of(ends) or ends}
    if isinstance(trade, SwapOption):
        dates["expiry"] = trade.expires(market)
    if isinstance(trade, ForwardCDS):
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
