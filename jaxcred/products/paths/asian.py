"""A call on the average default count."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcred.core.fields import Number, number
from jaxcred.products.paths.base import ObservedPaths, PathTrade


class Asian(PathTrade):
    """A call on the time average of the default count X: (∫X dt / T − strike)⁺.

    Attributes:
        strike: The average count above which it pays.

    Examples:
        >>> model, market = jc.LocalIntensity(names=20, rate=1.0), jc.Market(rate=0.03)
        >>> print(f"{jc.price(model, jc.Asian(maturity=2.0, strike=1.0), market).value:.1f}")
        0.3
    """

    kind: ClassVar[str] = "asian"
    needs: ClassVar = ("time_sum",)
    strike: Number = number(at_least=0, measure="in defaults")

    def payoffs(self, paths: ObservedPaths) -> Float[Array, " paths"]:
        # A default at time t adds T − t to the integral of the count.
        return jnp.maximum(paths.defaults - paths.time_sum / paths.maturity - self.strike, 0)
