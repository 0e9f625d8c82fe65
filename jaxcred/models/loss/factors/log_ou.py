"""The log-OU factor: a mean-reverting lognormal Y that jumps at each default."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxcred.core.fields import Number, number
from jaxcred.models.loss.factors.base import (
    Chance,
    FactorGrid,
    FactorStep,
    JumpTable,
    State,
)
from jaxcred.models.loss.factors.grid import Axis
from jaxcred.models.loss.factors.lognormal import VOLATILITY_HINT, LogFactor, ou_deviation
from jaxcred.numerics.quadrature import normal_rule
from jaxcred.numerics.special import mean_decay


class LogOU(LogFactor):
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

    def start(self, paths: int) -> State:
        return jnp.full(paths, jnp.log(self.initial))

    def _moved(self, state: State, length: Array, shock: ArrayLike) -> State:
        """log Y after `length` years with no default, for a standard normal `shock`."""
        drift = -(self.volatility**2) / 2 * length * mean_decay(self.reversion * length)
        deviation = ou_deviation(self.reversion, self.volatility, length)
        return state * jnp.exp(-self.reversion * length) + drift + deviation * shock

    def move(
        self, state: State, moment: FactorStep, shock: Array, key: PRNGKeyArray
    ) -> tuple[State, Chance]:
        return self._moved(state, moment.length, shock), None

    def after_defaults(
        self, state: State, moment: FactorStep, defaults: Int[Array, " paths"], table: JumpTable
    ) -> State:
        return state + defaults * jnp.log1p(self.jump)

    def _precise_strength(self, state: State) -> Float[Array, " paths"]:
        """f(Y) in full precision, for the lattice."""
        if self.strength_function is None:
            return jnp.exp(self._log_clipped(state))
        return self.strength(state)

    def nodes(self, count: int, horizon: Float[Array, ""]) -> FactorGrid:
        start, lift = jnp.log(self.initial), jnp.log1p(self.jump)
        horizon_deviation = ou_deviation(self.reversion, self.volatility, horizon)
        drifted = self._moved(jnp.zeros(()), horizon, 0.0)
        width = 0.5 + horizon_deviation
        axis = Axis(
            jnp.minimum(start, 0) + drifted - 5 * horizon_deviation - 0.5,
            jnp.maximum(start, 0) + 5 * horizon_deviation + 0.5 + 12 * lift,
            count,
            lambda state: jnp.arcsinh(state / width),
            lambda flat: width * jnp.sinh(flat),
        )
        states, (shocks, weights) = axis.states(), normal_rule(5)

        def moves(moment: FactorStep) -> Array:
            return jnp.tensordot(
                weights, axis.node_weights(self._moved(states, moment.length, shocks[:, None])), 1
            )[None]

        strength = axis.average(self._precise_strength)
        return FactorGrid(
            axis.node_weights(start), strength, axis.node_weights(states + lift), moves, True
        )
