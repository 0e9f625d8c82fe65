"""Rows under a header, whose columns are read as text, numbers or dates."""

import contextlib
import datetime
import functools
import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from jaxcred.errors import InputError, JaxcredWarning
from jaxcred.io.tables import cells
from jaxcred.io.tables.options import PER_UNIT, Reading, flag
from jaxcred.io.tables.record import listed
from jaxcred.io.tables.sources import Cell, Row, Rows
from jaxcred.market.dates import MAX_YEARS, When, as_date, as_when, parse_tenor

Value = TypeVar("Value")
#: About this many cells are sampled to judge what a column holds.
_SAMPLE = 50


class Body:
    """The data rows of a table, with its header.

    Columns are given by their index from 0, and rows by their index among those still kept.

    Attributes:
        rows: The rows still kept. `all_rows` also has those that `keep` has dropped.
        faults: None, so that a bad number stops the reading. A reader that can do without some
            cells sets it to a dictionary, which then collects their errors by row and column.
    """

    def __init__(self, name: str, header: list[str], source: Rows, options: Reading) -> None:
        self.name, self.header, self.options = name, header, options
        self.rows = self.all_rows = source.rows
        self.faults: dict[tuple[int, int], InputError] | None = None
        self._source = source
        self._constants: dict[int, str] = {}
        self._columns: dict[int, list[Cell]] = {}

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.name}: {message}", JaxcredWarning, stacklevel=2)

    def title(self, column: int) -> str:
        return self.header[column] or f"column {column + 1}"

    def error(self, row: int, column: int, message: str) -> InputError:
        """An error about one cell."""
        return InputError(message, key=self.title(column), place=f"row {self.rows[row].line}")

    def fault(self, row: int, column: int, message: str) -> None:
        """Raise an error about one cell, or add it to `faults`."""
        if self.faults is None:
            raise self.error(row, column, message) from None
        self.faults.setdefault((row, column), self.error(row, column, message))

    def keep(self, wanted: Iterable[bool]) -> None:
        """Drop the rows for which `wanted` is false."""
        self.rows = [row for row, kept in zip(self.rows, wanted, strict=True) if kept]
        self._columns = {}

    def add_constant(self, text: str) -> int:
        """Add a column with `text` as its title and in every row, and return its index."""
        self._constants[len(self.header)] = text
        self.header.append(text)
        return len(self.header) - 1

    def cells(self, column: int) -> list[Cell]:
        if column in self._constants:
            return [self._constants[column]] * len(self.rows)
        if column not in self._columns:
            self._columns[column] = _column(self.rows, column)
        return self._columns[column]

    def sample(self, column: int) -> list[Cell]:
        """About `_SAMPLE` of a column's filled cells, evenly spaced, or all if there are few."""
        step = max(1, len(self.rows) // _SAMPLE)
        filled = [cell for cell in self.cells(column)[::step] if not cells.is_missing(cell)]
        if step == 1 or 2 * len(filled) > _SAMPLE:
            return filled
        filled = [cell for cell in self.cells(column) if cell != "" and not cells.is_missing(cell)]
        return filled[:: max(1, len(filled) // _SAMPLE)]

    def mostly(self, column: int, test: Callable[[Cell], object]) -> bool:
        """Whether most of a column's filled cells pass a test."""
        sample = self.sample(column)
        return 2 * sum(bool(test(cell)) for cell in sample) > len(sample)

    def parsed(self, column: int, parse: Callable[[Cell], Value], blank: Any = ...) -> list[Value]:
        """Each cell through `parse`. A missing one is `blank`, or an error if none is given."""
        by_cell: dict[Cell, Value] = {}
        for row, cell in enumerate(self.cells(column)):
            if cell in by_cell:
                continue
            if (missing := cells.is_missing(cell)) and blank is ...:
                raise self.error(
                    row, column, f"is {cell or 'empty'}. Fill it in, or remove the row."
                )
            try:
                by_cell[cell] = blank if missing else parse(cell)
            except InputError as error:
                raise self.error(row, column, error.message) from None
        return [by_cell[cell] for cell in self.cells(column)]

    def texts(self, column: int) -> list[str]:
        """A column as text. Warns of a non-ASCII cell if the file's encoding was guessed."""
        texts, guess = list(map(cells.as_text, self.cells(column))), self._source.guessed_encoding
        if guess and (odd := next((text for text in texts if not text.isascii()), None)):
            self.warn(f"read as {guess}. If '{odd}' is misspelt, set --encoding.")
        return texts

    def as_typed(
        self, column: int, only: Bool[np.ndarray, " rows"] | None = None
    ) -> Float[np.ndarray, "2 rows"]:
        """A column's numbers as they were typed, and the divisor that makes each a decimal.

        The divisor is 100 for a cell with % and 10,000 for one with bp, and NaN if the cell states
        no unit. Both are NaN for a cell that is empty, faulty, or not among `only`.
        """
        mark, usual = self._decimal_mark(column), self._source.delimiter != ";"
        typed = [(np.nan, np.nan)] * len(self.rows)
        for row, cell in enumerate(self.cells(column)):
            if (only is not None and not only[row]) or cells.is_missing(cell):
                continue
            try:
                value, unit = cells.parse_number(cell, mark, point_is_usual=usual)
                typed[row] = value, PER_UNIT[unit] if unit else np.nan
            except cells.AmbiguousMark as error:
                raise self.error(row, column, error.message) from None
            except InputError as error:
                self.fault(row, column, error.message)
        return np.array(typed).T

    def glance(self, column: int) -> Float[np.ndarray, " rows"]:
        """A column's numbers as typed, with NaN for any unreadable cell. It raises no error."""
        usual = "comma" if self._marks_elsewhere == {"comma"} else "point"
        mark = self.options.get("decimal") or usual
        numbers = np.full(len(self.rows), np.nan)
        for row, cell in enumerate(self.cells(column)):
            with contextlib.suppress(InputError):
                numbers[row] = cells.parse_number(cell, mark, point_is_usual=True)[0]
        return numbers

    def _decimal_mark(self, column: int) -> str | None:
        """A column's decimal mark, "point" or "comma", or None if nothing settles it.

        `--decimal` comes first, then what the column's cells prove, then the rest of the table.
        """
        if stated := self.options.get("decimal"):
            return stated
        if len(in_column := cells.decimal_marks(set(self.cells(column)))) > 1:
            raise InputError(
                "mixes decimal points and decimal commas. Use one.", key=self.title(column)
            )
        marks = in_column or self._marks_elsewhere
        return next(iter(marks)) if len(marks) == 1 else None

    @functools.cached_property
    def _marks_elsewhere(self) -> set[str]:
        """The decimal marks that cells prove anywhere in the first 1,000 rows."""
        return cells.decimal_marks({cell for row in self.all_rows[:1000] for cell in row.cells})

    @functools.cached_property
    def _orders(self) -> set[str]:
        """The date orders, "dmy" and "mdy", that any title or cell proves."""
        return cells.date_orders({*self.header, *(x for row in self.all_rows for x in row.cells)})

    def date(self, cell: Cell) -> datetime.date:
        """One date, with the day and the month in the order that the whole table shows."""
        order: str | None = self.options.get("date_order")
        if order is None and cells.needs_order(cell):
            if len(self._orders) > 1:
                raise InputError(
                    "is among dates with the day first and with the month first. Use one order."
                )
            order = next(iter(self._orders), None)
        return as_date(cells.parse_date(cell, order))

    def dates(self, column: int, *, optional: bool = False) -> list[datetime.date]:
        """A column of dates, with None for empty cells if it is `optional`."""
        return self.parsed(column, self.date, None if optional else ...)

    def maturities(
        self, column: int, special: Callable[[str], When | None] = lambda text: None
    ) -> list[When]:
        """A column of dates, tenors or years. Under "Tenor (months)", numbers are months.

        `special` reads any further form that the column may hold, and gives None for the others.
        """
        mark = self._decimal_mark(column)
        period = next((x for x in ("month", "day") if x in self.header[column].lower()), None)

        def parse(cell: Cell) -> When:
            if isinstance(cell, str) and (maturity := special(cell)):
                return maturity
            if isinstance(cell, str) and (tenor := parse_tenor(cell)):
                return as_when(tenor)
            if cells.looks_numeric(cell) and not cells.looks_like_date(cell):
                length, _ = cells.parse_number(cell, mark, point_is_usual=True)
                if period:
                    return as_when(f"{length:g} {period}")
                if length <= 10 * MAX_YEARS:
                    return as_when(length)
            elif not cells.looks_like_date(cell):
                raise InputError(f"is '{cell}'. Give a tenor (5Y), a date or a number of years.")
            return self.date(cell)

        return self.parsed(column, parse)

    def distinct(
        self,
        keys: Sequence[Hashable],
        values: Sequence[float] | Float[np.ndarray, "rows ..."],
        what: str,
    ) -> list[int]:
        """The indices of the rows to keep, one for each key, in the table's order.

        A repeated key gets a warning. If its rows differ in `values` it is an error, unless
        `--duplicates` picks the first or the last. `what` names the key in those messages.
        """
        kept: dict[Hashable, int] = {}
        policy, repeats = self.options.get("duplicates"), []
        for row, key in enumerate(keys):
            earlier = kept.setdefault(key, row)
            if earlier == row:
                continue
            both = f"rows {self.rows[earlier].line} and {self.rows[row].line} give the same {what}"
            if policy is None and not np.array_equal(values[earlier], values[row], equal_nan=True):
                raise InputError(
                    f"{both}. Remove one{self._way_to_pick(earlier, row)}, "
                    "or set --duplicates first or last."
                )
            kept[key] = row if policy == "last" else earlier
            repeats.append(f"{both}; row {self.rows[kept[key]].line} is used")
        if repeats:
            self.warn(f"{listed(repeats, 3)}.")
        return sorted(kept.values())

    def _way_to_pick(self, first: int, second: int) -> str:
        """A clause for an error that suggests a `--where` to tell two rows apart, or else "".

        It picks the column with the fewest distinct cells, and prefers text to numbers.
        """
        differing = [
            (len(set(column)), at)
            for at, column in enumerate(map(self.cells, range(len(self.header))))
            if column[first] != column[second] and column[first] != "" and self.header[at]
        ]
        worded = [x for x in differing if not cells.looks_numeric(self.cells(x[1])[first])]
        few = worded or [x for x in differing if 2 * x[0] <= len(self.rows)]
        if not few:
            return ""
        at = min(few)[1]
        remedy = flag("where", self.header[at], cells.as_text(self.cells(at)[first]))
        return f", pick rows as with {remedy}"


def _column(rows: list[Row], column: int) -> list[Cell]:
    return [row.cells[column] if column < len(row.cells) else "" for row in rows]
