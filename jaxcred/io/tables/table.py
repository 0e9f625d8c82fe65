"""A table with a header, whose columns are read as numbers, dates or text."""

import dataclasses
import datetime
import os
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from jaxcred.errors import InputError, JaxcredWarning, located
from jaxcred.io.tables import cells
from jaxcred.io.tables.options import PER_UNIT, Reading, check_reading, stated_units
from jaxcred.io.tables.sources import HEADER_ROWS, Cell, HeaderScore, Row, header_score, load_rows
from jaxcred.market.dates import MAX_YEARS, When, as_date, as_when, parse_tenor

Value = TypeVar("Value")

#: For each unit, the range in which a column's largest absolute number is believable.
Sizes = Mapping[str, tuple[float, float]]

_UNIT_WORDS = {
    "pct": "percent",
    "percent": "percent",
    "percentage": "percent",
    "bp": "bp",
    "bps": "bp",
    "decimal": "decimal",
}


def split_header(title: str) -> tuple[str, str | None]:
    """A title's letters and digits, and its unit: "Running (bp)" gives "running" and "bp"."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKD", title))
    words = re.findall(
        r"[a-z0-9]+", re.sub(r"basis.?points?", " bp ", text.lower()).replace("%", " pct ")
    )
    unit = next((_UNIT_WORDS[word] for word in words if word in _UNIT_WORDS), None)
    return "".join(w for w in words if w not in _UNIT_WORDS and not (unit and w == "in")), unit


def count_known(*synonyms: Collection[str]) -> HeaderScore:
    """A header score: how many of these columns a row names."""

    def score(titles: list[str]) -> int:
        names = {split_header(title)[0] for title in titles if len(title) < 60}
        return sum(not names.isdisjoint(words) for words in synonyms)

    return score


@dataclasses.dataclass
class Table:
    """Data rows under a header. Columns are given by their index from 0."""

    name: str
    header: list[str]  # empty titles where the table has no header
    rows: list[Row]
    options: Reading
    delimiter: str | None
    guessed_encoding: str | None

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.name}: {message}", JaxcredWarning, stacklevel=2)

    def title(self, column: int) -> str:
        return self.header[column] or f"column {column + 1}"

    def error(self, row: int, column: int, message: str) -> InputError:
        """An error about one cell; `row` counts the data rows from 0."""
        return InputError(message, key=self.title(column), place=f"row {self.rows[row].line}")

    def find(self, synonyms: Sequence[str]) -> int | None:
        """The column named by the earliest synonym, as `split_header` spells them."""
        names = [split_header(title)[0] for title in self.header]
        for word in synonyms:
            found = [column for column, name in enumerate(names) if name == word]
            if any(self.cells(column) != self.cells(found[0]) for column in found):
                raise InputError(f"has {len(found)} columns '{self.title(found[0])}'. Keep one.")
            if found:
                return found[0]
        return None

    def require(self, synonyms: Sequence[str], title: str) -> int:
        if (column := self.find(synonyms)) is None:
            seen = ", ".join(filter(None, self.header))[:200] or "none"
            raise InputError(
                f"has no column {title}. Add it, or rename one of its columns ({seen})."
            )
        return column

    def cells(self, column: int) -> list[Cell]:
        return [row.cells[column] if column < len(row.cells) else "" for row in self.rows]

    def _parsed(self, column: int, parse: Callable[[Cell], Value], blank: Any = ...) -> list[Value]:
        values = []
        for row, cell in enumerate(self.cells(column)):
            missing = cells.is_missing(cell)
            if missing and blank is ...:
                raise self.error(row, column, "is empty. Fill it in, or remove the row.")
            try:
                values.append(blank if missing else parse(cell))
            except InputError as error:
                raise self.error(row, column, error.message) from None
        return values

    def texts(self, column: int) -> list[str]:
        texts = [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in self.cells(column)]
        if self.guessed_encoding and (odd := next((t for t in texts if not t.isascii()), None)):
            self.warn(f"read as {self.guessed_encoding}. If '{odd}' is misspelt, set --encoding.")
        return texts

    def numbers(
        self,
        column: int,
        name: str,
        sizes: Sizes,
        *,
        optional: bool = False,
        unit: str | None = None,
    ) -> Float[np.ndarray, " rows"]:
        """A column as decimals, with NaN for empty cells if it is `optional`.

        A cell's own % or bp comes first, then `--unit name=...`, the header and the `unit` that the
        file's format implies. With none of these, the size of the numbers must leave one choice.
        """
        return self.numbers_together([column], name, sizes, optional=optional, unit=unit)[0]

    def numbers_together(
        self,
        columns: Sequence[int],
        name: str,
        sizes: Sizes,
        *,
        optional: bool = False,
        unit: str | None = None,
    ) -> Float[np.ndarray, "columns rows"]:
        """Like `numbers`, for columns of one quantity, whose size is judged over them all."""
        parsed = [self._numbers_and_units(column, optional) for column in columns]
        largest = [
            max((abs(x) for x, own in pairs if own is None), default=0.0) for pairs in parsed
        ]
        decimals = []
        for column, pairs, size in zip(columns, parsed, largest, strict=True):
            common = self._unit(column, name, sizes, max(largest), unit) if size else "decimal"
            decimals.append([value / PER_UNIT[own or common] for value, own in pairs])
        return np.array(decimals)

    def _numbers_and_units(self, column: int, optional: bool) -> list[tuple[float, str | None]]:
        mark, usual = self._decimal_mark(column), self.delimiter != ";"
        return self._parsed(
            column,
            lambda cell: cells.parse_number(cell, mark, point_is_usual=usual),
            (np.nan, "decimal") if optional else ...,
        )

    def _decimal_mark(self, column: int) -> str | None:
        if stated := self.options.get("decimal"):
            return stated
        marks = cells.decimal_marks(self.cells(column)) or cells.decimal_marks(
            cell for row in self.rows[:1000] for cell in row.cells
        )
        if len(marks) > 1 and len(cells.decimal_marks(self.cells(column))) > 1:
            raise InputError(
                "mixes decimal points and decimal commas. Use one.", key=self.title(column)
            )
        return marks.pop() if len(marks) == 1 else None

    def _unit(
        self, column: int, name: str, sizes: Sizes, largest: float, implied: str | None
    ) -> str:
        stated, titled = (
            stated_units(self.options.get("unit")),
            split_header(self.header[column])[1],
        )
        if unit := stated.get(name) or (None if titled else stated.get("")):
            return unit
        believable = [unit for unit, (low, high) in sizes.items() if low <= largest <= high]
        declared = titled or implied
        if declared and (declared in believable or not believable or declared not in sizes):
            return declared
        if not declared and (len(believable) == 1 or len(sizes) == 1):
            return (believable or list(sizes))[0]
        options = dict.fromkeys([*filter(None, [declared]), *believable] or sizes)
        doubt = f"is unlikely in {declared}" if declared else f"could be in {' or '.join(options)}"
        raise InputError(
            f"has numbers up to {largest:g}, which {doubt}. Correct them, or set "
            f"{' or '.join(f'--unit {name}={unit}' for unit in options)}.",
            key=self.title(column),
        )

    def _date_order(self) -> str | None:
        if stated := self.options.get("date_order"):
            return stated
        orders = cells.date_orders(cell for row in self.rows for cell in row.cells)
        if len(orders) > 1:
            raise InputError(
                "has dates with the day first and with the month first. Use one order."
            )
        return orders.pop() if orders else None

    def dates(self, column: int, *, optional: bool = False) -> list[datetime.date]:
        """A column of dates, with None for empty cells if it is `optional`."""
        order = self._date_order()
        return self._parsed(
            column, lambda c: as_date(cells.parse_date(c, order)), None if optional else ...
        )

    def maturities(self, column: int) -> list[When]:
        """A column of dates, tenors or years."""
        order, mark = self._date_order(), self._decimal_mark(column)

        def parse(cell: Cell) -> When:
            if isinstance(cell, str) and (tenor := parse_tenor(cell)):
                return as_when(tenor)
            if cells.looks_numeric(cell) and not cells.looks_like_date(cell):
                years, _ = cells.parse_number(cell, mark, point_is_usual=True)
                if years <= 10 * MAX_YEARS:
                    return as_when(years)
            elif not cells.looks_like_date(cell):
                raise InputError(f"is '{cell}'. Give a tenor (5Y), a date or a number of years.")
            return as_date(cells.parse_date(cell, order))

        return self._parsed(column, parse)

    def distinct(self, keys: Sequence[Hashable], values: Sequence[Any], what: str) -> list[int]:
        """The rows to keep, in order, where several may have the same key."""
        kept: dict[Hashable, int] = {}
        for row, key in enumerate(keys):
            earlier = kept.setdefault(key, row)
            if earlier == row:
                continue
            both = f"rows {self.rows[earlier].line} and {self.rows[row].line} give the same {what}"
            policy = self.options.get("duplicates")
            if policy is None and not np.array_equal(values[earlier], values[row], equal_nan=True):
                raise InputError(f"{both}. Remove one, or set --duplicates first or last.")
            kept[key] = row if policy == "last" else earlier
            self.warn(f"{both}; row {self.rows[kept[key]].line} is used.")
        return sorted(kept.values())


@contextmanager
def open_table(source: Any, score: HeaderScore, options: Reading) -> Iterator[Table]:
    """Read a table, and name its file in every error raised while it is open.

    The header is the early row that `score` rates highest. If none rates above 0, there is none.
    """
    check_reading(options)
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else "table"
    with located(name):
        rows, delimiter, guess = load_rows(source, score, options)
        scores = [header_score(row, score) for row in rows[:HEADER_ROWS]]
        at = int(np.argmax(scores)) if any(scores) else -1
        titles = (
            rows[at].cells if at >= 0 else [""] * max((len(row.cells) for row in rows), default=0)
        )
        header = [cell if isinstance(cell, str) else f"{cell:g}" for cell in titles]
        table = Table(name, header, [], options, delimiter, guess)
        skipped = [
            row for row in rows[: max(at, 0)] if sum(map(cells.looks_numeric, row.cells)) > 1
        ]
        for row in rows[at + 1 :]:
            (skipped if row.cells == titles or _is_note(row, len(header)) else table.rows).append(
                row
            )
        for row in table.rows:
            if any(map(cells.looks_numeric, row.cells[len(header) :])):
                raise InputError(
                    f"has {len(row.cells)} cells under {len(header)} titles. Quote any number that "
                    "has a comma, or remove the extra cell.",
                    place=f"row {row.line}",
                )
        if not table.rows:
            raise InputError("has no data rows. Check the file, and its sheet.")
        if skipped:
            texts = (
                f"{row.line} ({str(next(filter(None, row.cells), 0))[:40]})" for row in skipped[:8]
            )
            more = f" and {len(skipped) - 8} more" if len(skipped) > 8 else ""
            table.warn(f"skipped as holding no data: row {', '.join(texts)}{more}.")
        yield table


def _is_note(row: Row, width: int) -> bool:
    first = next(cell for cell in row.cells if cell != "")
    if not isinstance(first, str) or cells.looks_numeric(first):
        return False
    if first[0].isdigit() and (parse_tenor(first) or cells.looks_like_date(first)):
        return False
    is_prose = first[0] == "#" or (
        len(row.cells) < width and bool(re.search(r"^\*|:| \S+ ", first))
    )
    return is_prose or not any(
        cells.looks_numeric(cell) or cells.looks_like_date(cell) for cell in row.cells
    )
