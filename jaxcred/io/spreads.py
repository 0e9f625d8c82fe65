"""Par CDS spreads from a table."""

import re
from typing import Any, Unpack

import numpy as np

from jaxcred.errors import InputError
from jaxcred.io.tables import cells
from jaxcred.io.tables.options import Reading
from jaxcred.io.tables.table import Sizes, Table, count_known, open_table
from jaxcred.market.dates import When, as_date, as_when, parse_tenor
from jaxcred.market.spreads import STANDARD_RECOVERY, Spreads

_NAME = (
    *("name", "ticker", "company", "companyname", "entity", "entityname", "referenceentity"),
    *("issuer", "issuername", "obligor", "shortname", "credit", "names", "symbol", "redcode", "id"),
)
_RECOVERY = ("recovery", "recoveryrate", "recoveries", "assumedrecovery", "rec", "rr")
_SPREADS: Sizes = {"decimal": (0, 0.3), "percent": (0.1, 20), "bp": (0.3, 1e5)}
_RECOVERIES: Sizes = {"decimal": (0, 1), "percent": (1.0001, 100)}
_AROUND_A_TENOR = re.compile(
    r"(?<![a-z])(par|cds|mid|spreads?|sprd|bps?|basis.?points?|pct|percent|decimal|in)(?![a-z])"
    r"|[%()\[\]_]"
)


def read_spreads(source: Any, **options: Unpack[Reading]) -> Spreads:
    """Read par CDS spreads from a file, a DataFrame or a dictionary of columns.

    It has a name column, one column of spreads in bp for each tenor or maturity date, and
    optionally a `recovery`. An empty cell is a tenor that the name lacks.
    """
    with open_table(source, _score, options) as table:
        maturities = _maturities(table)
        names = _names(table, list(maturities))
        if _is_total(table, names, list(maturities)):
            table.warn(f"row {table.rows.pop().line} ({names.pop()}) is left out as a summary.")
        quoted = table.numbers_together(
            list(maturities), "spreads", _SPREADS, optional=True, unit="bp"
        ).T
        for row, at in np.argwhere((quoted <= 0) | (quoted >= 10)):
            column = list(maturities)[at]
            raise table.error(
                row,
                column,
                f"is {table.cells(column)[row]} for {names[row]}, but a spread must be above 0 and "
                "below 100,000bp. Leave the cell empty if there is no quote.",
            )
        for row in np.flatnonzero(np.isnan(quoted).all(1)):
            raise InputError(
                f"{names[row]} has no spread. Give one, or remove the row.",
                place=f"row {table.rows[row].line}",
            )
        recovery = _recovery(table, names)
        figures = quoted if recovery is None else np.column_stack([quoted, recovery])
        rows = table.distinct(names, list(figures), "name")
        used = ~np.isnan(quoted[rows]).all(0)
        return Spreads(
            names=tuple(names[row] for row in rows),
            maturities=tuple(m for m, kept in zip(maturities.values(), used, strict=True) if kept),
            quoted=quoted[rows][:, used],
            recovery=None if recovery is None else recovery[rows],
        )


def _tenor(title: str) -> str | None:
    """The tenor in a title such as "5 Yr", "Spread5y" or "5Y (bp)"."""
    return parse_tenor(_AROUND_A_TENOR.sub(" ", title.lower())) if len(title) < 60 else None


def _score(titles: list[str]) -> int:
    return count_known(_NAME, _RECOVERY)(titles) + sum(_tenor(t) is not None for t in titles)


def _maturities(table: Table) -> dict[int, When]:
    """The maturity of each column that holds spreads."""
    found: dict[int, When] = {}
    orders = cells.date_orders(table.header)
    order = table.options.get("date_order") or (orders.pop() if len(orders) == 1 else None)
    for column, title in enumerate(table.header):
        maturity: When
        if tenor := _tenor(title):
            maturity = as_when(tenor)
        elif cells.looks_like_date(title):
            maturity = as_date(cells.parse_date(title, order))
        else:
            if title[:1].isdigit() and any(cell != "" for cell in table.cells(column)):
                table.warn(f"column '{title}' is left out. If it holds spreads, name it as 5Y is.")
            continue
        for other in (other for other, known in found.items() if known == maturity):
            raise InputError(f"has columns '{table.title(other)}' and '{title}'. Keep one of them.")
        found[column] = maturity
    if not found:
        seen = ", ".join(filter(None, table.header))[:200] or "none"
        raise InputError(
            f"has no column of spreads. Name each by its tenor, such as 5Y (its columns: {seen})."
        )
    return found


def _names(table: Table, taken: list[int]) -> list[str]:
    column = table.find(_NAME)
    if column is None:
        others = (column for column in range(len(table.header)) if column not in taken)
        worded = [
            column
            for column in others
            if not any(cell == "" or cells.looks_numeric(cell) for cell in table.cells(column))
        ]
        column = worded[0] if len(worded) == 1 else table.require(_NAME, "name")
    names = table.texts(column)
    if "" in names:
        raise table.error(names.index(""), column, "is empty. Give a name, or remove the row.")
    return names


def _is_total(table: Table, names: list[str], columns: list[int]) -> bool:
    """Whether the last row sums or averages the others. TOTAL is also the name of a company."""
    word = names[-1].lower().rstrip(":")
    if len(names) < 3 or word not in ("total", "totals", "sum", "average", "mean"):
        return False
    if word != "total":
        return True
    spreads = table.numbers_together(columns, "spreads", _SPREADS, optional=True, unit="bp")
    return np.allclose(np.nansum(spreads[:, :-1], 1), np.nan_to_num(spreads[:, -1]), rtol=1e-2)


def _recovery(table: Table, names: list[str]) -> np.ndarray | None:
    if (column := table.find(_RECOVERY)) is None:
        return None
    recovery = table.numbers(column, "recovery", _RECOVERIES, optional=True)
    for row in np.flatnonzero((recovery < 0) | (recovery >= 1)):
        raise table.error(
            int(row), column, f"is {table.cells(column)[row]}, but must be from 0 to below 100%."
        )
    if (absent := np.isnan(recovery)).all():
        return None
    if absent.any():
        table.warn(
            f"{absent.sum()} of the names, first {names[absent.argmax()]}, state no recovery, "
            f"and take {STANDARD_RECOVERY:.0%}."
        )
    return np.where(absent, STANDARD_RECOVERY, recovery)
