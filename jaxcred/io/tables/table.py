"""A table that is read by roles: its rows of one date, and its figures as decimals."""

import datetime
import os
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from jaxcred.errors import InputError, located, suggestion
from jaxcred.io.tables import cells
from jaxcred.io.tables.body import Body
from jaxcred.io.tables.columns import Columns
from jaxcred.io.tables.header import split_rows
from jaxcred.io.tables.options import (
    PER_UNIT,
    Reading,
    check_reading,
    flag,
    stated_pairs,
    stated_units,
)
from jaxcred.io.tables.record import Record, listed, records
from jaxcred.io.tables.roles import UNIT, Role, count_roles, parse_title
from jaxcred.io.tables.rows import pick_date, pick_rows
from jaxcred.io.tables.sources import HeaderScore, Rows, TableSource, load_rows
from jaxcred.io.tables.units import IF_IN_DOUBT, Units


class Figures(NamedTuple):
    """One role's figures as decimals, with NaN where there is none."""

    value: Float[np.ndarray, "groups rows"]
    width: Float[np.ndarray, "groups rows"]  # from the bid to the ask
    columns: list[int | None]  # each group's column, for errors to name


class Table(Body):
    """A table whose columns have roles. `open_table` makes one."""

    def __init__(
        self, name: str, header: list[str], source: Rows, options: Reading, roles: Sequence[Role]
    ) -> None:
        super().__init__(name, header, source, options)
        self.columns, self.record = Columns(self, roles), Record(name)
        # By column, the cells with no figure that look like an error code, such as #N/A.
        self._absent: dict[int, list[cells.Cell]] = {}

    def has(self, role: Role, group: Hashable = None) -> bool:
        """Whether any column claims a role. This marks none as used."""
        return bool(self.columns.candidates(role, group))

    def find(self, role: Role, group: Hashable = None) -> int | None:
        """The index of a role's column, or None. This marks it as used. The mid comes first."""
        sides = self.columns.sides(role, group)
        return sides.get("mid", next(iter(sides.values()), None))

    def require(self, role: Role, title: str | None = None) -> int:
        """As `find`, but a missing column is an error, which calls it `title` if given."""
        if (column := self.find(role)) is None:
            raise self.lacks(role, title)
        return column

    def lacks(self, role: Role, title: str | None = None) -> InputError:
        """The error for a role that has no column."""
        seen = ", ".join(filter(None, self.header))[:200] or "none"
        return InputError(
            f"has no column {title or role.name}. Add it, or name one of its columns ({seen}) "
            f"with --columns {role.name}=HEADER."
        )

    def refuse(
        self, role: Role | int, bad: Sequence[bool] | Bool[ArrayLike, " rows"], message: str
    ) -> None:
        """Report a `fault` in each cell of a role or a column for which `bad` is true.

        The error reads "is <cell>, <message>". The first is raised, unless `faults` collects them.
        """
        for row in np.flatnonzero(bad).tolist():
            column = role if isinstance(role, int) else self.require(role)
            self.fault(row, column, f"is {self.shown(row, column)}, {message}")

    def shown(self, row: int, column: int) -> str:
        """A cell as an error quotes it: its text, or "empty"."""
        return cells.as_text(self.cells(column)[row]) or "empty"

    def pick_date(self, *, may_be_stale: bool = False) -> datetime.date | None:
        """Keep the rows of the trade date, and return their date if the table has dates.

        A table of one other date is refused, unless it `may_be_stale`: then it gets a warning.
        """
        self.record.date = pick_date(self.columns, may_be_stale=may_be_stale)
        return self.record.date

    def numbers(self, role: Role) -> Float[np.ndarray, " rows"]:
        """A role's figures as decimals, with NaN if empty. A bid and an ask give their mid."""
        return self.figures(role).value[0]

    def figures(
        self,
        role: Role,
        groups: Sequence[Hashable] = (None,),
        *,
        units: Units | None = None,
        only: Bool[np.ndarray, "groups rows"] | None = None,
        owners: Int[np.ndarray, "#groups #rows"] | None = None,
    ) -> Figures:
        """A role's figures in each group of columns. Their unit is judged over them all.

        Args:
            role: The role. Groups that have no column for it get NaN.
            groups: The labels from `columns.split`. None is the columns that are in no group.
            units: The units that the figures may be in, if not `role.units`.
            only: The cells to read.
            owners: As for `decimals`.
        """
        shape = (len(groups), len(self.rows))
        sides = [self.columns.sides(role, group) for group in groups]
        at = [group for group, by_side in enumerate(sides) for _ in by_side]
        read = iter(
            self.decimals(
                [column for by_side in sides for column in by_side.values()],
                units or role.units or Units(role.name),
                only=None if only is None else only[at],
                owners=None if owners is None else np.broadcast_to(owners, shape)[at],
            )
        )
        value, width = np.full(shape, np.nan), np.full(shape, np.nan)
        for group, by_side in enumerate(sides):
            value[group], width[group] = self._mid(by_side, {side: next(read) for side in by_side})
        columns = [by_side.get("mid", next(iter(by_side.values()), None)) for by_side in sides]
        return Figures(value, width, columns)

    def _mid(
        self, columns: dict[str, int], sides: dict[str, Float[np.ndarray, " rows"]]
    ) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
        """Each row's figure and its bid-ask width, from the columns and the figures of each side.

        The figure is the stated mid, or else the mean of the bid and the ask, or else the last
        trade. A one-sided quote is refused, and so is a mid far outside the bid and the ask.
        """
        none = np.full(len(self.rows), np.nan)
        mid, bid, ask, last = (sides.get(side, none) for side in ("mid", "bid", "ask", "last"))
        between, width = (bid + ask) / 2, np.abs(ask - bid)
        value = np.where(np.isnan(mid), np.where(np.isnan(between), last, between), mid)
        if "bid" not in columns:
            return value, width
        pair = f"'{self.title(columns['bid'])}' and '{self.title(columns['ask'])}'"
        if "mid" in columns:
            header = self.columns.header(self.columns.all[columns["mid"]])
            self.refuse(
                columns["mid"],
                np.abs(mid - between) > 1.5 * width + 0.005 * np.abs(between),
                f"far from {pair}. Correct it, or set {flag('columns', 'unused', header)}.",
            )
        for side, this, other in (("bid", bid, ask), ("ask", ask, bid)):
            alone = np.isnan(value) & np.isnan(this) & ~np.isnan(other)
            self.refuse(columns[side], alone, "so there is no mid. Give both sides, or neither.")
            lopsided = np.isnan(mid) & (this == 0) & (np.abs(other) > 0.002)
            self.refuse(columns[side], lopsided, "which is no quote. Give both sides, or neither.")
        if (bid > ask).any() and (bid < ask).any():
            self.warn(f"{pair} are crossed in row {self.rows[int(np.argmax(bid > ask))].line}.")
        return value, width

    def decimals(
        self,
        columns: Sequence[int],
        units: Units,
        *,
        only: Bool[np.ndarray, "columns rows"] | None = None,
        owners: Int[np.ndarray, "columns rows"] | None = None,
    ) -> Float[np.ndarray, "columns rows"]:
        """Columns of one quantity as decimals, with NaN for empty cells and those not in `only`.

        A cell's % or bp comes first, then `--unit name=...`, and then the title. With none of
        these, the size of the numbers must leave one choice. Cells that have the same entry in
        `owners`, such as one name's spreads, count as one number in that choice: their largest.
        """
        if not columns:
            return np.zeros((0, len(self.rows)))
        typed = [
            self.as_typed(c, None if only is None else only[at]) for at, c in enumerate(columns)
        ]
        values, per_unit = np.stack(typed, 1)
        if units.primary:
            per_unit = np.where(np.isnan(per_unit), self.row_units(), per_unit)
        sizes = np.where(np.isnan(per_unit), np.nan_to_num(np.abs(values)), 0)
        if units.by_median:  # such quantities are never negative, so those cells are faults
            sizes[values < 0] = 0
        described = [self.columns.all[column] for column in columns]
        titles = dict.fromkeys(column.title.unit for column in described)
        for titled in titles:
            alike = np.array([column.title.unit == titled for column in described])
            levels = sizes[alike].ravel()
            if owners is not None:
                levels = np.zeros(owners.max() + 1)
                np.maximum.at(levels, owners[alike], sizes[alike])
            if levels.any():
                first = columns[int(np.argmax(alike & sizes.any(1)))]
                unit = self._unit(first, units, levels[levels > 0], set(filter(None, titles)))
                per_unit[alike[:, None] & (sizes > 0)] = PER_UNIT[unit]
        for column, divisors, filled in zip(described, per_unit, ~np.isnan(values), strict=True):
            seen = [unit for unit, size in PER_UNIT.items() if (divisors[filled] == size).any()]
            if units.sizes or seen != ["decimal"]:
                column.unit = " and ".join(seen) or column.unit
            empty = (self.cells(column.index)[row] for row in np.flatnonzero(~filled))
            self._absent[column.index] = [x for x in empty if str(x)[:1] in ("#", "$", "R")]
        return values / np.nan_to_num(per_unit, nan=1.0)

    def row_units(self) -> Float[np.ndarray, " rows"]:
        """Each row's divisor (1, 100 or 10,000) from a column of units, or NaN without one."""
        column = self.find(UNIT)
        if column is None or not self.mostly(column, lambda x: parse_title(str(x)).unit):
            return np.full(len(self.rows), np.nan)
        units = (parse_title(str(cell)).unit for cell in self.cells(column))
        return np.array([PER_UNIT[unit] if unit else np.nan for unit in units])

    def _unit(self, column: int, units: Units, sizes: np.ndarray, beside: set[str]) -> str:
        """The unit of a column's numbers that carry none, whose absolute values are `sizes`.

        `beside` holds the units in the titles of the quantity's columns. If there is just one, it
        settles a doubt.
        """
        described, stated = self.columns.all[column], stated_units(self.options.get("unit"))
        if described.role and described.role.name in stated:
            return stated[described.role.name]
        if len(beside) == 1:
            stated[IF_IN_DOUBT] = beside.pop()
        try:
            unit, rival = units.choose(sizes, described.title.unit, stated)
        except InputError as error:
            error.key = self.title(column)
            raise
        if rival:
            self.warn(
                f"'{self.title(column)}' is read in {unit}, but its numbers are small for that. "
                f"Set --unit {units.name}={unit} or --unit {units.name}={rival}."
            )
        return unit

    def close(self) -> None:
        """End the reading: complete the table's `Record`, and add it to any `records()`.

        The record says which rows and columns were used, for the terminal and the report. An unread
        column that may hold a role raises `InputError`: see `Columns.account`.
        """
        used, total = len(self.rows), len(self.all_rows)
        rows = f"{used:,} of {total:,} rows" if used < total else f"{used:,} row{'s' * (used > 1)}"
        dated = f"{rows}, dated {self.record.date}" if self.record.date else rows
        self.record.parts[:0] = [dated, *self.columns.account()]
        absent = [x for codes in self._absent.values() for x in codes if cells.is_missing(x)]
        if absent:
            self.record.parts.append(f"taken as empty: {len(absent):,} such as {absent[0]}")
        if failed := list(filter(cells.has_failed, absent)):
            self.warn(
                f"cells that show a failure are taken as empty: {len(failed):,} like {failed[0]}."
            )
        names = {x.name for role in self.columns.roles for x in (role, role.units) if x}
        for name in sorted(
            stated_units(self.options.get("unit")).keys() - names - {"", IF_IN_DOUBT}
        ):
            self.warn(f"--unit names '{name}', which it lacks. {suggestion(name, sorted(names))}")
        if (log := records()) is not None:
            log.append(self.record)


@contextmanager
def open_table(
    source: TableSource,
    roles: Sequence[Role],
    options: Reading,
    score: HeaderScore | None = None,
    *,
    worded: bool = False,
) -> Iterator[Table]:
    """Read a table, and name its file in every error raised while it is open.

    The header is the early row that names the most roles, or that `score` rates highest. In a
    `worded` table a row of data need hold no number.
    """
    check_reading(options)
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else "table"
    stated = {parse_title(header).key for _, header in stated_pairs(options, "columns")}
    stated = {key for key in stated if key[:1].isalpha() and key != "none"}

    def rate(titles: list[str]) -> int:
        base_score = count_roles(titles, roles) if score is None else score(titles)
        return base_score + (len(stated & {parse_title(x).key for x in titles}) if stated else 0)

    with located(name):
        loaded = load_rows(source, rate, options)
        header, data, skipped = split_rows(loaded.rows, rate, worded=worded)
        table = Table(name, header, loaded._replace(rows=data), options, roles)
        if skipped:
            texts = [
                f"{row.line} ({str(next(filter(None, row.cells), 0))[:40]})" for row in skipped
            ]
            table.warn(f"skipped as holding no data: row {listed(texts)}.")
        pick_rows(table.columns)
        try:
            yield table
        except InputError as error:
            if error.message.startswith("has no column"):
                table.columns.check_stated()  # a misspelt `--columns` is the likelier cause
            raise
        table.close()
