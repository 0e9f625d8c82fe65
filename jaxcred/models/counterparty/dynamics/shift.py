"""The deterministic shift φ that puts an intensity ξ + φ on its market curve.

With Λ the market's cumulative hazard and S the survival probability that ξ alone gives,

    ∫φ = Λ + log S,

so every survival probability from today is the market's. The shift is not random, so it multiplies
each closed form by a known factor. This is the extension of Brigo and Alfonsi (2005).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcred.models.counterparty.dynamics import chebyshev
from jaxcred.models.curves.hazard import HazardCurves


class Shift(NamedTuple):
    """The shifts of some obligors, up to the last of the `nodes`."""

    market: HazardCurves
    log_survival: Float[Array, "obligors nodes"]
    nodes: Float[ArrayLike, " nodes"]

    def of(self, obligors: slice) -> "Shift":
        market = self.market._replace(hazards=self.market.hazards[obligors])
        return Shift(market, self.log_survival[obligors], self.nodes)

    def integral(self, times: ArrayLike) -> Float[Array, "obligors *times"]:
        """∫φ from today."""
        market = self.market.cumulative(jnp.ravel(times)).reshape(-1, *jnp.shape(times))
        return market + chebyshev.interpolate(self.log_survival, self.nodes, times)

    def rate(self, times: ArrayLike) -> Float[Array, "obligors *times"]:
        """φ itself. Where the market's hazard steps, this is the value before the step."""
        step = (jnp.asarray(times)[..., None] > jnp.asarray(self.market.ends)[:-1]).sum(-1)
        slopes = chebyshev.derivative(self.log_survival, self.nodes)
        return self.market.hazards[:, step] + chebyshev.interpolate(slopes, self.nodes, times)
