"""The implied volatilities of credit options, by expiry and strike."""

from typing import Any, ClassVar

import numpy as np

from jaxcred.core.fields import Numbers, checked, number
from jaxcred.core.node import Node
from jaxcred.core.ranges import Range
from jaxcred.errors import InputError
from jaxcred.market.dates import OptionalDate, When, as_date, as_whens
from jaxcred.market.expiries import as_expiries
from jaxcred.runtime.tracing import is_traced

MAX_POINTS = 2000
MAX_VOLATILITY = 5.0
#: The index that a table is about, unless it says otherwise.
USUAL_MATURITY = "5Y"
VOLATILITY_HINT = "A volatility is a decimal: 0.45 is 45%."
#: The limits of a strike that is a spread, and of one that is a price.
SPREAD_STRIKES = Range(
    above=0,
    below=0.5,
    ndim=(1,),
    hint="Spreads are decimals: 0.01 is 100bp. Give a price as strike_price.",
)
PRICE_STRIKES = Range(
    above=0.2,
    below=1.6,
    ndim=(1,),
    hint="Prices are decimals: 1.075 is 107.5. Give a spread as strike.",
)


def _strikes(inside: Range) -> Any:
    """A field of strikes within a range. It is static, since they order the interpolation."""

    def clean(values: object) -> tuple[float, ...]:
        if is_traced(values):
            raise InputError("fixes the order of the table. Give plain numbers.")
        return tuple(np.asarray(inside(values)).tolist())

    return checked(clean, default=None, accepts=inside.describe("as a decimal"))


class Volatilities(Node):
    """Black volatilities of options, one entry per row. `read_volatilities` makes these.

    Attributes:
        expiry: When each option expires. A period counts plainly from today, with no roll.
        strike: Each strike, as a spread.
        strike_price: Or instead, as a clean price per unit of notional.
        volatility: The volatility of each.
        maturity: When the index under each option ends. By default it is the 5Y index.
        trade_date: The date of the volatilities, if they state one.
    """

    kind: ClassVar[str] = "volatilities"
    expiry: tuple[When, ...] = checked(as_expiries)
    volatility: Numbers = number(
        above=0,
        at_most=MAX_VOLATILITY,
        ndim=(1,),
        greek="",
        measure="as a decimal",
        hint=VOLATILITY_HINT,
    )
    strike: tuple[float, ...] | None = _strikes(SPREAD_STRIKES)
    strike_price: tuple[float, ...] | None = _strikes(PRICE_STRIKES)
    maturity: tuple[When, ...] | None = checked(as_whens, default=None)
    trade_date: OptionalDate = checked(as_date, default=None)

    def check(self) -> None:
        if (self.strike is None) == (self.strike_price is None):
            raise InputError("Give either strike or strike_price.", key="strike")
        if len(self) > MAX_POINTS:
            raise InputError(f"has {len(self):,} rows. The limit is {MAX_POINTS:,}.", key="expiry")
        for name in ("volatility", "strike", "strike_price", "maturity"):
            column = getattr(self, name)
            if column is not None and len(column) != len(self):
                raise InputError(
                    f"has {len(column)} entries for {len(self)} expiries. Give one per row.",
                    key=name,
                )
        first: dict[tuple[When, float, When], int] = {}
        for row, point in enumerate(zip(self.expiry, self.strikes, self.maturities, strict=True)):
            if first.setdefault(point, row) != row:
                raise InputError(f"is given twice for {self.label(row)}.", key="volatility")

    def _for_compiling(self) -> dict[str, object]:
        return {"trade_date": None}

    def __len__(self) -> int:
        return len(self.expiry)

    @property
    def strikes(self) -> tuple[float, ...]:
        """The spreads or the prices, whichever the table has."""
        return self.strike or self.strike_price or ()

    @property
    def maturities(self) -> tuple[When, ...]:
        """The maturity of the index under each option."""
        return self.maturity or (USUAL_MATURITY,) * len(self)

    def label(self, row: int) -> str:
        """A row's name on the desk, such as "2025-05-21 60bp"."""
        dates = [self.expiry[row], *(self.maturity or ())[row : row + 1]]
        term = " into ".join(f"{x:g}y" if isinstance(x, float) else str(x) for x in dates)
        strike = self.strikes[row]
        return f"{term} {1e4 * strike:g}bp" if self.strike else f"{term} {100 * strike:g}%"
