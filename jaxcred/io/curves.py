"""A discount curve from a table."""

from typing import Any, Unpack

from jaxcred.io.tables.options import Reading
from jaxcred.io.tables.table import Sizes, count_known, open_table
from jaxcred.market.curve import Curve

_MATURITY = ("maturity", "maturitydate", "tenor", "term", "pillar", "date", "years", "time")
_FACTOR = ("discountfactor", "discountfactors", "discount", "df")
_RATE = ("zerorate", "zerorates", "zero", "spotrate", "rate", "zeroyield", "yield")
_RATES: Sizes = {"decimal": (0, 0.6), "percent": (0.25, 60), "bp": (25, 6000)}


def read_curve(source: Any, **options: Unpack[Reading]) -> Curve:
    """Read a discount curve from a file, a DataFrame or a dictionary of columns.

    It has a `date` or a `tenor` column, and a `discount_factor` or a `zero_rate` column. Zero rates
    are continuously compounded, ACT/365F.
    """
    with open_table(source, count_known(_MATURITY, _FACTOR + _RATE), options) as table:
        maturities = table.maturities(table.require(_MATURITY, "date or tenor"))
        if (column := table.find(_FACTOR)) is not None:
            name, values = (
                "discount_factors",
                table.numbers(column, "discount_factor", {}, unit="decimal"),
            )
            for row in ((values <= 0) | (values >= 5)).nonzero()[0]:
                raise table.error(
                    int(row), column, f"is {values[row]:g}. Give a factor such as 0.95."
                )
        else:
            column = table.require(_RATE, "discount_factor or zero_rate")
            name, values = "zero_rates", table.numbers(column, "zero_rate", _RATES)
        rows = table.distinct(maturities, list(values), "maturity")
        return Curve(maturities=tuple(maturities[row] for row in rows), **{name: values[rows]})
