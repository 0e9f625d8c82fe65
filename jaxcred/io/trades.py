"""A table of trades: a row for each, with its `id`, its `product`, and that product's job keys.

The columns come from the products' own fields, as the keys of a job file do. So a new product needs
nothing here, and a table, a job and Python refuse the same things in the same words.
"""

import dataclasses
import datetime
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from jaxcred.core.fields import Choice, arguments_of, job_key
from jaxcred.core.ranges import UNITS, Range
from jaxcred.errors import InputError, located, suggestion
from jaxcred.io.tables import cells
from jaxcred.io.tables.options import Reading
from jaxcred.io.tables.record import listed
from jaxcred.io.tables.roles import UNIT_WORDS, Role
from jaxcred.io.tables.sources import TableSource
from jaxcred.io.tables.table import Table, open_table
from jaxcred.io.tables.units import Units
from jaxcred.io.tables.unknown import refuse_unknown_columns
from jaxcred.market.dates import as_when, parse_tenor
from jaxcred.market.expiries import as_expiry, parse_month
from jaxcred.products.base import MAX_TRADES, Book, Product
from jaxcred.products.desk import DESK_PRODUCTS
from jaxcred.products.faults import TradeFault, bad_trades, nearest_name

ID = Role("id", "(trade|deal)(id|ref|reference|number|no)? ticket", holds="labels")
PRODUCT = Role("product", "kind (product|trade|instrument)type instrument type", holds="labels")
MODEL = Role("model", "pool", holds="labels")

#: What trading systems call some of the keys.
_OTHER_TITLES = {
    "name": "(reference|ref)?entity(name)? ticker issuer obligor",
    "maturity": "maturitydate enddate tenor",
    "expiry": "(option)?(expiry|expiration)(date)?",
    "running": "(fixed|running)?coupon(rate)? fixedrate runningspread",
    "notional": "notionalamount",
    "side": "direction buysell",
}
_ANY_SIZE = dict.fromkeys(("decimal", "percent", "bp"), (0.0, math.inf))
#: Where the largest number of a column lies in each unit, if its title states none.
_SIZES = {
    "bp": {"decimal": (1e-5, 0.25), "percent": (0.25, 10), "bp": (5, math.inf)},
    "pct": {"decimal": (0, 1), "percent": (0, math.inf)},
}
_DATES = (as_when, as_expiry)
_TRUTHS = {"true": True, "yes": True, "false": False, "no": False}

Field = dataclasses.Field[object]
#: A cell once it is parsed, before its field checks it.
Term = str | float | bool | datetime.date


def read_trades(source: TableSource, **options: Unpack[Reading]) -> Book:
    """Read a book from a file, a DataFrame or a dictionary of columns, with a trade in each row.

    The columns are `id`, `product` and that product's job keys, such as `name`, `maturity`,
    `running_bp`, `notional` and `side`. A product is a cds, forward-cds, index, tranche, basket,
    index-option or cds-option. An empty cell leaves its key out. A `model` column says which of
    the models of `risk` prices each trade. One error lists every row that cannot be used.
    """
    return _whole(source, *read_desk_rows(source, **options))


def read_book(
    source: TableSource,
    kinds: Mapping[str, type[Product]],
    names: Sequence[str] | None = None,
    **options: Unpack[Reading],
) -> Book:
    """Read the trades of one model.

    Args:
        source: A file, a DataFrame or a dictionary of columns.
        kinds: The products that a row may be, by kind.
        names: The labels that a `name` may be, if they are known.
        options: As for every reader. A trade date picks no rows here.
    """
    book = _whole(source, *_read_rows(source, kinds, names, options, for_desk=False))
    return Book(book.trades, ids=book.ids)


def read_desk_rows(
    source: TableSource, **options: Unpack[Reading]
) -> tuple[Book | None, list[TradeFault]]:
    """The book of the rows that can be read, or None if none can, and the faults of the others.

    A risk run adds the faults that it finds, and reports them all together.
    """
    return _read_rows(source, DESK_PRODUCTS, None, options, for_desk=True)


def _whole(source: TableSource, book: Book | None, faults: list[TradeFault]) -> Book:
    """The book if every row was read. Otherwise one error lists the faults."""
    if book is None or faults:
        with located(os.fspath(source) if isinstance(source, str | os.PathLike) else "table"):
            raise bad_trades(faults)
    return book


def _read_rows(
    source: TableSource,
    kinds: Mapping[str, type[Product]],
    names: Sequence[str] | None,
    options: Reading,
    *,
    for_desk: bool,
) -> tuple[Book | None, list[TradeFault]]:
    """The book of the good rows, or None if there is none, and a fault for each bad row.

    `for_desk` is for a risk run. It reads a `model` column, refuses an empty cell among the
    notionals, and warns where a notional, a side or a coupon takes its default.
    """
    keys = {kind: _keys(cls) for kind, cls in kinds.items()}
    fields = {key: field for by_key in keys.values() for key, field in by_key.items()}
    roles = {key: _role(key, field) for key, field in fields.items()}
    labels = (ID, PRODUCT, MODEL) if for_desk else (ID, PRODUCT)
    with open_table(source, (*labels, *roles.values()), options, worded=True) as table:
        if len(table.rows) > MAX_TRADES:
            raise InputError(f"has {len(table.rows):,} trades. Give at most {MAX_TRADES:,}.")
        _match_units(table, fields, roles)
        refuse_unknown_columns(table, [*(x.name for x in labels), *roles], "key of these products")
        table.faults = {}
        products, lines = table.texts(table.require(PRODUCT)), [row.line for row in table.rows]
        ids = [text or f"row {line}" for text, line in zip(_texts(table, ID), lines, strict=True)]
        models = _texts(table, MODEL) if for_desk else []
        values = {
            key: _values(table, role, fields[key]) for key, role in roles.items() if table.has(role)
        }
        _refuse_gaps(table, [roles[key] for key in values], for_desk)
        faults = {row: [f"{bad.key} {bad.message}"] for (row, _), bad in table.faults.items()}
        maker, trades, first_with = _TradeMaker(kinds, keys, names), {}, dict[str, int]()
        for row, kind in enumerate(products):
            if (earlier := first_with.setdefault(ids[row], row)) != row:
                cause = f"id is that of row {lines[earlier]} too. Change one."
                faults.setdefault(row, []).append(cause)
            elif row not in faults:
                filled = {key: x[row] for key, x in values.items() if x[row] is not None}
                try:
                    trades[row] = maker.trade(kind, filled)
                except InputError as error:
                    faults[row] = [" ".join(filter(None, (error.key, error.message)))]
        if for_desk:
            _warn_of_defaults(table, trades, values, ids)
    unread = [TradeFault(lines[row], ids[row], " ".join(causes)) for row, causes in faults.items()]
    if not trades:
        return None, unread
    book = Book(
        list(trades.values()),
        ids=[ids[row] for row in trades],
        models=[models[row] or None for row in trades] if any(models) else None,
        rows=[lines[row] for row in trades],
    )
    return book, unread


def _texts(table: Table, role: Role) -> list[str]:
    """A role's cells as text, all empty if it has no column."""
    column = table.find(role)
    return [""] * len(table.rows) if column is None else table.texts(column)


def _refuse_gaps(table: Table, roles: list[Role], for_desk: bool) -> None:
    """Fault the cells that must not pass for a default.

    Those are failures such as #REF!, and `for_desk` an empty cell in a column of notionals.
    """
    for role in roles:
        column_cells = table.cells(table.require(role))
        bad = {cell for cell in set(column_cells) if cells.has_failed(cell)}
        if for_desk and role.name == "notional":
            bad |= set(filter(cells.is_missing, set(column_cells)))
        if bad:
            table.refuse(
                role, [cell in bad for cell in column_cells], "but needs a value. Fill it in."
            )


def _warn_of_defaults(
    table: Table, trades: dict[int, Product], values: dict[str, list[Term | None]], ids: list[str]
) -> None:
    """Warn of trades with no notional, side or coupon: in a real book that is likely a slip."""
    for key, taken in (("notional", "1"), ("side", "buy"), ("running_bp", "0")):
        given = values.get(key, [None] * len(ids))
        empty = [row for row in trades if given[row] is None]
        empty = [row for row in empty if key != "running_bp" or trades[row].kind != "cds-option"]
        if empty:
            table.warn(f"{key} is not given for {listed([ids[x] for x in empty])}, so is {taken}.")


def _keys(cls: type[Product]) -> dict[str, Field]:
    """The fields of a product that a cell can hold, by job key."""
    nested = {"part", "parts", "function"}
    fields = (x for x in arguments_of(cls) if not nested & x.metadata.keys())
    return {job_key(field): field for field in fields}


def _role(key: str, field: Field) -> Role:
    """The role of a job key's column: numbers, maturities or labels, as its field takes."""
    titles, clean = _OTHER_TITLES.get(field.name, ""), field.metadata.get("clean")
    if isinstance(clean, Range):
        sizes = _SIZES.get(field.metadata.get("unit") or "", {})
        return Role(key, titles, Units(field.name, sizes, _ANY_SIZE))  # type: ignore[arg-type]
    return Role(key, titles, holds="maturities" if clean in _DATES else "labels")


def _match_units(table: Table, fields: dict[str, Field], roles: dict[str, Role]) -> None:
    """Tell `strike` from `strike_bp`, where one product has each: roles ignore a title's unit."""
    for column in table.columns.all:
        for key, field in fields.items():
            unit = UNIT_WORDS.get(field.metadata.get("unit") or "")
            if (column.title.key, column.title.unit) == (field.name.replace("_", ""), unit):
                column.role = roles[key]


def _values(table: Table, role: Role, field: Field) -> list[Term | None]:
    """A column's cells as the field takes them, with None for those that are empty or faulty."""
    column = table.require(role)
    if role.holds == "numbers":
        return [None if math.isnan(x) else x for x in table.numbers(role).tolist()]
    is_label = field.name == "name"  # a label may look like a number, or be "NA"
    by_cell: dict[cells.Cell, Term | None] = {}
    for row, cell in enumerate(table.cells(column)):
        if cell not in by_cell:
            try:
                is_empty = cell == "" if is_label else cells.is_missing(cell)
                by_cell[cell] = None if is_empty else _parse(table, cell, field, is_label)
            except InputError as error:
                table.fault(row, column, error.message)
    return [by_cell.get(cell) for cell in table.cells(column)]


def _parse(table: Table, cell: cells.Cell, field: Field, is_label: bool) -> Term:
    """A filled cell as its field takes it: a label, a date, a tenor, a number or a choice."""
    text, clean = cells.as_text(cell), field.metadata.get("clean")
    if is_label:
        return text
    if clean is as_expiry and (month := parse_month(text)):
        return month
    if clean in _DATES and (tenor := parse_tenor(text)):
        return tenor
    if clean in _DATES and cells.looks_like_date(cell):
        return table.date(cell)
    if cells.looks_numeric(cell):
        number, _ = cells.parse_number(cell, table.options.get("decimal"), point_is_usual=True)
        is_day_number = clean in _DATES and number > 10_000  # as a spreadsheet holds a date
        return table.date(cell) if is_day_number else number
    return text.lower() if isinstance(clean, Choice) else _TRUTHS.get(text.lower(), text)


class _TradeMaker:
    """Turns rows into products. A book repeats most of its terms, so each is checked only once."""

    def __init__(
        self,
        kinds: Mapping[str, type[Product]],
        keys: dict[str, dict[str, Field]],
        names: Sequence[str] | None,
    ) -> None:
        self.kinds, self.keys = kinds, keys
        self.names = None if names is None else dict.fromkeys(names)
        self._terms: dict[tuple[Field, Term | None], object] = {}

    def trade(self, kind: str, filled: Mapping[str, Term | None]) -> Product:
        """The product of one row, from its filled cells by job key."""
        if (kind := kind.lower()) not in self.kinds:
            cause = f"is '{kind}'" if kind else "is empty"
            raise InputError(f"{cause}. {suggestion(kind, self.kinds)}", key="product")
        keys = self.keys[kind]
        for key in filled.keys() - keys.keys():
            raise InputError(f"is no key of a {kind}. Leave its cell empty.", key=key)
        terms = {field.name: self._term(key, field, filled.get(key)) for key, field in keys.items()}
        try:
            return self.kinds[kind].from_checked(**terms)
        except InputError as error:
            error.key = next((key for key, x in keys.items() if x.name == error.key), error.key)
            raise

    def _term(self, key: str, field: Field, value: Term | None) -> object:
        """`_checked`, remembered for each field and value. An error names the job key."""
        if (field, value) not in self._terms:
            try:
                self._terms[field, value] = self._checked(field, value)
            except InputError as error:
                raise InputError(error.message, key=key) from None
        return self._terms[field, value]

    def _checked(self, field: Field, value: Any) -> object:
        """A value as its field cleans it. None stands for the field's default."""
        if value is None:
            if field.default is dataclasses.MISSING:
                raise InputError("is missing. Fill it in.")
            if (value := field.default) is None:
                return None
        elif field.name == "name" and self.names is not None and value not in self.names:
            remedy = nearest_name(value, self.names, "Add its spreads, or remove the row.")
            raise InputError(f"is '{value}', which has no curve. {remedy}")
        clean = field.metadata["clean"]
        try:
            return clean(value)
        except InputError:
            if unit := field.metadata.get("unit"):  # the same refusal, in the column's own unit
                clean(value * UNITS[unit], UNITS[unit])
            raise
