"""A market's interest rates as risk factors: the zero rates at its curve's points.

Compiled code takes derivatives to the zero rates, and so serves today, tomorrow and yesterday
alike. The chain rule then turns those derivatives into the IR01 of each quoted rate.
"""

import dataclasses
import datetime

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcred.market.curve import Curve
from jaxcred.market.dates import maturity_label
from jaxcred.market.discounting import DiscountCurve, RateQuotes
from jaxcred.market.market import Market
from jaxcred.runtime.programs import compiled

Points = Float[np.ndarray, " points"]


def zero_curve(times: Points, zero_rates: Float[ArrayLike, " points"]) -> DiscountCurve:
    """The discount curve through zero rates at times that rise. It is traceable."""
    return RateQuotes(zero_rates, "zero_rates", times, np.arange(len(times))).curve()


def _zero_rates(rates: RateQuotes, times: Float[np.ndarray, " times"]) -> Float[Array, " times"]:
    return -jnp.log(rates.curve().discount(times)) / times


@compiled
def _zero_rates_and_slopes(rates: RateQuotes, times: Points) -> tuple[Array, Array]:
    """The zero rates to these times, and their derivatives to the quotes."""
    slopes = jax.jacfwd(lambda quoted: _zero_rates(rates.with_quoted(quoted), times))(rates.quoted)
    return _zero_rates(rates, times), slopes


class QuotedRates:
    """A market's rates as IR01 and scenarios move them: par rates, or else zero rates.

    Attributes:
        labels: The maturity of each, shortest first. A flat rate is the one point "flat".
        times: The time to each.
        quoted: The rates.
        zero_rates: The continuously compounded zero rates that they give.
        slopes: The derivative of each zero rate (rows) to each quoted rate (columns).
    """

    def __init__(self, market: Market) -> None:
        self.market, rates = market, market.undated()
        if rates.quoted is None:
            market.discount(0.0)  # which says what is missing
        quoted = np.atleast_1d(np.asarray(rates.quoted, float))
        if market.curve is None or rates.order is None or rates.times is None:
            self._rows, self.labels, self.times = np.zeros(1, int), ["flat"], np.ones(1)
        else:
            self._rows, self.times = rates.order, rates.times[rates.order]
            self.labels = [maturity_label(market.curve.maturities[row]) for row in self._rows]
        self.quoted = quoted[self._rows]
        if rates.kind == "discount_factors":
            self.quoted = -np.log(self.quoted) / self.times
        self._par = rates if rates.kind == "par_rates" else None
        self.zero_rates, self.slopes = self.solve(self.quoted)

    def solve(self, quoted: Points) -> tuple[Points, Float[np.ndarray, "points points"]]:
        """The `zero_rates` and `slopes` at other quotes. They are NaN if no curve meets those."""
        if self._par is None:
            return quoted, np.eye(len(quoted))
        as_given = self._par.with_quoted(quoted[np.argsort(self._rows)])
        zero_rates, slopes = map(np.asarray, _zero_rates_and_slopes(as_given, self.times))
        return zero_rates, slopes[:, self._rows]

    def zero_rates_at(self, times: Points) -> Points:
        """The curve's zero rates at other times, such as the points of another day's curve."""
        points = RateQuotes(self.zero_rates, "zero_rates", self.times, np.arange(len(self.times)))
        return np.asarray(_zero_rates_and_slopes(points, times)[0])

    def later(self, days: int) -> Market:
        """The market some days on, with the same zero rate for each length of time."""
        date, curve = self.market.trade_date, self.market.curve
        if curve is not None:
            curve = Curve(maturities=tuple(self.times), zero_rates=self.zero_rates)
        date = date and date + datetime.timedelta(days)
        return dataclasses.replace(self.market, trade_date=date, curve=curve)
