"""The Aït-Sahalia short rate, with a delay, jumps and regimes."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcred.core.fields import (
    Number,
    Numbers,
    OptionalNumber,
    OptionalNumbers,
    count,
    flag,
    function,
    markov_matrix,
    number,
)
from jaxcred.engine.model import Model
from jaxcred.errors import InputError
from jaxcred.market.curve import RATE_HINT
from jaxcred.market.dates import MAX_YEARS
from jaxcred.numerics.markov import MAX_STATES, check_matrix, check_row_sums
from jaxcred.products.rates import MAX_RATE

MAX_POWER = 10.0
_EACH = (0, 1)  # one number for all regimes, or one for each


class Coefficients(NamedTuple):
    """The parameters of the drift and the diffusion, in any shapes that broadcast together."""

    inverse: Float[Array, "..."]
    constant: Float[Array, "..."]
    linear: Float[Array, "..."]
    nonlinear: Float[Array, "..."]
    drift_power: Float[Array, "..."]
    volatility: Float[Array, "..."]
    volatility_power: Float[Array, "..."]

    # Both powers come from one logarithm, which is several times quicker than `**`.
    def drift(self, rate: Array, log_rate: Array) -> Array:
        pull = self.nonlinear * jnp.exp(self.drift_power * log_rate)
        return self.inverse / rate - self.constant + self.linear * rate - pull

    def diffusion(self, log_rate: Array) -> Array:
        """volatility·x^volatility_power, from log x. It leaves out the delay's factor φ."""
        return self.volatility * jnp.exp(self.volatility_power * log_rate)


#: The parameters that may differ between regimes.
PER_REGIME = (*Coefficients._fields, "jump_rate", "jump_size", "jump_volatility")


def sigmoid_volatility(delayed: Array) -> Array:
    """The thesis's function (1 + eʸ − e⁻ʸ)/(eʸ + e⁻ʸ), written so that it cannot overflow."""
    small = jnp.exp(-delayed)
    bump = small * (1 - small)  # XLA would turn small² into a second exponential
    return (1 + bump) / (1 + small - bump)


class AitSahalia(Model):
    """A short rate x with a nonlinear drift, a power diffusion, a delay, jumps and regimes.

        dx = (inverse/x − constant + linear·x − nonlinear·x^drift_power) dt
             + volatility·φ(x(t − delay))·x^volatility_power dW + jump_size·x dN

    CKLS has no `inverse` and no `nonlinear`, and CIR also has a `volatility_power` of 0.5: for
    κ(θ − x), give `constant=-κθ` and `linear=-κ`. Every parameter of the drift, the diffusion and
    the jumps is one number, or a list with one for each regime. Rates are decimals, times years.
    The short rate is x itself, unless there is a `displacement` or a shift to the curve.

    Attributes:
        initial: x at time 0.
        inverse: α₋₁, which pushes the rate away from zero.
        constant: α₀, the constant term of the drift. It is subtracted.
        linear: α₁, the slope of the drift in the rate.
        nonlinear: α₂, which pulls a high rate down.
        drift_power: ρ, the power of the rate in the nonlinear term.
        volatility: σ, the size of the diffusion.
        volatility_power: θ, the power of the rate in the diffusion.
        delay: τ, the age of the rate that scales the volatility. Without one, φ is 1.
        delay_volatility: Your own φ: from one delayed rate to one number, or to one for each
            regime. The default is (1 + eʸ − e⁻ʸ)/(eʸ + e⁻ʸ).
        history: The rates before time 0, evenly spaced and oldest first: the first is at −`delay`,
            and `initial` follows the last. One number is a flat history. The default is `initial`.
        jump_rate: λ, the mean number of jumps a year.
        jump_size: α₃, a jump as a share of the rate.
        jump_volatility: The standard deviation of that share, which is then normal.
        generator: The switching rates a year from the row's regime to the column's. Rows sum to 0.
            The Greek of an entry moves the row's diagonal with it, so the diagonal has none.
        regime: The regime at time 0, counted from 0.
        displacement: The short rate is x less this, and so can fall to −`displacement`. `initial`
            and `history` are still values of x.
        shift_to_curve: Whether the short rate is x plus the function of time with which bonds
            reprice the market's curve. That absorbs any displacement.

    Examples:
        >>> model = jc.AitSahalia(
        ...     initial=0.05, constant=-0.05, linear=-1.0, volatility=0.1, volatility_power=0.5
        ... )
        >>> method = jc.Truncated(paths=4096)
        >>> print(f"{jc.price(model, jc.Bond(maturity=1.0), method=method).value:.3f}")
        0.951
    """

    kind: ClassVar[str] = "ait-sahalia"
    initial: Number = number(measure="as a decimal", above=0, at_most=MAX_RATE, hint=RATE_HINT)
    inverse: Numbers = number(default=0.0, ndim=_EACH)
    constant: Numbers = number(default=0.0, ndim=_EACH)
    linear: Numbers = number(measure="per year", default=0.0, ndim=_EACH)
    nonlinear: Numbers = number(default=0.0, ndim=_EACH)
    drift_power: Numbers = number(default=2.0, above=1, at_most=MAX_POWER, ndim=_EACH)
    volatility: Numbers = number(at_least=0, ndim=_EACH)
    volatility_power: Numbers = number(at_least=0, at_most=MAX_POWER, ndim=_EACH)
    delay: OptionalNumber = number(
        measure="in years",
        default=None,
        above=0,
        at_most=MAX_YEARS,
        hint="Give years, or leave it out for no delay.",
    )
    delay_volatility: Callable[[Array], ArrayLike] | None = function(
        default=None, called_with=lambda *_: (0.0,)
    )
    history: OptionalNumbers = number(
        measure="as a decimal", default=None, above=0, at_most=MAX_RATE, ndim=(0, 1), hint=RATE_HINT
    )
    jump_rate: OptionalNumbers = number(
        measure="per year", default=None, at_least=0, at_most=1e4, ndim=_EACH
    )
    jump_size: OptionalNumbers = number(
        measure="as a share of the rate",
        default=None,
        above=-1,
        at_most=10,
        ndim=_EACH,
        hint="It is a share: 0.2 adds 20%.",
    )
    jump_volatility: OptionalNumbers = number(
        measure="as a share of the rate",
        default=None,
        at_least=0,
        at_most=2,
        ndim=_EACH,
        hint="It is a share: 0.2 is 20%.",
    )
    generator: OptionalNumbers = markov_matrix(row_sum=0, default=None)
    regime: int = count(default=0, at_least=0, at_most=MAX_STATES - 1)
    displacement: OptionalNumber = number(
        measure="as a decimal", default=None, at_least=0, at_most=0.2, hint=RATE_HINT
    )
    shift_to_curve: bool | None = flag(default=None)

    def displaced(self, rates: Array) -> Array:
        """The values of x at these short rates, before any shift to the curve."""
        return rates if self.displacement is None else rates + self.displacement

    def mean_drift(self, level: Float[Array, ""]) -> Float[Array, " regimes"]:
        """The expected change of x a year where x is `level`, jumps included, in each regime."""
        drift = self.coefficients.drift(level, jnp.log(level))
        if self.jump_rate is not None and self.jump_size is not None:
            drift += self.jump_rate * self.jump_size * level
        return jnp.broadcast_to(drift, self.regimes)

    @property
    def regimes(self) -> int:
        return 1 if self.generator is None else len(self.generator)

    @property
    def coefficients(self) -> Coefficients:
        return Coefficients(*(getattr(self, name) for name in Coefficients._fields))

    def delay_variance(self, delayed: Float[Array, " rates"]) -> Float[Array, "kinds rates"]:
        """φ² of each delayed rate: one row for all regimes, or one for each."""
        if self.delay_volatility is None:
            return sigmoid_volatility(delayed)[None] ** 2
        user_function = self.delay_volatility
        factors = jax.vmap(lambda rate: jnp.asarray(user_function(rate), float), out_axes=-1)(
            delayed
        )
        if factors.shape[:-1] not in ((), (self.regimes,)):
            raise InputError(
                f"returns the shape {factors.shape[:-1]}. "
                "Return one number, or one for each regime.",
                key="delay_volatility",
            )
        return jnp.atleast_2d(factors) ** 2

    def __post_init__(self) -> None:
        super().__post_init__()
        check_row_sums(self.generator, 0, "generator")

    def check(self) -> None:
        for name, needed in (
            ("delay_volatility", "delay"),
            ("history", "delay"),
            ("jump_rate", "jump_size"),
            ("jump_size", "jump_rate"),
            ("jump_volatility", "jump_rate"),
        ):
            if getattr(self, name) is not None and getattr(self, needed) is None:
                raise InputError(f"is missing, and {name} needs it. Give both.", key=needed)
        if self.generator is not None:
            check_matrix(self.generator, 0, "generator")
        for name in PER_REGIME:
            if np.ndim(values := getattr(self, name)) and len(values) != self.regimes:
                cause = (
                    "there is no generator. Add one, or give one number."
                    if self.generator is None
                    else f"the generator has {self.regimes} regimes. "
                    "Give one number, or one for each regime."
                )
                raise InputError(f"is a list of {len(values)}, but {cause}", key=name)
        if self.regime >= self.regimes:
            raise InputError(
                f"is {self.regime}, but regimes count from 0 and the last is {self.regimes - 1}.",
                key="regime",
            )
