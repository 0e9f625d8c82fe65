"""Options on tranches."""

import datetime
import warnings
from typing import ClassVar, Literal

from jaxcred.core.fields import Number, checked, choice, flag, number
from jaxcred.errors import InputError, JaxcredWarning
from jaxcred.market.dates import When
from jaxcred.market.expiries import as_expiry, without_roll
from jaxcred.market.market import Market
from jaxcred.market.schedule import Schedule, make_schedule
from jaxcred.products.swaps import STRIKE_HINT, Slice


class TrancheOption(Slice):
    """A European option to enter what is left of a tranche, or of the index, at `expiry`.

    Its strike is the `running` spread and the `upfront`, both paid on the outstanding notional.

    Attributes:
        expiry: When it can be exercised. A tenor follows the standard roll, with a warning.
        attachment: The lower strike, on all losses from today. By default it is the index.
        right: A "payer" may buy protection, and a "receiver" may sell it.
        front_end: Whether exercise also settles the tranche's losses before the expiry.

    Details:
        (only these)
        forward: The value of buying the protection at the expiry whatever happens. It equals the
            payer less the receiver.
        implied_volatility: The Black volatility of the forward spread, with any front-end
            protection in it. It is 1e-6 or 10 where none between them gives the value.
        vega: The slope of the holder's value to `implied_volatility`.

    Examples:
        >>> model, market = jc.LocalIntensity(names=20, rate=1.0), jc.Market(rate=0.03)
        >>> trade = jc.TrancheOption(expiry=1.0, maturity=2.0, running=0.05)
        >>> print(f"{jc.price(model, trade, market).value:.3f}")
        0.018
    """

    kind: ClassVar[str] = "tranche-option"
    expiry: When = checked(as_expiry)
    attachment: Number = number(default=0.0, at_least=0, below=1, unit="pct", hint=STRIKE_HINT)
    detachment: Number = number(default=1.0, above=0, at_most=1, unit="pct", hint=STRIKE_HINT)
    right: Literal["payer", "receiver"] = choice(default="payer")
    front_end: bool = flag(default=True)

    def schedule(self, market: Market) -> Schedule:
        """The coupon periods from the expiry. It warns where the expiry is a tenor, which rolls."""
        if market.time_of(self.expiry, "expiry") >= market.time_of(self.maturity) - 1e-4:
            raise InputError(
                f"is {self.expiry}, but must come before the maturity {self.maturity}.",
                key="expiry",
            )
        if isinstance(self.expiry, str):
            plain = without_roll(self.expiry, market.trade_date)
            warnings.warn(
                f"The expiry {self.expiry} of a tranche option follows the CDS roll, and so is "
                f"{market.date_of(self.expiry)}, not {plain}. Give a date, or a month such as "
                "Jun25, to say which you mean.",
                JaxcredWarning,
                stacklevel=2,
            )
        return make_schedule(market, self.maturity, self.expiry)

    def resolved_dates(self, market: Market) -> dict[str, datetime.date | None]:
        return {"expiry": market.date_of(self.expiry, "expiry")} | super().resolved_dates(market)
