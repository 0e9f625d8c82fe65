"""Telling a value that a constructor filled in from one that its caller gave.

`dataclasses.replace` hands every field back to the constructor, so a default that was filled in
would pass for a choice. The mark is on the array itself. It is no part of the pytree, and so it
changes no structure and causes no compilation.
"""

import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcred.core.tracing import is_traced

_MARKED: "weakref.WeakValueDictionary[int, Array]" = weakref.WeakValueDictionary()


class Usual(float):
    """A default that can be told from the same number given by a caller."""


def _copy(value: Any) -> Array:
    """A new array, which stays known on the host even under a caller's `jit`."""
    with jax.ensure_compile_time_eval():
        return jnp.asarray(np.array(value), float)


def as_implied(value: Any) -> Array:
    """A marked copy. A traced value cannot be marked, and is returned as it is."""
    if is_traced(value):
        return value
    array = _copy(value)
    _MARKED[id(array)] = array
    return array


def as_given(value: Array) -> Array:
    """The value without any mark."""
    return _copy(value) if is_implied(value) else value


def is_implied(value: Any) -> bool:
    return isinstance(value, Usual) or (value is not None and _MARKED.get(id(value)) is value)
