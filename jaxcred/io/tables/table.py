"""A table that is read by roles: its rows of one date, and its figures as decimals."""

import datetime
import os
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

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
from jaxcred.io.tables.sources import HeaderScore, Rows, load_rows
from jaxcred.io.tables.units import IF_IN_DOUBT, Units


class Figures(NamedTuple):
    """One role's figures as decimals, with NaN where there is none."""

    value: Float[np.ndarray, "groups rows"]
    width: Float[np.ndarray, "groups rows"]  # from the bid to the ask
    columns: list[int | None]  # each group's column, for errors to name


class Table(Body):
    """A body whose columns have roles."""

    def __init__(
        self, name: str, header: list[str], source: Rows, options: Reading, roles: Sequence[Role]
    ) -> None:
        super().__init__(name, header, source, options)
        self.columns, self.record = Columns(self, roles), Record(name)
        self._absent: dict[int, list[cells.Cell]] = {}

    def has(self, role: Role, group: Hashable = None) -> bool:
        return bool(self.columns.candidates(role, group))

    def find(self, role: Role, group: Hashable = None) -> int | None:
        """A role's column, which now counts as used."""
        sides = self.columns.sides(role, group)
        return sides.get("mid", next(iter(sides.values()), None))

    def require(self, role: Role, title: str | None = None) -> int:
        if (column := self.find(role)) is None:
            raise self.lacks(role, title)
        return column

    def lacks(self, role: Role, title: str | None = None) -> InputError:
        seen = ", ".join(filter(None, self.header))[:200] or "none"
        return InputError(
            f"has no column {title or role.name}. Add it, or name one of its columns ({seen}) "
            f"with --columns {role.name}=HEADER."
        )

    def refuse(self, role: Role | int, bad: Any, message: str) -> None:
        """Quote the first cell of a role or a column for which `bad` is true, and say why."""
        for row in np.flatnonzero(bad).tolist():
            column = role if isinstance(role, int) else self.require(role)
            self.fault(row, column, f"is {self.shown(row, column)}, {message}")

    def shown(self, row: int, column: int) -> str:
        return cells.as_text(self.cells(column)[row]) or "empty"

    def pick_date(self, *, may_be_stale: bool = False) -> datetime.date | None:
        """Keep the rows of the trade date, and return their date if the table has dates.

        A table of one other date is refused, unless it `may_be_stale`: then it gets a warning.
        """
        self.record.date = pick_date(self.columns, may_be_stale=may_be_stale)
        return self.record.date

    def numbers(self, role: Role) -> Float[np.ndarray, " rows"]:
        """A role's figures as decimals: the mid, where there is a bid and an ask, or else NaN."""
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
            units: In place of the role's own.
            only: The cells to read.
            owners: As for `decimals`.
        """
        shape = (len(groups), len(self.rows))
        sides = [self.columns.sides(role, group) for group in groups]
        at = [group for group, found in enumerate(sides) for _ in found]
        read = iter(
            self.decimals(
                [column for found in sides for column in found.values()],
                units or role.units or Units(role.name),
                only=None if only is None else only[at],
                owners=None if owners is None else np.broadcast_to(owners, shape)[at],
            )
        )
        value, width = np.full(shape, np.nan), np.full(shape, np.nan)
        for group, found in enumerate(sides):
            value[group], width[group] = self._mid(found, {side: next(read) for side in found})
        columns = [found.get("mid", next(iter(found.values()), None)) for found in sides]
        return Figures(value, width, columns)

    def _mid(self, columns: dict[str, int], sides: dict[str, np.ndarray]) -> tuple[Any, Any]:
        """The stated mid, or else that of the bid and the ask, or else the last; and the width."""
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
        for side, own, other in (("bid", bid, ask), ("ask", ask, bid)):
            alone = np.isnan(value) & np.isnan(own) & ~np.isnan(other)
            self.refuse(columns[side], alone, "so there is no mid. Give both sides, or neither.")
            lopsided = np.isnan(mid) & (own == 0) & (np.abs(other) > 0.002)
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
        """Columns of one quantity as decimals, with NaN for empty cells.

        A cell's own % or bp comes first, then `--unit name=...`, and then the title. With none of
        these, the size of the numbers must leave one choice. Body that have the same entry in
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
        known = [self.columns.all[column] for column in columns]
        titles = dict.fromkeys(column.title.unit for column in known)
        for titled in titles:
            alike = np.array([column.title.unit == titled for column in known])
            levels = sizes[alike].ravel()
            if owners is not None:
                levels = np.zeros(owners.max() + 1)
                np.maximum.at(levels, owners[alike], sizes[alike])
            if levels.any():
                first = columns[int(np.argmax(alike & sizes.any(1)))]
                unit = self._unit(first, units, levels[levels > 0], set(filter(None, titles)))
                per_unit[alike[:, None] & (sizes > 0)] = PER_UNIT[unit]
        for column, own, filled in zip(known, per_unit, ~np.isnan(values), strict=True):
            seen = [unit for unit, size in PER_UNIT.items() if (own[filled] == size).any()]
            if units.sizes or seen != ["decimal"]:
                column.unit = " and ".join(seen) or column.unit
            empty = (self.cells(column.index)[row] for row in np.flatnonzero(~filled))
            self._absent[column.index] = [x for x in empty if str(x)[:1] in ("#", "$", "R")]
        return values / np.nan_to_num(per_unit, nan=1.0)

    def row_units(self) -> Float[np.ndarray, " rows"]:
        """How many of each row's unit make 1, where a column of units says so."""
        column = self.find(UNIT)
        if column is None or not self.mostly(column, lambda x: parse_title(str(x)).unit):
            return np.full(len(self.rows), np.nan)
        units = (parse_title(str(cell)).unit for cell in self.cells(column))
        return np.array([PER_UNIT[unit] if unit else np.nan for unit in units])

    def _unit(self, column: int, units: Units, sizes: np.ndarray, beside: set[str]) -> str:
        """The unit of bare numbers. One that titles `beside` them agree on settles a doubt."""
        known, stated = self.columns.all[column], stated_units(self.options.get("unit"))
        if known.role and known.role.name in stated:
            return stated[known.role.name]
        if len(beside) == 1:
            stated[IF_IN_DOUBT] = beside.pop()
        try:
            unit, rival = units.choose(sizes, known.title.unit, stated)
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
        """Account for every column, and add the table to the record."""
        used, total = len(self.rows), len(self.all_rows)
        rows = f"{used:,} of {total:,} rows" if used < total else f"{used:,} row{'s' * (used > 1)}"
        dated = f"{rows}, dated {self.record.date}" if self.record.date else rows
        self.record.parts[:0] = [dated, *self.columns.account()]
        absent = [x for found in self._absent.values() for x in found if cells.is_missing(x)]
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
    source: Any,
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
        own = count_roles(titles, roles) if score is None else score(titles)
        return own + (len(stated & {parse_title(x).key for x in titles}) if stated else 0)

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
