"""The netted exposure of a finite pool at one date, and the claims that it gives."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcred.models.counterparty.dynamics import scheme
from jaxcred.models.counterparty.portfolio.resolved import NettingTerms, kink_width
from jaxcred.numerics.gradients import likelihood_ratio, weighted_mean


class PoolSnapshot(NamedTuple):
    """The state of every path at one date, which does not depend on the contracts.

    Attributes:
        alive: Whether each name has survived.
        scores: The likelihood ratio of each name's default and own draws, less 1. None where no
            derivative is taken.
        pairs: The sum of the scores' products, two names at a time, for second derivatives.
        densities: Of the investor's and the counterparty's default while the other lives.
        weight: The path's likelihood ratio, without the derivatives that are in `scores`.
    """

    alive: Bool[Array, "paths names"]
    scores: Float[Array, "paths names"] | None
    pairs: Float[Array, " #paths"]
    densities: Float[Array, "2 paths"]
    weight: Float[Array, " paths"]

    def owed(
        self,
        terms: NettingTerms,
        value: Float[Array, " paths"],
        contracts: Float[Array, "paths names"],
        *,
        twice: bool = True,
    ) -> Float[Array, "paths 2"]:
        """What the investor owes and is owed on each path, with the score of each name's default.

        `value` is the netted value, and `contracts` each name's part of it. The baseline of a
        name's score is the exposure without that name. So its noise is of the size of one contract,
        and the Greeks of a large pool are as sharp as those of a small one. Without `twice`, terms
        that only second derivatives need are dropped, to save time.
        """

        def owed(sign: int) -> Array:
            whole = terms.exposure(sign * value, kink_width(value))
            if self.scores is None:
                return whole
            effects = whole[:, None] - terms.exposure(sign * (value[:, None] - contracts))
            effects = effects if twice else lax.stop_gradient(effects)
            return whole * (1 + self.pairs) + (self.scores * effects).sum(1)

        return jnp.stack([owed(-1), owed(1)], 1)

    def claims(self, owed: Float[Array, "paths 2"]) -> Float[Array, "2"]:
        """The mean over paths of what each party owes, times the density of its default.

        The investor comes first, and then the counterparty.
        """
        return weighted_mean(owed * self.densities.T, self.weight)


def take_snapshot(state: scheme.IntensityState, uniforms: Array, scored: bool) -> PoolSnapshot:
    """The pool at one date. A name is alive while its uniform draw is below exp(−∫intensity)."""
    names, parties = state.names, state.parties
    chance = jnp.exp(-names.integral)
    alive, scores, pairs = uniforms < chance, None, jnp.zeros(1)
    if scored:
        scores = likelihood_ratio(names.weight * jnp.where(alive, chance, 1 - chance)) - 1
        pairs = (scores.sum(1) ** 2 - (scores**2).sum(1)) / 2
    densities = parties.level.T * jnp.exp(-parties.integral.sum(1))
    weight = state.weight * parties.weight[:, 0] * parties.weight[:, 1]
    return PoolSnapshot(
        alive, scores, pairs, densities, weight * lax.stop_gradient(names.weight).prod(1)
    )
