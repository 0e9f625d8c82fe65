"""The standard single-name CDS, and its dates."""

import datetime
import numbers
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcred.core.fields import checked
from jaxcred.errors import InputError
from jaxcred.market.dates import When, coupon_dates
from jaxcred.market.expiries import as_expiry, without_roll
from jaxcred.market.market import Market
from jaxcred.market.schedule import make_schedule
from jaxcred.products.swaps import Swap

_SETTLEMENT_DAYS = 3


def as_name(value: object) -> str | int:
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
    is_on_one_name: ClassVar[bool] = True
    name: str | int | None = checked(as_name, default=None)


class ForwardCDS(Swap):
    """A standard CDS that is entered at `start`, unless the name has defaulted by then.

    Any `upfront` is paid three business days after that. `par_spread` is the forward spread.

    Attributes:
        start: When it begins. A period counts plainly from today, with no roll.
        name: Which name, where the model holds several: its label, or its row from 0.

    Details:
        upfront: The clean upfront that makes the contract fair, paid if it begins.
        accrued: The premium accrued at the start, which the seller then hands back.
        cash_settlement: What the buyer then pays: `upfront` less `accrued`.
        dirty_value: The value with the accrued premium included.
        quoted_spread: The conventional spread, at the start, of that upfront.
        survival: The chance that the name survives to the maturity.

    Examples:
        >>> model = jc.Hazard(hazard=[0.01, 0.03], maturities=[1.0, 5.0])
        >>> result = jc.price(model, jc.ForwardCDS(start=1.0, maturity=5.0), jc.Market(rate=0.0))
        >>> print(f"{1e4 * result.details['par_spread'].value:.0f}bp")
        180bp
    """

    kind: ClassVar[str] = "forward-cds"
    is_on_one_name: ClassVar[bool] = True
    start: When = checked(as_expiry)
    name: str | int | None = checked(as_name, default=None)

    def starts(self, market: Market) -> datetime.date | float:
        """The start as a date, or in years where it has none. It comes before the maturity."""
        return start_before(market, self.start, self.ends(market), "start")

    def resolved_dates(self, market: Market) -> dict[str, datetime.date | None]:
        return {"start": market.date_of(self.starts(market))} | super().resolved_dates(market)


def start_before(market: Market, when: When, maturity: When, key: str) -> datetime.date | float:
    """The day on which a contract is entered, or its time in years, with no roll.

    It must be more than a day and a half before the maturity. `key` names the input in an error,
    and only a "start" may be today.
    """
    start = without_roll(when, market.trade_date)
    if market.time_of(start, key, today=key == "start") >= market.time_of(maturity) - 1.5 / 365:
        end = market.date_of(maturity) or maturity
        raise InputError(f"is {start}, but must come before the maturity {end}.", key=key)
    return start


class CDSTerms(NamedTuple):
    """A CDS in model time. Period i covers defaults from `times[i]` to `times[i + 1]`."""

    times: Float[np.ndarray, " periods+1"]
    coupons: Float[np.ndarray, " periods"]  # per unit of running spread, as are all accruals
    payments: Float[np.ndarray, " periods"]  # when each coupon is paid
    owed_at_start: Float[np.ndarray, " periods"]  # premium owed on a default as a period starts
    accrual_rate: float  # the premium that accrues per year of model time
    accrued: float  # what the seller hands back at settlement
    settlement: float  # when the upfront and `accrued` are paid


def cds_terms(market: Market, maturity: When, start: When = 0.0) -> CDSTerms:
    """The standard dates of a CDS that is traded at `start`, to the nearest day.

    A maturity in years has plain quarters, and settles at once.
    """
    market.time_of(maturity)
    end, begins = market.date_of(maturity), market.time_of(start, "start", today=True)
    if end is None:
        schedule = make_schedule(market, maturity, start)
        times, coupons = schedule.times, schedule.accruals
        return CDSTerms(times, coupons, times[1:], np.zeros_like(coupons), 1.0, 0.0, begins)
    assert market.trade_date is not None  # or `date_of` would have raised
    today, traded = np.datetime64(market.trade_date, "D"), round(365 * begins)

    def business_days(dates: Any, later: int = 0) -> Any:
        """Days from the trade date to the first business day on or after each date.

        With `later`, to the day that many settlement days after the date instead.
        """
        roll: Literal["preceding", "following"] = "preceding" if later else "following"
        # ISDA's model moves coupons for a centre's holidays, but counts weekdays to settlement.
        calendar = np.busdaycalendar(holidays=market.holidays) if later else market.business_days
        moved = np.busday_offset(dates, later, roll, busdaycal=calendar)
        return (moved - today).astype(int)

    step_in, last = traded + 1, (end - market.trade_date).days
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
        settlement=business_days(today + np.timedelta64(traded, "D"), _SETTLEMENT_DAYS) / 365,
    )
