"""Coupon schedules."""

import datetime
import functools
import itertools
import math
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from jaxcred.errors import InputError
from jaxcred.market.dates import When, coupon_dates, last_coupon_date, years_between
from jaxcred.market.market import Market
from jaxcred.runtime.module import Module

_QUARTER = 0.25


class Schedule(Module):
    """Coupon periods in model time. Period i runs from `times[i]` to `times[i + 1]`."""

    times: Float[np.ndarray, " periods+1"]
    accruals: Float[np.ndarray, " periods"]

    def padded(self, periods: int) -> "Schedule":
        """With empty periods at the end, so that schedules of different lengths stack."""
        if periods <= len(self.accruals):
            return self
        extra = (0, periods - len(self.accruals))
        return Schedule(np.pad(self.times, extra, mode="edge"), np.pad(self.accruals, extra))


def make_schedule(market: Market, maturity: When, start: When = 0.0) -> Schedule:
    """Quarterly periods from `start` to `maturity`, with any short period first.

    With a dated maturity, coupons fall on the quarterly twentieths and accrue ACT/360. With years,
    they fall every 0.25 back from the maturity, and accrue their length.
    """
    first, last = market.time_of(start, "start", today=True), market.time_of(maturity)
    if first >= last - 1e-4:
        raise InputError(f"is {start}, but must come before the maturity {maturity}.", key="start")
    return _schedule(market.trade_date, market.date_of(maturity), first, last)


def into_quarter(market: Market) -> float:
    """The years since the last standard coupon date, or 0 in a market without a date.

    A number of steps that is counted from that date stays the same until the next coupon date, when
    the schedules change shape anyway. So new trade dates in between do not compile again.
    """
    today = market.trade_date
    return 0.0 if today is None else years_between(last_coupon_date(today), today)


def coupon_times(market: Market, horizon: float) -> Float[np.ndarray, " coupons"]:
    """The model times of the standard coupon dates before `horizon`; none with no trade date."""
    if (today := market.trade_date) is None:
        return np.zeros(0)
    days = coupon_dates(today, today + datetime.timedelta(round(365 * horizon)))[:-1]
    return np.array([years_between(today, day) for day in days])


def padded_schedules(market: Market, maturities: Iterable[When]) -> list[Schedule]:
    """The schedules from today, all with as many periods as the longest."""
    schedules = [make_schedule(market, maturity) for maturity in maturities]
    periods = max(len(schedule.accruals) for schedule in schedules)
    return [schedule.padded(periods) for schedule in schedules]


@functools.lru_cache(maxsize=4096)
def _schedule(
    trade_date: datetime.date | None, end: datetime.date | None, first: float, last: float
) -> Schedule:
    """The periods from time `first` to `last`. `end` is the maturity's date, if it has one."""
    if end is None:
        periods = math.ceil((last - first) / _QUARTER - 1e-4)
        times = np.append(first, last - _QUARTER * np.arange(periods)[::-1])
        return Schedule(times, np.diff(times))
    assert trade_date is not None  # a maturity has a date only in a dated market
    ends = (years_between(trade_date, day) for day in coupon_dates(trade_date, end))
    times = np.array([first, *itertools.dropwhile(lambda time: time <= first + 1e-4, ends)])
    return Schedule(times, np.diff(times) * 365 / 360)


def label_times(
    market: Market, times: Float[np.ndarray, " times"]
) -> list[datetime.date] | list[float]:
    """Model times as dates where they all fall on whole days, and otherwise as years."""
    days = np.asarray(times) * 365
    if market.trade_date is None or not np.allclose(days, days.round(), rtol=0, atol=1e-3):
        return [float(time) for time in times]
    return [market.trade_date + datetime.timedelta(round(day)) for day in days]
