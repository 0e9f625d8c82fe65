"""One step of the short rate, with an explicit drift or an implicit one."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcred.models.short_rate.logarithm import quick_log
from jaxcred.models.short_rate.model import Coefficients
from jaxcred.numerics.gradients import safe_divide, safe_sqrt

Rates = Float[Array, " paths"]
#: Newton's method on the implicit step: the iterations so far, the last guess and the new one.
_Newton = tuple[int, Rates, Rates]

TINY_RATE = 1e-12
_NEWTON_STEPS = 60


class Stepper(eqx.Module):
    """One step of the drift and the diffusion, which read the rate clipped to a band.

    Both are truncated above `high`, and the drift below `low`. A negative rate has no diffusion.
    """

    low: Float[Array, ""]
    high: Float[Array, ""]

    def step(
        self, terms: Coefficients, rate: Rates, length: Array, normal: Rates
    ) -> tuple[Rates, Rates]:
        """The next rate, and the standard deviation of its shock."""
        log_rate = quick_log(jnp.where(rate > TINY_RATE, jnp.minimum(rate, self.high), TINY_RATE))
        deviation = jnp.where(rate > 0, terms.diffusion(log_rate) * jnp.sqrt(length), 0.0)
        return self.drifted(terms, rate, log_rate, rate + deviation * normal, length), deviation

    @abc.abstractmethod
    def drifted(
        self, terms: Coefficients, rate: Rates, log_rate: Rates, shocked: Rates, length: Array
    ) -> Rates:
        """The rate at the step's end: `shocked`, which has had its diffusion, plus the drift."""


class Explicit(Stepper):
    """Truncated Euler-Maruyama: the drift is read at the step's start, clipped to the band."""

    def drifted(
        self, terms: Coefficients, rate: Rates, log_rate: Rates, shocked: Rates, length: Array
    ) -> Rates:
        inside = jnp.clip(rate, self.low, self.high)
        return shocked + length * terms.drift(inside, jnp.maximum(log_rate, jnp.log(self.low)))


class Implicit(Stepper):
    """Drift-implicit Euler: the drift is read at the step's end, found by Newton's method."""

    def drifted(
        self, terms: Coefficients, rate: Rates, log_rate: Rates, shocked: Rates, length: Array
    ) -> Rates:
        fixed, equation = lax.stop_gradient((self, (terms, shocked, length)))

        def unfinished(carry: _Newton) -> Array:
            steps, before, now = carry
            return (steps < _NEWTON_STEPS) & (jnp.abs(now - before) > 0.02 * jnp.abs(now)).any()

        def iterate(carry: _Newton) -> _Newton:
            steps, _, now = carry
            return steps + 1, now, fixed._improved(now, *equation)

        guess = lax.stop_gradient(shocked)
        _, _, root = lax.while_loop(unfinished, iterate, (0, guess + jnp.inf, guess))
        # From beside the root, two Newton steps finish it and carry its derivatives to third order.
        for _ in range(2):
            root = self._improved(root, terms, shocked, length)
        return root

    def _improved(self, guess: Rates, terms: Coefficients, shocked: Rates, length: Array) -> Rates:
        """Solve y − length·drift(y) = shocked, with y^ρ replaced by its tangent at `guess`.

        That is slope·y − level − push/y = 0, whose root is positive whenever `inverse` is.
        """
        guess = jnp.clip(guess, TINY_RATE, self.high)
        pull = length * terms.nonlinear * jnp.exp((terms.drift_power - 1) * quick_log(guess))
        slope = 1 - length * terms.linear + terms.drift_power * pull
        level = shocked - length * terms.constant + (terms.drift_power - 1) * pull * guess
        push = length * terms.inverse
        # Of the two forms of the root, each path takes the one that has no cancellation.
        both = safe_sqrt(level**2 + 4 * slope * push) + jnp.abs(level)
        below = jnp.where(push > 0, safe_divide(2 * push, both), level)
        return jnp.where(level > 0, both / (2 * slope), below)
