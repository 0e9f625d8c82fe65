"""A user's own payoff on the default count."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcred.core.fields import checked, function
from jaxcred.errors import InputError
from jaxcred.market.dates import as_whens
from jaxcred.market.market import Market
from jaxcred.market.schedule import make_schedule
from jaxcred.products.paths.base import ObservedPaths, PathTrade


class PathPayoff(PathTrade):
    """Your own function of the default count on given dates.

    Attributes:
        payoff: From one path's counts, a float array with an entry per date, to the amount paid.
            It may jump: the Greeks to the model do not differentiate it.
        dates: When the count is observed, up to the maturity. The default is the coupon dates.

    Examples:
        >>> model, market = jc.LocalIntensity(names=20, rate=1.0), jc.Market(rate=0.03)
        >>> trade = jc.PathPayoff(maturity=2.0, dates=[1.0, 2.0], payoff=lambda x: x[1] - x[0])
        >>> print(f"{jc.price(model, trade, market).value:.1f}")
        0.9
    """

    kind: ClassVar[str] = "path-payoff"
    payoff: Callable[[Float[Array, " dates"]], Float[Array, ""]] = function(
        called_with=lambda trade, market: (trade.observation_times(market),)
    )
    dates: Any = checked(as_whens, default=None)

    def observation_times(self, market: Market) -> Float[np.ndarray, " dates"]:
        if self.dates is None:
            return make_schedule(market, self.maturity).times[1:]
        times = np.array([market.time_of(date, "dates", today=True) for date in self.dates])
        if not len(times) or times.max() > market.time_of(self.maturity):
            raise InputError("Give at least one date, and none after the maturity.", key="dates")
        return times

    def payoffs(self, paths: ObservedPaths) -> Float[Array, " paths"]:
        payoffs = jax.vmap(self.payoff, 1)(paths.observed.astype(float))
        if jnp.ndim(payoffs) != 1:
            raise InputError(
                f"returns shape {jnp.shape(payoffs)[1:]}. Return one number.", key="payoff"
            )
        return jnp.asarray(payoffs, float)
