"""The market: today's date and the discounting."""

import dataclasses
import datetime
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcred.core.fields import OptionalNumber, checked, number, part
from jaxcred.core.node import Node
from jaxcred.errors import InputError
from jaxcred.market.curve import RATE_HINT, Curve
from jaxcred.market.dates import (
    MAX_YEARS,
    When,
    as_date,
    as_dates,
    standard_maturity,
    years_between,
)


def _as_holidays(values: Any) -> tuple[datetime.date, ...]:
    """A list of dates."""
    return tuple(sorted(set(as_dates(values))))


class Market(Node):
    """The trade date and the discounting. Each is needed only where a trade uses it.

    Attributes:
        trade_date: Model time 0.
        rate: A flat, continuously compounded rate.
        curve: Or instead, a discount curve.
        holidays: Days other than weekends on which single-name CDS do not pay or settle.
    """

    kind: ClassVar[str] = "market"
    trade_date: Any = checked(as_date, default=None)
    rate: OptionalNumber = number(
        default=None, above=-0.2, below=1, measure="as a decimal", hint=RATE_HINT
    )
    curve: Curve | None = part(Curve, default=None)
    holidays: Any = checked(_as_holidays, default=())

    def check(self) -> None:
        if self.curve is not None and self.rate is not None:
            raise InputError("is given together with a curve. Keep one of the two.", key="rate")
        if self.curve is not None and self.trade_date is not None:
            self.curve.times(self.trade_date)

    def on_date(self, date: datetime.date | None, owner: str) -> "Market":
        """This market, taking the trade date of some quotes or a model if it has none."""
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
        if self.curve is not None:
            return jnp.exp(self.curve.log_discount(self.trade_date, time))
        if self.rate is None:
            raise InputError(
                "is missing, and this needs discounting. Give a flat rate (--rate 0.03) "
                "or a curve (--curve FILE).",
                key="market.rate",
            )
        return jnp.exp(-self.rate * jnp.asarray(time, float))

    def date_of(self, when: When, key: str = "maturity") -> datetime.date | None:
        """The date of a date or a standard tenor; None for a number of years."""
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
        """The model time of a date, a standard tenor or years: after 0, or from 0 if `today`."""
        date = self.date_of(when, key)
        time = years_between(self.trade_date, date) if date else float(when)  # type: ignore[arg-type]
        if not (0 if today else 1e-4) <= time <= MAX_YEARS + 1:
            raise InputError(
                f"is {date or when}, but must fall after the trade date "
                f"and within {MAX_YEARS:g} years of it.",
                key=key,
            )
        return time
