"""The volatilities of credit options from a table."""

from collections.abc import Hashable
from typing import Unpack

import numpy as np
from jaxtyping import Float

from jaxcred.errors import InputError
from jaxcred.io.tables.options import Reading, flag
from jaxcred.io.tables.roles import DATE, UNIT, Role
from jaxcred.io.tables.sources import TableSource
from jaxcred.io.tables.table import Table, open_table
from jaxcred.io.tables.units import Units
from jaxcred.market.expiries import parse_month
from jaxcred.market.volatilities import MAX_VOLATILITY, PRICE_STRIKES, SPREAD_STRIKES, Volatilities

EXPIRY = Role("expiry", "(option)?(expiry|expiration|exercise)(date|month)?", holds="maturities")
MATURITY = Role("maturity", "(index|underlying)?(maturity(date)?|tenor|term)", holds="maturities")
STRIKE = Role(
    "strike",
    "strikespread spreadstrike",
    Units("strike", {"decimal": (0, 0.5), "bp": (5, 5000)}),
    hint="strike",
)
STRIKE_PRICE = Role(
    "strike_price",
    "pricestrike",
    Units("strike_price", {"decimal": (0.2, 1.6), "percent": (20, 160)}),
    hint="strike",
)
#: A bare 45 is refused, not taken as a percentage: a price volatility of 4 would pass for 400%.
VOLATILITY = Role(
    "volatility",
    "(implied|black)?(spread|price)?vol(atility)?s? iv",
    Units("volatility", {"decimal": (0, 500)}, {"percent": (1, 500)}, primary=True),
    hint="vol",
)
RIGHT = Role("right", "(option)?type putcall callput payerreceiver", holds="labels")
ROLES = (DATE, EXPIRY, MATURITY, STRIKE, STRIKE_PRICE, VOLATILITY, RIGHT, UNIT)


def read_volatilities(source: TableSource, **options: Unpack[Reading]) -> Volatilities:
    """Read the volatilities of options from a file, a DataFrame or a dictionary of columns.

    The columns are `expiry`, `strike_bp` or `strike_price_pct`, `volatility` as a decimal, and
    optionally `maturity` and `trade_date`. An expiry is a date, a month such as Jun25, or a period.
    A payer and a receiver that share a strike and a volatility count as one row.
    """
    with open_table(source, ROLES, options) as table:
        date = table.pick_date()
        expiry = table.maturities(table.require(EXPIRY), parse_month)
        column = table.find(MATURITY)
        maturity = None if column is None else table.maturities(column)
        role, strikes = _strikes(table)
        volatility = _volatilities(table)
        points = list(zip(expiry, strikes, maturity or expiry, strict=True))
        if (rights := table.find(RIGHT)) is not None:
            # Only a row that repeats one of the other right is left out in silence.
            first: dict[Hashable, str] = {}
            pairs = zip(points, volatility, table.texts(rights), strict=True)
            kept = np.array([first.setdefault((p, x), right) == right for p, x, right in pairs])
            table.keep(kept)
            points, volatility = [points[row] for row in np.flatnonzero(kept)], volatility[kept]
        rows = table.distinct(points, volatility, "expiry and strike")
        expiries, kept_strikes, maturities = zip(*(points[row] for row in rows), strict=True)
        return Volatilities(
            expiry=expiries,
            volatility=volatility[rows],
            maturity=None if maturity is None else maturities,
            trade_date=date,
            **{role.name: kept_strikes},
        )


def _strikes(table: Table) -> tuple[Role, Float[np.ndarray, " rows"]]:
    """Whether the strikes are spreads or prices, as their role, and the strikes as decimals.

    Under a bare "strike", numbers that are all from 60 to 125 could be either, and are refused.
    """
    if table.has(STRIKE) and table.has(STRIKE_PRICE):
        raise InputError(
            "has strikes as spreads and as prices. Keep those that the options are struck in, or "
            "set --columns strike=none or --columns strike_price=none."
        )
    role, limits = (
        (STRIKE_PRICE, PRICE_STRIKES) if table.has(STRIKE_PRICE) else (STRIKE, SPREAD_STRIKES)
    )
    column = table.columns.all[table.require(role, "strike_bp or strike_price_pct")]
    strikes = table.numbers(role)
    is_bare = column.title.key == "strike" and not (column.title.unit or table.options.get("unit"))
    if is_bare and ((strikes >= 0.006) & (strikes <= 0.0125)).all():
        header = table.columns.header(column)
        raise InputError(
            f"could be spreads or prices. Set {flag('columns', 'strike_bp', header)} or "
            f"{flag('columns', 'strike_price_pct', header)}.",
            key=table.title(column.index),
        )
    span = "a spread from 0 to 5,000bp" if role is STRIKE else "a price from 20 to 160"
    table.refuse(role, ~limits.holds(strikes, np), f"but must be {span}.")
    return role, strikes


def _volatilities(table: Table) -> Float[np.ndarray, " rows"]:
    """Each row's volatility as a decimal. It must be above 0 and at most `MAX_VOLATILITY`."""
    table.require(VOLATILITY)
    volatility = table.numbers(VOLATILITY)
    table.refuse(
        VOLATILITY, ~(volatility > 0), "but must be above 0. Fill it in, or remove the row."
    )
    table.refuse(
        VOLATILITY,
        volatility > MAX_VOLATILITY,
        "but a volatility is a decimal: 0.45 is 45%. For percentages, name the column "
        "volatility_pct, or set --unit volatility=percent.",
    )
    return volatility
