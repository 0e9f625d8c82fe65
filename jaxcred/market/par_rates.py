"""ISDA's standard discount curve, from the rates of deposits, swaps and overnight index swaps.

Each instrument starts on the spot date and is at par: with r its rate, αⱼ its accruals and P the
discount factor, r·Σ αⱼ·P(tⱼ) + P(maturity) = P(spot). The logarithm of P is linear between the
maturities, and from the trade date to the first.
"""

import datetime
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from dateutil.relativedelta import relativedelta
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from jaxcred.errors import InputError, suggestion
from jaxcred.market.calendars import business_calendar
from jaxcred.market.dates import When, tenor_length, years_between
from jaxcred.runtime.programs import compiled

INSTRUMENTS = ("deposit", "swap", "ois")
_NEWTON_STEPS = 12


class RateConvention(NamedTuple):
    """How one kind of instrument accrues and pays its fixed rate."""

    day_count: str
    months: int | None  # between payments; None for one payment
    spot_days: int = 2
    centres: tuple[str, ...] = ()  # with none, only weekends are holidays


class CurrencyConventions(NamedTuple):
    """The conventions of one currency. Dates move by the modified following rule."""

    deposit: RateConvention
    swap: RateConvention
    ois: RateConvention
    last_libor: datetime.date = datetime.date.max  # after it, a swap rate is likely an OIS rate


_END_OF_2021 = datetime.date(2021, 12, 31)
# ISDA's test grids for OIS rates in GBP, JPY and AUD are met only if each year accrues 1, leap
# years too. So those rates accrue ACT/ACT here, although the swaps themselves accrue ACT/365.
CURRENCIES = {
    "USD": CurrencyConventions(
        deposit=RateConvention("ACT/360", None),
        swap=RateConvention("30/360", 6),
        ois=RateConvention("ACT/360", 12),
        last_libor=datetime.date(2023, 6, 30),
    ),
    "EUR": CurrencyConventions(
        deposit=RateConvention("ACT/360", None),
        swap=RateConvention("30/360", 12),
        ois=RateConvention("ACT/360", 12),
    ),
    "GBP": CurrencyConventions(
        deposit=RateConvention("ACT/365", None, spot_days=0),
        swap=RateConvention("ACT/365", 6, spot_days=0),
        ois=RateConvention("ACT/ACT", 12, spot_days=0),
        last_libor=_END_OF_2021,
    ),
    "JPY": CurrencyConventions(
        deposit=RateConvention("ACT/360", None, centres=("tokyo",)),
        swap=RateConvention("ACT/365", 6, centres=("tokyo",)),
        ois=RateConvention("ACT/ACT", 12),
        last_libor=_END_OF_2021,
    ),
    "CHF": CurrencyConventions(
        deposit=RateConvention("ACT/360", None),
        swap=RateConvention("30/360", 12),
        ois=RateConvention("ACT/360", 12),
        last_libor=_END_OF_2021,
    ),
    "AUD": CurrencyConventions(
        deposit=RateConvention("ACT/365", None, spot_days=1),
        swap=RateConvention("ACT/365", 6, spot_days=1),
        ois=RateConvention("ACT/ACT", 12, spot_days=1),
    ),
}


def as_currency(value: object) -> str:
    """One of USD, EUR, GBP, JPY, CHF and AUD."""
    if (code := str(value).strip().upper()) not in CURRENCIES:
        raise InputError(f"is {value!r}. Use one of: {', '.join(CURRENCIES)}.")
    return code


def as_instruments(values: object) -> tuple[str, ...]:
    """A list of "deposit", "swap" or "ois"."""
    if isinstance(values, str) or not np.iterable(values):
        raise InputError(f"is {values!r}. Give a list, with one entry for each rate.")
    for value in values:
        if value not in INSTRUMENTS:
            raise InputError(f"has {value!r}. {suggestion(value, INSTRUMENTS)}")
    return tuple(map(str, values))


def _in_years(day: datetime.date) -> float:
    """The ACT/ACT years from 1 January 2000 to `day`."""
    first, after = (datetime.date(day.year + later, 1, 1) for later in (0, 1))
    return day.year - 2000 + (day - first) / (after - first)


def _accrual(start: datetime.date, end: datetime.date, day_count: str) -> float:
    """The year fraction from `start` to `end` under a day count."""
    if day_count == "ACT/ACT":
        return _in_years(end) - _in_years(start)
    if day_count != "30/360":
        return (end - start).days / int(day_count.removeprefix("ACT/"))
    first = min(start.day, 30)
    last = min(end.day, 30) if first == 30 else end.day
    return (360 * (end.year - start.year) + 30 * (end.month - start.month) + last - first) / 360


def _dates(
    trade_date: datetime.date, maturity: When, convention: RateConvention
) -> list[datetime.date]:
    """An instrument's spot date, and then the date of each payment, moved to business days."""
    calendar = business_calendar(trade_date.year, convention.centres)

    def moved(day: datetime.date, days: int, roll: Any) -> datetime.date:
        return np.busday_offset(np.datetime64(day), days, roll, busdaycal=calendar).item()

    lag = convention.spot_days
    spot = moved(trade_date, lag, "preceding" if lag else "following")
    if isinstance(maturity, float):
        if (months := 12 * maturity) % 1:
            raise InputError(f"has {maturity:g} years. Give a tenor or a date.", key="curve")
        maturity = f"{months:.0f}M"
    if isinstance(maturity, str):
        anchor, length = spot, tenor_length(maturity)
    else:
        anchor, length = maturity, relativedelta()
    if anchor + length <= spot:
        raise InputError(f"has {maturity}, which is not after the spot date {spot}.", key="curve")
    ends = [anchor + length]
    # Payments count back from the maturity, so that any short period comes first. A maturity that
    # is given as a date may have been moved by a few days, which are no period.
    while convention.months:
        earlier = anchor + (length - relativedelta(months=convention.months * len(ends)))
        if earlier <= spot + datetime.timedelta(4):
            break
        ends.append(earlier)
    roll = "following" if length.days else "modifiedfollowing"
    return [spot, *(moved(day, 0, roll) for day in ends[::-1])]


class ParFlows(NamedTuple):
    """The instruments' cash flows on all their dates, with the shortest instrument first."""

    order: Int[np.ndarray, " points"]  # each instrument's index among the rates as given
    times: Float[np.ndarray, " points"]  # of the maturities
    interpolation: Float[np.ndarray, "dates points"]  # from log P at maturities to log P at dates
    accruals: Float[np.ndarray, "points dates"]
    notionals: Float[np.ndarray, "points dates"]  # -1 on the spot date, and 1 at the maturity


@functools.lru_cache(maxsize=64)
def par_flows(
    trade_date: datetime.date,
    currency: str,
    maturities: tuple[When, ...],
    instruments: tuple[str, ...],
) -> tuple[tuple[datetime.date, ...], ParFlows]:
    """The day on which each instrument ends, in the order given, and the cash flows."""
    conventions = [getattr(CURRENCIES[currency], instrument) for instrument in instruments]
    schedules = [_dates(trade_date, *pair) for pair in zip(maturities, conventions, strict=True)]
    ends = tuple(schedule[-1] for schedule in schedules)
    for row, end in enumerate(ends):
        if end in ends[:row]:
            raise InputError(f"has two rates that end on {end}. Keep one.", key="curve")
    days = sorted({day for schedule in schedules for day in schedule})
    days += days[-1:] * (-len(days) % 32)  # padding, to keep the shape from day to day
    order = np.argsort(np.array(ends, "datetime64[D]"))
    accruals, notionals = np.zeros((2, len(ends), len(days)))
    for at, row in enumerate(order):
        columns = [days.index(day) for day in schedules[row]]
        periods = itertools.pairwise(schedules[row])
        accruals[at, columns[1:]] = [
            _accrual(*period, conventions[row].day_count) for period in periods
        ]
        notionals[at, [columns[0], columns[-1]]] = -1, 1
    times = np.array([years_between(trade_date, ends[row]) for row in order])
    paid, knots = [years_between(trade_date, day) for day in days], np.append(0.0, times)
    interpolation = np.array([np.interp(paid, knots, one) for one in np.eye(len(knots))[1:]]).T
    return ends, ParFlows(order, times, interpolation, accruals, notionals)


@compiled
def solve_zero_rates(flows: ParFlows, rates: Any) -> Float[Array, " points"]:
    """The continuous zero rate to each maturity that puts every instrument at par.

    `rates` and the result are both in the order in which the rates were given. An entry is NaN
    where Newton's method finds no solution. Derivatives come from the implicit function theorem.
    """
    rates = rates[flows.order]
    amounts = rates[:, None] * flows.accruals + flows.notionals

    def values(logs: Array) -> Array:
        """Each instrument's present value, from the log discount factors at the maturities."""
        return amounts @ jnp.exp(flows.interpolation @ logs)

    # No instrument pays after its own maturity, so the Jacobian is triangular.
    def newton(values: Callable[[Array], Array], logs: Array) -> Array:
        def step(_: int, logs: Array) -> Array:
            move = solve_triangular(jax.jacfwd(values)(logs), values(logs), lower=True)
            return logs - jnp.clip(move, -2, 2)  # so that a rate with no solution spoils no other

        logs = lax.fori_loop(0, _NEWTON_STEPS, step, logs)
        return jnp.where(jnp.abs(values(logs)) < 1e3 * jnp.finfo(logs.dtype).eps, logs, jnp.nan)

    def invert(linear: Callable[[Array], Array], change: Array) -> Array:
        return solve_triangular(jax.jacfwd(linear)(jnp.zeros(change.shape)), change, lower=True)

    logs = lax.custom_root(values, lax.stop_gradient(-rates * flows.times), newton, invert)
    return (-logs / flows.times)[jnp.argsort(flows.order)]
