"""Derivatives that plain autodiff gets wrong: through discrete choices, and across kinks.

These are written with `stop_gradient`, not `custom_jvp`: inside a scan, JAX drops a custom rule
once it has used it, and a second derivative then comes out silently wrong.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxcred.errors import InputError
from jaxcred.runtime.tracing import concrete, is_traced

Tree = TypeVar("Tree")
Extra = TypeVar("Extra")


def likelihood_ratio(
    chance: Float[Array, "*shape"], drawn: ArrayLike | None = None
) -> Float[Array, "*shape"]:
    """The weight p/stop_gradient(p) of a path that made a choice of probability (or density) p.

    It is one in value, and carries the score in its derivatives of every order.

    An event that is rare or impossible would appear on no path, and so lose its Greek. Draw it with
    a larger chance, and give that as `drawn`. The weight is then chance / drawn, which corrects the
    value as well.
    """
    if drawn is not None:
        drawn = lax.stop_gradient(jnp.asarray(drawn))
        return chance / jnp.where(drawn > 0, drawn, 1.0)
    fixed = lax.stop_gradient(chance)
    return 1 + (chance - fixed) / jnp.where(fixed > 0, fixed, 1.0)


@jax.custom_jvp
def first_order_product(*ratios: Float[Array, " paths"]) -> Float[Array, " paths"]:
    """The product of likelihood ratios that each equal one, for a first derivative only.

    Its value is one and its tangent is the sum of theirs, so their values need not be computed or
    stored.
    """
    return jnp.ones_like(ratios[0])


@first_order_product.defjvp
def _first_order_change(
    ratios: tuple[Array, ...], changes: tuple[Array, ...]
) -> tuple[Array, Array]:
    return jnp.ones_like(ratios[0]), sum(changes[1:], changes[0])


def known_slope(function: Callable[[Tree], tuple[Array, Extra]], tree: Tree) -> tuple[Extra, Array]:
    """Differentiate `function` at once, so that a later backward pass need not go through it.

    `function(tree)` returns a scalar and an extra output. This returns the extra output, which has
    no derivatives, and a zero whose gradient to `tree` is the scalar's. That zero has no second
    derivative.
    """
    floats, rest = eqx.partition(tree, eqx.is_inexact_array)
    fixed = lax.stop_gradient(floats)
    slope, extra = jax.grad(lambda x: function(eqx.combine(x, rest)), has_aux=True)(fixed)
    terms = jax.tree.map(lambda s, x, known: (s * (x - known)).sum(), slope, floats, fixed)
    return extra, jax.tree.reduce(jnp.add, terms)


def weighted_mean(
    values: Float[Array, "paths *shape"], weights: Float[Array, " paths"]
) -> Float[Array, "*shape"]:
    """The mean over paths, where `weights` is a product of likelihood ratios.

    The mean of the other paths is each path's baseline, which cuts the variance of the score
    without bias.
    """
    paths = len(values)
    weights = weights.reshape(paths, *[1] * (values.ndim - 1))
    fixed = lax.stop_gradient(values)
    baseline = (fixed.sum(0) - fixed) / max(paths - 1, 1)
    return (weights * values - (weights - 1) * baseline).mean(0)


def ramp(x: Float[Array, "*shape"], width: ArrayLike) -> Float[Array, "*shape"]:
    """max(x, 0) of a simulated quantity, with a second derivative that sees the kink.

    The value and the first derivative are exact. Autodiff would give zero for the second, whose
    mean is the density of x at 0. Here that is estimated from the paths within `width` of 0.
    """
    fixed, width = lax.stop_gradient((x, width))
    density = jnp.maximum(1 - jnp.abs(fixed) / width, 0) / width
    return jnp.maximum(x, 0) + density / 2 * (x - fixed) ** 2


def safe_sqrt(x: ArrayLike) -> Float[Array, "..."]:
    """√max(x, 0), with a zero derivative at and below 0 instead of NaN."""
    positive = jnp.asarray(x) > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, x, 1.0)), 0.0)


def safe_divide(
    top: ArrayLike, bottom: ArrayLike, otherwise: ArrayLike = 0.0
) -> Float[Array, "..."]:
    """top / bottom, or `otherwise` where bottom is 0, with finite derivatives there."""
    usable = jnp.asarray(bottom) != 0
    return jnp.where(usable, top / jnp.where(usable, bottom, 1.0), otherwise)


def refuse_gradient(
    tree: Tree, message: str, *, order: int = 1, when: Bool[Array, ""] | None = None
) -> Tree:
    """Return `tree` unchanged, but refuse derivatives through it that would be wrong.

    Call it outside any scan, as in a pricer's `prepare`.

    Args:
        tree: The numbers to guard.
        message: What the `InputError` says.
        order: The lowest order of derivative that is refused.
        when: A traced condition. Compiled code cannot raise, so where this holds the derivatives
            are NaN instead.
    """

    # The rule runs after an enclosing `jit` has been traced, so it must not close over `when`.
    @jax.custom_jvp
    def guarded(leaf: Array, when: Array | None) -> Array:
        return leaf

    @guarded.defjvp
    def _slope(
        primals: tuple[Array, Array | None], tangents: tuple[Array, Array | None]
    ) -> tuple[Array, Array]:
        if order == 1:
            raise InputError(message)
        (leaf, when), (tangent, _) = primals, tangents
        return leaf, tangent * (1 + 0 * refuse_gradient(leaf, message, order=order - 1, when=when))

    def guard(leaf: object) -> object:
        if not (isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.inexact)):
            return leaf
        if when is None or order > 1:
            return guarded(leaf, when)
        # The root has an infinite slope at 0, and 0 times that is NaN.
        return leaf + 0 * jnp.sqrt(jnp.where(when, leaf - lax.stop_gradient(leaf), 1.0))

    return jax.tree.map(guard, tree)


def refuse_curvature(number: Array, when: Bool[Array, ""], message: str) -> Array:
    """`number`, with its second derivative refused if `when`: by an error, or NaN under `jit`."""
    if not is_traced(number):
        return number
    if (known := concrete(when)) is None:
        return refuse_gradient(number, message, order=2, when=when)
    return refuse_gradient(number, message, order=2) if known else number


def second_derivative_guard(tree: PyTree, message: str) -> Any:
    """A zero to add to a figure, which raises `message` if differentiated twice to `tree`.

    The refusal is put on the sum of the leaves, so that it catches mixed derivatives too.
    """
    traced = [x.sum() for x in jax.tree.leaves(tree) if is_traced(x) and eqx.is_inexact_array(x)]
    return 0 * refuse_gradient(sum(traced), message, order=2) if traced else np.zeros(())
