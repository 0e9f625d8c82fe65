"""What was read: which column served as what, in which unit and for which date."""

import contextvars
import dataclasses
import datetime
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxcred.errors import InputError


@dataclasses.dataclass
class Record:
    """What was read from one table, for the terminal and the report.

    Attributes:
        name: The file, or the job key of a table that was typed in.
        date: The date of the rows that were used, if the table gives one.
        parts: Phrases that say which rows and columns were used, and how. `line` joins them.
        pool: The `names` and the `recovery` that a table of quotes states for its index.
    """

    name: str
    date: datetime.date | None = None
    parts: list[str] = dataclasses.field(default_factory=list)
    pool: dict[str, float] = dataclasses.field(default_factory=dict)

    @property
    def line(self) -> str:
        return "; ".join(self.parts)


_RECORDS: contextvars.ContextVar[list[Record] | None] = contextvars.ContextVar(
    "records", default=None
)


@contextmanager
def recording() -> Iterator[list[Record]]:
    """The records of the tables that are read inside. An outer `recording` gets them too."""
    outer, inner = _RECORDS.get(), list[Record]()
    token = _RECORDS.set(inner)
    try:
        yield inner
    finally:
        _RECORDS.reset(token)
        if outer is not None:
            outer.extend(inner)


def records() -> list[Record] | None:
    """The records of the tables read so far, or None outside `recording`."""
    return _RECORDS.get()


def date_read() -> datetime.date | None:
    """The date of the first table so far that had one."""
    return next((record.date for record in records() or () if record.date), None)


def record_pool(names: int, recovery: Float[ArrayLike, "..."]) -> None:
    """Check the model's pool against the tables read so far, and record the recovery used.

    A table that states another number of names, or another recovery than the mean of `recovery`, is
    refused.
    """
    low, high = float(np.min(recovery)), float(np.max(recovery))
    for record in records() or ():
        for key, used in (("names", names), ("recovery", float(np.mean(recovery)))):
            if abs(record.pool.get(key, used) - used) > 1e-6:
                raise InputError(
                    f"is {record.pool[key]:g} in the table, but {used:g} in the model. Set "
                    f"--{key} {record.pool[key]:g} (in a job, the model's `{key}`), or leave the "
                    f"column unused with --columns {key}=none.",
                    key=key,
                    place=record.name,
                )
    if so_far := records():
        span = f"{100 * low:g}%" if low == high else f"from {100 * low:g}% to {100 * high:g}%"
        next((r for r in so_far if "recovery" in r.line), so_far[0]).parts.append(
            f"recovery used: {span}"
        )


def listed(items: Sequence[object], most: int = 8) -> str:
    """The first few of a list, and how many more there are."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more
