"""Dates, tenors and maturities. All of this runs on the host, before tracing."""

import datetime
import functools
import math
import numbers
import re
from typing import TYPE_CHECKING, Any

import numpy as np
from dateutil.relativedelta import relativedelta

from jaxcred.errors import InputError

#: A date, a tenor such as "5Y", or a number of years.
When = datetime.date | str | float

if TYPE_CHECKING:

    class OptionalDate:
        """To a type checker: a field that takes what `as_date` does, and gives back a date."""

        def __get__(self, instance: object, owner: object) -> datetime.date | None: ...
        def __set__(
            self, instance: object, value: datetime.date | np.datetime64 | str | None
        ) -> None: ...
else:
    OptionalDate = datetime.date | None

MAX_YEARS = 100.0
#: Until this day single names rolled every quarter. Indices have always rolled twice a year.
SEMIANNUAL_ROLL = datetime.date(2015, 12, 20)
_TENOR = re.compile(r"(\d{1,4}(?:[.,]\d+)?)[\s_-]*([a-z]+)\.?")
_TENOR_UNITS = {
    "Y": ("y", "yr", "yrs", "year", "years"),
    "M": ("m", "mo", "mos", "mth", "mths", "month", "months"),
    "W": ("w", "wk", "wks", "week", "weeks"),
    "D": ("d", "day", "days"),
}


def parse_tenor(text: str) -> str | None:
    """The standard spelling of a tenor ("5 Yr" and "60M" are "5Y"), or None if it is not one."""
    match = _TENOR.fullmatch(text.strip().lower())
    unit = match and next((u for u, words in _TENOR_UNITS.items() if match[2] in words), None)
    if not match or not unit:
        return None
    length = float(match[1].replace(",", "."))
    if unit == "Y":
        length, unit = length * 12, "M"
    if length % 1:
        return None
    return f"{length // 12:.0f}Y" if unit == "M" and length % 12 == 0 else f"{length:.0f}{unit}"


def tenor_length(tenor: str) -> relativedelta:
    """The length of a tenor in its standard spelling."""
    length, unit = int(tenor[:-1]), tenor[-1]
    if unit in "YM":
        return relativedelta(months=length * (12 if unit == "Y" else 1))
    return relativedelta(days=length * (7 if unit == "W" else 1))


def as_date(value: Any) -> datetime.date:
    """A date, a timestamp or ISO text such as "2007-01-31"."""
    if isinstance(value, np.datetime64):
        value = str(value.astype("datetime64[D]"))
    if isinstance(value, datetime.datetime):
        value = value.date()
    try:
        date = value if isinstance(value, datetime.date) else datetime.date.fromisoformat(value)
    except (TypeError, ValueError):
        raise InputError(f"is {value!r}, which is no date. Write it as 2007-01-31.") from None
    if not 1800 <= date.year <= 2300:
        raise InputError(f"is {date}. Give a date from the years 1800 to 2300.")
    return date


def as_when(value: object) -> When:
    """A date, a tenor such as "5Y", or a number of years."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        if not (math.isfinite(value) and 0 <= float(value) <= MAX_YEARS):
            raise InputError(f"is {value} years. Give from 0 to {MAX_YEARS:g} years.")
        return float(value)
    if isinstance(value, str) and (tenor := parse_tenor(value)):
        length = tenor_length(tenor)
        if length.years + length.days / 365 > MAX_YEARS:
            raise InputError(f"is {tenor}. Give at most {MAX_YEARS:g} years.")
        return tenor
    try:
        return as_date(value)
    except InputError:
        raise InputError(
            f"is {value!r}. Give a date (2011-12-20), a tenor (5Y) or a plain number of years."
        ) from None


def as_whens(values: object) -> tuple[When, ...]:
    """A list of dates, tenors or numbers of years."""
    if isinstance(values, str) or not np.iterable(values):
        raise InputError(f"is {values!r}. Give a list of dates, tenors or numbers of years.")
    return tuple(
        as_when(v.item() if hasattr(v, "ndim") and v.dtype.kind != "M" else v) for v in values
    )


@functools.lru_cache(maxsize=4096)
def standard_maturity(
    trade_date: datetime.date, tenor: str, single_name: bool = False
) -> datetime.date:
    """The maturity of a tenor, which rolls on 20 March and 20 September.

    Before 2015-12-20, that of a single name also rolled on 20 June and 20 December.
    """
    length = tenor_length(tenor)
    if length.days or length.months % 3:
        raise InputError(
            f"is {tenor}, but a standard tenor is a multiple of 3 months. Give a date."
        )
    months = (12, 9, 6, 3) if single_name and trade_date < SEMIANNUAL_ROLL else (9, 3)
    rolls = (datetime.date(trade_date.year - back, m, 20) for back in (0, 1) for m in months)
    last_roll = next(roll for roll in rolls if roll <= trade_date)
    return last_roll + length + relativedelta(months=3)


def coupon_dates(after: datetime.date, maturity: datetime.date) -> list[datetime.date]:
    """Each 20 March, June, September and December strictly between two dates, then the maturity."""
    years = range(after.year, maturity.year + 1)
    twentieths = (datetime.date(year, month, 20) for year in years for month in (3, 6, 9, 12))
    return [*(date for date in twentieths if after < date < maturity), maturity]


def last_coupon_date(today: datetime.date) -> datetime.date:
    """The latest 20 March, June, September or December on or before `today`, unadjusted."""
    return coupon_dates(today - datetime.timedelta(100), today + datetime.timedelta(1))[-2]


def years_between(start: datetime.date, end: datetime.date) -> float:
    """The years from `start` to `end` on ACT/365F, which is the unit of model time."""
    return (end - start).days / 365


def as_dates(values: object) -> tuple[datetime.date, ...]:
    """A list of dates."""
    if isinstance(values, str) or not np.iterable(values):
        raise InputError(f"is {values!r}. Give a list of dates.")
    return tuple(as_date(value) for value in values)


def maturity_label(maturity: When) -> str:
    """A maturity as messages and tables show it: "5Y", "2030-06-20" or "2.5-year"."""
    return f"{maturity:g}-year" if isinstance(maturity, float) else str(maturity)
