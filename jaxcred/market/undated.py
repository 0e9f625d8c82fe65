"""A market as compiled code sees it: with times for dates, so that a new day compiles nothing.

These classes have no `trade_date`. Traced code that reached for one would fail at once.
"""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcred.core.module import Module
from jaxcred.errors import InputError
from jaxcred.market.par_rates import ParFlows, solve_zero_rates


class Discounting(eqx.Module):
    """A flat rate, or else the logarithms of the discount factors at some times from 0."""

    rate: Float[Array, ""] | None
    knots: Float[ArrayLike, " points"] | None = None
    logs: Float[Array, " points"] | None = None

    def solved(self) -> "Discounting":
        return self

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


class UndatedMarket(Module):
    """A market's one array of numbers, which is `quoted`, and what turns it into discounting."""

    quoted: Float[Array, "..."] | None
    kind: Literal["rate", "discount_factors", "zero_rates", "par_rates"] = eqx.field(static=True)
    times: Float[np.ndarray, " points"] | None = None
    order: Int[np.ndarray, " later"] | None = None  # the points after today, earliest first
    flows: ParFlows | None = None

    def with_quoted(self, quoted: Float[Array, "..."] | None) -> "UndatedMarket":
        return UndatedMarket(quoted, self.kind, self.times, self.order, self.flows)

    def discount(self, time: ArrayLike) -> Float[Array, "..."]:
        return self.solved().discount(time)

    def solved(self) -> Discounting:
        if self.quoted is None or self.times is None:
            return Discounting(self.quoted)
        if self.kind == "discount_factors":
            logs = jnp.log(self.quoted)
        else:
            rates = self.quoted if self.flows is None else solve_zero_rates(self.flows, self.quoted)
            logs = -jnp.asarray(rates) * self.times
        knots, logs = (jnp.append(0.0, jnp.asarray(x)[self.order]) for x in (self.times, logs))
        return Discounting(None, knots, logs)
