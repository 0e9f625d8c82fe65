"""A call on the average default count."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcred.core.fields import Number, number
from jaxcred.numerics.gradients import refuse_gradient
from jaxcred.products.paths.base import ObservedPaths, PathTrade
from jaxcred.runtime.tracing import is_traced

_KINK = (
    "The second derivative of an asian in its strike would miss the payoff's kink. "
    "Take differences of first derivatives, over strikes at least 0.2 apart."
)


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
        above_strike = paths.defaults - paths.time_sum / paths.maturity - self.strike
        # At a strike of 0, a path with no default would sit on the kink, and get half a slope.
        return jnp.where(paths.defaults > 0, jnp.maximum(above_strike, 0), 0.0)

    def guarded(self, times: Float[np.ndarray, " dates"], levels: int) -> Self:
        if not is_traced(self.strike):
            return self
        return eqx.tree_at(lambda x: x.strike, self, refuse_gradient(self.strike, _KINK, order=2))
