"""A pytree without the values of its arrays, which is all that a compiled program depends on."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

_ARRAYS = (jax.Array, np.ndarray, np.generic, jax.ShapeDtypeStruct)


class Skeleton(NamedTuple):
    """A pytree's structure, its leaves that are no arrays, and the types of those that are."""

    structure: jax.tree_util.PyTreeDef
    others: tuple[Hashable, ...]  # each leaf that is no array, or None for one that is
    types: tuple[tuple[tuple[int, ...], np.dtype, bool], ...]  # shape, dtype and weakness

    def filled(self, arrays: Iterable[object]) -> PyTree:
        """The pytree again, with these in the arrays' places."""
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in self.others]
        return jax.tree.unflatten(self.structure, leaves)

    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        """The arrays as compiled code gets them: in float32 mode, NumPy's 64-bit ones narrow."""
        return [
            jax.ShapeDtypeStruct(
                shape,
                jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True),
                weak_type=is_weak,
            )
            for shape, dtype, is_weak in self.types
        ]


def split(tree: PyTree) -> tuple[Skeleton, list[PyTree]]:
    """A pytree's skeleton, and its arrays."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)]
    others = tuple(None if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves)
    types = tuple((x.shape, x.dtype, getattr(x, "weak_type", False)) for x in arrays)
    return Skeleton(structure, others, types), arrays
