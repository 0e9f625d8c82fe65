"""A digital option on the longest time between defaults."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcred.core.fields import Number, flag, number
from jaxcred.numerics.gradients import refuse_gradient
from jaxcred.products.paths.base import ObservedPaths, PathTrade


class LongestGap(PathTrade):
    """Pays 1 if the longest stretch without a default is short enough.

    Attributes:
        at_most: The longest gap allowed.
        closed_only: Count only gaps that end in a default, and give a path with no default a gap
            of the whole term. By default the stretch from the last default to the maturity counts.

    Examples:
        >>> model, market = jc.LocalIntensity(names=20, rate=1.0), jc.Market(rate=0.03)
        >>> trade = jc.LongestGap(maturity=2.0, at_most=1.0)
        >>> print(f"{jc.price(model, trade, market).value:.1f}")
        0.2
    """

    kind: ClassVar[str] = "longest-gap"
    needs: ClassVar = ("gaps",)
    at_most: Number = number(above=0, measure="in years")
    closed_only: bool = flag(default=False)

    def payoffs(self, paths: ObservedPaths) -> Float[Array, " paths"]:
        counts_last_stretch = (paths.defaults == 0) | (not self.closed_only)
        last_stretch = paths.maturity - paths.last_default
        gap = jnp.maximum(paths.longest_gap, counts_last_stretch * last_stretch)
        at_most = refuse_gradient(
            self.at_most, "longest-gap has no derivative in at_most. Bump it."
        )
        return (gap <= at_most).astype(float)

    def shortest_interval(self) -> tuple[str, Float[Array, ""]]:
        return "at_most", self.at_most
