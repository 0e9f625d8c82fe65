"""Contracts on the short rate: bonds, a yield curve and barrier options."""

from typing import ClassVar, Literal

from jaxcred.core.fields import Number, checked, choice, flag, number
from jaxcred.errors import InputError
from jaxcred.market.curve import RATE_HINT, time_without_roll
from jaxcred.market.dates import MAX_YEARS, When, as_when, as_whens
from jaxcred.market.market import Market
from jaxcred.products.base import Product, Trade

MAX_MATURITIES = 2_000
#: No rate, strike or barrier is above this decimal.
MAX_RATE = 20.0


def years_to(maturity: When, market: Market, key: str = "maturity") -> float:
    """The model time of a maturity. As on a `Curve`, a tenor does not roll: "5Y" is five years."""
    time = time_without_roll(maturity, market.trade_date)
    if not 1e-4 <= time <= MAX_YEARS + 1:
        raise InputError(
            f"is {maturity}, but must fall after the trade date "
            f"and within {MAX_YEARS:g} years of it.",
            key=key,
        )
    return time


class Bond(Trade):
    """A zero-coupon bond: its value is E[exp(−∫x dt)] for the short rate x, times the notional.

    Attributes:
        maturity: A date, a tenor from the trade date (with no roll), or years.
    """

    kind: ClassVar[str] = "bond"
    maturity: When = checked(as_when)


class YieldCurve(Product):
    """Continuously compounded zero rates, all from the same paths.

    The value lists the rates, and `details["discount_factors"]` the bond prices.

    Attributes:
        maturities: Dates, tenors from the trade date (with no roll), or years, in any order.
    """

    kind: ClassVar[str] = "yield-curve"
    maturities: tuple[When, ...] = checked(as_whens)

    def check(self) -> None:
        if not 1 <= len(self.maturities) <= MAX_MATURITIES:
            raise InputError(f"Give from 1 to {MAX_MATURITIES:,} of them.", key="maturities")


class BarrierOption(Trade):
    """A call or a put on the short rate at maturity, with a barrier that is watched continuously.

    Attributes:
        maturity: A date, a tenor from the trade date (with no roll), or years.
        strike: The strike, as a decimal rate.
        barrier: The barrier, as a decimal rate.
        right: "call" or "put".
        direction: "up" if the barrier is touched from below, or "down".
        knock: "out" if a touch cancels the option, or "in" if only a touch starts it.
        discounted: Whether the payoff is discounted at the short rate of its own path.
    """

    kind: ClassVar[str] = "barrier-option"
    maturity: When = checked(as_when)
    strike: Number = number(at_least=0, at_most=MAX_RATE, hint=RATE_HINT)
    barrier: Number = number(above=0, at_most=MAX_RATE, hint=RATE_HINT)
    right: Literal["call", "put"] = choice(default="call")
    direction: Literal["up", "down"] = choice(default="up")
    knock: Literal["out", "in"] = choice(default="out")
    discounted: bool = flag(default=True)
