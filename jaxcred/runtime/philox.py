"""The 32-bit words of JAX's Philox generator, in instructions that can be sharded over devices.

JAX 0.10 takes the high word of a product with an instruction that it cannot lower in a sharded
program. The algorithm is Philox4x32-10, of Salmon, Moraes, Dror and Shaw (2011).
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree, UInt32

from jaxcred.runtime import internals

_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_STEPS = np.array([0x9E3779B9, 0xBB67AE85], np.uint32)
_ROUNDS = 10

Key = UInt32[Array, " 2"]


def _product(word: Array, multiplier: int) -> tuple[Array, Array]:
    """The high and the low word of a product, from halves of 16 bits, which cannot overflow."""
    upper, lower = divmod(multiplier, 2**16)
    top, bottom = word >> 16, word & 0xFFFF
    middle = top * lower + (bottom * lower >> 16)
    carry = (middle & 0xFFFF) + bottom * upper
    return top * upper + (middle >> 16) + (carry >> 16), word * np.uint32(multiplier)


def _encrypt(key: Key, counter: Array, place: int) -> list[Array]:
    """The four words for a counter that is zero, but for its word at `place`."""
    words = [counter if at == place else jnp.zeros_like(counter) for at in range(4)]
    for _ in range(_ROUNDS):
        first, second = _product(words[0], _MULTIPLIERS[0]), _product(words[2], _MULTIPLIERS[1])
        words = [second[0] ^ words[1] ^ key[0], second[1], first[0] ^ words[3] ^ key[1], first[1]]
        key = key + _KEY_STEPS
    return words


def _counters(shape: Sequence[int]) -> UInt32[Array, "..."]:
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def _fold_in(key: Key, data: ArrayLike) -> UInt32[Array, "... 2"]:
    return jnp.stack(_encrypt(key, jnp.asarray(data, jnp.uint32), 3)[:2], -1)


def _bits(key: Key, width: int, shape: Sequence[int]) -> Array:
    words = _encrypt(key, _counters(shape), 1)
    assert width <= 32  # JAX's own 64-bit words differ from version to version
    return (words[0] ^ words[1] ^ words[2] ^ words[3]).astype(f"uint{width}")


@functools.cache
def _generator() -> Any:
    return internals.define_prng_impl(
        key_shape=(2,),
        seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="philox4x32")),
        split=lambda key, shape: _fold_in(key, _counters(shape)),
        random_bits=_bits,
        fold_in=_fold_in,
        name="shardable_philox",
        tag="sphx",
    )


def shardable(tree: PyTree) -> PyTree:
    """`tree` with each of its keys, which must be Philox keys, as a key of this generator."""

    def convert(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        return jax.random.wrap_key_data(jax.random.key_data(leaf), impl=_generator())

    return jax.tree.map(convert, tree) if internals.define_prng_impl else tree
