"""When an option expires or a forward contract starts. Unlike a maturity, that follows no roll."""

import datetime
import re

import numpy as np
from dateutil.relativedelta import WE, relativedelta

from jaxcred.errors import InputError
from jaxcred.market.curve import time_without_roll
from jaxcred.market.dates import When, as_date, as_when, tenor_length

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTH_AND_YEAR = re.compile(r"([a-z]{3,9})[\s'_/.-]*(\d\d|\d{4})")


def parse_month(text: str) -> datetime.date | None:
    """The third Wednesday of a month such as "Jun25" or "June 2025", or None if it is not one."""
    match = _MONTH_AND_YEAR.fullmatch(text.strip().lower())
    month = match and next((m for m in _MONTHS if m.startswith(match[1])), None)
    if not match or not month:
        return None
    year = match[2] if len(match[2]) == 4 else f"20{match[2]}"
    first = as_date(f"{year}-{_MONTHS.index(month) + 1:02}-01")
    return first + relativedelta(weekday=WE(3))


def as_expiry(value: object) -> When:
    """A date, a month such as "Jun25" (its third Wednesday), a period such as "3M", or years."""
    if isinstance(value, str) and (date := parse_month(value)):
        return date
    try:
        return as_when(value)
    except InputError as error:
        if not isinstance(value, str):
            raise
        raise InputError(f"{error.message} A month (Jun25) will do too.") from None


def as_expiries(values: object) -> tuple[When, ...]:
    """A list of dates, months, periods or numbers of years."""
    if isinstance(values, str) or not np.iterable(values):
        raise InputError(f"is {values!r}. Give a list of dates, months, periods or years.")
    return tuple(as_expiry(value) for value in values)


def without_roll(when: When, trade_date: datetime.date | None) -> datetime.date | float:
    """A period such as "3M" as its plain length from today: a date, or years if today has none."""
    if not isinstance(when, str):
        return when
    return time_without_roll(when, None) if trade_date is None else trade_date + tenor_length(when)
