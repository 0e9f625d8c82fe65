"""Many similar pytrees as a few stacked ones, so that one `vmap` serves them all."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxcred.core.node import unchecked_copy
from jaxcred.runtime.tracing import is_traced

Tree = TypeVar("Tree")


class Stack(eqx.Module):
    """Pytrees of one structure, its members, held as two trees that `eqx.combine` joins.

    The leaves in `varying` have a first axis over the members. Those in `common` are equal in all,
    and are not batched.
    """

    varying: PyTree
    common: PyTree
    rows: Int[np.ndarray, " members"]  # where each member stood in the original list

    def map(self, function: Callable[[PyTree], Tree]) -> Tree:
        """`function` of each member, stacked. Work that reads only common leaves is done once."""
        return eqx.filter_vmap(
            lambda varying: function(eqx.combine(varying, self.common)), axis_size=len(self.rows)
        )(self.varying)


def stack_alike(trees: Sequence[PyTree]) -> list[Stack]:
    """Group trees by their structure, shapes and other static content."""
    groups: dict[tuple[object, tuple[object, ...]], list[tuple[int, list[PyTree]]]] = {}
    for row, tree in enumerate(trees):
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(leaf.shape if eqx.is_array(leaf) else leaf for leaf in leaves)
        groups.setdefault((structure, shapes), []).append((row, leaves))
    stacks = []
    for (structure, _), members in groups.items():
        rows, leaves = zip(*members, strict=True)
        pairs = [_split(column) for column in zip(*leaves, strict=True)]
        varying, common = (jax.tree.unflatten(structure, [p[i] for p in pairs]) for i in (0, 1))
        stacks.append(Stack(varying, common, np.array(rows)))
    return stacks


def _split(column: Sequence[PyTree]) -> tuple[PyTree, PyTree]:
    """One leaf of every member: (stacked, None) if they may differ, or else (None, the leaf)."""
    if not eqx.is_array(column[0]) or all(leaf is column[0] for leaf in column):
        return None, column[0]
    if is_traced(column):
        return jnp.stack(column), None
    rows = stacked(column)
    return (None, column[0]) if (rows == rows[0]).all() else (rows, None)


def unstack(stacks: Sequence[Stack], outputs: Sequence[Array]) -> Array:
    """One output per stack, put back in the order of the original list."""
    return jnp.concatenate(outputs)[jnp.argsort(jnp.concatenate([stack.rows for stack in stacks]))]


def stacked(trees: Sequence[Tree]) -> Tree:
    """Trees of equal shapes, along a new first axis. On the host this compiles nothing."""
    stack: Callable[..., Array | np.ndarray] = jnp.stack if is_traced(trees) else np.stack
    return jax.tree.map(lambda *leaves: stack(leaves), *trees)


def take_rows(
    array: Array | np.ndarray, rows: Int[np.ndarray, " rows"] | slice
) -> Array | np.ndarray:
    """`array[rows]`. On the host this compiles nothing."""
    return (array if is_traced(array) else np.asarray(array))[rows]


def with_blank_fields(module: Tree, *names: str) -> Tree:
    """The module with the named fields set to None. Names that it lacks are ignored.

    Dates are static, so trades that differ in a date cannot share a `vmap`. Once a trade's dates
    have been turned into arrays, blanking them lets it stack with the others.
    """
    return unchecked_copy(module, **{name: None for name in names if hasattr(module, name)})
