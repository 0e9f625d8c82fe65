"""A table of trades: a row for each, with its `id`, its `product`, and that product's job keys.

The columns come from the products' own fields, as the keys of a job file do. So a new product needs
nothing here, and a table, a job and Python refuse the same things in the same words.
"""

import dataclasses
import difflib
import math
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from jaxcred.core.fields import Choice, job_key
from jaxcred.core.node import kinds_of
from jaxcred.core.ranges import UNITS, Range
from jaxcred.errors import InputError, suggestion
from jaxcred.io.tables import cells
from jaxcred.io.tables.options import Reading, flag
from jaxcred.io.tables.roles import UNIT_WORDS, Role
from jaxcred.io.tables.table import Table, open_table
from jaxcred.io.tables.units import Units
from jaxcred.market.dates import as_when, parse_tenor
from jaxcred.products.base import MAX_TRADES, Book, Product, Trade

ID = Role("id", "(trade|deal)(id|ref|reference|number|no)? ticket", holds="labels")
PRODUCT = Role("product", "kind (product|trade|instrument)type instrument type", holds="labels")

#: What trading systems call some of the keys.
_OTHER_TITLES = {
    "name": "(reference|ref)?entity(name)? ticker issuer obligor",
    "maturity": "maturitydate enddate tenor",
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
_TRUTHS = {"true": True, "yes": True, "false": False, "no": False}
_MOST_SHOWN = 50

Field = dataclasses.Field[Any]


def read_trades(
    source: Any,
    kinds: Mapping[str, type[Product]] | None = None,
    names: Sequence[str] | None = None,
    **options: Unpack[Reading],
) -> Book:
    """Read a table of trades as a book, whose `ids` are the table's.

    An empty cell leaves its key out. One error lists every row that cannot be used.

    Args:
        source: A file, a DataFrame or a dictionary of columns.
        kinds: The products that a row may be, by kind. None allows every single trade.
        names: The labels that a `name` may be, if they are known.
        options: As for every reader. A trade date picks no rows here.
    """
    every: Any = kinds_of(Trade) if kinds is None else kinds
    keys = {kind: _keys(cls) for kind, cls in every.items()}
    fields = {key: field for own in keys.values() for key, field in own.items()}
    roles = {key: _role(key, field) for key, field in fields.items()}
    with open_table(source, (ID, PRODUCT, *roles.values()), options) as table:
        if len(table.rows) > MAX_TRADES:
            raise InputError(f"has {len(table.rows):,} trades. Give at most {MAX_TRADES:,}.")
        _match_units(table, fields, roles)
        _refuse_unknown_columns(table, ["id", "product", *roles])
        table.faults = {}
        products = table.texts(table.require(PRODUCT))
        column = table.find(ID)
        given = [""] * len(products) if column is None else table.texts(column)
        ids = [text or f"row {row.line}" for text, row in zip(given, table.rows, strict=True)]
        values = {
            key: _values(table, role, fields[key]) for key, role in roles.items() if table.has(role)
        }
        faults = {row: [f"{x.key} {x.message}"] for (row, _), x in table.faults.items()}
        maker, trades, first_with = _TradeMaker(every, keys, names), [], dict[str, int]()
        for row, kind in enumerate(products):
            if (earlier := first_with.setdefault(ids[row], row)) != row:
                line = table.rows[earlier].line
                faults.setdefault(row, []).append(f"id is that of row {line} too. Change one.")
            elif row not in faults:
                filled = {key: x[row] for key, x in values.items() if x[row] is not None}
                try:
                    trades.append(maker.trade(kind, filled))
                except InputError as error:
                    faults[row] = [" ".join(filter(None, (error.key, error.message)))]
        if faults:
            raise _bad_rows(table, given, faults)
        return Book(trades, ids=ids)


def _keys(cls: type[Product]) -> dict[str, Field]:
    """The fields of a product that a cell can hold, by job key."""
    nested = {"part", "parts", "function"}
    fields = (x for x in dataclasses.fields(cls) if x.init and not nested & x.metadata.keys())
    return {job_key(field): field for field in fields}


def _role(key: str, field: Field) -> Role:
    titles, clean = _OTHER_TITLES.get(field.name, ""), field.metadata.get("clean")
    if isinstance(clean, Range):
        sizes = _SIZES.get(field.metadata.get("unit") or "", {})
        return Role(key, titles, Units(field.name, sizes, _ANY_SIZE))  # type: ignore[arg-type]
    return Role(key, titles, holds="maturities" if clean is as_when else "labels")


def _match_units(table: Table, fields: dict[str, Field], roles: dict[str, Role]) -> None:
    """Tell `strike` from `strike_bp`, where one product has each: roles ignore a title's unit."""
    for column in table.columns.all:
        for key, field in fields.items():
            unit = UNIT_WORDS.get(field.metadata.get("unit") or "")
            if (column.title.key, column.title.unit) == (field.name.replace("_", ""), unit):
                column.role = roles[key]


def _refuse_unknown_columns(table: Table, known: list[str]) -> None:
    """Most keys have defaults, so a column that went unread would change the trades in silence."""
    unknown = [c for c in table.columns.unused() if c.role is None and not c.is_dismissed]
    if unknown:
        table.columns.check_stated()
        lines = [
            f"column '{table.title(c.index)}' is no key of these products. "
            + suggestion(c.text, known)
            for c in unknown
        ]
        leave = flag("columns", "unused", ",unused=".join(map(table.columns.header, unknown)))
        raise InputError("\n  ".join([*lines, f"To leave such columns unread, set {leave}."]))


def _values(table: Table, role: Role, field: Field) -> list[Any]:
    """A column's cells as the field takes them, with None for those that are empty or faulty."""
    column = table.require(role)
    if role.holds == "numbers":
        return [None if math.isnan(x) else x for x in table.numbers(role).tolist()]
    is_label = field.name == "name"  # a label may look like a number, or be "NA"
    known: dict[cells.Cell, Any] = {}
    for row, cell in enumerate(table.cells(column)):
        if cell not in known:
            try:
                is_empty = cell == "" if is_label else cells.is_missing(cell)
                known[cell] = None if is_empty else _parse(table, cell, field, is_label)
            except InputError as error:
                table.fault(row, column, error.message)
    return [known.get(cell) for cell in table.cells(column)]


def _parse(table: Table, cell: cells.Cell, field: Field, is_label: bool) -> Any:
    text, clean = cells.as_text(cell), field.metadata.get("clean")
    if is_label:
        return text
    if clean is as_when and (tenor := parse_tenor(text)):
        return tenor
    if clean is as_when and cells.looks_like_date(cell):
        return table.date(cell)
    if cells.looks_numeric(cell):
        number, _ = cells.parse_number(cell, table.options.get("decimal"), point_is_usual=True)
        is_day_number = clean is as_when and number > 10_000  # as a spreadsheet holds a date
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
        self._terms: dict[tuple[Field, Any], Any] = {}

    def trade(self, kind: str, filled: dict[str, Any]) -> Product:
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

    def _term(self, key: str, field: Field, value: Any) -> Any:
        if (field, value) not in self._terms:
            try:
                self._terms[field, value] = self._checked(field, value)
            except InputError as error:
                raise InputError(error.message, key=key) from None
        return self._terms[field, value]

    def _checked(self, field: Field, value: Any) -> Any:
        if value is None:
            if field.default is dataclasses.MISSING:
                raise InputError("is missing. Fill it in.")
            if (value := field.default) is None:
                return None
        elif field.name == "name" and self.names is not None and value not in self.names:
            raise InputError(f"is '{value}', which has no curve. {_nearest(value, self.names)}")
        clean = field.metadata["clean"]
        try:
            return clean(value)
        except InputError:
            if unit := field.metadata.get("unit"):  # the same refusal, in the column's own unit
                clean(value * UNITS[unit], UNITS[unit])
            raise


def _nearest(name: str, names: Mapping[str, None]) -> str:
    by_case = {known.casefold(): known for known in names}
    near = difflib.get_close_matches(name.casefold(), by_case, n=1)
    return f"Did you mean '{by_case[near[0]]}'?" if near else "Add its spreads, or remove the row."


def _bad_rows(table: Table, ids: list[str], faults: dict[int, list[str]]) -> InputError:
    lines = [
        f"row {table.rows[row].line}{f' ({ids[row]})' if ids[row] else ''}: {' '.join(faults[row])}"
        for row in sorted(faults)
    ]
    if len(lines) == 1:
        return InputError(lines[0])
    more = [f"and {len(lines) - _MOST_SHOWN:,} more."] if len(lines) > _MOST_SHOWN else []
    count = f"{len(lines):,} trades cannot be used:"
    return InputError("\n  ".join([count, *lines[:_MOST_SHOWN], *more]))
