"""A factor with the user's own dynamics."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxcred.core.fields import Number, function, number
from jaxcred.models.loss.factors.base import Chance, Factor, FactorStep, JumpTable, State
from jaxcred.numerics.continuity import held_fixed
from jaxcred.runtime.programs import compiled
from jaxcred.runtime.tracing import on_host

#: Sample arguments, to check the user's functions: a time, and the count and Y of two paths.
_PLACE = (0.0, np.zeros(2, int), np.ones(2))


class Diffusion(Factor):
    """dY = drift dt + volatility dW, with a jump at defaults, stepped by Euler's scheme.

    Each function works entry by entry on arrays of paths. Give an Equinox module instead to get
    Greeks to its numbers. Greeks are refused unless the functions are continuous in Y and in those
    numbers, and second derivatives unless their slopes are too.

    Attributes:
        initial: Y today.
        drift: `drift(time, count, y)`.
        volatility: `volatility(time, count, y)`.
        on_default: `on_default(time, count, y, defaults)` is Y after that many defaults at once.
    """

    kind: ClassVar[str] = "diffusion"
    initial: Number = number(default=1.0)
    drift: Callable[..., Any] = function(called_with=lambda *_: _PLACE)
    volatility: Callable[..., Any] = function(called_with=lambda *_: _PLACE)
    on_default: Callable[..., Any] | None = function(
        default=None, called_with=lambda *_: (*_PLACE, np.ones(2, int))
    )

    def start(self, paths: int) -> State:
        return jnp.full(paths, self.initial)

    def move(
        self, state: State, moment: FactorStep, shock: Array, key: PRNGKeyArray
    ) -> tuple[State, Chance]:
        place = (moment.time, moment.count, state)
        noise = self.volatility(*place) * jnp.sqrt(moment.length) * shock
        return state + self.drift(*place) * moment.length + noise, None

    def relaxation_rate(self, horizon: float) -> Float[Array, ""] | np.ndarray:
        return on_host(_steepest_pull(held_fixed(self), np.linspace(0, horizon, 16)))

    def after_defaults(
        self, state: State, moment: FactorStep, defaults: Int[Array, " paths"], table: JumpTable
    ) -> State:
        if self.on_default is None:
            return state
        return jnp.where(
            defaults > 0, self.on_default(moment.time, moment.count, state, defaults), state
        )


@compiled
def _steepest_pull(factor: Diffusion, times: Float[np.ndarray, " times"]) -> Float[Array, ""]:
    """The largest −∂drift/∂Y at the initial Y, over these times and the first few counts."""
    counts, states = jnp.arange(3), factor.start(3)

    def pull(time: Array | np.ndarray) -> Array:
        def drift(y: Array) -> Array:
            return factor.drift(time, counts, y) + 0 * y

        return -jax.jvp(drift, (states,), (jnp.ones_like(states),))[1]

    pulls = jax.vmap(pull)(times)
    return jnp.where(jnp.isfinite(pulls), pulls, 0).max()
