"""Finding the jumps of a user's function, which autodiff passes over in silence."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcred.core.tracing import concrete
from jaxcred.numerics.gradients import Tree, refuse_gradient

#: A jump below this share of the function's largest value goes unnoticed.
_SMALLEST_JUMP = 1e-4
_RESOLUTION = 1e7


def has_jump(
    function: Callable[[Array], Array], low: ArrayLike, high: ArrayLike, cells: int = 256
) -> Bool[Array, ""]:
    """Whether any output of a function of one number jumps between `low` and `high`.

    The search zooms in on the cell whose change the slopes explain least. What is left unexplained
    then vanishes at a kink or a steep rise, and stays at a jump.
    """

    def zoom(ends: Float[Array, " 2"], _: None) -> tuple[Array, tuple[Array, Array]]:
        points = jnp.linspace(ends[0], ends[1], cells + 1)
        both = jax.vmap(lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),)))(points)
        levels, slopes = (jnp.where(jnp.isfinite(x), x, 0).reshape(cells + 1, -1) for x in both)
        explained = jnp.diff(points)[:, None] * (slopes[1:] + slopes[:-1]) / 2
        left = jnp.abs(jnp.diff(levels, axis=0) - explained).max(1)
        return lax.dynamic_slice_in_dim(points, left.argmax(), 2), (left.max(), abs(levels).max())

    zooms = int(np.ceil(np.log(_RESOLUTION) / np.log(cells)))
    _, (left, sizes) = lax.scan(zoom, jnp.array([low, high], float), length=zooms)
    return left[-1] > _SMALLEST_JUMP * sizes[0]


def moves_a_jump(module: Any, probe: Callable[[Any], Array]) -> Bool[Array, ""]:
    """Whether `probe(module)` jumps as the module's numbers move by a few percent."""
    numbers, rest = eqx.partition(module, eqx.is_inexact_array)
    # Each number moves at a pace of its own, so that no two of them cancel.
    random = np.random.default_rng(0)
    paces = jax.tree.map(lambda x: (abs(x) + 0.1) * random.uniform(0.01, 0.03, x.shape), numbers)

    def along(distance: Array) -> Array:
        moved = jax.tree.map(lambda x, pace: x + distance * pace, numbers, paces)
        return probe(eqx.combine(moved, rest))

    return has_jump(along, -1.0, 1.0, cells=16)


def held_fixed(tree: Tree) -> Tree:
    """`stop_gradient` for a tree that may hold other things than arrays."""
    # Under `grad` at a Python float, `stop_gradient` gives that float back, which is no array.
    return jax.tree.map(lambda x: jnp.asarray(lax.stop_gradient(x)) if eqx.is_array(x) else x, tree)


class JumpGuard(eqx.Module):
    """Refuses derivatives where a jump was found: with an error, or with NaN under `jit`."""

    hidden: Bool[Array, ""] | None  # the finding, where the host cannot see it
    message: str = eqx.field(static=True)

    @classmethod
    def of(cls, found: Bool[Array, ""], message: str) -> "JumpGuard | None":
        """None where it is known that there is no jump."""
        known = concrete(found)
        if known is None:
            return cls(found, message)
        return cls(None, message) if known else None

    def __call__(self, tree: Tree) -> Tree:
        if self.hidden is None:
            return refuse_gradient(tree, self.message)
        # Nothing may read the number that moves the jump, so every number is made to depend on it.
        numbers, rest = eqx.partition(tree, eqx.is_inexact_array)
        total = sum(x.sum() for x in jax.tree.leaves(numbers))
        zero = 0 * refuse_gradient(jnp.asarray(total), self.message, when=self.hidden)
        return eqx.combine(jax.tree.map(lambda x: x + zero.astype(x.dtype), numbers), rest)
