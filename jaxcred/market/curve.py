"""A discount curve through given points."""

import datetime
import functools
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcred.core.fields import OptionalNumbers, checked, number
from jaxcred.core.node import Node
from jaxcred.errors import InputError
from jaxcred.market.dates import When, as_whens, tenor_length, years_between
from jaxcred.market.par_rates import as_instruments
from jaxcred.runtime.tracing import concrete

RATE_HINT = "Rates are decimals: 0.05 is 5%."


class Curve(Node):
    """A discount curve, log-linear in discount factors, with its last forward rate carried on.

    Attributes:
        maturities: Dates, tenors from the trade date (with no roll), or years, in any order.
        discount_factors: One per maturity, seen from the trade date.
        zero_rates: Or instead, continuously compounded ACT/365F zero rates.
        par_rates: Or instead, the rates of deposits, swaps or overnight index swaps, whose tenors
            count from the spot date. Every price solves them for ISDA's standard curve, under the
            conventions of the market's `currency`, and so has Greeks to them.
        instruments: What each of the `par_rates` is the rate of.
    """

    kind: ClassVar[str] = "curve"
    maturities: tuple[When, ...] = checked(as_whens)
    discount_factors: OptionalNumbers = number(default=None, above=0, below=5, ndim=(1,), greek="")
    zero_rates: OptionalNumbers = number(
        default=None,
        ndim=(1,),
        greek="",
        above=-0.2,
        below=1,
        measure="as a decimal",
        hint=RATE_HINT,
    )
    par_rates: OptionalNumbers = number(
        default=None, ndim=(1,), greek="", unit="bp", above=-0.2, below=1, hint=RATE_HINT
    )
    instruments: tuple[str, ...] | None = checked(as_instruments, default=None)

    def check(self) -> None:
        rows = (self.discount_factors, self.zero_rates, self.par_rates)
        given = [row for row in rows if row is not None]
        if len(given) != 1:
            raise InputError("Give one of discount_factors, zero_rates and par_rates.", key="curve")
        if len(self.instruments or ()) != (0 if self.par_rates is None else len(self.maturities)):
            raise InputError("must name one for each of the par_rates.", key="instruments")
        if len(given[0]) != len(self.maturities):
            raise InputError(
                f"has {len(self.maturities)} maturities and {len(given[0])} figures. "
                "Give one figure for each.",
                key="curve",
            )

    def times(self, trade_date: datetime.date | None) -> Float[np.ndarray, " points"]:
        """The model time of each maturity, in the order given.

        It refuses a curve that is not seen from the trade date: one with a point in the past, a
        factor other than 1 today, or a first factor of 1 more than a week ahead (unless all are 1).
        """
        if self.par_rates is not None:
            raise InputError("holds par rates. Put it in a market with a currency.", key="curve")
        times = np.array(times_without_roll(self.maturities, trade_date))
        factors = None if self.discount_factors is None else concrete(self.discount_factors)
        for index, (maturity, time) in enumerate(zip(self.maturities, times, strict=True)):
            is_one = factors is not None and abs(factors[index] - 1) < 1e-9
            stale = index == times.argmin() and is_one and time > 7 / 365 and (factors != 1).any()  # type: ignore[union-attr]
            if time < 0 or stale or (time == 0 and factors is not None and not is_one):
                raise InputError(
                    f"starts at {maturity}, which does not fit the trade date {trade_date}. "
                    "Give the curve as seen from the trade date.",
                    key="curve",
                )
            if time in times[:index]:
                raise InputError(f"has two points at {maturity}. Keep one.", key="curve")
        if times.max() == 0:
            raise InputError("has no point after the trade date. Add one.", key="curve")
        return times

    def starts_today(self, trade_date: datetime.date | None) -> Bool[Array, ""]:
        """Whether the first discount factor fits the trade date: the traceable twin of `times`."""
        factors = self.discount_factors
        is_dated = any(isinstance(x, datetime.date) for x in self.maturities)
        if factors is None or (is_dated and trade_date is None):
            return jnp.array(True)
        times = np.array(times_without_roll(self.maturities, trade_date))
        is_one = jnp.abs(factors[times.argmin()] - 1) < 1e-9
        if times.min() == 0:
            return is_one
        return ~(is_one & (times.min() > 7 / 365) & (factors != 1).any())


@functools.lru_cache(maxsize=64)
def times_without_roll(
    maturities: tuple[When, ...], trade_date: datetime.date | None
) -> tuple[float, ...]:
    """`time_without_roll` of each maturity, cached."""
    return tuple(time_without_roll(maturity, trade_date) for maturity in maturities)


def time_without_roll(maturity: When, trade_date: datetime.date | None) -> float:
    """A maturity's model time in years. A tenor counts from the trade date, with no CDS roll."""
    if isinstance(maturity, str):
        length = tenor_length(maturity)
        if trade_date is None:
            return length.years + length.months / 12 + length.days / 365
        return years_between(trade_date, trade_date + length)
    if not isinstance(maturity, datetime.date):
        return maturity
    if trade_date is None:
        raise InputError("is missing, and the curve has dates. Give it.", key="trade_date")
    return years_between(trade_date, maturity)
