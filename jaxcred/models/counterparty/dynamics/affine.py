"""Closed forms for an elasticity of 1/2.

Everything is built on the loading b(u) of a log survival probability on today's intensity:

    b' = 1 - κb - σ²b²/2,   b(0) = 0.

The textbook formulas divide by σ², by ϖ = √(κ² + 2σ²) or by a jump size. These are arranged so
that values and derivatives hold when any of those is zero.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcred.models.counterparty.dynamics.shift import Shift
from jaxcred.models.counterparty.obligor import Intensity
from jaxcred.numerics.quadrature import unit_rule

Values = Float[Array, "..."]

#: Below this (ϖu/2)², series in it replace the formulas that need its root.
_SMALL = 1 / 16
_COSH = [1 / math.factorial(2 * n) for n in range(8)]
_SINH = [1 / math.factorial(2 * n + 1) for n in range(8)]


def _series(coefficients: list[float], x: Values) -> Values:
    """The polynomial in x with these coefficients, the constant first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _log_ratio(x: Values) -> Values:
    """log(1 + x) / x."""
    small = jnp.abs(x) < 0.03
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, x)
    series = _series([(-1) ** n / (n + 1) for n in range(9)], near)
    return jnp.where(small, series, jnp.log1p(far) / far)


def _squared_rate(intensity: Intensity) -> Values:
    """(ϖ/2)²."""
    return intensity.reversion**2 / 4 + intensity.volatility**2 / 2


def _tanh_ratio(square: Values) -> Values:
    """tanh(x) / x, from x²."""
    small = square < _SMALL
    near, root = jnp.where(small, square, 0.0), jnp.sqrt(jnp.where(small, 1.0, square))
    top = jnp.where(small, _series(_SINH[:6], near), jnp.tanh(root))
    return top / jnp.where(small, _series(_COSH[:6], near), root)


def loading(intensity: Intensity, time: ArrayLike) -> Values:
    """b(time). Over two spans, b(u + v) = b(u) + b'(u)·b(v) / (1 + σ²·b(u)·b(v)/2)."""
    span = _tanh_ratio(_squared_rate(intensity) * jnp.square(time)) * time
    return span / (1 + intensity.reversion / 2 * span)


def loading_slope(intensity: Intensity, value: Values) -> Values:
    """b' = 1 - κb - σ²b²/2, at b = `value`."""
    return 1 - value * (intensity.reversion + intensity.volatility**2 * value / 2)


def loading_integral(intensity: Intensity, time: ArrayLike, jump: ArrayLike = 0.0) -> Values:
    """∫ b / (1 + jump·b) from 0 to `time`.

    The integrand solves the same equation as b, with κ + 2·jump for κ and the same ϖ. With
    z = (ϖu/2)² and x = (κ/2 + jump)·u, the integral is

        u²·(log(cosh √z + x·sinh √z/√z) - x)/(z - x²).
    """
    z, x = _squared_rate(intensity) * jnp.square(time), (intensity.reversion / 2 + jump) * time
    return jnp.square(time) * _unit_integral(*jnp.broadcast_arrays(z, x))


def _unit_integral(z: Values, x: Values) -> Values:
    """(log(cosh √z + x·sinh √z/√z) - x)/(z - x²), by one of three forms to avoid cancellation."""
    small, tiny = z < _SMALL, (z < _SMALL) & (x < 0.5)

    root = jnp.sqrt(jnp.where(small, 1.0, z))
    decay = -jnp.expm1(-2 * root) / (2 * root)
    general = (1 - decay * _log_ratio((x - root) * decay)) / (root + x)

    z = jnp.where(small, z, 0.0)
    far = jnp.where(small & ~tiny, x, 1.0)
    plain = (jnp.log(_series(_COSH[:6], z) + far * _series(_SINH[:6], z)) - far) / (z - far**2)

    # Dividing each zⁿ - x²ⁿ of the series by z - x² removes the 0/0.
    x = jnp.where(tiny, x, 0.0)
    quotient, total = jnp.ones_like(x), jnp.zeros_like(x)
    for n in range(1, 8):
        total += quotient * (_COSH[n] + x * _SINH[n])
        quotient = quotient * z + x ** (2 * n)
    total *= jnp.exp(-x)
    series = total * _log_ratio(total * (z - x**2))
    return jnp.where(tiny, series, jnp.where(small, plain, general))


def log_transform(intensity: Intensity, x: Values) -> Values:
    """log E[exp(-x·Y)] of a jump size Y with mean 1."""
    shape = intensity.jump_shape
    return -jnp.log1p(x) if shape is None else -shape * jnp.log1p(x / shape)


def _age_rule(times: ArrayLike) -> tuple[Float[Array, "ages *times"], Float[Array, "ages *times"]]:
    """Quadrature points and weights on [0, time], for the age of a jump.

    The rule is in the log of the age, since loadings move fastest near 0.
    """
    points, weights = jnp.asarray(np.stack(unit_rule(32)), float).reshape(
        2, -1, *[1] * np.ndim(times)
    )
    scale = 0.05
    span = jnp.log1p(jnp.asarray(times) / scale)
    ages = scale * jnp.expm1(span * points)
    return ages, (ages + scale) * span * weights


def jump_integral(intensity: Intensity, time: ArrayLike, jump: Values) -> Values:
    """∫ (1 - E[exp(-jump·Y·b)]) up to `time`: what jumps at a rate of 1 take off a log survival."""
    if intensity.jump_shape is None:
        return jump * loading_integral(intensity, time, jump)
    rank = max(np.ndim(time), np.ndim(jump), intensity.jump_shape.ndim)
    ages, weights = _age_rule(jnp.array(time, float, ndmin=rank))
    return -(weights * jnp.expm1(log_transform(intensity, jump * loading(intensity, ages)))).sum(0)


def log_survival(intensity: Intensity, time: ArrayLike, common_rate: ArrayLike | None) -> Values:
    """log E[exp(-∫ξ)] up to `time`. With a `common_rate` of None, given no common jump."""
    sources: list[tuple[Values, ArrayLike]] = [(intensity.own_jump, intensity.own_rate)]
    if common_rate is not None:
        sources.append((intensity.common_jump, common_rate))
    start = -intensity.initial * loading(intensity, time)
    if intensity.jump_shape is not None:
        start -= intensity.drift * loading_integral(intensity, time)
        return start - sum(rate * jump_integral(intensity, time, jump) for jump, rate in sources)
    # One call for all the integrals keeps the compiled program small.
    shape = jnp.broadcast_shapes(jnp.shape(time), intensity.drift.shape)
    rows = [(0.0, intensity.drift), *((jump, rate * jump) for jump, rate in sources)]
    jumps, rises = (
        jnp.stack([jnp.broadcast_to(x, shape) for x in column])
        for column in zip(*rows, strict=True)
    )
    return start - (rises * loading_integral(intensity, time, jumps)).sum(0)


def no_jump_densities(
    parties: Intensity, times: Float[Array, "*times"], shift: Shift | None = None
) -> tuple[Float[Array, "*times"], Float[Array, "*times 2"]]:
    """The log of the chance that both parties survive, and each one's hazard.

    Both are conditional on no common jump up to each time, and include any `shift`.

    The investor comes first, and then the counterparty.
    """
    value = loading(parties, times[..., None])
    from_own_jumps = -parties.own_rate * jnp.expm1(log_transform(parties, parties.own_jump * value))
    hazards = (
        parties.initial * loading_slope(parties, value) + parties.drift * value + from_own_jumps
    )
    both_live = log_survival(parties, times[..., None], None).sum(-1)
    if shift is None:
        return both_live, hazards
    return both_live - shift.integral(times).sum(0), hazards + jnp.moveaxis(
        shift.rate(times), 0, -1
    )


def common_jump_effect(
    parties: Intensity, further: Float[Array, "2"], age: Float[Array, "*ages"]
) -> tuple[Float[Array, "*ages"], Float[Array, "2 *ages"]]:
    """What a common jump, `age` years ago, does to the parties.

    Returns the factor on their joint survival probability, and the rise in each one's hazard.
    `further` is `JumpIntensities.further_chances`. Under the Marshall-Olkin law, each party's size
    is 1 - `further` times one shared unit exponential. At most one of them, each with the chance
    `further`, then gets another unit exponential.
    """
    pair, further = jax.tree.map(lambda x: x.reshape(2, *[1] * age.ndim), (parties, further))
    value = loading(pair, age)
    weight, together = pair.common_jump * value, 1 - further.sum()
    if pair.jump_shape is None:
        shared, alone = 1 / (1 + ((1 - further) * weight).sum(0)), 1 / (1 + weight)
        rest = together + (further * alone).sum(0)
        factor, size = shared * rest, (1 - further) * shared + further / rest * alone**2
    else:  # gamma sizes are either equal or independent
        joint = jnp.broadcast_to(weight.sum(0), weight.shape)
        equal = together * jnp.exp(log_transform(pair, joint))[0]
        apart = (1 - together) * jnp.exp(log_transform(pair, weight).sum(0))
        factor = equal + apart
        size = equal / (1 + joint / pair.jump_shape) + apart / (1 + weight / pair.jump_shape)
        size /= factor
    return factor, pair.common_jump * loading_slope(pair, value) * size


def first_default_densities(
    parties: Intensity,
    common_rate: Float[Array, ""],
    further: Float[Array, "2"],
    times: Float[Array, "*times"],
    shift: Shift | None = None,
) -> Float[Array, "*times 2"]:
    """The density of each party's default while the other lives: H₂ and H₁ of Bo and Capponi.

    The last axis holds the investor and then the counterparty. The integral over the common jumps
    mixes two loadings, so it needs a quadrature.
    """
    ages, weights = _age_rule(times)
    arrivals = common_rate * weights
    factor, rises = common_jump_effect(parties, further, ages)
    no_jump, hazards = no_jump_densities(parties, times, shift)
    hazards += jnp.moveaxis((arrivals * factor * rises).sum(1), 0, -1)
    return jnp.exp(no_jump - (arrivals * (1 - factor)).sum(0))[..., None] * hazards
