"""The columns that give the quotes' premiums, whatever their titles leave unsaid."""

import dataclasses
import re
from collections.abc import Hashable, Iterator

import numpy as np

from jaxcred.errors import InputError
from jaxcred.io.quotes import roles
from jaxcred.io.quotes.entry import Entry, Premium, is_round
from jaxcred.io.quotes.layouts import FIGURES, QuoteLayout
from jaxcred.io.quotes.roles import CONVENTIONAL, COUPON, PRICE, RUNNING, SPREAD, UPFRONT
from jaxcred.io.tables import cells
from jaxcred.io.tables.options import PER_UNIT
from jaxcred.io.tables.record import listed
from jaxcred.io.tables.roles import QUOTE, Role, parse_title
from jaxcred.io.tables.table import Figures, Table
from jaxcred.io.tables.units import Units

_TYPES = {
    UPFRONT: re.compile("(points|pts)?upfront|uf|puf|points|pts"),
    SPREAD: re.compile("(par|running)?spread|running|par"),
    PRICE: re.compile("(clean)?price"),
    CONVENTIONAL: re.compile("(conventional|quoted|conv|flat)(spread)?"),
}


def read_premiums(table: Table, layout: QuoteLayout) -> Iterator[Premium]:
    """The premium of each quote, row by row.

    An entry with a placeholder such as #N/A for its quote is skipped with a warning.
    """
    groups = layout.groups
    present = {
        role for role in (*FIGURES, COUPON) if any(table.has(role, g) for g in {None, *groups})
    }
    if not present & {SPREAD, RUNNING, COUPON, CONVENTIONAL, QUOTE}:
        raise table.lacks(RUNNING, "running_bp (for one coupon, set --columns coupon=500bp)")
    figures = {role: table.figures(role, groups) for role in FIGURES if role is not QUOTE}
    # A coupon's column also holds the spreads, where no other does.
    coupon_is_alone = not present & {SPREAD, RUNNING, CONVENTIONAL, QUOTE}
    figures[COUPON] = _shared(
        table, COUPON, groups, roles.SPREADS if coupon_is_alone else roles.COUPONS
    )
    types = _types(table, layout)
    if QUOTE in present:
        _share_out_bare_quotes(table, groups, figures, types)
    widths = _shared(table, roles.WIDTH, groups, Units("bid_ask"))
    unquoted = []
    for row, group in np.ndindex(len(table.rows), len(groups)):
        strikes = layout.attachment.item(group, row), layout.detachment.item(group, row)
        entry = Entry(table, figures, group, row, strikes, types.item(group, row), coupon_is_alone)
        if (premium := entry.premium()) is not None:
            yield entry.with_width(premium, widths)
        elif groups == [None]:
            entry.excuse_absence()
            unquoted.append(f"row {table.rows[row].line}")
        elif any(entry.cell(role) != "" for role in FIGURES if role is not QUOTE) or (
            entry.has(COUPON) and table.has(COUPON, groups[group])
        ):
            unquoted.append(f"{groups[group]} in row {table.rows[row].line}")
    _check_against_the_structure(table, layout, figures)
    if unquoted:
        table.warn(f"skipped as having no quote: {listed(unquoted)}.")


def _shared(table: Table, role: Role, groups: list[Hashable], units: Units) -> Figures:
    """A role's figures by group. A group with no such column takes the one outside the groups."""
    return table.figures(role, [g if table.has(role, g) else None for g in groups], units=units)


def _type(cell: cells.Cell) -> Role:
    """The role that a cell of the column `quote_type` names."""
    key = parse_title(str(cell)).key
    if (role := next((r for r, x in _TYPES.items() if x.fullmatch(key)), None)) is None:
        raise InputError(f"is '{cell}'. Give upfront, spread, price or conventional.")
    return role


def _types(table: Table, layout: QuoteLayout) -> np.ndarray:
    """The role of each quoted figure by group and row, if the table shows it, or else None."""
    types = np.full(layout.attachment.shape, None, object)
    column = table.find(roles.QUOTE_TYPE)
    for other in table.columns.candidates(roles.INSTRUMENT) if column is None else ():
        if table.mostly(
            other.index, lambda x: any(t.fullmatch(str(x).lower()) for t in _TYPES.values())
        ):
            column, other.use = other.index, roles.QUOTE_TYPE.name
    if column is not None:
        types[:] = table.parsed(
            column, lambda x: None if str(x).lower() == "index" else _type(x), None
        )
        return types
    # In a list such as 10.34%, 41.59, 11.95, the sign marks the equity tranche's upfront.
    if any(table.has(UPFRONT, group) for group in layout.groups):
        return types
    marked, filled = np.zeros((2, *types.shape), bool)
    for at, group in enumerate(layout.groups):
        if (column := table.find(QUOTE, group)) is not None:
            values, per_unit = table.as_typed(column)
            titled = PER_UNIT.get(table.columns.all[column].title.unit or "", np.nan)
            for stated in (table.row_units(), titled):
                per_unit = np.where(np.isnan(per_unit), stated, per_unit)
            filled[at] = ~np.isnan(values)
            marked[at] = filled[at] & (per_unit == PER_UNIT["percent"])
    is_equity = (layout.attachment == 0) & (layout.detachment < 1)
    if (marked & is_equity).any() and (filled & ~marked).any():
        types[marked] = UPFRONT
    return types


def _share_out_bare_quotes(
    table: Table, groups: list[Hashable], figures: dict[Role, Figures], types: np.ndarray
) -> None:
    """Move the figures under a bare "Mid", "Bid" or "3-6" to their roles in `figures`, in place.

    Each goes to the role in `types`. One with no type is a spread, unless it is the bid and ask of
    an upfront or a price, or the entry has both an upfront and a running spread already.
    """

    def lacks(role: Role) -> np.ndarray:
        return np.isnan(figures[role].value) | ((figures[role].value == 0) & (role is UPFRONT))

    untyped = np.equal(types, None)  # type: ignore[call-overload]
    has_upfront = ~(lacks(UPFRONT) & lacks(PRICE))
    has_running = ~(lacks(COUPON) & lacks(RUNNING) & lacks(SPREAD))
    # Beside an upfront they may be its bid and ask. If they are not, they are its running spread.
    beside = table.figures(
        QUOTE, groups, units=Units("", fixed="percent"), only=untyped & has_upfront
    )
    brackets = np.zeros(types.shape, bool)
    for role in (UPFRONT, PRICE):
        is_within = (
            np.abs(beside.value - figures[role].value) <= np.nan_to_num(beside.width) / 2 + 1e-12
        )
        figures[role].width[is_within] = beside.width[is_within]
        brackets |= is_within
    for role in _TYPES:
        only = types == role
        if role is SPREAD:
            only |= untyped & ~brackets & ~(has_upfront & has_running)
        if not only.any():
            continue
        assert role.units is not None
        has_units = not np.isnan(table.row_units()).all()
        units = dataclasses.replace(role.units, primary=has_units)
        bare, (value, width, columns) = (
            table.figures(QUOTE, groups, units=units, only=only),
            figures[role],
        )
        taken = lacks(role) & ~np.isnan(bare.value)
        value[taken] = bare.value[taken]
        fits = np.isnan(width) & (np.abs(value - bare.value) <= bare.width)
        width[fits] = bare.width[fits]
        columns[:] = [b if a is None else a for a, b in zip(columns, bare.columns, strict=True)]


def _check_against_the_structure(
    table: Table, layout: QuoteLayout, figures: dict[Role, Figures]
) -> None:
    """Ask for the unit of spreads that were inferred to be in bp, but may be in percent.

    Wide spreads in percent can be mistaken for tight ones in bp. An index under 15bp or an equity
    tranche under 100bp gives that away, unless the figure is round enough to be a coupon.
    """
    if table.options.get("unit"):
        return
    from_zero = layout.attachment == 0
    floors = (
        (from_zero & (layout.detachment == 1), 15),
        (from_zero & (layout.detachment < 1), 100),
    )
    for role in (SPREAD, RUNNING, CONVENTIONAL):
        value, _, columns = figures[role]
        for is_meant, least_bp in floors:
            spreads = np.where(is_meant, np.nan_to_num(value), 0)
            group, row = np.unravel_index(spreads.argmax(), spreads.shape)
            if not 0 < 1e4 * spreads.max() < least_bp or is_round(spreads.max()):
                continue
            column = table.columns.all[columns[group] or 0]
            is_bare = str(table.cells(column.index)[row])[-1:].isdigit()
            if is_bare and column.unit == "bp" and not column.title.unit:
                raise table.error(
                    int(row),
                    column.index,
                    f"is {table.shown(int(row), column.index)}, which is little in bp. Set "
                    "--unit running=percent or --unit running=bp.",
                )
