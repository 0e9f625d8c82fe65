"""A diffusion with upward jumps: the factor that can fit index options."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxcred.core.fields import Number, number
from jaxcred.models.loss.factors.base import Chance, FactorGrid, FactorStep, JumpTable, State
from jaxcred.models.loss.factors.grid import Axis
from jaxcred.models.loss.factors.lognormal import VOLATILITY_HINT, LogFactor, ou_deviation
from jaxcred.numerics import draws
from jaxcred.numerics.quadrature import unit_rule
from jaxcred.numerics.special import mean_decay
from jaxcred.runtime.tracing import is_traced, on_host

#: The lattice rounds the corners of the clipping over this much log Y, which is far below a cell.
_CORNER = 0.03


class JumpDiffusion(LogFactor):
    """d log Y = −a·log Y dt + σ dW + J dN, with jumps J that are exponential.

    The diffusion gives index options their volatility, and the jumps their skew. The defaults are
    a start for `calibrate`, which fits all but `initial`.

    Attributes:
        initial: Y today.
        reversion: The speed a at which log Y returns to 0.
        volatility: The volatility σ of log Y.
        jump_rate: How often the Poisson process N jumps.
        jump_size: The mean of a jump J in log Y.
    """

    kind: ClassVar[str] = "jump-diffusion"
    floor: Number = number(default=0.1, at_least=1e-12, at_most=1e12)
    cap: Number = number(default=300.0, at_least=1e-12, at_most=1e12)
    initial: Number = number(default=1.0, above=0, at_most=1e12)
    reversion: Number = number(default=0.5, at_least=0, at_most=1e3, measure="per year")
    volatility: Number = number(
        default=1.0, at_least=0, at_most=10, measure="as a decimal", hint=VOLATILITY_HINT
    )
    jump_rate: Number = number(default=0.1, at_least=1e-4, at_most=8, measure="per year")
    jump_size: Number = number(default=1.5, at_least=0.01, at_most=20)

    def start(self, paths: int) -> State:
        return jnp.full(paths, jnp.log(self.initial))

    def relaxation_rate(self, horizon: float) -> Float[Array, ""] | np.ndarray:
        # A move has one jump at most, so the steps must resolve the jumps too.
        rates = super().relaxation_rate(horizon), 2 * on_host(self.jump_rate)
        return (jnp if is_traced(rates) else np).maximum(*rates)

    def _diffused(self, state: State, length: Array, shock: ArrayLike) -> State:
        """log Y after `length` years with no jump, for a standard normal `shock`. It is exact."""
        deviation = ou_deviation(self.reversion, self.volatility, length)
        return state * jnp.exp(-self.reversion * length) + deviation * shock

    def _jump(self, length: Array) -> tuple[Array, Array]:
        """The chance of a jump in one move, and its mean size once the move has ended.

        A move has one jump at most, so the chance is the expected number, which keeps the mean.
        """
        chance = jnp.minimum(self.jump_rate * length, 1.0)
        return chance, self.jump_size * mean_decay(self.reversion * length)

    def move(
        self, state: State, moment: FactorStep, shock: Array, key: PRNGKeyArray
    ) -> tuple[State, Chance]:
        (chance, size), draw = self._jump(moment.length), draws.uniform(key, state.shape)
        jumps = draw < chance
        # Given a jump, the same draw is uniform below its chance, and so gives the size too.
        exponential = -jnp.log(jnp.minimum(draw / lax.stop_gradient(chance), 1).astype(jnp.float32))
        state = self._diffused(state, moment.length, shock) + size * exponential.astype(float)
        return state, jnp.where(jumps, chance, 1 - chance)

    def after_defaults(
        self, state: State, moment: FactorStep, defaults: Int[Array, " paths"], table: JumpTable
    ) -> State:
        return state

    def _rounded_strength(self, state: State) -> Float[Array, " paths"]:
        """f(Y), with the corners of the clipping rounded so that a fit of them is smooth."""
        if self.strength_function is not None:
            return self.strength(state)
        floor, cap = jnp.log(self.floor), jnp.log(self.cap)
        above_floor, above_cap = (jnp.logaddexp(0, (state - x) / _CORNER) for x in (floor, cap))
        return jnp.exp(floor + _CORNER * (above_floor - above_cap))

    def nodes(self, count: int, horizon: Float[Array, ""], degree: int = 5) -> FactorGrid:
        """The grid in log Y. Its diffusion keeps the moments up to the odd `degree`."""
        start, horizon_deviation = (
            jnp.log(self.initial),
            ou_deviation(self.reversion, self.volatility, horizon),
        )
        # Long jumps are cut off at the top, where Y is so high that the pool is lost either way.
        reach = (
            5
            * self.jump_size
            * jnp.sqrt(1 + self.jump_rate * horizon * mean_decay(self.reversion * horizon))
        )
        width = 0.5 + horizon_deviation
        axis = Axis(
            jnp.minimum(start, 0) - 4 * horizon_deviation - 0.5,
            jnp.maximum(start, 0) + 0.5 + jnp.hypot(4 * horizon_deviation, reach),
            count,
            lambda state: jnp.arcsinh(state / width),
            lambda flat: width * jnp.sinh(flat),
        )
        states, (points, shares) = axis.states(), unit_rule(4)
        inside = states[:-1, None] + jnp.diff(states)[:, None] * points
        landings = axis.node_weights(inside)

        def after_jump(size: Array) -> Float[Array, "nodes nodes"]:
            """The transition matrix of one exponential jump whose mean is `size`.

            Each cell between two nodes gets its exact chance, shared among nodes by quadrature.
            """
            beyond = jnp.exp(-jnp.maximum(states - states[:, None], 0) / size)
            density = shares * jnp.exp(-(inside - states[:-1, None]) / size)
            cells = jnp.einsum("cp,cpn->cn", density / density.sum(1, keepdims=True), landings)
            return (-jnp.diff(beyond) @ cells).at[:, -1].add(beyond[:, -1])

        def moves(moment: FactorStep) -> Array:
            deviation = ou_deviation(self.reversion, self.volatility, moment.length)
            diffusion = axis.normal_weights(
                self._diffused(states, moment.length, 0.0), deviation, degree
            )
            chance, size = self._jump(moment.length)
            return ((1 - chance) * diffusion + chance * diffusion @ after_jump(size))[None]

        strength = axis.average(self._rounded_strength)
        return FactorGrid(axis.node_weights(start), strength, jnp.eye(count), moves, True, states)
