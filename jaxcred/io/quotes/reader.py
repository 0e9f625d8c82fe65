"""`read_quotes`, and what a table says of the index as a whole."""

from typing import Any, Unpack

import numpy as np

from jaxcred.errors import InputError
from jaxcred.io.quotes import roles
from jaxcred.io.quotes.entry import Premium
from jaxcred.io.quotes.layouts import QuoteLayout, find_layout, header_score
from jaxcred.io.quotes.premiums import read_premiums
from jaxcred.io.tables import cells
from jaxcred.io.tables.options import Reading, flag
from jaxcred.io.tables.record import listed, records
from jaxcred.io.tables.roles import CURRENCY, RECOVERY, Role
from jaxcred.io.tables.sources import TableSource
from jaxcred.io.tables.table import Table, open_table
from jaxcred.market.quotes import Quotes
from jaxcred.market.spreads import STANDARD_RECOVERY

_USUAL_POOL = {roles.NAMES: 125, RECOVERY: STANDARD_RECOVERY}


def read_quotes(source: TableSource, **options: Unpack[Reading]) -> Quotes:
    """Read index and tranche quotes from a file, a DataFrame or a dictionary of columns.

    The plain layout has the columns `maturity`, `attachment_pct`, `detachment_pct`, `upfront_pct`
    and `running_bp`. A row's quoted figure is its upfront if that is not zero, and otherwise its
    running spread. The manual's page on tables gives the other layouts and columns: labels such as
    0-3%, a column per tranche, prices, bids and asks, and the defaults so far. Of several dates,
    `trade_date` picks one.
    """
    with open_table(source, roles.ROLES, options, header_score) as table:
        trade_date = table.pick_date()
        layout = find_layout(table)
        _check_one_index(table)
        premiums = list(read_premiums(table, layout))
        if not premiums:
            raise InputError("has no quotes. Check the file, its sheet and the date.")
        premiums = _distinct(table, layout, premiums)
        at = tuple(np.array([(premium.group, premium.row) for premium in premiums]).T)
        is_conventional = tuple(premium.role is roles.CONVENTIONAL for premium in premiums)
        widths = np.nan_to_num([premium.width for premium in premiums])
        _note_pool(table)
        return Quotes(
            maturity=tuple(layout.maturity[premium.group][premium.row] for premium in premiums),
            attachment=layout.attachment[at],
            detachment=layout.detachment[at],
            quoted=np.array([premium.figure for premium in premiums]),
            is_upfront=tuple(premium.role is roles.UPFRONT for premium in premiums),
            coupon=np.array([premium.coupon for premium in premiums]),
            bid_ask=widths if widths.any() else None,
            trade_date=trade_date,
            is_conventional=is_conventional if any(is_conventional) else None,
            **_defaults_so_far(table),
        )


def _distinct(table: Table, layout: QuoteLayout, premiums: list[Premium]) -> list[Premium]:
    """The premiums, less those of rows that repeat another row's maturity and strikes."""
    figures = np.full((len(table.rows), len(layout.groups), 2), np.nan)
    for premium in premiums:
        figures[premium.row, premium.group] = premium.figure, premium.coupon
    quoted = {premium.row for premium in premiums}
    keys = zip(layout.maturity[0], layout.attachment[0], layout.detachment[0], strict=True)
    unique = [key if row in quoted else row for row, key in enumerate(keys)]
    kept = set(table.distinct(unique, figures, "maturity and strikes"))
    return [premium for premium in premiums if premium.row in kept]


def _check_one_index(table: Table) -> None:
    """Refuse quotes of several indices, series, versions or currencies: one fit is to one."""
    for role in (roles.INDEX, roles.SERIES, roles.VERSION, CURRENCY):
        for column in table.columns.candidates(role):
            filled = [x for x in table.cells(column.index) if not cells.is_missing(x)]
            values = list(dict.fromkeys(map(cells.as_text, filled)))
            # "Index" may also head row numbers, the index's level, or a label for each row.
            is_other = role is roles.INDEX and (
                len(values) == len(filled) or table.mostly(column.index, cells.looks_numeric)
            )
            if len(values) > 1 and not is_other and column.use != roles.TRANCHE.name:
                remedy = flag("where", table.columns.header(column), values[0])
                raise InputError(
                    f"holds {listed(values)}, but one fit is to one index. Pick it, as with "
                    f"{remedy}, or set --columns {role.name}=none.",
                    key=table.title(column.index),
                )


def _one_figure(table: Table, role: Role) -> float | None:
    """A figure of the whole index, or None if no row gives it. Those that do must agree."""
    if not table.has(role):
        return None
    values = table.numbers(role)
    known = values[~np.isnan(values)]
    if len(known):
        table.refuse(
            role,
            np.abs(values - known[0]) > 1e-12,
            f"unlike the rows above, but an index has one figure for {role.name}. Correct it, or "
            f"set --columns {role.name}=none.",
        )
    return float(known[0]) if len(known) else None


def _defaults_so_far(table: Table) -> dict[str, Any]:
    """The arguments of `Quotes` that describe a seasoned index. A fresh one needs none."""
    fresh = {roles.DEFAULTS: 0, roles.FACTOR: 1, roles.LOSS: 0}
    stated = {role: _one_figure(table, role) for role in fresh}
    if any(stated[role] not in (None, fresh[role]) for role in fresh):
        return {role.name: value for role, value in stated.items()}
    for column in table.columns.candidates(roles.VERSION):
        version = cells.as_text(next(iter(table.sample(column.index)), "")).lstrip("vV")
        if version.isdecimal() and int(version) > 1 and not any(map(table.has, fresh)):
            table.warn(
                f"is of version {version} of its index, which has had defaults, but gives no "
                "`defaults` or `index_factor`. State them in the table or in the model."
            )
    return {}


def _note_pool(table: Table) -> None:
    """Record the number of names and the recovery that the table states.

    `Quotes` carries neither, so a command or a job compares them with the model's. Outside those,
    any but the usual values get a warning.
    """
    for role, usual in _USUAL_POOL.items():
        claims = table.columns.candidates(role)
        if not any(table.mostly(column.index, cells.looks_numeric) for column in claims):
            continue
        if (value := _one_figure(table, role)) is not None:
            table.record.pool[role.name] = value
            if records() is None and value != usual:
                table.warn(
                    f"states {role.name} = {value:g}, which quotes do not carry. Give it to the "
                    f'model, and read with columns="{role.name}=none".'
                )
