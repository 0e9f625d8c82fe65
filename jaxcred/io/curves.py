"""A discount curve from a table."""

import datetime
import re
from collections.abc import Sequence
from typing import Unpack

import numpy as np
from jaxtyping import Float

from jaxcred.errors import InputError
from jaxcred.io.files import FilePath, write_text
from jaxcred.io.tables import cells
from jaxcred.io.tables.columns import Column
from jaxcred.io.tables.options import Reading, flag
from jaxcred.io.tables.roles import CURRENCY, DATE, QUOTE, UNIT, Role, parse_title
from jaxcred.io.tables.sources import TableSource
from jaxcred.io.tables.table import Table, open_table
from jaxcred.io.tables.units import Units
from jaxcred.market.curve import Curve
from jaxcred.market.market import CurvePoint

_RATES = Units(
    "zero_rate", {"decimal": (0, 0.6), "percent": (0.25, 60), "bp": (25, 6000)}, primary=True
)
MATURITY = Role(
    "maturity",
    "maturitydate tenor term pillar(date)? enddate years time "
    "(maturity|tenor|term)(years|months|days)",
    holds="maturities",
)
FACTOR = Role("discount_factor", "discountfactors discount df")
ZERO_RATE = Role("zero_rate", "zerorates zero spotrate zeroyield", _RATES)
#: A rate that does not say what kind it is. It is a zero rate, unless the table shows otherwise.
RATE = Role("rate", "rates yield", _RATES)
PAR_RATE = Role(
    "par_rate",
    "(par|swap|ois|sofr|estr|sonia|saron|tonar?|aonia|libor|euribor|depo(sit)?)+(curve|rates?|yield)?",
    _RATES,
)
COMPOUNDING = Role("compounding", "compound(ed|ingfrequency)?", holds="labels")
DAY_COUNT = Role("day_count", "daycount(convention|basis|er)? dcc", holds="labels")
ROLES = (
    DATE,
    MATURITY,
    FACTOR,
    ZERO_RATE,
    RATE,
    PAR_RATE,
    QUOTE,
    UNIT,
    COMPOUNDING,
    DAY_COUNT,
    CURRENCY,
)

#: How a cell names an instrument that is quoted by a par rate. ISDA's files have M and S.
_INSTRUMENT = re.compile(
    r"(?i)^(m|s|mm|o)$|(?<![a-z])(depo(sit)?s?|cash|swaps?|irs|ois|fra|futures?|money.?market)(?![a-z])"
    r"|^(ussw|usosfr|usso|eusa|eeswe)"
)
_OVERNIGHT = "ois|sofr|estr|sonia|saron|tonar?|aonia"
#: The cells that name each instrument, without their spaces and signs.
_KINDS = {
    "deposit": "m|mm|depo(sit)?s?|cash|moneymarket",
    "swap": "s|swaps?|irs|(ussw|eusa)\\d.*",
    "ois": f"o|({_OVERNIGHT})+(swaps?)?|(usosfr|usso|eeswe)\\d.*",
}
#: The cells that state the conventions in which zero rates are read.
_AS_READ = {
    COMPOUNDING: "cont(inuous(ly)?)?(compound(ed|ing))?|cc",
    DAY_COUNT: "a(ct(ual)?)?365(f(ixed)?)?",
}


def read_curve(source: TableSource, **options: Unpack[Reading]) -> Curve:
    """Read a discount curve from a file, a DataFrame or a dictionary of columns.

    It has a `date` or a `tenor` column, and a `discount_factor` or a `zero_rate` column. Zero rates
    are continuously compounded, ACT/365F. Or it has par rates, as `tenor`, `instrument` (deposit,
    swap or ois) and `rate_pct`; the market then needs a `currency`. Of several days' curves,
    `trade_date` picks one.
    """
    with open_table(source, ROLES, options) as table:
        _tell_dates_apart(table)
        table.pick_date(may_be_stale=True)
        maturities = table.maturities(table.require(MATURITY, "date or tenor"))
        instruments = None
        if table.has(FACTOR):
            name, values = "discount_factors", table.numbers(FACTOR)
            table.refuse(
                FACTOR, (values <= 0) | (values >= 5), "but must be a factor such as 0.95."
            )
            role = FACTOR
        else:
            role, instruments = _rate_role(table)
            name = "zero_rates" if instruments is None else "par_rates"
            if instruments is None:
                _check_conventions(table)
            values = _rates(table, role)
        absent = np.isnan(values)
        is_excused = [str(cell)[:1] in ("#", "$") for cell in table.cells(table.require(role))]
        table.refuse(
            role, absent & ~np.array(is_excused) | absent.all(), "so fill it in, or remove the row."
        )
        if absent.any():
            table.warn(
                f"rows with no figure are skipped, first that of {maturities[absent.argmax()]}."
            )
        rows = [row for row in table.distinct(maturities, values, "maturity") if not absent[row]]
        if name == "zero_rates":
            table.record.parts.append("the rates as continuous zero rates, ACT/365F")
        return Curve(
            maturities=tuple(maturities[row] for row in rows),
            instruments=None if instruments is None else tuple(instruments[row] for row in rows),
            **{name: values[rows]},
        )


def write_curve(
    path: FilePath, trade_date: datetime.date | None, points: Sequence[CurvePoint]
) -> None:
    """Save discount factors for `read_curve`. The first row ties dates to their trade date."""
    is_dated = isinstance(points[0].maturity, datetime.date)
    header = (
        ["date,discount_factor", f"{trade_date},1.0"] if is_dated else ["years,discount_factor"]
    )
    rows = (f"{point.maturity},{point.discount_factor!r}" for point in points)
    write_text(path, "\n".join([*header, *rows, ""]))


def _tell_dates_apart(table: Table) -> None:
    """Decide whether a column titled just "date" holds the maturities or the trade date.

    It is the trade date if there is a column of maturities, and either of the two repeats a cell.
    Otherwise it holds maturities: it replaces a column of "years" or "time", and yields to any
    other.
    """
    others = table.columns.candidates(MATURITY)
    for column in table.columns.candidates(DATE):
        if column.is_stated or column.title.key not in ("date", "dates", "datum"):
            continue
        repeat = (len(set(table.cells(c.index))) < len(table.rows) for c in (column, *others))
        if others and any(repeat):
            continue
        vaguer = [c for c in others if c.title.key in ("years", "time") and not c.is_stated]
        column.role = MATURITY
        for unread in vaguer if vaguer == others else [column]:
            unread.is_dismissed = True


def _rate_role(table: Table) -> tuple[Role, list[str] | None]:
    """The role that holds the rates; and each row's instrument, or None for zero rates."""
    if table.has(ZERO_RATE):
        return ZERO_RATE, None
    role = next(filter(table.has, (RATE, PAR_RATE, QUOTE)), None)
    if role is None:
        raise table.lacks(ZERO_RATE, "discount_factor or zero_rate")
    column = table.columns.candidates(role)[0]
    instruments = _instrument_column(table)
    if instruments is not None:
        return role, _instruments(table, instruments)
    if role is PAR_RATE and re.search(_OVERNIGHT, column.title.key):
        return role, ["ois"] * len(table.rows)
    if role is PAR_RATE:
        raise InputError(
            f"holds deposit or swap rates, as '{table.title(column.index)}' shows, and not zero "
            "rates. Add a column instrument that says deposit, swap or ois, and set --currency. If "
            "they are continuous zero rates after all, set "
            f"{flag('columns', 'zero_rate', table.columns.header(column))}."
        )
    if role is QUOTE:
        raise InputError(
            "does not say what kind of rate it holds. For swap rates add a column instrument and "
            "set --currency, and for continuous zero rates "
            f"{flag('columns', 'zero_rate', table.columns.header(column))}.",
            key=table.title(column.index),
        )
    return role, None


def _instruments(table: Table, column: Column) -> list[str]:
    """Each row's instrument: "deposit", "swap" or "ois". Any other is refused."""
    column.use = "instrument"
    keys = (parse_title(text).key for text in table.texts(column.index))
    kinds = [next((x for x, form in _KINDS.items() if re.fullmatch(form, key)), "") for key in keys]
    table.refuse(
        column.index,
        [not instrument for instrument in kinds],
        "but ISDA's curve takes only a deposit, a swap or an ois, with --currency. Correct the "
        "row, or give discount factors.",
    )
    return kinds


def _instrument_column(table: Table) -> Column | None:
    """The column that says which rows are deposits and which are swaps, whatever its title."""
    for column in table.columns.unused():
        if column.is_dismissed or column.role is not None:
            continue
        texts = [cells.as_text(cell) for cell in table.sample(column.index)]
        is_a_name = re.search("curve|source", column.title.key) and len(set(texts)) == 1
        if not is_a_name and any(
            _INSTRUMENT.search(text) and "zero" not in text.lower() for text in texts
        ):
            return column
    return None


def _check_conventions(table: Table) -> None:
    """Refuse zero rates that are stated to be other than continuous, ACT/365F."""
    for convention, expected in _AS_READ.items():
        if (column := table.find(convention)) is not None:
            keys = (parse_title(text).key for text in table.texts(column))
            table.refuse(
                column,
                [bool(key) and not re.fullmatch(expected, key) for key in keys],
                "but zero rates are read as continuous, ACT/365F. Give those or discount factors, "
                f"or set --columns {convention.name}=none.",
            )


def _rates(table: Table, role: Role) -> Float[np.ndarray, " rows"]:
    """The rates as decimals. Without `--unit`, one below -3% is refused as a likely percentage."""
    rates = table.numbers(role)
    if not table.options.get("unit"):
        table.refuse(
            role,
            rates < -0.03,
            "which is below -3% as read. Set --unit zero_rate=percent if it is in percent.",
        )
    return rates
