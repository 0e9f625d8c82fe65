"""Barrier options on simulated paths.

A path carries its chance of not having touched the barrier, from the Brownian bridge of each step.
That chance falls continuously to zero at the barrier, so its plain derivative is the right one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcred.engine.alerts import Alert
from jaxcred.models.short_rate.model import AitSahalia
from jaxcred.models.short_rate.paths import DiffusionStep, RateState

Column = Float[Array, "options 1"]
Chances = Float[Array, "options paths"]

_LEAST_VARIANCE = 1e-16


class Barriers(NamedTuple):
    """The terms of many barrier options, with a row for each."""

    strike: Column
    barrier: Column
    call: Column  # 1, or −1 for a put
    up: Column  # 1, or −1 for a barrier below
    knock_in: Column  # 1 or 0
    discounted: Column  # 1 or 0

    def distance(self, rate: Array) -> Chances:
        """How far the rate is from each barrier, or 0 if it is at or beyond it."""
        return jnp.maximum(self.up * (self.barrier - rate), 0)

    def start(self, initial: Array, paths: int) -> Chances:
        """The chance of no touch at time 0: 1, or 0 if the rate starts at or beyond the barrier."""
        return jnp.ones(paths) * (self.distance(initial) > 0)

    def watch(self, untouched: Chances, step: DiffusionStep) -> Chances:
        """The chance of no touch after one more step.

        A Brownian bridge between the distances a and b touches with the chance exp(−2ab/variance).
        """
        variance = jnp.maximum(step.deviation**2, _LEAST_VARIANCE)
        return untouched * (
            1 - jnp.exp(-2 * self.distance(step.start) * self.distance(step.end) / variance)
        )

    def watch_on_grid(self, untouched: Chances, step: DiffusionStep) -> Chances:
        """Like `watch`, but it looks only at the step's end, as the thesis's estimator does."""
        return untouched * (self.distance(step.end) > 0)

    def payoffs(self, state: RateState, untouched: Chances) -> Float[Array, "3 options paths"]:
        """For expiry now: each option's payoff, that with no barrier, and the chance of a touch.

        The payoffs are per unit of notional, and discounted along the path if the option says so.
        """
        vanilla = jnp.maximum(self.call * (state.short_rate - self.strike), 0)
        vanilla *= jnp.exp(-self.discounted * state.integral)
        live = jnp.where(self.knock_in > 0, 1 - untouched, untouched)
        return jnp.stack([vanilla * live, vanilla, 1 - untouched])

    def alerts(self, model: AitSahalia, initial: Array) -> list[Alert]:
        return [
            Alert(
                (self.distance(initial) == 0).any(),
                "The initial rate is already at or beyond a barrier. Check its direction.",
            ),
            Alert(
                (jnp.maximum(self.strike, self.barrier) > jnp.maximum(1, 50 * model.initial)).any(),
                "A strike or a barrier is above 100%, and far above the rate. "
                "Rates are decimals: 0.05 is 5%.",
            ),
            Alert(
                (model.volatility == 0).any(),
                "A barrier option needs a positive volatility, to see touches between steps.",
                fatal=True,
            ),
        ]
