"""Random draws, chosen for speed: they are most of the cost of a simulation on a CPU.

Keys are Philox keys, which are several times as fast as JAX's default there. One 32-bit word
makes one draw, whatever the working precision, so float32 and float64 runs see the same paths.
"""

import functools
import math
import numbers
import statistics
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, UInt32

from jaxcred.errors import InputError
from jaxcred.numerics.branches import in_memory

MAX_SEED = 2**32 - 1


def as_key(key: PRNGKeyArray | int) -> PRNGKeyArray:
    """A JAX key from a key or a seed."""
    if (
        isinstance(key, numbers.Integral)
        and not isinstance(key, bool)
        and 0 <= int(key) <= MAX_SEED
    ):
        return _seeded(int(key))
    if isinstance(key, jax.Array):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0:
            return key
        if key.dtype == jnp.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(key)
        if jnp.issubdtype(key.dtype, jnp.integer) and key.ndim == 0:
            return jax.random.key(key)
    raise InputError(f"is {key!r}. Give one JAX key, or a seed from 0 to {MAX_SEED}.", key="seed")


@functools.lru_cache(maxsize=64)
def _seeded(seed: int) -> PRNGKeyArray:
    with jax.ensure_compile_time_eval():
        return jax.random.wrap_key_data(
            jax.device_put(np.array([0, seed], np.uint32)), impl="threefry2x32"
        )


def replica_keys(key: PRNGKeyArray, replicas: int) -> PRNGKeyArray:
    """Independent Philox keys from a key of any kind."""
    words = jax.random.bits(jax.random.clone(key), (replicas, 2), jnp.uint32)
    return jax.random.wrap_key_data(words, impl="philox4x32")


def split(key: PRNGKeyArray, shape: int | tuple[int, ...] = 2) -> PRNGKeyArray:
    """`jax.random.split`, which JAX's check for reused keys lets pass.

    A gradient draws again from each step's key, and a fit from the key of its last price. So every
    function here works on a clone.
    """
    return jax.random.split(jax.random.clone(key), shape)


class KeyWords(eqx.Module):
    """Keys as plain words: in a gradient, JAX's check takes a key that enters a loop as used."""

    words: UInt32[Array, "... words"]
    generator: Any = eqx.field(static=True)


def packed(tree: PyTree) -> PyTree:
    """`tree` with its keys as `KeyWords`, for the way into a loop."""

    def pack(leaf: PyTree) -> PyTree:
        if not jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key):
            return leaf
        return KeyWords(jax.random.key_data(leaf), jax.random.key_impl(leaf))

    return jax.tree.map(pack, tree)


def unpacked(tree: PyTree) -> PyTree:
    def unpack(leaf: PyTree) -> PyTree:
        if not isinstance(leaf, KeyWords):
            return leaf
        return jax.random.wrap_key_data(leaf.words, impl=leaf.generator)

    return jax.tree.map(unpack, tree, is_leaf=lambda leaf: isinstance(leaf, KeyWords))


def _words(key: PRNGKeyArray, shape: Sequence[int]) -> UInt32[Array, " padded"]:
    """Flat and padded: XLA does not vectorise a kernel that splits unevenly over the cores."""
    size = math.prod(shape)
    return in_memory(
        lambda: jax.random.bits(jax.random.clone(key), (size + -size % 16,), jnp.uint32)
    )


def _shaped(flat: Array, shape: Sequence[int]) -> Array:
    return flat[: math.prod(shape)].reshape(shape)


def _inside_unit(words: UInt32[Array, "..."], bits: int) -> Float[Array, "..."]:
    bits = bits if jax.enable_x64.value else min(bits, 23)
    return ((words >> (32 - bits)).astype(jnp.int32).astype(float) + 0.5) * 2.0**-bits


def uniform(key: PRNGKeyArray, shape: Sequence[int]) -> Float[Array, "..."]:
    """Uniform draws strictly inside (0, 1), on 2³¹ points (2²³ in float32)."""
    return _inside_unit(_shaped(_words(key, shape), shape), 31)


def normal_of(words: UInt32[Array, "..."]) -> Float[Array, "..."]:
    """The standard normal quantile of each word, in float32. It stops at ±5.4."""
    centred = ((words >> 8).astype(jnp.int32) - 2**23).astype(jnp.float32) + 0.5
    return in_memory(lambda: lax.erf_inv(centred * 2.0**-23) * 2.0**0.5)


def normal(key: PRNGKeyArray, shape: Sequence[int]) -> Float[Array, "..."]:
    """Standard normal draws, with float32 resolution."""
    return _shaped(normal_of(_words(key, shape)), shape).astype(float)


def paired_normal(key: PRNGKeyArray, paths: int) -> Float[Array, " paths"]:
    """Antithetic normals: the second half mirrors the first."""
    half = normal(key, (-(-paths // 2),))
    return in_memory(lambda: jnp.concatenate([half, -half])[:paths])


@functools.cache
def _shocks() -> Float[np.ndarray, " 256"]:
    """Equally likely values with the first five moments of a standard normal."""
    points = np.array([statistics.NormalDist().inv_cdf((i + 0.5) / 256) for i in range(256)])
    for _ in range(30):
        points /= np.sqrt((points**2).mean())
        points += (3 - (points**4).mean()) / 24 * points**3
    return points / np.sqrt((points**2).mean())


def uniform_and_shock(
    key: PRNGKeyArray, shape: Sequence[int], keep: Callable[[Array], Array] = lambda x: x
) -> tuple[Array, Array]:
    """From one word, a uniform on 2²⁴ points and an independent stand-in for a normal.

    The stand-in has the moments that a weak scheme of second order needs, and lies within ±3.1.
    """
    words = _shaped(_words(key, shape), shape)
    shocks = (
        jnp.asarray(_shocks(), float)
        .at[keep(words.astype(jnp.uint8))]
        .get(mode="promise_in_bounds")
    )
    return _inside_unit(words, 24), shocks
