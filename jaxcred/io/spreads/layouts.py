"""Which name and which maturity each spread of a table belongs to.

A table has a row per name and columns for each tenor; a row per name and tenor; a row per tenor and
columns for each name; or columns under Bloomberg's tickers, which hold both a name and a tenor.
"""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcred.errors import InputError
from jaxcred.io.spreads import roles
from jaxcred.io.tables import cells
from jaxcred.io.tables.columns import Column
from jaxcred.io.tables.options import flag
from jaxcred.io.tables.roles import QUOTE, RECOVERY, count_roles, parse_title, role_of, split_tenor
from jaxcred.io.tables.table import Table
from jaxcred.market.dates import When, as_when, parse_tenor

#: As in "BRAZIL CDS USD SR 5Y D14 Corp".
_SECURITY = re.compile(
    r"(.+?) CDS ([A-Z]{3} (?:SR|SUB|SLA)) (\d+[MY])(?: D\d\d)?(?: Corp| Curncy)?(.*)"
)
_AFTER_A_NAME = re.compile(
    r"(?i)([\s_(\[]+(bid|ask|offer|mid|par|cds|spreads?|bps?|pct|percent|%|decimal|in|last|px)[)\]]?)+$"
)
#: Titles of numbers that may stand beside the names' columns, and are no names.
_NO_NAME = re.compile(r"(zero|discount|riskfree|swap)?(rates?|factor|curve)|df|time|days|index|no?")


class SpreadLayout(NamedTuple):
    """The groups of columns that hold spreads, and each cell's place in the result.

    `name_at` and `maturity_at` are indices into `names` and `maturities`, by group and row. An axis
    along which one does not vary has length 1.
    """

    groups: list[Hashable]
    names: list[str]
    name_at: Int[np.ndarray, "#groups #rows"]
    maturities: list[When]
    maturity_at: Int[np.ndarray, "#groups #rows"]
    recovery: Float[np.ndarray, "groups 1"] | None = None  # where a row holds the recoveries


def header_score(titles: list[str]) -> int:
    """How much a row looks like the header: its roles, and its titles with tenors."""
    if sum(map(bool, titles)) < 2:
        return 0
    named = count_roles(titles, roles.ROLES)
    if any(map(cells.looks_numeric, titles)) or any(map(cells.is_missing, filter(None, titles))):
        return count_roles(titles, (roles.NAME, roles.MATURITY))
    tenors = sum(split_tenor(title) is not None for title in titles)
    return named + tenors or int(titles[0] in ("", "index"))


def find_layout(table: Table) -> SpreadLayout:
    """Tell which of the four layouts a table has, and group its columns to match."""
    if securities := table.columns.split(_security):
        names, maturities = zip(*map(_name_and_tenor, securities), strict=True)
        return _layout(table, securities, names, maturities, by_group=(True, True))
    if tenors := _tenor_groups(table):
        return _layout(
            table,
            tenors,
            _names(table, split=not table.options.get("duplicates")),
            tenors,
            by_group=(False, True),
        )
    if table.has(roles.STRIKE):
        raise InputError("holds tranches. Use `jaxcred calibrate` (in Python, read_quotes).")
    has_spreads = _take_bare_quotes(table, None)
    if (column := _maturity_column(table)) is None:
        return _by_security(table, has_spreads)
    _drop_spot(table, column)
    if not has_spreads:
        _refuse_other_quotes(table, None)
        if table.has(roles.NAME):
            raise table.lacks(roles.SPREAD)
        return _names_across(table, column)
    is_named = table.has(roles.NAME) or _worded_columns(table)
    labels = _names(table, respell=True) if is_named else ["name"] * len(table.rows)
    return _layout(table, [None], labels, table.maturities(column), by_group=(False, False))


def _layout(
    table: Table,
    groups: list[Hashable],
    names: Sequence[str],
    maturities: Sequence[Hashable],
    by_group: tuple[bool, bool],
) -> SpreadLayout:
    """The layout for these labels, which may repeat.

    `by_group` says, of the names and of the maturities, whether there is one for each group of
    columns, or else one for each row.
    """
    fields: list[Any] = []
    for labels, across in zip((names, maturities), by_group, strict=True):
        places: dict[Hashable, int] = {}
        at = np.array([places.setdefault(label, len(places)) for label in labels])
        fields += [list(places), at[:, None] if across else at[None]]
    for group in groups:
        _take_bare_quotes(table, group)
    return SpreadLayout(groups, *fields)


def _take_bare_quotes(table: Table, group: Hashable) -> bool:
    """Take "5Y" or "Bid" for a spread, and say whether the group then has one."""
    if group is not None or not table.has(roles.SPREAD):
        for column in table.columns.candidates(QUOTE, group):
            column.role = roles.SPREAD
    return table.has(roles.SPREAD, group)


def _refuse_other_quotes(table: Table, group: Hashable) -> None:
    """Refuse quotes that are no par spreads, where there are none of those beside them."""
    for role in (roles.CONVENTIONAL, roles.UPFRONT):
        for column in table.columns.candidates(role, group):
            if not table.sample(column.index):
                continue
            header = table.columns.header(column) if group is None else column.title.key
            remedy = (
                f"Set {flag('columns', 'spread', header)}, and give their coupon as --coupon-bp or "
                "quoted_coupon_bp"
                if role is roles.CONVENTIONAL
                else f"Give those, or set --columns {role.name}=none"
            )
            raise InputError(
                f"holds {role.name.replace('_', ' ')}s, but a curve is built from par spreads. "
                f"{remedy}.",
                key=table.title(column.index),
            )


def _tenor_groups(table: Table) -> list[Hashable]:
    """Group the columns by the tenor or date in their titles. Returns the groups with spreads."""

    def label(text: str) -> tuple[When, str] | None:
        if cells.looks_like_date(text):
            return table.date(text), ""
        split = split_tenor(text)
        return split and (as_when(split[0]), split[1])

    groups = table.columns.split(label)
    quoted = [group for group in groups if _take_bare_quotes(table, group)]
    for group in (group for group in groups if group not in quoted):
        if quoted or not table.has(roles.MATURITY):
            _refuse_other_quotes(table, group)
    for column in table.columns.unused() if quoted else ():
        if column.role or column.is_dismissed or column.group in quoted:
            continue
        if column.text[:1].isdigit() and table.mostly(column.index, cells.looks_numeric):
            remedy = flag(
                "columns",
                f"{column.text}Y" if column.text.isdecimal() else "5Y",
                table.columns.header(column),
            )
            table.warn(
                f"column '{column.text}' is left out. If it holds spreads, name it: {remedy}."
            )
    if not quoted:  # "3M" is also a company
        for column in table.columns.all:
            column.group = None if column.role is None else column.group
    return quoted


def _maturity_column(table: Table) -> int | None:
    """The column of maturities: by its title, or else the first that holds mostly tenors."""
    if (titled := table.find(roles.MATURITY)) is not None:
        return titled
    for column in table.columns.all:
        if column.role is None and table.mostly(column.index, lambda x: parse_tenor(str(x))):
            column.role = roles.MATURITY
            return table.find(roles.MATURITY)
    return None


def _drop_spot(table: Table, column: int) -> None:
    """Drop the rows of the tenor "Spot", which Markit lists but which is no contract."""
    is_spot = [str(cell).lower() == "spot" for cell in table.cells(column)]
    if any(is_spot) and not all(is_spot):
        table.warn(f"the tenor Spot is skipped, in {sum(is_spot):,} rows.")
        table.keep(not spot for spot in is_spot)


def _security(text: str) -> tuple[str, str] | None:
    """A Bloomberg ticker without its endings, and any text after it; or None if it is none."""
    match = _SECURITY.fullmatch(text)
    return match and (f"{match[1]} CDS {match[2]} {match[3]}", match[4])


def _name_and_tenor(security: Hashable) -> tuple[str, When]:
    """From "BRAZIL CDS USD SR 5Y", the name "BRAZIL USD SR" and the tenor."""
    name, _, tenor = str(security).rpartition(" ")
    return name.replace(" CDS ", " "), as_when(tenor)


def _by_security(table: Table, has_spreads: bool) -> SpreadLayout:
    """The layout with a Bloomberg ticker in each row. It is tried last, so failing is an error."""
    for column in table.columns.all if has_spreads else ():
        tickers = [_security(str(cell)) for cell in table.cells(column.index)]
        if all(tickers):
            column.use = "name and maturity"
            names, tenors = zip(*(_name_and_tenor(x[0]) for x in tickers if x), strict=True)
            return _layout(table, [None], names, tenors, by_group=(False, False))
    seen = ", ".join(filter(None, table.header))[:200] or "none"
    raise InputError(
        f"has no column of spreads with a tenor (its columns: {seen}). Title each as 5Y is, add a "
        "column `tenor`, or say which is which, as with --columns 5Y=HEADER."
    )


def _names_across(table: Table, tenors: int) -> SpreadLayout:
    """The layout with a column per name, and tenors down the column `tenors`.

    A row `recovery` among the tenors gives each name's recovery, and is then dropped.
    """
    wanted = {
        column.text
        for column in table.columns.unused()
        if column.role is None and column.text and not _NO_NAME.fullmatch(column.title.key or "x")
        if table.mostly(column.index, cells.looks_numeric)
    }

    def label(text: str) -> tuple[str, str] | None:
        name = _AFTER_A_NAME.sub("", text)
        return (name, text[len(name) :]) if text in wanted else None

    names = [name for name in table.columns.split(label) if _take_bare_quotes(table, name)]
    if not names:
        raise table.lacks(roles.SPREAD)
    labels = (role_of(parse_title(str(cell)), [RECOVERY]) for cell in table.cells(tenors))
    is_recovery, recovery = np.array([role is not None for role in labels]), None
    if is_recovery.any():
        table.refuse(tenors, is_recovery & (is_recovery.cumsum() > 1), "a second time. Keep one.")
        columns = [table.find(roles.SPREAD, name) or 0 for name in names]
        described = [table.columns.all[column] for column in columns]
        titles = [column.title for column in described]
        for column in described:  # a title's unit is that of the spreads
            column.title = column.title._replace(unit=None)
        assert RECOVERY.units is not None
        only = np.tile(is_recovery, (len(names), 1))
        recovery = table.decimals(columns, RECOVERY.units, only=only)[:, is_recovery]
        for column, title in zip(described, titles, strict=True):
            column.title = title
        table.record.parts.append(f"row {table.rows[is_recovery.argmax()].line} as recovery")
        table.keep(~is_recovery)
    layout = _layout(
        table, names, list(map(str, names)), table.maturities(tenors), by_group=(True, False)
    )
    return layout._replace(recovery=recovery)


def _worded_columns(table: Table) -> list[Column]:
    """The unread columns with no role and text in every row, which could hold the names."""
    return [
        column
        for column in table.columns.unused()
        if column.role is None and column.group is None and not column.is_dismissed
        if not any(x == "" or cells.looks_numeric(x) for x in table.cells(column.index))
    ]


def name_column(table: Table) -> int:
    """The column of names: by its title, or else the only unclaimed column of text."""
    if not table.has(roles.NAME) and len(worded := _worded_columns(table)) == 1:
        worded[0].role = roles.NAME
    return table.require(roles.NAME)


def _names(table: Table, *, split: bool = True, respell: bool = False) -> list[str]:
    """Each row's name.

    With `split`, a name that has several curves gets the tier, currency or clause that tells them
    apart. Where a name takes several rows, `respell` keeps "Alder" and "ALDER." as one name.
    """
    column = name_column(table)
    names = table.texts(column)
    if "" in names:
        raise table.error(names.index(""), column, "is empty. Give a name, or remove the row.")
    if respell:
        first: dict[str, str] = {}
        keys = (unicodedata.normalize("NFKC", name).casefold().rstrip(".") for name in names)
        names = [first.setdefault(key, name) for key, name in zip(keys, names, strict=True)]
    labels = list(names)
    for role in roles.QUALIFIERS if split else ():
        for claim in table.columns.candidates(role)[:1]:
            seen: dict[str, set[cells.Cell]] = {}
            for name, cell in zip(names, table.cells(claim.index), strict=True):
                seen.setdefault(name, set()).add(cell)
            if any(len(values) > 1 for values in seen.values()):
                texts = table.texts(table.require(role))
                labels = [
                    f"{label} {text}".strip() if len(seen[name]) > 1 else label
                    for label, name, text in zip(labels, names, texts, strict=True)
                ]
    return labels
