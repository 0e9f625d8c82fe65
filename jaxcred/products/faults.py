"""The one error that lists every trade of a book that cannot be used."""

import difflib
from collections.abc import Iterable
from typing import NamedTuple

from jaxcred.errors import InputError


class TradeFault(NamedTuple):
    """Why one trade of a book cannot be used."""

    row: int  # the line of the table, or else the trade's place in the book, from 1
    id: str
    cause: str


def bad_trades(faults: Iterable[TradeFault]) -> InputError:
    """One error that names every faulty trade. Trades with the same cause share a line."""
    ordered, by_cause = sorted(faults), dict[str, list[str]]()
    for row, label, cause in ordered:
        place = f"row {row}"
        by_cause.setdefault(cause, []).append(place if label == place else f"{place} ({label})")
    lines = [f"{', '.join(places)}: {cause}" for cause, places in by_cause.items()]
    if len(ordered) == 1:
        return InputError(lines[0])
    return InputError("\n  ".join([f"{len(ordered):,} trades cannot be used:", *lines]))


def nearest_name(name: str, names: Iterable[str], otherwise: str) -> str:
    """A suggestion of the known name nearest to `name`, or the text `otherwise` if none is close.

    Unlike `errors.suggestion` it never lists the names, of which there may be thousands.
    """
    by_case = {known.casefold(): known for known in names}
    near = difflib.get_close_matches(name.casefold(), by_case, n=1)
    return f"Did you mean '{by_case[near[0]]}'?" if near else otherwise
