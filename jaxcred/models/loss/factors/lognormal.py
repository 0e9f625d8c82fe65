"""The base of the factors whose state is log Y."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcred.models.loss.factors.base import KINK_WIDTH, Factor, State
from jaxcred.numerics.gradients import ramp
from jaxcred.numerics.special import mean_decay

VOLATILITY_HINT = "It is a decimal: 0.5 is 50%."


class LogFactor(Factor):
    """A factor whose state is log Y, which moves as an Ornstein-Uhlenbeck process."""

    def value(self, state: State) -> Float[Array, " paths"]:
        # Dozens of defaults in a row can carry Y past the largest float.
        return jnp.exp(jnp.minimum(state, 80.0))

    def feature(self, state: State) -> Float[Array, " paths"]:
        return state

    def _log_clipped(self, state: State) -> State:
        """log Y, clipped to the logs of the floor and the cap."""
        floor, cap = jnp.log(self.floor), jnp.log(self.cap)
        return floor + ramp(state - floor, KINK_WIDTH) - ramp(state - cap, KINK_WIDTH)

    def clipped(self, state: State) -> Float[Array, " paths"]:
        # This is the particles' inner loop, where float32 is ample and much faster.
        return jnp.exp(self._log_clipped(state).astype(jnp.float32)).astype(float)


def ou_deviation(
    reversion: ArrayLike, volatility: ArrayLike, time: ArrayLike
) -> Float[Array, "..."]:
    """The standard deviation of an Ornstein-Uhlenbeck process after this time."""
    return jnp.sqrt(time * mean_decay(2 * jnp.multiply(reversion, time))) * volatility
