"""The one discount curve, and the quoted rates from which compiled code solves it.

A `Market` holds its dates as static fields, so code that took one would compile again each day.
Compiled code takes the market's `RateQuotes` instead, which have model times in place of dates,
and pricers take the `DiscountCurve` that those quotes give.
"""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcred.errors import InputError
from jaxcred.market.par_rates import ParFlows, solve_zero_rates
from jaxcred.runtime.module import Module


class DiscountCurve(Module):
    """A flat, continuously compounded rate, or else a curve that is log-linear between points.

    Attributes:
        rate: The flat rate. If there are no points either, `discount` raises an error.
        knots: The time of each point, from 0.
        logs: The logarithm of the discount factor at each knot.
    """

    rate: Float[Array, ""] | None
    knots: Float[ArrayLike, " points"] | None = None
    logs: Float[Array, " points"] | None = None

    def discount(self, time: ArrayLike) -> Float[Array, "..."]:
        """The discount factor to each model time. The last forward rate carries on."""
        time = jnp.asarray(time, float)
        if self.knots is not None and self.logs is not None:
            knots = lax.stop_gradient(self.knots)
            return jnp.exp(jnp.interp(time, knots, self.logs, "extrapolate", "extrapolate"))
        if self.rate is None:
            raise InputError(
                "is missing, and this needs discounting. Give a flat rate (--rate 0.03) "
                "or a curve (--curve FILE).",
                key="market.rate",
            )
        return jnp.exp(-self.rate * time)


class RateQuotes(Module):
    """A market's rates as they were quoted. Greeks to the market are derivatives to `quoted`.

    Attributes:
        quoted: The flat rate, or the curve's figures in the order in which they were given.
        kind: What those figures are.
        times: The time of each point of a curve.
        order: The indices of the points after today, earliest first.
        flows: For par rates, the cash flows of their instruments.
    """

    quoted: Float[ArrayLike, "..."] | None
    kind: Literal["rate", "discount_factors", "zero_rates", "par_rates"] = eqx.field(static=True)
    times: Float[np.ndarray, " points"] | None = None
    order: Int[np.ndarray, " later"] | None = None
    flows: ParFlows | None = None

    def with_quoted(self, quoted: Float[ArrayLike, "..."] | None) -> "RateQuotes":
        return RateQuotes(quoted, self.kind, self.times, self.order, self.flows)

    def curve(self) -> DiscountCurve:
        """The discount curve that meets these quotes. It is traceable."""
        if self.quoted is None or self.times is None:
            return DiscountCurve(None if self.quoted is None else jnp.asarray(self.quoted))
        if self.kind == "discount_factors":
            logs = jnp.log(self.quoted)
        else:
            rates = self.quoted if self.flows is None else solve_zero_rates(self.flows, self.quoted)
            logs = -jnp.asarray(rates) * self.times
        knots, logs = (jnp.append(0.0, jnp.asarray(x)[self.order]) for x in (self.times, logs))
        return DiscountCurve(None, knots, logs)
