"""A float64 logarithm that a CPU can vectorise.

XLA calls the C library for each element's float64 `log`, and that was a quarter of a step's time.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD


@jax.custom_jvp
def quick_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(x) to rounding, for x from 1e-300 to 1e300.

    With x = 2ⁿ·m and m within √2 of 1, it is n·log 2 plus the series of 2·atanh((m − 1)/(m + 1)).
    The body has the right derivatives too, which matters where a scan drops the custom rule.
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    power = (lax.bitcast_convert_type(x, jnp.int64) - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    near_one = x * lax.bitcast_convert_type((_EXPONENT_BIAS - power) << _MANTISSA_BITS, x.dtype)
    ratio = (near_one - 1) / (near_one + 1)
    # Summing the terms in pairs shortens the chain of operations that wait for one another.
    terms: list[Array | float] = [2 / odd for odd in range(1, 21, 2)]
    step = ratio**2
    while len(terms) > 1:
        pairs = [low + step * high for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, step = pairs + terms[2 * len(pairs) :], step**2
    return power.astype(jnp.int32).astype(x.dtype) * math.log(2) + ratio * terms[0]


quick_log.defjvps(lambda change, _, x: change / x)
