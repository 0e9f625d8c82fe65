"""The standard single-name CDS, and its dates."""

import datetime
import numbers
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcred.core.fields import checked
from jaxcred.errors import InputError
from jaxcred.market.dates import When, coupon_dates
from jaxcred.market.market import Market
from jaxcred.market.schedule import make_schedule
from jaxcred.products.swaps import Swap

_SETTLEMENT_DAYS = 3


def _as_name(value: Any) -> str | int:
    """A name's label, or its row counted from 0."""
    if isinstance(value, str):
        return value
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= 0:
        return int(value)
    raise InputError(f"is {value!r}. Give a name from the spreads, or its row counted from 0.")


class CDS(Swap):
    """Protection on one name, under the ISDA standard model.

    The value is the clean present value at the trade date. Any `upfront` is paid at cash
    settlement, three business days later.

    Attributes:
        name: Which name, where the model holds several: its label, or its row from 0.

    Details:
        upfront: The clean upfront that makes the contract fair, paid at settlement.
        accrued: The premium accrued since the last coupon date, which the seller hands back.
        cash_settlement: What the buyer pays at settlement: `upfront` less `accrued`.
        dirty_value: The value with the accrued premium included.
        quoted_spread: The par spread of the flat hazard rate that gives the same upfront.
        survival: The chance that the name survives to the maturity.

    Examples:
        >>> market = jc.Market(trade_date="2024-03-20", rate=0.04)
        >>> cds = jc.CDS(maturity="5Y", running=0.01)
        >>> result = jc.price(jc.Hazard(quoted_spread=0.02), cds, market)
        >>> print(f"{result.details['upfront'].value:.2%}")
        4.40%
    """

    kind: ClassVar[str] = "cds"
    name: str | int | None = checked(_as_name, default=None)


class CDSTerms(NamedTuple):
    """A CDS in model time. Period i covers defaults from `times[i]` to `times[i + 1]`."""

    times: Float[np.ndarray, " periods+1"]
    coupons: Float[np.ndarray, " periods"]  # per unit of running spread, as are all accruals
    payments: Float[np.ndarray, " periods"]  # when each coupon is paid
    owed_at_start: Float[np.ndarray, " periods"]  # on a default at the start of each period
    accrual_rate: float  # per year of model time
    accrued: float  # what the seller hands back at settlement
    settlement: float


def cds_terms(market: Market, maturity: When) -> CDSTerms:
    """The standard dates of a CDS. A maturity in years has plain quarters, and settles at once."""
    market.time_of(maturity)
    end = market.date_of(maturity)
    if end is None:
        schedule = make_schedule(market, maturity)
        times, coupons = schedule.times, schedule.accruals
        return CDSTerms(times, coupons, times[1:], np.zeros_like(coupons), 1.0, 0.0, 0.0)
    today = np.datetime64(market.trade_date, "D")

    def business_days(dates: Any, later: int = 0) -> Any:
        """Days from the trade date to a business day on or after each date."""
        roll: Any = "preceding" if later else "following"
        moved = np.busday_offset(dates, later, roll, holidays=list(market.holidays))
        return (moved - today).astype(int)

    step_in, last = 1, (end - market.trade_date).days
    paid = business_days(coupon_dates(market.trade_date - datetime.timedelta(366), end))
    starts = paid[:-1][paid[:-1] <= last]
    starts = starts[np.flatnonzero(starts <= step_in)[-1] :]
    # The maturity itself is never moved, and is covered in full: the last period has an extra day.
    bounds = np.append(starts, last + 1)
    # A day's protection runs from its start, which in model time is the end of the day before.
    days = np.maximum(bounds, step_in) - 1
    return CDSTerms(
        times=days / 365,
        coupons=np.diff(bounds) / 360,
        payments=np.append(starts[1:], paid[-1]) / 365,
        # The standard model adds half a day, since the day of a default accrues in full.
        owed_at_start=(days[:-1] - (starts - 1) + 0.5) / 360,
        accrual_rate=365 / 360,
        accrued=(step_in - starts[0]) / 360,
        settlement=business_days(today, _SETTLEMENT_DAYS) / 365,
    )
