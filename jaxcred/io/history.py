"""A rate history from a table."""

import calendar
import datetime
from typing import Unpack

import numpy as np
from jaxtyping import Float

from jaxcred.errors import InputError, suggestion
from jaxcred.io.tables import cells
from jaxcred.io.tables.options import Reading
from jaxcred.io.tables.roles import DATE, Role, count_roles, parse_title
from jaxcred.io.tables.sources import Cell, HeaderScore, TableSource
from jaxcred.io.tables.table import Table, open_table
from jaxcred.io.tables.units import Units
from jaxcred.market.dates import as_date, parse_tenor
from jaxcred.market.history import RateHistory

_DATE = Role("date", f"effectivedate tradedate timeperiod {DATE.titles}", holds="dates")
_PERIOD = Role("period", "month day week quarter year time timestamp index", holds="labels")
#: Rates below 1% are real, so a column whose numbers are all below 1 must state its unit.
_RATES = Units("rate", {"decimal": (0, 1), "percent": (0, 100), "bp": (30, 10_000)}, primary=True)
_RATE = Role("rate", "rates shortrate interestrate yield value obsvalue close pxlast", _RATES)
_ROLES = (_DATE, _PERIOD, _RATE)
_USUAL_PER_YEAR = np.array([1, 2, 4, 12, 26, 52, 250, 365])

Dates = list[datetime.date]
#: The first and the last date to keep. None is no bound.
Window = tuple[datetime.date | None, datetime.date | None]


def read_rates(
    source: TableSource,
    column: str | int | None = None,
    *,
    per_year: float | None = None,
    start: datetime.date | str | None = None,
    end: datetime.date | str | None = None,
    **options: Unpack[Reading],
) -> RateHistory:
    """Read the history of one rate from a file, a DataFrame, a dictionary of columns or an array.

    Rows with dates may come in any order, and rows without them must be oldest first. A row with no
    rate, such as a holiday, is skipped with a warning.

    Args:
        source: The table, with or without a header.
        column: The rate's column, by name or by number from 1, if there are several.
        per_year: How many observations make a year. By default the dates settle it, and business
            days count as 250.
        start: The first date to keep.
        end: The last date to keep.
    """
    window = _bound(start, "start (--from)"), _bound(end, "end (--to)")
    if options.get("trade_date") is not None:
        raise InputError("has no use in a history. Give `end` (--to).", key="trade_date")
    with open_table(source, _ROLES, options, _header_score(column)) as table:
        dated, dates = _dates(table)
        chosen, rates = _rates(table, column, dated)
        rows = _rows_used(table, dates, rates, window)
        kept = None if dates is None else [dates[row] for row in rows]
        _check_rates(table, chosen, rates[rows])
        if dated is not None and kept:
            table.columns.all[dated].use = "date"
            table.record.parts.append(f"{len(kept):,} rates from {kept[0]} to {kept[-1]}")
        return RateHistory(rates[rows], per_year=_frequency(table, kept, per_year), dates=kept)


def _bound(date: datetime.date | str | None, key: str) -> datetime.date | None:
    """One end of the window as a date. An error names it by `key`."""
    try:
        return None if date is None else as_date(date)
    except InputError as error:
        error.key = key
        raise


def _header_score(column: str | int | None) -> HeaderScore:
    """Rates a header: 2 for a title of dates, 1 for one of rates, and 1 for `column`."""
    named = isinstance(column, str) and not column.isdecimal()
    wanted = parse_title(str(column)).key if named else ""

    def score(titles: list[str]) -> int:
        # A row such as "Date, 2024-03-01" describes the file, and is not its header.
        points = 2 * min(1, count_roles(titles, (_DATE, _PERIOD))) + count_roles(titles, [_RATE])
        points += bool(wanted) and any(parse_title(title).key == wanted for title in titles)
        return points if points and not any(map(cells.looks_like_date, titles)) else 0

    return score


def _plain_numbers(sample: list[Cell]) -> np.ndarray:
    """The cells as numbers, or a single NaN if there are none or `float` cannot read one."""
    try:
        return np.array([float(str(cell).replace(",", ".")) for cell in sample] or [np.nan])
    except ValueError:
        return np.array([np.nan])


def _dates(table: Table) -> tuple[int | None, Dates | None]:
    """The column that dates the rows and its dates, or two Nones. Decimal years count as dates."""
    titled = table.find(_DATE)
    candidates = range(len(table.header)) if titled is None else [titled]
    samples = {column: table.sample(column) for column in candidates}
    for column, sample in samples.items():
        if 2 * sum(map(cells.looks_like_date, sample)) > len(sample):
            return column, table.dates(column)
    for column, sample in samples.items():
        years = _plain_numbers(sample)
        if ((years >= 1800) & (years < 2300)).all():
            dates = [*map(_from_decimal_year, np.nan_to_num(table.as_typed(column)[0]))]
            if len(set(dates)) == len(dates):
                return column, dates
    return titled, None if titled is None else table.dates(titled)


def _from_decimal_year(year: float) -> datetime.date:
    """The date of a decimal year: 1973.5 is the middle of 1973.

    The added 0.05 of a day makes up for digits that were cut off.
    """
    whole = int(np.clip(year, 1800, 2299))
    days = int(year % 1 * (365 + calendar.isleap(whole)) + 0.05)
    return datetime.date(whole, 1, 1) + datetime.timedelta(days)


def _rates(
    table: Table, column: str | int | None, dated: int | None
) -> tuple[int, Float[np.ndarray, " rows"]]:
    """The rate's column, and the rates as decimals. A bid and an ask alone give their mid.

    `column` is the user's choice, if any, and `dated` is the index of the column of dates.
    """
    if column is None:
        claims = table.columns.candidates(_RATE)
        bare = [c for c in table.columns.all if c.title.side in ("bid", "ask") and not c.title.stem]
        sided = [c for c in claims or bare if c.title.side in ("bid", "ask")]
        numeric = [c for c in table.columns.unused() if table.mostly(c.index, cells.looks_numeric)]
        if any(c.is_stated for c in claims) or (len(sided) == 2 and len(numeric) == 2):
            for side in sided:
                side.role = _RATE
            return table.require(_RATE), table.numbers(_RATE)
    chosen = _rate_column(table, column, dated)
    table.columns.all[chosen].use = _RATE.name
    return chosen, table.decimals([chosen], _RATES)[0]


def _rate_column(table: Table, column: str | int | None, dated: int | None) -> int:
    """The index of the column that `--column` names. A title goes before a column's number."""
    width = len(table.header)
    if column is None:
        return _only_rate_column(table, dated)
    name = str(column).strip()
    by_number = int(name) - 1 if name.isdecimal() and 1 <= int(name) <= width else None
    for spell in (str.casefold, parse_tenor, lambda title: parse_title(title).key):
        matches = [c for c in range(width) if spell(name) and spell(table.header[c]) == spell(name)]
        if matches and isinstance(column, str):
            if len(matches) > 1:
                raise InputError(f"has {len(matches)} columns '{name}'. Give --column as a number.")
            if by_number not in (None, matches[0]):
                table.warn(f"--column {name} is taken as the title of column {matches[0] + 1}.")
            by_number = matches[0]
            break
    if by_number is None:
        titles = [title for c, title in enumerate(table.header) if title and c != dated]
        remedy = suggestion(name, titles) if titles else ""
        raise InputError(f"has no column '{name}'. {remedy} A number from 1 to {width} works too.")
    if by_number == dated:
        raise InputError(f"has its dates in column {name}. Give the rate's --column.")
    return by_number


def _only_rate_column(table: Table, dated: int | None) -> int:
    """The index of the one column of numbers beside the dates. None or several is an error."""
    numeric, fractional = [], []
    for column in range(len(table.header)):
        sample = [] if table.columns.all[column].is_dismissed else table.sample(column)
        numbers = [x for x in sample if cells.looks_numeric(x) and not cells.looks_like_date(x)]
        if column != dated and 2 * len(numbers) > len(sample):
            numeric.append(column)
            # Bare whole numbers beside others are row numbers, days or volumes.
            if not all(x.is_integer() for x in _plain_numbers(numbers)):
                fractional.append(column)
    candidates = fractional or numeric
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise InputError("has no column of rates. Check the file, and its sheet.")
    titles = ", ".join(table.title(column) for column in candidates[:20])
    raise InputError(f"has several columns that could be the rate: {titles}. Set --column.")


def _rows_used(
    table: Table, dates: Dates | None, rates: Float[np.ndarray, " rows"], window: Window
) -> list[int]:
    """The indices of the rows that have a rate and fall in the window, oldest first.

    One row is kept for each date. Without dates the table's order stands, and a window is refused.
    So is a window that holds no row.
    """
    if dates is None:
        if any(window):
            raise InputError("has no dates for --from or --to. Add them, or cut the file.")
        rows = list(range(len(rates)))
    else:
        first, last = window[0] or datetime.date.min, window[1] or datetime.date.max
        rows = [
            row for row in table.distinct(dates, list(rates), "date") if first <= dates[row] <= last
        ]
        if not rows:
            raise InputError(
                f"runs from {min(dates)} to {max(dates)}, with no row between --from and --to. "
                "Widen them."
            )
        ordered = sorted(rows, key=dates.__getitem__)
        if rows not in (ordered, ordered[::-1]):
            table.warn("the rows are not in order of date, and were sorted. Check the dates.")
        rows = ordered
    if empty := [row for row in rows if np.isnan(rates[row])]:
        table.warn(
            f"skipped {len(empty):,} of {len(rows):,} rows that have no rate, such as holidays. "
            f"The first is row {table.rows[empty[0]].line}."
        )
    return [row for row in rows if not np.isnan(rates[row])]


def _check_rates(table: Table, column: int, rates: Float[np.ndarray, " rows"]) -> None:
    """Refuse fewer than two rates, or a median above 100%, which shows a wrong unit."""
    if len(rates) < 2:
        raise InputError("has fewer than two rates. Give a history.", key=table.title(column))
    if np.median(np.abs(rates)) > 1:
        raise InputError(
            f"has a median of {np.median(rates):,.0%} in the unit given. "
            "Set --unit percent or --unit bp.",
            key=table.title(column),
        )


def _frequency(table: Table, dates: Dates | None, stated: float | None) -> float:
    """Observations a year: `stated`, or else the usual frequency nearest to that of the dates.

    Long gaps get a warning, and so does a `stated` that is off by a factor of 1.5 or more.
    """
    if dates is None:
        if stated is None:
            raise InputError(
                "has no dates to give the time step. Set --per-year: 250 for business days, "
                "52 for weeks or 12 for months. Its rows must be oldest first."
            )
        return stated
    gaps = np.diff([date.toordinal() for date in dates])
    is_long = gaps > max(10, 2.5 * np.median(gaps))
    if is_long.any():
        at = int(np.argmax(gaps))
        table.warn(
            f"has {is_long.sum():,} long gap(s), the longest from {dates[at]} to {dates[at + 1]}. "
            "Each counts as one time step, which overstates the volatility. See --from and --to."
        )
    seen = 365.25 / gaps[~is_long].mean()
    nearest = _USUAL_PER_YEAR[np.argmin(np.abs(np.log(_USUAL_PER_YEAR / seen)))]
    if stated is None:
        if abs(np.log(nearest / seen)) > 0.15:
            raise InputError(
                f"has about {seen:.3g} rows a year, which is no usual frequency. Set --per-year."
            )
        return float(nearest)
    if isinstance(stated, float | int) and not seen / 1.5 < stated < seen * 1.5:
        table.warn(f"has about {seen:.3g} rows a year by its dates, but --per-year is {stated:g}.")
    return stated
