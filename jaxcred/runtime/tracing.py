"""The line between host code, which may raise, and traced code, which may not."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxcred.errors import InputError
from jaxcred.runtime.forks import refuse_if_forked

Tree = TypeVar("Tree")
Arguments = ParamSpec("Arguments")


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is being transformed by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def concrete(value: object) -> np.ndarray | None:
    """The value on the host, or None where `jit` or `vmap` hides it. `grad` alone does not."""
    if isinstance(value, jax.core.Tracer):
        # Without its derivatives, what only `grad` has traced is a plain array again.
        value = jax.lax.stop_gradient(value)
    return None if value is None or isinstance(value, jax.core.Tracer) else np.asarray(value)


def on_host(value: ArrayLike) -> np.ndarray | Array:
    """The value on the host where it is known, and otherwise the traced one, held fixed."""
    known = concrete(value)
    return jax.lax.stop_gradient(jnp.asarray(value)) if known is None else known


def floats_as_arrays(tree: Tree) -> Tree:
    """Turn the Python floats of a user's own modules into arrays, so that they have Greeks."""
    if not any(type(leaf) is float for leaf in jax.tree.leaves(tree)):
        return tree
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, float) if type(leaf) is float else leaf, tree
    )


@contextlib.contextmanager
def standard_rules() -> Iterator[None]:
    """JAX's default rules, which the pricers are written for, whatever checks a caller has on."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_key_reuse(False),
    ):
        yield


def full_precision(verb: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """What every verb runs under: `standard_rules`, and matrix products in full precision.

    GPUs and TPUs would otherwise round the inputs of a float32 matrix product to 3 digits.
    """

    @functools.wraps(verb)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Tree:
        refuse_if_forked()
        with jax.default_matmul_precision("highest"), standard_rules():
            return verb(*args, **kwargs)

    return wrapped


def require_float64(what: str) -> None:
    """Refuse work that float32 would get wrong."""
    if not jax.enable_x64.value:
        raise InputError(
            f"{what} needs 64-bit floats. Add this line at the start of the program: "
            'jax.config.update("jax_enable_x64", True)'
        )
