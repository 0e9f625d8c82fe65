"""`read_spreads`: each name's curve, and the names that have none that can be used."""

import datetime
import itertools
import warnings
from typing import Unpack

import numpy as np
from jaxtyping import Bool, Float

from jaxcred.errors import FitWarning, InputError
from jaxcred.io.spreads import roles
from jaxcred.io.spreads.layouts import SpreadLayout, find_layout, header_score, name_column
from jaxcred.io.tables import cells
from jaxcred.io.tables.options import Reading, flag, stated_date
from jaxcred.io.tables.record import date_read, listed
from jaxcred.io.tables.roles import RECOVERY, parse_title
from jaxcred.io.tables.sources import TableSource
from jaxcred.io.tables.table import Figures, Table, open_table
from jaxcred.market.spreads import (
    STANDARD_RECOVERY,
    BadNames,
    Spreads,
    expired_warning,
    has_expired,
)

#: No name trades below this. Such a figure is in another unit than the rest of its table.
_LEAST_SPREAD = 1e-5


def read_spreads(
    source: TableSource, *, skip_bad: bool = False, **options: Unpack[Reading]
) -> Spreads:
    """Read par CDS spreads from a file, a DataFrame or a dictionary of columns.

    The plain layout has a name column, one column of spreads in bp for each tenor or maturity date,
    and optionally a `recovery`. An empty cell is a tenor that the name lacks. The manual's page on
    tables gives the others: a row per name and tenor, tenors down the rows, and Markit's composite.
    Of several dates, `trade_date` picks one.

    Args:
        source: The table.
        skip_bad: Leave out the names whose cells cannot be used, and list them in a `FitWarning`.
            Otherwise one error lists them all.
    """
    spreads, faults = _read(source, options, skip_bad=skip_bad)
    if faults:
        warnings.warn(BadNames(faults).as_skipped(), FitWarning, stacklevel=2)
    return spreads


def read_good_spreads(
    source: TableSource, **options: Unpack[Reading]
) -> tuple[Spreads, dict[str, str]]:
    """The names that can be used, and what is wrong with each of the others."""
    return _read(source, options, skip_bad=True)


def read_pool(source: TableSource, **options: Unpack[Reading]) -> Spreads:
    """The spreads of an index's names, which must come once each."""
    return _read(source, options, is_pool=True)[0]


def _read(
    source: TableSource, options: Reading, *, skip_bad: bool = False, is_pool: bool = False
) -> tuple[Spreads, dict[str, str]]:
    """The spreads of the good names, and what is wrong with each bad one.

    Bad names raise `BadNames`, unless `skip_bad` is set and some name is good. `is_pool` refuses
    several curves for one name, and faulty weights.
    """
    with open_table(source, roles.ROLES, options, header_score) as table:
        _drop_summary(table)
        date = table.pick_date(may_be_stale=True)
        layout = find_layout(table)
        _check_names(table, layout, is_pool)
        weights = _weights(table, layout, is_pool)
        shape = len(layout.groups), len(table.rows)
        name_at, maturity_at = (
            np.broadcast_to(x, shape) for x in (layout.name_at, layout.maturity_at)
        )
        is_live = _live(table, layout, stated_date(options) or date or date_read())[maturity_at]
        table.faults = {}
        figures = table.figures(roles.SPREAD, layout.groups, only=is_live, owners=name_at)
        _check_spreads(table, layout, figures)
        recoveries = np.broadcast_to(_recoveries(table, layout), shape)
        rows = _distinct(table, layout, figures.value, recoveries)
        quoted = np.full((len(layout.names), len(layout.maturities)), np.nan)
        quoted[name_at[:, rows], maturity_at[:, rows]] = figures.value[:, rows]
        least_recovery, most_recovery = np.full((2, len(quoted)), np.nan)
        np.fmin.at(least_recovery, name_at[:, rows], recoveries[:, rows])
        np.fmax.at(most_recovery, name_at[:, rows], recoveries[:, rows])
        faults = _faults(
            table, layout, set(rows), np.isnan(quoted).all(1), most_recovery - least_recovery > 1e-9
        )
        if faults and (not skip_bad or len(faults) == len(quoted)):
            raise BadNames(faults)
        good = np.array([name not in faults for name in layout.names])
        names, used = np.array(layout.names, object)[good], ~np.isnan(quoted[good]).all(0)
        _warn_of_slips(table, names, quoted[good], least_recovery[good])
        spreads = Spreads(
            names=tuple(names),
            maturities=tuple(m for m, kept in zip(layout.maturities, used, strict=True) if kept),
            quoted=quoted[good][:, used],
            recovery=_filled_in(table, names, least_recovery[good]),
            weights=None if weights is None else weights[good],
        )
        return spreads, faults


def _drop_summary(table: Table) -> None:
    """Drop a last row that sums or averages the others.

    TOTAL is also a company, so a row of that name is dropped only if its figures are the sums.
    """
    first = next(cell for cell in table.rows[-1].cells if cell != "")
    labels = [first, *(table.cells(c.index)[-1] for c in table.columns.candidates(roles.NAME))]
    words = {str(label).lower().rstrip(":"): label for label in labels}
    word = next((w for w in words if w in ("total", "totals", "sum", "average", "mean")), None)
    if word is None or len(table.rows) < 3:
        return
    if word == "total":
        numeric = (c for c in table.columns.all if table.mostly(c.index, cells.looks_numeric))
        typed = [table.glance(c.index) for c in numeric if any(map(str.isdigit, c.text))]
        sums = [np.isclose(np.nansum(x[:-1]), np.nan_to_num(x[-1]), rtol=1e-2) for x in typed]
        if not (sums and all(sums)):
            return
    table.warn(f"row {table.rows[-1].line} ({words[word]}) is left out as a summary.")
    table.keep(row is not table.rows[-1] for row in table.rows)


def _weights(
    table: Table, layout: SpreadLayout, is_pool: bool
) -> Float[np.ndarray, " names"] | None:
    """Each name's weight, unless the table has none, or they are equal but for rounding."""
    for claim in table.columns.candidates(roles.WEIGHT):
        typed = table.glance(claim.index)
        known = typed[~np.isnan(typed)]
        if not len(known) or (
            np.ptp(known) <= 0.02 * np.abs(known).max() and len(known) == len(typed)
        ):
            continue
        name_at = np.broadcast_to(layout.name_at, (len(layout.groups), len(typed)))
        weights = np.zeros(len(layout.names))
        weights[name_at] = typed
        if (weights[name_at] == typed).all() and (weights > 0).all():
            claim.use = roles.WEIGHT.name
            return weights
        message = (
            f"'{claim.text}' does not give each name one weight above 0. Remove the names that "
            "have defaulted, or set --columns weight=none to go on with equal weights."
        )
        if is_pool:
            raise InputError(message)
        table.warn(message)
    return None


def _check_names(table: Table, layout: SpreadLayout, is_pool: bool) -> None:
    """Refuse several curves for one name of a pool, and warn of names that the date leaves out."""
    if not table.has(roles.NAME):
        return
    column = name_column(table)
    kept_names = set(table.cells(column))
    if is_pool and len(kept_names) < len(layout.names):
        qualifier = next(c for c in table.columns.all if c.use and c.role in roles.QUALIFIERS)
        remedy = flag("where", table.columns.header(qualifier), table.shown(0, qualifier.index))
        raise InputError(f"has several curves for one name of a pool. Pick one, as with {remedy}.")
    if (
        table.record.date
        and len(table.rows) < len(table.all_rows)
        and not table.options.get("where")
    ):
        everywhere = [row.cells[column] for row in table.all_rows if column < len(row.cells)]
        if lost := list(dict.fromkeys(name for name in everywhere if name not in kept_names)):
            table.warn(f"has no row dated {table.record.date} for {listed(lost)}.")


def _live(
    table: Table, layout: SpreadLayout, today: datetime.date | None
) -> Bool[np.ndarray, " maturities"]:
    """Whether each maturity is still to come. Warns of those past, and raises if all are."""
    expired = [has_expired(maturity, today) for maturity in layout.maturities]
    if all(expired):
        raise InputError(f"has no maturity after the trade date {today}. Check the date.")
    if any(expired):
        table.warn(expired_warning(list(itertools.compress(layout.maturities, expired))))
    return ~np.array(expired)


def _check_spreads(table: Table, layout: SpreadLayout, figures: Figures) -> None:
    """Fault the spreads that are out of range, look like coupons, or are not typed as par."""
    least = 0 if table.options.get("unit") else _LEAST_SPREAD
    name_at = np.broadcast_to(layout.name_at, figures.value.shape)
    checks = {
        "a spread must be above 0 and below 100,000bp. Leave the cell empty if there is no quote": (
            (figures.value <= 0) | (figures.value >= 10)
        ),
        "that is under 0.1bp. Give it in the unit of the other spreads": figures.value < least,
    }
    is_coupon = np.isin(np.round(1e4 * figures.value, 6), (100, 500))
    for at, group in enumerate(() if table.has(roles.COUPON) else layout.groups):
        # With no coupon stated, 100 or 500 beside an upfront or a price is one, and no par spread.
        claims = (table.columns.candidates(roles.UPFRONT, label) for label in {group, None})
        for column in itertools.chain(*claims):
            if column.group != group and "price" in column.title.key:
                continue  # beside a whole curve, that may be a share's
            message = (
                f"beside '{column.text}' that is a coupon. Give the par spread, or set "
                "--columns upfront=none"
            )
            bad = checks.setdefault(message, np.zeros_like(is_coupon))
            bad[at] = is_coupon[at] & (np.abs(table.glance(column.index)) % 100 > 0)
    for message, bad in checks.items():
        for group, row in np.argwhere(bad):
            faulty_column, name = figures.columns[group] or 0, layout.names[name_at[group, row]]
            table.fault(
                row,
                faulty_column,
                f"is {table.shown(row, faulty_column)} for {name}, but {message}.",
            )
    if (column_of_types := table.find(roles.QUOTE_TYPE)) is not None:
        kinds = [parse_title(text).key for text in table.texts(column_of_types)]
        table.refuse(
            column_of_types,
            [kind not in ("", "par", "spread", "parspread", "running", "mid") for kind in kinds],
            "but a curve is built from par spreads. Give those, or set --columns quote_type=none.",
        )


def _recoveries(table: Table, layout: SpreadLayout) -> Float[np.ndarray, "#groups #rows"]:
    """The stated recoveries, or 1 less the loss given default, as decimals. NaN is none."""
    if layout.recovery is not None:
        for name, (recovery,) in zip(layout.names, layout.recovery, strict=True):
            if recovery < 0 or recovery >= 1:
                raise InputError(f"The recovery of {name} must be from 0 to below 100%.")
        return layout.recovery
    groups = [group if table.has(RECOVERY, group) else None for group in layout.groups]
    role = RECOVERY
    if not any(groups) and not table.has(RECOVERY) and table.has(roles.LOSS_GIVEN_DEFAULT):
        role = roles.LOSS_GIVEN_DEFAULT
    figures = table.figures(role, groups if any(groups) else [None])
    recovery = figures.value if role is RECOVERY else 1 - figures.value
    for column, values in zip(figures.columns, recovery, strict=True):
        if column is not None:
            table.refuse(
                column, (values < 0) | (values >= 1), "but a recovery must be from 0 to below 100%."
            )
    return recovery


def _distinct(
    table: Table,
    layout: SpreadLayout,
    spreads: Float[np.ndarray, "groups rows"],
    recovery: Float[np.ndarray, "groups rows"],
) -> list[int]:
    """The rows to keep, without repeats. A row's key is its name, its maturity or both."""
    places = {"name": layout.name_at, "maturity": layout.maturity_at}
    by_row = {
        what: at[0].tolist() for what, at in places.items() if at.shape == (1, len(table.rows))
    }
    keys = list(zip(*by_row.values(), strict=True)) or [()] * len(table.rows)
    return table.distinct(keys, np.vstack([spreads, recovery]).T, " and ".join(by_row) or "spreads")


def _faults(
    table: Table,
    layout: SpreadLayout,
    rows: set[int],
    is_empty: Bool[np.ndarray, " names"],
    has_two: Bool[np.ndarray, " names"],
) -> dict[str, str]:
    """What is wrong with each bad name, in the order of the table.

    A name is bad if it has a faulty cell in one of the kept `rows`, no spread (`is_empty`), or more
    than one recovery (`has_two`).
    """
    name_at = np.broadcast_to(layout.name_at, (len(layout.groups), len(table.rows)))
    places = {group: at for at, group in enumerate(layout.groups)}
    causes: dict[int, str] = {}
    for (row, column), error in (table.faults or {}).items():
        group = places.get(table.columns.all[column].group, slice(None))
        for at in set(np.ravel(name_at[group, row])) if row in rows else ():
            name = layout.names[at]
            causes.setdefault(
                at, str(error) if f" for {name}," in error.message else f"{name}: {error}"
            )
    for at in np.flatnonzero(is_empty).tolist():
        causes.setdefault(at, f"{layout.names[at]} has no spread. Give one, or remove the name.")
    for at in np.flatnonzero(has_two).tolist():
        causes.setdefault(at, f"{layout.names[at]} has more than one recovery. Give it one.")
    return {layout.names[at]: causes[at] for at in sorted(causes)}


def _warn_of_slips(
    table: Table,
    names: np.ndarray,
    quoted: Float[np.ndarray, "names maturities"],
    recovery: Float[np.ndarray, " names"],
) -> None:
    """Warn of curves under 2bp and recoveries under 1%, if the median is over ten times that.

    Such figures are probably in another unit than the rest.
    """
    for what, levels, least in (
        ("spreads", np.nanmax(quoted, 1), 2e-4),
        ("recovery", recovery, 0.01),
    ):
        is_small = (levels > 0) & (levels < least)
        if is_small.any() and np.nanmedian(levels) > 10 * least:
            table.warn(
                f"check the unit of the {what} of {listed(list(names[is_small]))}, "
                "far below the rest."
            )


def _filled_in(
    table: Table, names: np.ndarray, recovery: Float[np.ndarray, " names"]
) -> Float[np.ndarray, " names"] | None:
    """The recoveries, with the standard one for names that state none; None if no name does."""
    if (absent := np.isnan(recovery)).all():
        return None
    if absent.any():
        table.warn(
            f"{absent.sum()} of the names, first {names[absent.argmax()]}, state no recovery, "
            f"and take {STANDARD_RECOVERY:.0%}."
        )
    return np.where(absent, STANDARD_RECOVERY, recovery)
