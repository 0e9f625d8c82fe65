"""Par CDS spreads, by name and maturity."""

import collections
import datetime
import functools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar

import numpy as np
from jaxtyping import ArrayLike, Bool

from jaxcred.core.fields import Numbers, OptionalNumbers, checked, number
from jaxcred.core.node import Node, unchecked_copy
from jaxcred.core.ranges import Range
from jaxcred.errors import InputError, JaxcredWarning
from jaxcred.market.dates import When, as_whens, tenor_length
from jaxcred.market.market import Market
from jaxcred.runtime.tracing import concrete, is_traced

#: The most names in a pool, and the most curves in a table, which may be a vendor's whole day.
MAX_NAMES, MAX_CURVES = 10_000, 50_000
MAX_TENORS = 60
STANDARD_RECOVERY = 0.4
RECOVERY_HINT = "A recovery is a decimal: 0.4 is 40%."
_QUOTED = Range(at_least=0, below=10, ndim=(2,), hint="Spreads are decimals: 0.01 is 100bp.")


class BadNames(InputError):
    """Every name that cannot be used, so that one run finds them all.

    Attributes:
        faults: For each name, a sentence that says what is wrong.
    """

    def __init__(self, faults: Mapping[str, str]) -> None:
        self.faults = dict(faults)
        count = f"{len(faults):,} names cannot be used:" if len(faults) > 1 else ""
        remedy = "`jaxcred bootstrap --skip-bad` goes on without bad names."
        lines = [count, *faults.values(), remedy]
        super().__init__("\n  ".join(lines) if count else " ".join(lines[1:]))

    def as_skipped(self) -> str:
        """The warning to give where the names are left out instead."""
        return "\n  ".join([f"{len(self.faults):,} left out as bad:", *self.faults.values()])


def has_expired(maturity: When, trade_date: datetime.date | None) -> bool:
    """Whether a contract ends on or before the trade date.

    Among tenors only 0M can, in the second half of each six-month roll period.
    """
    if isinstance(maturity, float):
        return maturity == 0
    if trade_date is None or (isinstance(maturity, str) and tenor_length(maturity)):
        return False
    market = Market(trade_date=trade_date)
    return (market.date_of(market.single_name_maturity(maturity)) or trade_date) <= trade_date


def _as_names(values: object) -> tuple[str, ...]:
    """A list of different labels."""
    if isinstance(values, str) or not np.iterable(values):
        raise InputError(f"is {values!r}. Give a list of names.")
    names = tuple(map(str, values))
    if not 1 <= len(names) <= MAX_CURVES:
        raise InputError(f"has {len(names):,} entries. Give from 1 to {MAX_CURVES:,}.")
    name, times = collections.Counter(names).most_common(1)[0]
    if times > 1:
        raise InputError(f"holds '{name}' {times} times. Give each name once.")
    return names


def _as_cells(values: Iterable[tuple[int, int]]) -> tuple[tuple[int, int], ...]:
    """A list of (row, column) pairs, counted from 0."""
    try:
        return tuple(sorted({(int(row), int(column)) for row, column in values}))
    except (TypeError, ValueError):
        raise InputError("must list (row, column) pairs, counted from 0.") from None


class Spreads(Node):
    """Par spreads of standard CDS, in decimals. `read_spreads` makes these from a table.

    Attributes:
        names: One label per row.
        maturities: One date, standard tenor or number of years per column, in any order.
        quoted: The spreads, of shape (names, maturities), with NaN where a name has no quote.
        recovery: The recoveries that came with the quotes, if any: one per name.
        weights: The names' notionals in their pool, if the table gives unequal ones.
        missing: The (row, column) of each absent quote. It is filled in from the NaNs in `quoted`,
            which then holds 0 there.
    """

    kind: ClassVar[str] = "spreads"
    names: tuple[str, ...] = checked(_as_names)
    maturities: tuple[When, ...] = checked(as_whens)
    quoted: Numbers = checked(_QUOTED, static=False, unit="bp", greek="", by_row=True)
    recovery: OptionalNumbers = number(
        default=None, at_least=0, below=1, ndim=(1,), greek=False, hint=RECOVERY_HINT
    )
    missing: tuple[tuple[int, int], ...] = checked(_as_cells, default=())
    weights: OptionalNumbers = number(default=None, above=0, ndim=(1,), greek=False)

    def __post_init__(self) -> None:
        if not is_traced(self.quoted):
            try:
                quoted = np.asarray(self.quoted, float)
            except (TypeError, ValueError):
                quoted = np.zeros(())  # the field's own check names the fault
            if quoted.ndim == 2 and (absent := np.isnan(quoted)).any():
                object.__setattr__(self, "quoted", np.where(absent, 0.0, quoted))
                object.__setattr__(self, "missing", [*self.missing, *np.argwhere(absent)])
        super().__post_init__()

    def check(self) -> None:
        shape = (len(self.names), len(self.maturities))
        if shape[1] > MAX_TENORS:
            raise InputError(f"has {shape[1]} entries, above {MAX_TENORS}.", key="maturities")
        if self.quoted.shape != shape:
            raise InputError(
                f"has shape {self.quoted.shape}. Give a row per name and a column per maturity: "
                f"{shape}.",
                key="quoted",
            )
        for name, column in (("recovery", self.recovery), ("weights", self.weights)):
            if column is not None and len(column) != shape[0]:
                raise InputError(
                    f"has {len(column)} entries for {shape[0]} names. Give one each.", key=name
                )
        if not all(0 <= row < shape[0] and 0 <= column < shape[1] for row, column in self.missing):
            raise InputError(f"points outside the {shape} spreads. Count from 0.", key="missing")
        for row in np.flatnonzero(~self.is_quoted.any(1)) if self.missing else ():
            raise InputError(
                f"has no spread for {self.names[row]}. Give one, or remove the name.", key="quoted"
            )

    def _for_compiling(self) -> dict[str, object]:
        return {"missing": None}

    def __len__(self) -> int:
        return len(self.names)

    @property
    def is_quoted(self) -> Bool[np.ndarray, "names maturities"]:
        """Whether each name has a quote at each maturity."""
        return quoted_cells((len(self.names), len(self.maturities)), self.missing)


def without_names(spreads: Spreads | None, kept: Iterable[int | None] = ()) -> Spreads | None:
    """The spreads with row numbers in place of names, except in the `kept` rows.

    Names are static, so compiled code that saw them would compile again for other names.
    """
    if spreads is None:
        return None
    names = list(_numbered(len(spreads)))
    for row in (row for row in kept if row is not None):
        names[row] = spreads.names[row]
    return unchecked_copy(spreads, names=tuple(names))


@functools.lru_cache(maxsize=8)
def _numbered(names: int) -> tuple[str, ...]:
    return tuple(f"<row {row}>" for row in range(names))


def part_of(spreads: Spreads, names: Sequence[bool], maturities: Sequence[bool]) -> Spreads:
    """The spreads of the rows and columns that are marked True, less any column left empty."""
    rows = np.flatnonzero(names)
    columns = np.flatnonzero(spreads.is_quoted[rows].any(0) & np.array(maturities))
    return Spreads(
        names=tuple(spreads.names[row] for row in rows),
        maturities=tuple(spreads.maturities[column] for column in columns),
        quoted=np.where(spreads.is_quoted, spreads.quoted, np.nan)[np.ix_(rows, columns)],
        recovery=None if spreads.recovery is None else np.asarray(spreads.recovery)[rows],
        weights=None if spreads.weights is None else np.asarray(spreads.weights)[rows],
    )


def expired_warning(maturities: Sequence[When]) -> str:
    """The text that tells which maturities were skipped because they have expired."""
    return f"skipped as expired: {', '.join('0M' if m == '0Y' else str(m) for m in maturities)}."


def warn_if_overridden(given: ArrayLike | None, stated: ArrayLike) -> None:
    """Warn where the `given` recovery differs from the one `stated` in the table of spreads."""
    if differing := np.count_nonzero(concrete(given) != concrete(stated)):
        warnings.warn(
            f"The recovery that was given replaces the one beside the spreads, for {differing} of "
            f"{np.size(stated)} names. To use theirs, give none.",
            JaxcredWarning,
            stacklevel=3,
        )


def quoted_cells(
    shape: tuple[int, int], missing: Sequence[tuple[int, int]]
) -> Bool[np.ndarray, "names maturities"]:
    """A mask of this shape, which is False at each (row, column) in `missing`."""
    present = np.ones(shape, bool)
    present[tuple(np.array(missing, int).reshape(-1, 2).T)] = False
    return present
