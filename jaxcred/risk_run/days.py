"""Trades and quotes as they stand on another day."""

import datetime
from typing import Any

from jaxcred.core.node import unchecked_copy
from jaxcred.market.dates import When
from jaxcred.market.expiries import without_roll
from jaxcred.market.market import Market
from jaxcred.models.curves.pool import Pool
from jaxcred.products.base import Product
from jaxcred.products.cds import ForwardCDS
from jaxcred.products.index_option import SwapOption
from jaxcred.products.swaps import CreditTrade

#: A date, or a number of years from the trade date. It is never a tenor.
FixedWhen = datetime.date | float


def fixed_dates(trade: Product, market: Market) -> dict[str, FixedWhen]:
    """A desk trade's maturity and any expiry or start, by field, with tenors turned into dates.

    They then mean the same on another day. A trade that has matured is refused.
    """
    assert isinstance(trade, CreditTrade)
    ends: Any = trade.ends(market)  # a `When`, of which only years have no date
    market.time_of(ends)  # which refuses a trade that has matured
    dates = {"maturity": market.date_of(ends) or ends}
    if isinstance(trade, SwapOption):
        dates["expiry"] = trade.expires(market)
    if isinstance(trade, ForwardCDS):
        dates["start"] = trade.starts(market)
    return dates


def seen_later(when: FixedWhen, days: int) -> FixedWhen:
    """The maturity as it is seen `days` later: a date stays, and a number of years shrinks."""
    return when - days / 365 if isinstance(when, float) else when


def has_come(when: FixedWhen, market: Market) -> bool:
    """Whether `when` is on or before the market's trade date."""
    if isinstance(when, float):
        return when < 1e-4
    assert market.trade_date is not None
    return when <= market.trade_date


def model_on(model: Pool, market: Market, later: Market, *, rolls: bool) -> Pool:
    """The model with the same quotes, dated so that they can be resolved in the `later` market.

    If `rolls`, a tenor takes its maturity from the later day. Otherwise it keeps today's, even over
    a roll date. A quote or a volatility that would have expired ends two days after the later day,
    so that the curves keep their number of steps.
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
            ends = tuple(kept(end, on_one_name) for end in getattr(table, key))
            fields[name] = unchecked_copy(table, **{key: ends})
    if (table := getattr(model, "volatilities", None)) is not None:
        expiries = (
            soonest if has_come(without_roll(x, later.trade_date), later) else x
            for x in table.expiry
        )
        fields["volatilities"] = unchecked_copy(table, expiry=tuple(expiries))
    return unchecked_copy(model, **fields)
