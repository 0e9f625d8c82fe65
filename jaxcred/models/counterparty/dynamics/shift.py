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

    hazard_curves: HazardCurves  # the market's, which give Λ
    log_survival: Float[Array, "obligors nodes"]  # log S
    nodes: Float[ArrayLike, " nodes"]  # Chebyshev times, in years

    def of(self, obligors: slice) -> "Shift":
        """The shifts of a slice of the obligors."""
        curves = self.hazard_curves._replace(hazards=self.hazard_curves.hazards[obligors])
        return Shift(curves, self.log_survival[obligors], self.nodes)

    def integral(self, times: ArrayLike) -> Float[Array, "obligors *times"]:
        """∫φ from today to each time."""
        cumulative = self.hazard_curves.cumulative(jnp.ravel(times)).reshape(-1, *jnp.shape(times))
        return cumulative + chebyshev.interpolate(self.log_survival, self.nodes, times)

    def rate(self, times: ArrayLike) -> Float[Array, "obligors *times"]:
        """φ at each time, per year. Where the market's hazard steps, it is the value before."""
        step = (jnp.asarray(times)[..., None] > jnp.asarray(self.hazard_curves.ends)[:-1]).sum(-1)
        slopes = chebyshev.derivative(self.log_survival, self.nodes)
        return self.hazard_curves.hazards[:, step] + chebyshev.interpolate(
            slopes, self.nodes, times
        )
