"""Finding the jumps and the kinks of a user's function, which autodiff passes over in silence."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxcred.numerics.gradients import Tree, refuse_gradient
from jaxcred.runtime.tracing import concrete, is_traced

#: A jump below this share of the function's largest absolute value goes unnoticed.
_SMALLEST_JUMP = 1e-4
#: The search narrows its interval by this factor: enough that √x near 0 does not count as a jump.
_RESOLUTION = 1e12


class _Zoom(NamedTuple):
    """The state of the search in `has_jump`: the interval that it has narrowed to."""

    ends: Float[Array, " 2"]
    size: Float[Array, ""]  # the function's largest absolute value
    is_open: Bool[Array, ""]  # whether there may be a jump between the ends
    done: Int[Array, ""]  # how many zooms have been made


def _with_slope(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """The values of an elementwise function at `x`, and its derivatives there."""
    return jax.jvp(lambda x: jnp.asarray(function(x), float), (x,), (jnp.ones_like(x),))


def has_jump(
    function: Callable[[Array], Array],
    low: ArrayLike,
    high: ArrayLike,
    cells: int = 256,
    order: int = 0,
) -> Bool[Array, ""]:
    """Whether any output of a function of one number jumps between `low` and `high`.

    The search zooms in on the cell whose change the slopes explain least. What is left unexplained
    then vanishes at a kink or a steep rise, and stays at a jump. With an `order` of 1 the search is
    for a jump in the slope, which is a kink.
    """
    if order:
        return has_jump(lambda x: _with_slope(function, x)[1], low, high, cells, order - 1)

    def zoom(search: _Zoom) -> _Zoom:
        points = jnp.linspace(search.ends[0], search.ends[1], cells + 1)
        values_and_slopes = jax.vmap(lambda x: _with_slope(function, x))(points)
        levels, slopes = (
            jnp.where(jnp.isfinite(x), x, 0).reshape(cells + 1, -1) for x in values_and_slopes
        )
        explained = jnp.diff(points)[:, None] * (slopes[1:] + slopes[:-1]) / 2
        change, is_finite = (
            jnp.diff(levels, axis=0),
            jnp.isfinite(values_and_slopes[0]).reshape(levels.shape),
        )
        unexplained = jnp.where(is_finite[1:] & is_finite[:-1], jnp.abs(change - explained), 0).max(
            1
        )
        worst, size = (
            unexplained.argmax(),
            jnp.where(search.done == 0, abs(levels).max(), search.size),
        )
        # An infinite slope leaves much unexplained even where the function hardly changes.
        jump = jnp.minimum(unexplained[worst], jnp.abs(change[worst]).max())
        is_open = (
            jnp.where(search.done + 1 < zooms, unexplained[worst], jump) > _SMALLEST_JUMP * size
        )
        return _Zoom(lax.dynamic_slice_in_dim(points, worst, 2), size, is_open, search.done + 1)

    # Under a caller's `jit` this runs with every price, so it stops once nothing is left.
    zooms = int(np.ceil(np.log(_RESOLUTION) / np.log(cells)))
    start = _Zoom(jnp.array([low, high], float), jnp.zeros(()), jnp.array(True), jnp.array(0))
    return lax.while_loop(lambda x: x.is_open & (x.done < zooms), zoom, start).is_open


def moves_a_jump(module: Tree, probe: Callable[[Tree], Array], order: int = 0) -> Bool[Array, ""]:
    """Whether `probe(module)` jumps as the module's numbers move by a few percent.

    With an `order` of 1, whether its slope does.
    """
    numbers, rest = eqx.partition(module, eqx.is_inexact_array)
    # Each number moves at a different pace, so that no two of them cancel.
    random = np.random.default_rng(0)
    paces = jax.tree.map(lambda x: (abs(x) + 0.1) * random.uniform(0.01, 0.03, x.shape), numbers)

    def along(distance: Array) -> Array:
        moved = jax.tree.map(lambda x, pace: x + distance * pace, numbers, paces)
        return probe(eqx.combine(moved, rest))

    return has_jump(along, -1.0, 1.0, 16, order)


def held_fixed(tree: Tree) -> Tree:
    """`stop_gradient` for a tree that may hold other things than arrays."""
    # Under `grad` at a Python float, `stop_gradient` gives that float back, which is no array.
    return jax.tree.map(lambda x: jnp.asarray(lax.stop_gradient(x)) if eqx.is_array(x) else x, tree)


class JumpGuard(eqx.Module):
    """Refuses derivatives where a jump was found: with an error, or with NaN under `jit`."""

    hidden: Bool[Array, ""] | None  # whether there is a jump, if traced; None if there surely is
    message: str = eqx.field(static=True)
    order: int = eqx.field(static=True, default=1)  # the lowest order that is refused
    then: "JumpGuard | None" = None  # the guard for the next order of derivative

    @classmethod
    def search(
        cls, jumps: Callable[[int], Bool[Array, ""]], inputs: PyTree, message: str, name: str
    ) -> "JumpGuard | None":
        """Look for a jump and a kink, and return their guard: None if there is surely neither.

        Args:
            jumps: Given 0, whether the function jumps. Given 1, whether its slope does.
            inputs: The numbers of the price. Only a caller's transformation can take a second
                derivative, so kinks are searched for only where one of these is traced.
            message: The refusal of first derivatives.
            name: The function, for the refusal of second derivatives.
        """
        jump = jumps(0)
        if known := concrete(jump):
            return cls(None, message)
        guard = None
        if is_traced(inputs):
            kink = jumps(1)
            refusal = (
                f"{name} has a kink, and second derivatives would miss it. Make it smooth, or "
                "take differences of first derivatives."
            )
            if (seen := concrete(kink)) is None or seen:
                guard = cls(kink if seen is None else None, refusal, 2)
        return cls(jump, message, 1, guard) if known is None else guard

    def __call__(self, tree: Tree) -> Tree:
        """`tree`, unchanged in value, with the derivatives through it refused."""
        if self.hidden is None and self.order == 1:
            return refuse_gradient(tree, self.message)
        # The number that moves the jump may reach no output, so all are made to depend on it.
        numbers, rest = eqx.partition(tree, eqx.is_inexact_array)
        total = jnp.asarray(sum(x.sum() for x in jax.tree.leaves(numbers)), float)
        zero = 0 * refuse_gradient(total, self.message, order=self.order, when=self.hidden)
        tree = eqx.combine(jax.tree.map(lambda x: x + zero.astype(x.dtype), numbers), rest)
        return tree if self.then is None else self.then(tree)
