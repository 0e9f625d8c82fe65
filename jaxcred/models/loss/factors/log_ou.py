"""The log-OU factor."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxcred.core.fields import Number, number
from jaxcred.models.loss.factors.base import (
    KINK_WIDTH,
    Chance,
    Factor,
    FactorGrid,
    FactorStep,
    State,
)
from jaxcred.models.loss.factors.grid import Axis
from jaxcred.numerics.gradients import ramp
from jaxcred.numerics.quadrature import normal_rule
from jaxcred.numerics.special import mean_decay

VOLATILITY_HINT = "It is a decimal: 0.5 is 50%."


class LogOU(Factor):
    """dY = −a·Y·log Y dt + σ·Y dW + γ·Y dX, where X counts defaults.

    Attributes:
        initial: Y today.
        reversion: The speed a at which log Y returns to 0.
        volatility: The lognormal volatility σ of Y.
        jump: The contagion γ. Each default multiplies Y by 1 + γ.
    """

    kind: ClassVar[str] = "log-ou"
    initial: Number = number(default=1.0, above=0, at_most=1e12)
    reversion: Number = number(at_least=0, at_most=1e3, measure="per year")
    volatility: Number = number(
        at_least=0, at_most=10, measure="as a decimal", hint=VOLATILITY_HINT
    )
    jump: Number = number(default=0.0, at_least=0, at_most=1e3)

    # The state is log Y, whose moves are Gaussian.

    def start(self, paths: int) -> State:
        return jnp.full(paths, jnp.log(self.initial))

    def _moved(self, state: State, length: Array, shock: Any) -> State:
        drift = -(self.volatility**2) / 2 * length * mean_decay(self.reversion * length)
        spread = self.volatility * jnp.sqrt(length * mean_decay(2 * self.reversion * length))
        return state * jnp.exp(-self.reversion * length) + drift + spread * shock

    def move(
        self, state: State, moment: FactorStep, shock: Array, key: PRNGKeyArray
    ) -> tuple[State, Chance]:
        return self._moved(state, moment.length, shock), None

    def after_defaults(
        self, state: State, moment: FactorStep, defaults: Int[Array, " paths"], table: Any
    ) -> State:
        return state + defaults * jnp.log1p(self.jump)

    def value(self, state: State) -> Float[Array, " paths"]:
        # Scores of defaults in a row can carry Y past the largest float.
        return jnp.exp(jnp.minimum(state, 80.0))

    def feature(self, state: State) -> Float[Array, " paths"]:
        return state

    def _clipped(self, state: State) -> State:
        floor, cap = jnp.log(self.floor), jnp.log(self.cap)
        return floor + ramp(state - floor, KINK_WIDTH) - ramp(state - cap, KINK_WIDTH)

    def strength(self, state: State) -> Float[Array, " paths"]:
        # This is the particles' inner loop, where float32 is ample and much faster.
        return jnp.exp(self._clipped(state).astype(jnp.float32)).astype(float)

    def nodes(self, count: int, horizon: Float[Array, ""]) -> FactorGrid:
        start, lift = jnp.log(self.initial), jnp.log1p(self.jump)
        spread = self.volatility * jnp.sqrt(horizon * mean_decay(2 * self.reversion * horizon))
        drifted = self._moved(jnp.zeros(()), horizon, 0.0)
        width = 0.5 + spread
        axis = Axis(
            jnp.minimum(start, 0) + drifted - 5 * spread - 0.5,
            jnp.maximum(start, 0) + 5 * spread + 0.5 + 12 * lift,
            count,
            lambda state: jnp.arcsinh(state / width),
            lambda flat: width * jnp.sinh(flat),
        )
        states, (shocks, weights) = axis.states(), normal_rule(5)

        def moves(moment: FactorStep) -> Array:
            return jnp.tensordot(
                weights, axis.spread(self._moved(states, moment.length, shocks[:, None])), 1
            )[None]

        strength = axis.average(lambda state: jnp.exp(self._clipped(state)))
        return FactorGrid(axis.spread(start), strength, axis.spread(states + lift), moves, True)
