"""The options that settle what a table leaves ambiguous."""

from collections.abc import Mapping
from typing import Literal, TypedDict

from jaxcred.errors import InputError, suggestion

#: How many of each unit make one.
PER_UNIT = {"decimal": 1.0, "percent": 1e2, "bp": 1e4}


class Reading(TypedDict, total=False):
    """Keyword arguments of every reader. Each is also a flag, and a key beside `file` in a job."""

    sheet: str | int | None
    encoding: str | None
    decimal: Literal["point", "comma"] | None
    date_order: Literal["dmy", "mdy"] | None
    unit: str | None
    duplicates: Literal["first", "last"] | None


_CHOICES = {
    "decimal": ("point", "comma"),
    "date_order": ("dmy", "mdy"),
    "duplicates": ("first", "last"),
}


def check_reading(options: Mapping[str, object]) -> None:
    for name, value in options.items():
        if name not in Reading.__annotations__:
            raise InputError(f"is not known. {suggestion(name, Reading.__annotations__)}", key=name)
        if value is None:
            continue
        if name in _CHOICES and value not in _CHOICES[name]:
            raise InputError(f"is {value!r}. {suggestion(value, _CHOICES[name])}", key=name)
        if not isinstance(value, str | int if name == "sheet" else str):
            raise InputError(f"is {value!r}. Give text.", key=name)
    stated_units(options.get("unit"))


def stated_units(option: object) -> dict[str, str]:
    """From "upfront=percent,running=bp". A bare unit, under "", is for columns that state none."""
    units: dict[str, str] = {}
    for item in str(option or "").split(","):
        name, _, unit = item.strip().lower().rpartition("=")
        if item and unit not in PER_UNIT:
            raise InputError(f"is '{unit}'. {suggestion(unit, PER_UNIT)}", key="unit")
        units |= {name: unit} if item else {}
    return units
