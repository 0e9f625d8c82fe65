"""The options that settle what a table leaves ambiguous."""

import datetime
import re
import shlex
from collections.abc import Mapping, Sequence
from typing import Literal, TypedDict

from jaxcred.errors import InputError, suggestion
from jaxcred.market.dates import as_date

#: How many of each unit make one.
PER_UNIT = {"decimal": 1.0, "percent": 1e2, "bp": 1e4}

#: "a=b,c=d", or the same as a dictionary, in which a key may have a list of values.
Pairs = str | Mapping[str, str | int | Sequence[str]]


class Reading(TypedDict, total=False):
    """Keyword arguments of every reader. Each is also a flag, and a key beside `file` in a job."""

    sheet: str | int | None
    encoding: str | None
    decimal: Literal["point", "comma"] | None
    date_order: Literal["dmy", "mdy"] | None
    unit: str | None
    duplicates: Literal["first", "last"] | None
    columns: Pairs | None
    where: Pairs | None
    trade_date: datetime.date | str | None


_CHOICES = {
    "decimal": ("point", "comma"),
    "date_order": ("dmy", "mdy"),
    "duplicates": ("first", "last"),
}
_EXAMPLES = {"columns": "recovery=RealRecovery", "where": "Tier=SNRFOR"}


def check_reading(options: Mapping[str, object]) -> None:
    """Refuse an unknown reading option, or a value that its option cannot take."""
    for name, value in options.items():
        if name not in Reading.__annotations__:
            raise InputError(f"is not known. {suggestion(name, Reading.__annotations__)}", key=name)
        if value is None:
            continue
        if name in _CHOICES and value not in _CHOICES[name]:
            raise InputError(f"is {value!r}. {suggestion(value, _CHOICES[name])}", key=name)
        if name in _EXAMPLES:
            stated_pairs(options, name)
        elif name == "trade_date":
            stated_date(options)
        elif not isinstance(value, str | int if name == "sheet" else str):
            raise InputError(f"is {value!r}. Give text.", key=name)
    stated_units(options.get("unit"))


def stated_units(option: object) -> dict[str, str]:
    """The units by quantity in "upfront=percent,running=bp". A bare unit has the key ""."""
    units: dict[str, str] = {}
    for item in str(option or "").split(","):
        name, _, unit = item.strip().lower().rpartition("=")
        if item and unit not in PER_UNIT:
            raise InputError(f"is '{unit}'. {suggestion(unit, PER_UNIT)}", key="unit")
        units |= {name: unit} if item else {}
    return units


def stated_pairs(options: Mapping[str, object], name: str) -> list[tuple[str, str]]:
    """The pairs of the option `columns` or `where`. A value may hold a comma."""
    given = options.get(name) or {}
    if isinstance(given, Mapping):
        lists = {key: x if isinstance(x, list | tuple) else [x] for key, x in given.items()}
        return [(str(key), str(value)) for key, values in lists.items() for value in values]
    items = re.split(r",(?=[^,=]*=)", given) if isinstance(given, str) else [""]
    pairs = [(key.strip(), value.strip()) for key, _, value in (x.partition("=") for x in items)]
    if not all(key and value for key, value in pairs):
        raise InputError(f"is {given!r}. Write it as {_EXAMPLES[name]}.", key=name)
    return pairs


def stated_date(options: Mapping[str, object]) -> datetime.date | None:
    """The option `trade_date` as a date, or None if it is not given."""
    try:
        return None if options.get("trade_date") is None else as_date(options["trade_date"])
    except InputError as error:
        error.key = "trade_date"
        raise


def flag(name: str, key: str, value: str) -> str:
    """A remedy as it would be typed: --columns 'recovery=Real Recovery'."""
    return f"--{name} {shlex.quote(f'{key}={value}')}"
