"""The bivariate normal distribution function."""

import math

import jax.numpy as jnp
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float

from jaxcred.numerics.quadrature import unit_rule

#: No normal probability changes beyond this many standard deviations, even in float64.
FAR = 40.0
_NODES = 12


def normal_cdf(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The standard normal distribution function Φ.

    It equals `ndtr` to rounding, in about a third of the time on a CPU.
    """
    return lax.erfc(x * -math.sqrt(0.5)) / 2


def bivariate_normal_cdf(x: ArrayLike, y: ArrayLike, correlation: ArrayLike) -> Float[Array, "..."]:
    """P(X ≤ x, Y ≤ y) for standard normals X and Y. The arguments broadcast.

    The absolute error is about 1e-15 in float64, for any correlation from -1 to 1 and for infinite
    limits. Derivatives come from their closed forms, and are exact up to the fourth.
    """
    x, y, correlation = (jnp.asarray(a, float) for a in (x, y, correlation))
    point = (jnp.clip(x, -FAR, FAR), jnp.clip(y, -FAR, FAR), correlation)
    fixed = lax.stop_gradient(point)
    moves = [a - b for a, b in zip(point, fixed, strict=True)]
    # The gradient, integrated along a move of length zero, adds nothing but the derivatives.
    value = _value(*fixed)
    for along, weight in zip(*(column.tolist() for column in unit_rule(2)), strict=True):
        slopes = _gradient(*(a + along * move for a, move in zip(fixed, moves, strict=True)))
        value += weight * sum(slope * move for slope, move in zip(slopes, moves, strict=True))
    return value


def _value(x: Array, y: Array, correlation: Array) -> Array:
    """P(X ≤ x, Y ≤ y) for any correlation, as the sum of two calls of `_moderate`.

    The quadrant is cut along the diagonal through its corner. Each piece is a quadrant in X − Y and
    one of X and Y, whose correlation is within 1/√2 of zero. A negative correlation is first made
    positive by reflecting Y.
    """
    negative = correlation < 0
    y = jnp.where(negative, -y, y)
    inner = jnp.sqrt((1 - jnp.abs(correlation)) / 2)
    cut = jnp.clip((x - y) / jnp.maximum(2 * inner, 1e-30), -FAR, FAR)
    value = _moderate(-cut, x, -inner) + _moderate(cut, y, -inner)
    return jnp.clip(jnp.where(negative, normal_cdf(x) - value, value), 0, 1)


def _moderate(x: Array, y: Array, correlation: Array) -> Array:
    """P(X ≤ x, Y ≤ y) for a correlation ρ within 1/√2 of zero.

    It is Φ(x)Φ(y) plus the integral of the joint density at (x, y) over correlations r from 0 to ρ.
    The quadrature is in t, where r = 2t/(1 + t²), which needs no sines.
    """
    end = correlation / (1 + jnp.sqrt(1 - correlation**2))
    total = jnp.zeros(())
    for node, weight in zip(*(column.tolist() for column in unit_rule(_NODES)), strict=True):
        t = node * end
        stretch = 1 + t**2
        form = stretch * (2 * t * x * y - stretch * (x**2 + y**2) / 2) / (1 - t**2) ** 2
        total += weight * jnp.exp(form) / stretch
    return normal_cdf(x) * normal_cdf(y) + total * end / math.pi


def _gradient(x: Array, y: Array, correlation: Array) -> tuple[Array, Array, Array]:
    """The derivatives of P(X ≤ x, Y ≤ y) to x, to y and to the correlation."""
    conditional_sd = jnp.sqrt(
        jnp.maximum((1 - correlation) * (1 + correlation), jnp.finfo(x.dtype).eps ** 2)
    )
    given_x, given_y = (
        (y - correlation * x) / conditional_sd,
        (x - correlation * y) / conditional_sd,
    )
    return (
        norm.pdf(x) * normal_cdf(given_x),
        norm.pdf(y) * normal_cdf(given_y),
        norm.pdf(x) * norm.pdf(given_x) / conditional_sd,
    )
