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
#: A strike or a barrier may be negative, as a displaced or shifted rate may.
MIN_RATE = -0.2


def years_to(maturity: When, market: Market, key: str = "maturity") -> float:
    """The model time of a maturity. As on a `Curve`, a tenor does not roll: "5Y" is five years.

    A maturity that has come, or is more than a year past `MAX_YEARS`, is refused.
    """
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

    Details:
        yield: The continuously compounded zero rate to the maturity.
        truncated_steps: The share of all steps that began outside the scheme's band.
        truncated_paths: The share of the paths that had such a step.
        negative_paths: The share of the paths on which x, before any shift, reached zero or less.

    Examples:
        >>> model = jc.AitSahalia(
        ...     initial=0.05, constant=-0.05, linear=-1.0, volatility=0.1, volatility_power=0.5
        ... )
        >>> method = jc.Truncated(paths=4096)
        >>> result = jc.price(model, jc.Bond(maturity=1.0), method=method)
        >>> print(f"{result.details['yield'].value:.1%}")
        5.0%
    """

    kind: ClassVar[str] = "bond"
    maturity: When = checked(as_when)


class YieldCurve(Product):
    """Continuously compounded zero rates, all from the same paths.

    The value lists the rates.

    Attributes:
        maturities: Dates, tenors from the trade date (with no roll), or years, in any order.

    Details:
        discount_factors: The price of a unit bond at each maturity.
        truncated_steps: The share of all steps that began outside the scheme's band.
        truncated_paths: The share of the paths that had such a step.
        negative_paths: The share of the paths on which x, before any shift, reached zero or less.

    Examples:
        >>> model = jc.AitSahalia(
        ...     initial=0.05, constant=-0.05, linear=-1.0, volatility=0.1, volatility_power=0.5
        ... )
        >>> method = jc.Truncated(paths=4096)
        >>> result = jc.price(model, jc.YieldCurve(maturities=[0.5, 1.0]), method=method)
        >>> print([f"{rate:.1%}" for rate in result.value])
        ['5.0%', '5.0%']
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
        strike: The rate above which a call pays, and below which a put does.
        barrier: The rate at which the option knocks in or out.
        right: "call" or "put".
        direction: "up" if the barrier is touched from below, or "down".
        knock: "out" if a touch cancels the option, or "in" if only a touch starts it.
        discounted: Whether the payoff is discounted at the short rate of its own path.

    Details:
        vanilla: The value to the holder of the same option with no barrier.
        touch_probability: The chance that the rate touches the barrier by the maturity.
        truncated_steps: The share of all steps that began outside the scheme's band.
        truncated_paths: The share of the paths that had such a step.
        negative_paths: The share of the paths on which x, before any shift, reached zero or less.

    Examples:
        >>> model = jc.AitSahalia(
        ...     initial=0.05, constant=-0.05, linear=-1.0, volatility=0.1, volatility_power=0.5
        ... )
        >>> method = jc.Truncated(paths=4096)
        >>> option = jc.BarrierOption(maturity=1.0, strike=0.05, barrier=0.08)
        >>> print(f"{jc.price(model, option, method=method).value:.3f}")
        0.003
    """

    kind: ClassVar[str] = "barrier-option"
    maturity: When = checked(as_when)
    strike: Number = number(
        measure="as a decimal", above=MIN_RATE, at_most=MAX_RATE, hint=RATE_HINT
    )
    barrier: Number = number(
        measure="as a decimal", above=MIN_RATE, at_most=MAX_RATE, hint=RATE_HINT
    )
    right: Literal["call", "put"] = choice(default="call")
    direction: Literal["up", "down"] = choice(default="up")
    knock: Literal["out", "in"] = choice(default="out")
    discounted: bool = flag(default=True)
