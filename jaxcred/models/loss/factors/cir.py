"""The CIR factor, by the second-order scheme of Alfonsi (2010)."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxcred.core.fields import Number, number
from jaxcred.models.loss.factors.base import (
    Chance,
    Factor,
    FactorGrid,
    FactorStep,
    JumpTable,
    State,
)
from jaxcred.models.loss.factors.grid import Axis
from jaxcred.numerics import draws
from jaxcred.numerics.gradients import safe_divide, safe_sqrt
from jaxcred.numerics.special import mean_decay

_ROOT_3 = 3.0**0.5


class CIR(Factor):
    """dY = κ·(λ(t, X) − Y) dt + σ·√Y dW, which reverts to the local intensity λ.

    Y stays non-negative whether or not the Feller condition holds.

    Attributes:
        initial: Y today.
        reversion: The speed κ at which Y returns to the local intensity.
        volatility: The coefficient σ of √Y dW.
    """

    kind: ClassVar[str] = "cir"
    initial: Number = number(default=1.0, at_least=0, at_most=1e7)
    reversion: Number = number(at_least=0, at_most=1e3, measure="per year")
    volatility: Number = number(
        at_least=0, at_most=20, measure="as a decimal", hint="It is a decimal: 0.5 is 50%."
    )

    def start(self, paths: int) -> State:
        return jnp.full(paths, self.initial)

    def _branches(
        self, state: State, pull: Array, length: Array
    ) -> tuple[list[Array], list[Array]]:
        """The three values that Y can take after `length` years, and the chance of each.

        `pull` is κ·λ, the drift at Y = 0.
        """
        kappa, variance = self.reversion, self.volatility**2
        half, half_span = jnp.exp(-kappa * length / 2), length / 2 * mean_decay(kappa * length / 2)
        shift, kick = (
            (pull - variance / 4) * half_span,
            self.volatility / 2 * jnp.sqrt(length) * _ROOT_3,
        )
        # Half the drift, the noise, and the other half: exact flows of each part.
        root = safe_sqrt(shift + half * state)
        split = [half * (root + sign * kick) ** 2 + shift for sign in (1, -1, 0)]
        # Near zero those could turn negative, so two points match the first two moments instead.
        is_near = (shift < 0) & ((root < kick) | (split[1] < 0))
        span = length * mean_decay(kappa * length)
        mean = half**2 * state + pull * span
        noise = variance * span * (pull * span / 2 + half**2 * state)
        scatter = safe_sqrt(safe_divide(noise, noise + mean**2))
        rare = safe_divide(mean**2, 2 * (noise + mean**2) * (1 + scatter))
        pair = [safe_divide(mean, 2 * rare), mean / (2 * (1 - rare))]
        values = [jnp.where(is_near, x, y) for x, y in zip([*pair, pair[1]], split, strict=True)]
        chances = [
            jnp.where(is_near, x, y) for x, y in ((rare, 1 / 6), (1 - rare, 1 / 6), (0.0, 2 / 3))
        ]
        return values, chances

    def move(
        self, state: State, moment: FactorStep, shock: Array, key: PRNGKeyArray
    ) -> tuple[State, Chance]:
        pull = self.reversion * moment.intensity[moment.count]
        values, chances = self._branches(state, pull, moment.length)
        draw = draws.uniform(key, state.shape)
        first, second = draw < chances[0], draw < chances[0] + chances[1]

        def chosen(options: list[Array]) -> Array:
            return jnp.where(first, options[0], jnp.where(second, options[1], options[2]))

        return chosen(values), chosen(chances)

    def after_defaults(
        self, state: State, moment: FactorStep, defaults: Int[Array, " paths"], table: JumpTable
    ) -> State:
        return state

    def nodes(self, count: int, horizon: Float[Array, ""]) -> FactorGrid:
        # Far above the cap, Y only matters through the time that it takes to come back.
        scale = jnp.minimum(jnp.maximum(self.floor, 0.05), self.cap)
        top = 30 * (jnp.minimum(self.cap, 100) + self.initial) + 10 * self.volatility**2 * horizon
        axis = Axis(
            jnp.zeros(()),
            top,
            count,
            lambda y: jnp.log1p(y / scale),
            lambda flat: scale * jnp.expm1(flat),
        )
        states = axis.states()

        def moves(moment: FactorStep) -> Array:
            # At Y = 0 half of the pull comes as a rare jump, whose size needs a pull above 0.
            pull = self.reversion * moment.intensity[:, None]
            pull += lax.stop_gradient(jnp.maximum(1e-10 - pull, 0))
            values, chances = self._branches(states, pull, moment.length)
            return (jnp.stack(chances)[..., None] * axis.node_weights(jnp.stack(values))).sum(0)

        return FactorGrid(
            axis.node_weights(self.initial),
            axis.average(self.strength),
            jnp.asarray(np.eye(count)),
            moves,
            True,
        )
