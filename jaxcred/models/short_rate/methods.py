"""The methods of the short rate: truncated Euler-Maruyama, and drift-implicit Euler."""

import abc
from typing import ClassVar, Literal

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcred.core.fields import choice, setting
from jaxcred.engine.alerts import Alert
from jaxcred.engine.model import MonteCarlo
from jaxcred.errors import InputError
from jaxcred.market.dates import MAX_YEARS
from jaxcred.models.short_rate.model import AitSahalia, Coefficients
from jaxcred.models.short_rate.steppers import (
    TINY_RATE,
    Explicit,
    Implicit,
    Stepper,
)

#: No power of the rate exceeds e to this, so that float32 holds it and its derivatives.
_LARGEST_LOG = 30.0


class RateScheme(MonteCarlo):
    """A way to step the short rate. The default is 250 steps a year, and at least 32 in all.

    Attributes:
        longest_delay: The years of past rates that each path keeps. By default it is the delay,
            rounded up to a power of two, or 2 where a caller's `jit` or `vmap` hides the delay.
        estimator: "continuous" integrates the rate by the trapezium rule, and sees a barrier's
            touches between steps. "thesis" is (6.2) and (6.5) as printed: it sums the absolute rate
            at the start of each step, and looks at a barrier only on the grid.
    """

    longest_delay: float | None = setting(
        measure="in years", default=None, above=0, at_most=MAX_YEARS
    )
    estimator: Literal["continuous", "thesis"] = choice(default="continuous")

    @abc.abstractmethod
    def stepper(self, model: AitSahalia, length: Array) -> Stepper:
        """The stepper for steps of at most `length`. Derivatives hold its band fixed."""

    @abc.abstractmethod
    def alerts(self, model: AitSahalia, length: Array) -> list[Alert]:
        """The errors that steps of `length` years would cause in this scheme."""


def _log_ceiling(terms: Coefficients) -> Float[Array, ""]:
    """The log of the highest rate at which the coefficients may be read without overflow."""
    power = jnp.maximum(terms.drift_power.max(), terms.volatility_power.max())
    return _LARGEST_LOG / jnp.maximum(power, 3)


class Truncated(RateScheme):
    """Euler-Maruyama, with the drift and the diffusion read at the rate clipped to a band.

    Attributes:
        band: "scaled" ends the band where one step of a nonlinear term stops being small beside
            the rate itself, so it follows the model's own level. "thesis" is [1/R, R] with
            growth·R^ρ = h(Δ), which is centred on 100% and is wrong for rates of real size.
        growth: The constant of the thesis's band. The default is the sum of the drift's absolute
            coefficients and the jump size, in the regime where that is largest, and at least 1.
        step_power: p in the thesis's h(Δ) = Δ^(−p). The default is the 2/3 of its examples, though
            its proofs need at most 1/4.
    """

    kind: ClassVar[str] = "truncated"
    band: Literal["scaled", "thesis"] = choice(default="scaled")
    growth: float | None = setting(default=None, above=0)
    step_power: float | None = setting(default=None, above=0, at_most=2)

    def check(self) -> None:
        for key in ("growth", "step_power"):
            if getattr(self, key) is not None and self.band != "thesis":
                raise InputError(
                    'belongs to the thesis\'s band. Set band = "thesis", or remove it.', key=key
                )

    def stepper(self, model: AitSahalia, length: Array) -> Stepper:
        band = self._scaled_band if self.band == "scaled" else self._thesis_band
        return Explicit(*lax.stop_gradient(band(model, length)))

    def _scaled_band(self, model: AitSahalia, length: Array) -> tuple[Array, Array]:
        """The lowest and the highest rate at which the coefficients are read.

        The highest is where one step's nonlinear pull, or its standard deviation, is half the rate.
        """
        terms = model.coefficients

        def log_limit(size: Array, power: Array) -> Array:
            """The log of the x at which size·x^power is x/2, in the regime where that is least."""
            binds = (size > 0) & (power > 1)
            return jnp.where(binds, -jnp.log(2 * size) / (power - 1), jnp.inf).min()

        log_high = jnp.minimum(
            log_limit(length * jnp.abs(terms.nonlinear), terms.drift_power),
            log_limit(jnp.sqrt(length) * terms.volatility, terms.volatility_power),
        )
        # Below the first, one step of inverse/x would more than double the rate.
        low = jnp.maximum(
            jnp.sqrt(length * jnp.abs(terms.inverse).max()), length * model.initial / 10
        ).clip(TINY_RATE)
        return low, jnp.maximum(low, jnp.exp(jnp.minimum(log_high, _log_ceiling(terms))))

    def _thesis_band(self, model: AitSahalia, length: Array) -> tuple[Array, Array]:
        """1/R and R, with growth·R^power = length^(−step_power) for the model's largest power."""
        terms = model.coefficients
        sizes = (*terms[:4], 0.0 if model.jump_size is None else model.jump_size)
        growth = self.growth or jnp.maximum(jnp.max(sum(map(jnp.abs, sizes))), 1.0)
        power = jnp.maximum(terms.drift_power.max(), terms.volatility_power.max())
        reach = (length ** -(self.step_power or 2 / 3) / growth) ** (1 / power)
        return 1 / reach, reach

    def alerts(self, model: AitSahalia, length: Array) -> list[Alert]:
        band = self.stepper(model, length)
        return [
            Alert(
                band.low >= band.high,
                "The truncation band is empty at this step. Raise steps_per_year"
                + (', or use band = "scaled".' if self.band == "thesis" else "."),
                fatal=True,
            )
        ]


class Backward(RateScheme):
    """Euler-Maruyama with an implicit drift. With a positive `inverse`, rates stay positive."""

    kind: ClassVar[str] = "backward"

    def stepper(self, model: AitSahalia, length: Array) -> Stepper:
        ceiling = jnp.exp(_log_ceiling(model.coefficients))
        return Implicit(jnp.array(-jnp.inf, float), lax.stop_gradient(ceiling))

    def alerts(self, model: AitSahalia, length: Array) -> list[Alert]:
        return [
            Alert(
                (model.inverse < 0).any() | (model.nonlinear < 0).any(),
                "With a negative inverse or nonlinear, the implicit step has no single solution. "
                "Use the truncated method.",
                fatal=True,
            ),
            Alert(
                length * model.linear.max() > 0.9,
                "The implicit step needs steps_per_year above linear. Give over {amount:.0f}.",
                lax.stop_gradient(model.linear.max() / 0.9),
                fatal=True,
            ),
        ]
