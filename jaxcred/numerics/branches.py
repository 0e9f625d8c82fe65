"""Control flow inside a step, which saves a CPU work and would cost an accelerator time.

A GPU must tell the host which branch to take, or whether a loop goes on, and waits for its answer.
So a replica that is laid out for one computes both branches, and runs every loop in full.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

Tree = TypeVar("Tree")

_branchless = ContextVar("branchless", default=False)


@contextlib.contextmanager
def without_branches(wanted: bool) -> Iterator[None]:
    """While a replica is traced. Its layout, which keys the compilation, says what is `wanted`."""
    token = _branchless.set(wanted)
    try:
        yield
    finally:
        _branchless.reset(token)


def is_branchless() -> bool:
    return _branchless.get()


def branch(
    taken: Bool[Array, ""], then: Callable[[], Array], otherwise: Callable[[], Array]
) -> Array:
    """`lax.cond`. Both branches must be finite, with their derivatives."""
    if is_branchless():
        return jnp.where(taken, then(), otherwise())
    return lax.cond(taken, then, otherwise)


def mapped(function: Callable[[PyTree], Tree], each: PyTree) -> Tree:
    """`function` along the first axis: in turn, so that its branches stay, or else all at once."""
    if is_branchless():
        return jax.vmap(function)(each)
    if len(jax.tree.leaves(each)[0]) > 1:
        return lax.map(function, each)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], each)))


def in_memory(compute: Callable[[], Array]) -> Array:
    """`compute()`, as one kernel whose output is kept.

    XLA would copy the work into every kernel that reads it. It cannot fuse across a branch, and the
    barrier keeps it from seeing that this branch is always taken.
    """
    if is_branchless():
        return compute()
    always = lax.optimization_barrier(True)
    return lax.cond(always, compute, lambda: jnp.zeros_like(compute()))
