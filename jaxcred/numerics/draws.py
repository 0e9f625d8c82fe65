"""Random draws, chosen for speed: they are most of the cost of a simulation on a CPU.

Keys are Philox keys, which XLA fuses into the step that uses them. One 32-bit word makes one draw,
whatever the working precision, so float32 and float64 runs see the same paths.
"""

import numbers
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxcred.errors import InputError

MAX_SEED = 2**32 - 1


def as_key(key: PRNGKeyArray | int) -> PRNGKeyArray:
    """A JAX key from a key or a seed."""
    if (
        isinstance(key, numbers.Integral)
        and not isinstance(key, bool)
        and 0 <= int(key) <= MAX_SEED
    ):
        return jax.random.key(np.uint32(key))
    if isinstance(key, jax.Array):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0:
            return key
        if key.dtype == jnp.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(key)
        if jnp.issubdtype(key.dtype, jnp.integer) and key.ndim == 0:
            return jax.random.key(key)
    raise InputError(f"is {key!r}. Give one JAX key, or a seed from 0 to {MAX_SEED}.", key="seed")


def replica_keys(key: PRNGKeyArray, replicas: int) -> PRNGKeyArray:
    """Independent Philox keys from a key of any kind."""
    words = jax.random.bits(key, (replicas, 2), jnp.uint32)
    return jax.random.wrap_key_data(words, impl="philox4x32")


def _words(key: PRNGKeyArray, shape: Sequence[int]) -> UInt32[Array, "..."]:
    # Without the barrier, XLA generates the words again in every kernel that reads them.
    return lax.optimization_barrier(jax.random.bits(key, tuple(shape), jnp.uint32))


def uniform(key: PRNGKeyArray, shape: Sequence[int]) -> Float[Array, "..."]:
    """Uniform draws strictly inside (0, 1), on 2³¹ points (2²³ in float32)."""
    bits = 31 if jax.enable_x64.value else 23
    return ((_words(key, shape) >> (32 - bits)).astype(jnp.int32).astype(float) + 0.5) * 2.0**-bits


def normal(key: PRNGKeyArray, shape: Sequence[int]) -> Float[Array, "..."]:
    """Standard normal draws, with float32 resolution. They stop at ±5.4."""
    centred = ((_words(key, shape) >> 8).astype(jnp.int32) - 2**23).astype(jnp.float32) + 0.5
    return (lax.erf_inv(centred * 2.0**-23) * 2.0**0.5).astype(float)
