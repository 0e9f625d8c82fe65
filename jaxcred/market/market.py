"""The market: today's date and the discounting."""

import dataclasses
import datetime
import warnings
from collections.abc import Iterator
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcred.core.fields import OptionalNumber, checked, number, part
from jaxcred.core.node import Node
from jaxcred.errors import InputError, JaxcredWarning
from jaxcred.market.calendars import as_centres, business_calendar
from jaxcred.market.curve import RATE_HINT, Curve, times_without_roll
from jaxcred.market.dates import (
    MAX_YEARS,
    OptionalDate,
    When,
    as_date,
    as_dates,
    standard_maturity,
    years_between,
)
from jaxcred.market.discounting import RateQuotes
from jaxcred.market.par_rates import CURRENCIES, ParFlows, as_currency, par_flows, solve_zero_rates
from jaxcred.runtime.tracing import concrete


def _as_holidays(values: object) -> tuple[datetime.date, ...]:
    """A list of dates."""
    return tuple(sorted(set(as_dates(values))))


class CurvePoint(NamedTuple):
    """One point of a market's curve, on the host. Its rates are continuously compounded."""

    row: int  # the point's index in the curve as it was given
    maturity: datetime.date | float
    time: float
    discount_factor: float
    zero_rate: float
    forward_rate: float  # from the point before


class Market(Node):
    """The trade date and the discounting. Each is needed only where a trade uses it.

    Attributes:
        trade_date: Model time 0.
        rate: A flat, continuously compounded rate.
        curve: Or instead, a discount curve.
        holidays: Days other than weekends on which standard CDS do not pay or settle.
        calendar: The centres whose bank holidays move the coupons of standard CDS.
        currency: Whose ISDA conventions a curve of par rates follows.
    """

    kind: ClassVar[str] = "market"
    trade_date: OptionalDate = checked(as_date, default=None)
    rate: OptionalNumber = number(
        default=None, above=-0.2, below=1, measure="as a decimal", hint=RATE_HINT
    )
    curve: Curve | None = part(Curve, default=None)
    # These two may be given as text, and are held as tuples of dates and of centres.
    holidays: Any = checked(_as_holidays, default=())
    calendar: Any = checked(as_centres, default=None)
    currency: str | None = checked(as_currency, default=None)

    def check(self) -> None:
        if self.curve is not None and self.rate is not None:
            raise InputError("is given together with a curve. Keep one of the two.", key="rate")
        if self.curve is not None and self.curve.par_rates is not None:
            self._check_par_rates(self.curve)
        elif self.curve is not None and self.trade_date is not None:
            self.curve.times(self.trade_date)

    def traced_checks(self) -> Iterator[Bool[Array, "..."]]:
        if self.curve is None:
            return
        yield self.curve.starts_today(self.trade_date)
        if self.curve.par_rates is not None and self.trade_date is not None:
            rates = jax.lax.stop_gradient(self.curve.par_rates)
            zero = solve_zero_rates(self._par_flows(self.curve)[1], rates)
            yield (zero > -0.2) & (zero < 1)

    def _check_par_rates(self, curve: Curve) -> None:
        """Refuse par rates with no currency, or that need a zero rate outside -20% to 100%.

        It warns of swap rates in a currency whose LIBOR has ended.
        """
        if self.currency is None:
            raise InputError(
                "is missing. The curve holds deposit, swap or OIS rates, whose conventions depend "
                f"on it: set --currency to one of {', '.join(CURRENCIES)}.",
                key="currency",
            )
        if self.trade_date is None:
            return
        if (
            "swap" in (curve.instruments or ())
            and self.trade_date > CURRENCIES[self.currency].last_libor
        ):
            warnings.warn(
                f"The curve's swaps are read with the conventions of {self.currency} LIBOR, which "
                "has ended. If they are overnight index swaps, give their instrument as ois.",
                JaxcredWarning,
                stacklevel=2,
            )
        flows = self._par_flows(curve)[1]
        if concrete(curve.par_rates) is None:
            return
        zero = concrete(solve_zero_rates(flows, concrete(curve.par_rates)))
        for row in () if zero is None else flows.order[~((zero > -0.2) & (zero < 1))[flows.order]]:
            raise InputError(
                f"has no discount factor that gives its {curve.maturities[row]} rate, after the "
                "shorter ones. Check that rate and its unit.",
                key="curve",
            )

    def _par_flows(self, curve: Curve) -> tuple[tuple[datetime.date, ...], ParFlows]:
        """The end date of each of the curve's instruments, and their cash flows."""
        if self.trade_date is None:
            raise InputError(
                "is missing, and a curve of par rates needs it. Give it (--trade-date 2007-01-31).",
                key="market.trade_date",
            )
        return par_flows(self.trade_date, self.currency, curve.maturities, curve.instruments)

    def solved(self) -> "Market":
        """This market, with any curve of par rates solved for its zero rates. It is traceable.

        `discount` would otherwise solve them at every call.
        """
        if self.curve is None or self.curve.par_rates is None:
            return self
        ends, flows = self._par_flows(self.curve)
        curve = Curve(maturities=ends, zero_rates=solve_zero_rates(flows, self.curve.par_rates))
        return dataclasses.replace(self, curve=curve)

    @property
    def rate_steps(self) -> tuple[float, ...]:
        """The model times of the curve's points, where the forward rate steps. Not sorted."""
        if self.curve is None:
            return ()
        is_par = self.curve.par_rates is not None
        ends = self._par_flows(self.curve)[0] if is_par else self.curve.maturities
        return times_without_roll(ends, self.trade_date)

    def curve_points(self) -> list[CurvePoint]:
        """The points of the curve after the trade date, in order."""
        times = np.array(self.rate_steps)
        rows = [row for row in np.argsort(times).tolist() if times[row] > 0]
        times = times[rows]
        factors = np.asarray(self.discount(times))
        forwards = -np.diff(np.log(factors), prepend=0) / np.diff(times, prepend=0)
        days = 365 * times
        is_dated = self.trade_date is not None and np.allclose(days, days.round(), 0, 1e-6)
        ends = (
            [self.trade_date + datetime.timedelta(round(x)) for x in days]
            if self.trade_date and is_dated
            else times.tolist()
        )
        figures = np.column_stack([times, factors, -np.log(factors) / times, forwards]).tolist()
        return [
            CurvePoint(row, end, *point_figures)
            for row, end, point_figures in zip(rows, ends, figures, strict=True)
        ]

    @property
    def business_days(self) -> np.busdaycalendar:
        """The days on which a standard CDS can pay a coupon. It needs a trade date."""
        today: Any = self.trade_date
        return business_calendar(today.year, self.calendar or (), self.holidays)

    def on_date(self, date: datetime.date | None, owner: str) -> "Market":
        """This market, with `date` as its trade date if it has none. A different date is an error.

        `owner` tells that error where `date` comes from, such as "the quotes".
        """
        if date is None or date == self.trade_date:
            return self
        if self.trade_date is not None:
            raise InputError(
                f"is {self.trade_date}, but the date of {owner} is {date}. Use that date.",
                key="market.trade_date",
            )
        return dataclasses.replace(self, trade_date=date)

    def discount(self, time: ArrayLike) -> Float[Array, "..."]:
        """The discount factor to each model time."""
        return self.undated().curve().discount(time)

    def undated(self) -> RateQuotes:
        """This market as compiled code takes it: its rates, with model times in place of dates."""
        if (curve := self.curve) is None:
            return RateQuotes(self.rate, "rate")
        if curve.par_rates is not None:
            times = np.array(self.rate_steps)
            flows = self._par_flows(curve)[1]
            return RateQuotes(curve.par_rates, "par_rates", times, flows.order, flows)
        # With a trade date, `check` has been through the curve's times already.
        times = curve.times(None) if self.trade_date is None else np.array(self.rate_steps)
        order = np.argsort(times)[int(times.min() == 0) :]
        kind: Literal["zero_rates", "discount_factors"]
        kind = "zero_rates" if curve.discount_factors is None else "discount_factors"
        return RateQuotes(getattr(curve, kind), kind, times, order)

    def date_of(self, when: When, key: str = "maturity") -> datetime.date | None:
        """The date that a date or a standard tenor stands for; None for a number of years.

        A tenor follows the roll of the indices. `key` names the input in an error.
        """
        if isinstance(when, float):
            return None
        if self.trade_date is None:
            raise InputError(
                f"is missing, and the {key} {when} needs it. Give it (--trade-date 2007-01-31), "
                f"or give the {key} in years.",
                key="market.trade_date",
            )
        try:
            return standard_maturity(self.trade_date, when) if isinstance(when, str) else when
        except InputError as error:
            error.key = key
            raise

    def single_name_maturity(self, when: When, key: str = "maturity") -> When:
        """A tenor as the date that it means for a single name, whose roll was once quarterly."""
        if self.date_of(when, key) is None or not isinstance(when, str):
            return when
        return standard_maturity(self.trade_date, when, True)

    def time_of(self, when: When, key: str = "maturity", *, today: bool = False) -> float:
        """The model time of a date, a standard tenor or a number of years.

        It must be after the trade date, or with `today` may be on it. `key` names the input in an
        error.
        """
        date = self.date_of(when, key)
        time = years_between(self.trade_date, date) if date else float(when)  # type: ignore[arg-type]
        if not (0 if today else 1e-4) <= time <= MAX_YEARS + 1:
            raise InputError(
                f"is {date or when}, but must fall after the trade date "
                f"and within {MAX_YEARS:g} years of it.",
                key=key,
            )
        return time
