"""Which of a table's rows are meant: those that `--where` and the trade date pick."""

import datetime
import re

from jaxcred.errors import InputError, suggestion
from jaxcred.io.tables import cells
from jaxcred.io.tables.body import Body
from jaxcred.io.tables.columns import Columns
from jaxcred.io.tables.options import flag, stated_date, stated_pairs
from jaxcred.io.tables.record import date_read, listed
from jaxcred.io.tables.roles import DATE

#: Words in the titles of dates that are not the date of a row's quotes.
_OTHER_DATES = re.compile("matur|expir|effect|start|end|settle|accru|coupon|pay|imm|roll|pillar")
#: Titles that date the rows only if their cells differ. A single date could be a settlement date.
_MAY_DATE_ROWS = re.compile(
    "(date)?time(stamp)?|day|(asof|trade|val(ue)?|cds|file)?(dt|date)|stichtag"
)


def pick_rows(columns: Columns) -> None:
    """Keep the rows that `--where` asks for. Several values for one column are alternatives."""
    body = columns.body
    wanted: dict[int, set[str]] = {}
    for header, value in stated_pairs(body.options, "where"):
        by_role = (c for c in columns.all if c.role and c.role.name == header.lower())
        if (column := columns.named(header) or next(by_role, None)) is None:
            near = suggestion(header, filter(None, body.header))[:300]
            raise InputError(f"names '{header}', which is no column. {near}", key="where")
        wanted.setdefault(column.index, set()).add(value.casefold())
        column.use = f"filter ({value})" if column.use is None else "filter"
    for at, values in wanted.items():
        texts = list(map(cells.as_text, body.cells(at)))
        for value in sorted(values - set(map(str.casefold, texts))):
            choices = listed(list(dict.fromkeys(texts)))
            raise InputError(
                f"is never '{value}'. Give --where one of: {choices}.", key=body.title(at)
            )
        body.keep(text.casefold() in values for text in texts)


def pick_date(columns: Columns, *, may_be_stale: bool) -> datetime.date | None:
    """Keep the rows of the trade date, and return their date: see `Table.pick_date`."""
    body, column = columns.body, _date_column(columns)
    if column is None:
        return None
    wanted, key = stated_date(body.options), body.title(column)
    try:
        dates = body.dates(column, optional=True)
    except InputError:
        if not may_be_stale or len(set(body.cells(column)) - {""}) > 1:
            raise
        return _unclear_date(body, column, wanted)
    distinct = sorted(set(filter(None, dates)))
    if not distinct:
        return None
    if len(distinct) > 1:
        span = (
            listed(distinct)
            if len(distinct) < 5
            else f"{len(distinct):,}, {distinct[0]} to {distinct[-1]}"
        )
        if wanted not in distinct:
            none = f", but not the trade date {wanted}" if wanted else ""
            raise InputError(
                f"holds several dates ({span}){none}. Pick one with --trade-date.", key=key
            )
        for row in (row for row, date in enumerate(dates) if date is None):
            raise body.error(row, column, "is empty, among several dates. Fill it in.")
        body.keep(date == wanted for date in dates)
        return wanted
    if wanted not in (None, distinct[0]) and not may_be_stale:
        raise InputError(
            f"is {distinct[0]}, but the trade date is {wanted}. Use that date.", key=key
        )
    if (today := wanted or date_read()) not in (None, distinct[0]):
        body.warn(f"is dated {distinct[0]}, but is used for the trade date {today}.")
    return distinct[0]


def _unclear_date(body: Body, column: int, wanted: datetime.date | None) -> datetime.date | None:
    """The date of a table whose only date cannot be parsed, as 01/02/2007 cannot.

    One date throughout picks no rows, so the doubt need not stop the run. This returns the trade
    date `wanted` if the cell can be read as that. Otherwise it returns None, with a warning if
    there is a trade date.
    """
    cell = body.sample(column)[0]
    if (
        cells.needs_order(cell)
        and cells.looks_like_date(cell)
        and not body.options.get("date_order")
    ):
        orders = cells.date_orders([cell]) or ("dmy", "mdy")
        if wanted in [cells.parse_date(cell, order) for order in orders]:
            return wanted
    if wanted is not None:
        body.warn(f"is dated '{cell}', but is used for the trade date {wanted}.")
    return None


def _date_column(columns: Columns) -> int | None:
    """The column that dates the rows, or None.

    If no title claims that role, a column of dates takes it if it is a DataFrame's index, or if its
    dates vary and its title is in `_MAY_DATE_ROWS`.
    """
    body = columns.body
    has_date = columns.candidates(DATE) or DATE in columns.dismissed
    for column in () if has_date else columns.all:
        is_free = column.role is None and column.group is None and not column.is_dismissed
        if not is_free or _OTHER_DATES.search(column.title.key):
            continue
        if not body.mostly(column.index, cells.looks_like_date):
            continue
        varies = len(set(body.cells(column.index))) > 1
        is_index = not column.text or column.title.key == "index"  # as a DataFrame's is saved
        if is_index or (varies and _MAY_DATE_ROWS.fullmatch(column.title.key)):
            column.role = DATE
        elif varies:
            remedy = flag("columns", DATE.name, columns.header(column))
            body.warn(f"column '{column.text}' is left unused. If it dates the rows, set {remedy}.")
    return columns.sides(DATE).get("mid")
