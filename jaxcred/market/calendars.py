"""Business days: weekends, the holidays of named centres, and any others that are listed."""

import datetime
import functools
from typing import Any

import numpy as np

from jaxcred.errors import InputError, suggestion

#: Each centre's bank holidays, as the arguments of `holidays.country_holidays`.
CENTRES: dict[str, dict[str, Any]] = {
    "london": {"country": "GB", "subdiv": "ENG"},
    "new-york": {"country": "XFED"},
    "sydney": {"country": "AU", "subdiv": "NSW", "categories": ("public", "bank")},
    "target": {"country": "XECB"},
    "tokyo": {"country": "JP", "categories": ("public", "bank")},
    # Zurich's banks also close on 2 January, and so keep the days of the canton of Schaffhausen.
    "zurich": {"country": "CH", "subdiv": "SH", "categories": ("public", "optional")},
}
#: Holidays are known for this many years after the trade date.
_YEARS = 52


def as_centres(value: object) -> tuple[str, ...]:
    """One of london, new-york, sydney, target, tokyo and zurich, or a list of them."""
    given = value.split("+") if isinstance(value, str) else value
    if not np.iterable(given):
        raise InputError(f"is {value!r}. Give a centre, such as tokyo, or a list of them.")
    names = sorted({"-".join(str(x).lower().replace("_", " ").split()) for x in given})
    for name in names:
        if name not in CENTRES:
            raise InputError(f"has '{name}'. {suggestion(name, CENTRES)}")
    return tuple(names)


@functools.lru_cache(maxsize=256)
def business_calendar(
    year: int, centres: tuple[str, ...], listed: tuple[datetime.date, ...] = ()
) -> np.busdaycalendar:
    """The business days, for NumPy's `busday_offset`.

    It leaves out weekends, the `listed` days, and the centres' holidays from the year before
    `year`.
    """
    days = list(listed)
    if centres:
        import holidays  # it is slow to import, and few runs need it

        years = range(year - 1, year + _YEARS)
        for centre in centres:
            days.extend(holidays.country_holidays(years=years, **CENTRES[centre]))
    return np.busdaycalendar(holidays=np.array(days, "datetime64[D]"))
