"""Telling a value that a constructor filled in from one that its caller gave.

`dataclasses.replace` hands every field back to the constructor, so a default that was filled in
would pass for a choice. The mark is on the array itself. It is no part of the pytree, and so it
changes no structure and causes no compilation.
"""

import weakref
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxcred.core.tracing import is_traced


class Usual(float):
    """A default that can be told from the same number given by a caller."""


def _copy(value: Any) -> Array:
    """A new array, which stays known on the host even under a caller's `jit`."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(value, float))


class Implied:
    """One class's marks. A value that is handed to another class counts there as given."""

    def __init__(self) -> None:
        self._arrays: weakref.WeakValueDictionary[int, Array] = weakref.WeakValueDictionary()

    def __contains__(self, value: Any) -> bool:
        return isinstance(value, Usual) or (
            value is not None and self._arrays.get(id(value)) is value
        )

    def marked(self, value: Any) -> Array:
        """A marked copy. A traced value cannot be marked, and is returned as it is."""
        if is_traced(value):
            return value
        array = _copy(value)
        self._arrays[id(array)] = array
        return array

    def unmarked(self, value: Array) -> Array:
        return _copy(value) if value in self else value
