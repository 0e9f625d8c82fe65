"""Index and tranche quotes from a table."""

import datetime
from typing import Any, Unpack

import numpy as np

from jaxcred.errors import InputError
from jaxcred.io.tables.options import Reading
from jaxcred.io.tables.table import Sizes, Table, count_known, open_table
from jaxcred.market.quotes import Quotes

_DATE = ("tradedate", "date", "quotedate", "valuationdate", "asof", "asofdate", "cob")
_MATURITY = ("maturity", "maturitydate", "tenor", "term", "maturityyears", "expiry", "enddate")
_ATTACHMENT = ("attachment", "attach", "attachmentpoint", "att", "ap", "lower", "lowerstrike", "k1")
_DETACHMENT = ("detachment", "detach", "detachmentpoint", "det", "dp", "upper", "upperstrike", "k2")
_UPFRONT = ("upfront", "upfrontfee", "upfrontpayment", "pointsupfront", "uf", "puf")
_RUNNING = ("running", "runningspread", "runningcoupon", "spread", "parspread", "coupon", "premium")
_WIDTH = ("bidask", "bidaskspread", "bidoffer", "bidofferspread")
_INSTRUMENT = ("instrument", "type", "product")
_COLUMNS = (_DATE, _MATURITY, _ATTACHMENT, _DETACHMENT, _UPFRONT, _RUNNING, _WIDTH, _INSTRUMENT)

_STRIKES: Sizes = {"decimal": (0, 1), "percent": (1.0001, 100)}
_UPFRONTS: Sizes = {"decimal": (0, 1), "percent": (0, 100), "bp": (100.01, 1e4)}
_SPREADS: Sizes = {"decimal": (0, 0.3), "percent": (0.1, 20), "bp": (0.3, 5e4)}


def read_quotes(source: Any, **options: Unpack[Reading]) -> Quotes:
    """Read index and tranche quotes from a file, a DataFrame or a dictionary of columns.

    The columns are `maturity`, `attachment_pct`, `detachment_pct`, `upfront_pct` and `running_bp`,
    and optionally `trade_date` and `bid_ask`. A row's quoted figure is its upfront if that is not
    zero, and otherwise its running spread. `bid_ask` is in the unit of that figure's column.
    """
    with open_table(source, count_known(*_COLUMNS), options) as table:
        maturity = table.maturities(table.require(_MATURITY, "maturity"))
        low, high = _strikes(table)
        upfront, running = _premiums(table)
        is_upfront = upfront != 0
        bid_ask = _bid_ask(table, is_upfront)
        keys = list(zip(maturity, low, high, strict=True))
        trade_date = _trade_date(table)
        rows = table.distinct(
            keys, list(zip(upfront, running, strict=True)), "maturity and strikes"
        )
        return Quotes(
            maturity=tuple(maturity[row] for row in rows),
            attachment=low[rows],
            detachment=high[rows],
            quoted=np.where(is_upfront, upfront, running)[rows],
            is_upfront=tuple(is_upfront[rows]),
            coupon=np.where(is_upfront, running, 0.0)[rows],
            bid_ask=None if bid_ask is None else bid_ask[rows],
            trade_date=trade_date,
        )


def _refuse(table: Table, column: int, bad: np.ndarray, message: str) -> None:
    if bad.any():
        row = int(np.argmax(bad))
        raise table.error(row, column, f"is {table.cells(column)[row] or 'empty'}, {message}")


def _strikes(table: Table) -> tuple[np.ndarray, np.ndarray]:
    lower = table.require(_ATTACHMENT, "attachment_pct")
    upper = table.require(_DETACHMENT, "detachment_pct")
    low, high = table.numbers_together([lower, upper], "strikes", _STRIKES, optional=True)
    if (instrument := table.find(_INSTRUMENT)) is not None:
        is_index = np.array([text.lower() == "index" for text in table.texts(instrument)])
        low, high = (np.where(is_index & np.isnan(x), edge, x) for x, edge in ((low, 0), (high, 1)))
        odd = is_index & ((low != 0) | (high != 1))
        _refuse(table, instrument, odd, "but the strikes are not 0 and 100%. Correct one of them.")
    _refuse(table, lower, ~((low >= 0) & (low <= 1)), "but must be from 0 to 100%.")
    _refuse(table, upper, ~((high >= 0) & (high <= 1)), "but must be from 0 to 100%.")
    _refuse(
        table, lower, low >= high, "which is not below the detachment. Put the lower strike first."
    )
    return low, high


def _premiums(table: Table) -> tuple[np.ndarray, np.ndarray]:
    spread = table.require(_RUNNING, "running_bp")
    running = table.numbers(spread, "running", _SPREADS, optional=True)
    column = table.require(_UPFRONT, "upfront_pct (it may be left empty)")
    upfront = table.numbers(column, "upfront", _UPFRONTS, optional=True)
    unknown = np.isnan(upfront) & [any(map(str.isalpha, str(cell))) for cell in table.cells(column)]
    _refuse(
        table, column, unknown, "which may hide a quote. Give it, or leave the cell empty for 0."
    )
    upfront = np.nan_to_num(upfront)
    _refuse(table, column, np.abs(upfront) > 1, "which is more than the notional. Check its unit.")
    _refuse(table, spread, (running < 0) | (running >= 5), "but must be from 0 to 50,000bp.")
    _refuse(
        table, spread, np.isnan(running), "but every row needs one. Give 0 if it is all upfront."
    )
    unquoted = (upfront == 0) & (running == 0)
    _refuse(table, spread, unquoted, "and so is the upfront. Give a quote, or remove the row.")
    return upfront, running


def _bid_ask(table: Table, is_upfront: np.ndarray) -> np.ndarray | None:
    if (column := table.find(_WIDTH)) is None:
        return None
    as_upfront, as_spread = (
        table.numbers(column, "bid_ask", {}, optional=True, unit=unit) for unit in ("percent", "bp")
    )
    widths = np.where(is_upfront, as_upfront, as_spread)
    _refuse(table, column, widths < 0, "but a width cannot be negative. Give ask minus bid.")
    return np.nan_to_num(widths) if (widths > 0).any() else None


def _trade_date(table: Table) -> datetime.date | None:
    column = table.find(_DATE)
    dates = sorted(set(filter(None, [] if column is None else table.dates(column, optional=True))))
    if len(dates) > 1:
        raise InputError(
            f"holds several dates ({dates[0]} to {dates[-1]}). Keep the quotes of one day.",
            key="trade_date",
        )
    return dates[0] if dates else None
