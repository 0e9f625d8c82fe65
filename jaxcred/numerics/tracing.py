"""The line between host code, which may raise, and traced code, which may not."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxcred.errors import InputError

Tree = TypeVar("Tree")


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is being transformed by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def concrete(value: Any) -> np.ndarray | None:
    """The value on the host, or None where `jit` or `vmap` hides it. `grad` alone does not."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def floats_as_arrays(tree: Tree) -> Tree:
    """Turn the Python floats of a user's own modules into arrays, so that they have Greeks."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, float) if type(leaf) is float else leaf, tree
    )


def require_float64(what: str) -> None:
    """Refuse work that float32 would get wrong."""
    if not jax.enable_x64.value:
        raise InputError(
            f"{what} needs 64-bit floats. Add this line at the start of the program: "
            'jax.config.update("jax_enable_x64", True)'
        )
