"""The discount curve as plain arrays, and the way from its forward rates back to its quotes.

A `Market` holds its dates as static fields, so code that takes one is compiled anew for each day.
The compiled code of a risk run takes a `ForwardCurve` in its place, and so serves today, tomorrow
and yesterday alike.
"""

import dataclasses
import datetime
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcred.core.programs import compiled
from jaxcred.market.curve import Curve
from jaxcred.market.market import Market
from jaxcred.market.par_rates import ParFlows, par_flows, solve_zero_rates
from jaxcred.models.single_name.curves import maturity_label


@compiled
def _zero_rate_slopes(flows: ParFlows, rates: Any) -> Float[Array, "points points"]:
    return jax.jacfwd(solve_zero_rates, argnums=1)(flows, rates)


class ForwardCurve(NamedTuple):
    """Piecewise-constant forward rates. Traced code asks a market only to `discount`."""

    starts: Float[ArrayLike, " points"]
    forwards: Float[ArrayLike, " points"]

    def discount(self, time: ArrayLike) -> Float[Array, "..."]:
        starts = jnp.asarray(self.starts)
        spans = jnp.clip(jnp.asarray(time)[..., None], starts, jnp.append(starts[1:], jnp.inf))
        return jnp.exp(-(spans - starts) @ jnp.asarray(self.forwards))


class QuotedRates:
    """A market's rates, shortest first: its par rates, or its zero rates, or one flat rate."""

    def __init__(self, market: Market) -> None:
        self.market, curve = market, market.curve
        self._flows = None
        if curve is None:
            if market.rate is None:
                market.discount(0.0)  # which says what is missing
            self.labels, self.times = ["flat"], np.ones(1)
            self.quoted = np.array([market.rate], float)
        else:
            times = np.array(market.rate_steps)
            rows = self._rows = np.argsort(times)[int(times.min() == 0) :]
            self.labels = [maturity_label(curve.maturities[row]) for row in rows]
            self.times = times[rows]
            if curve.discount_factors is not None:
                self.quoted = -np.log(np.asarray(curve.discount_factors)[rows]) / self.times
            elif curve.par_rates is None:
                self.quoted = np.asarray(curve.zero_rates)[rows]
            else:
                self.quoted = np.asarray(curve.par_rates)[rows]
                terms = (market.currency, curve.maturities, curve.instruments)
                self._flows = par_flows(market.trade_date, *terms)[1]
        self.starts = np.append(0.0, self.times[:-1])
        self.curve = ForwardCurve(self.starts, self.forwards(self.quoted))

    def _forwards_of(self, zero_rates: np.ndarray) -> np.ndarray:
        """This is linear, and acts along the last axis."""
        return np.diff(zero_rates * self.times, prepend=0) / (self.times - self.starts)

    def forwards(self, quoted: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
        """The forward rates that these quotes would give, or NaN where no curve meets them."""
        if self._flows is None:
            return self._forwards_of(quoted)
        zero_rates = solve_zero_rates(self._flows, quoted[np.argsort(self._rows)])
        return self._forwards_of(np.asarray(zero_rates)[self._rows])

    def slopes(self) -> Float[np.ndarray, "forwards quotes"]:
        """The derivative of each forward rate to each quote."""
        zero_rates: Any = np.eye(len(self.times))
        if self._flows is not None:
            slopes = _zero_rate_slopes(self._flows, self.quoted[np.argsort(self._rows)])
            zero_rates = np.asarray(slopes)[np.ix_(self._rows, self._rows)]
        return self._forwards_of(zero_rates.T).T

    def spans(self, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, "times points"]:
        """For how long each forward rate holds, up to each time."""
        ends = np.append(self.starts[1:], np.inf)
        return np.clip(times[:, None], self.starts, ends) - self.starts

    def zero_rates(self, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
        return self.spans(times) @ np.asarray(self.curve.forwards) / times

    def forwards_like(self, other: "QuotedRates") -> Float[np.ndarray, " points"]:
        """The forward rates that give another curve's zero rates at this one's points."""
        return self._forwards_of(other.zero_rates(self.times))

    def later(self, days: int) -> Market:
        """The market some days on, with the same zero rate for each length of time."""
        date, curve = self.market.trade_date, self.market.curve
        if curve is not None:
            curve = Curve(maturities=tuple(self.times), zero_rates=self.zero_rates(self.times))
        date = date and date + datetime.timedelta(days)
        return dataclasses.replace(self.market, trade_date=date, curve=curve)
