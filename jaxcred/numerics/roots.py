"""Roots of increasing functions, differentiated by the implicit function theorem."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcred.numerics.gradients import safe_divide

Elementwise = Callable[[Float[Array, "*shape"]], Float[Array, "*shape"]]

_MAX_STEPS = 100
#: Newton's method doubles its digits, so a step this small leaves an error near rounding.
_LAST_STEP = 1e-8


class Root(NamedTuple):
    """The result of `find_root`, entry by entry."""

    point: Float[Array, "*shape"]  # where there is no root, the bound beyond which it would lie
    found: Bool[Array, "*shape"]


class _Search(NamedTuple):
    """The state of `find_root`'s loop: each entry's current point and bracket."""

    point: Array
    below: Array  # the highest point seen with a negative value
    above: Array  # the lowest point seen with any other value
    found: Array
    done: Array  # found, or given up
    steps: Array


def find_root(function: Elementwise, start: ArrayLike, low: float, high: float) -> Root:
    """Where each entry of `function` rises through zero between `low` and `high`.

    Entry i of the output may depend only on entry i of the input. This takes Newton steps, and
    bisects when one leaves the bracket. It is traceable and never raises: look at `found`.
    """

    def solve(function: Elementwise, start: Array) -> tuple[Array, Array]:
        def step(old: _Search) -> _Search:
            value, slope = jax.jvp(function, (old.point,), (jnp.ones_like(start),))
            below = jnp.where(value < 0, old.point, old.below)
            above = jnp.where(value < 0, old.above, old.point)
            # Inside a scan, a second derivative goes through these steps. So even on the root, or
            # on a bound, they must keep the derivative of a Newton step.
            move = -value / jnp.where((value == 0) & ~(jnp.abs(slope) > 0), 1.0, slope)
            newton = old.point + move
            newton = jnp.where(newton < low, low, jnp.where(newton > high, high, newton))
            settled = jnp.abs(move) <= _LAST_STEP
            middle = (jnp.maximum(below, low) + jnp.minimum(above, high)) / 2
            point = jnp.where(settled | ((below < newton) & (newton < above)), newton, middle)
            found = settled | (above - below <= _LAST_STEP**1.5)
            return _Search(
                jnp.where(old.done, old.point, point),
                below,
                above,
                jnp.where(old.done, old.found, found),
                old.done | found | (below >= high) | (above <= low) | jnp.isnan(value),
                old.steps + 1,
            )

        far, no = jnp.full_like(start, jnp.inf), jnp.zeros(start.shape, bool)
        last = lax.while_loop(
            lambda search: ~search.done.all() & (search.steps < _MAX_STEPS),
            step,
            _Search(start, -far, far, no, no, jnp.array(0)),
        )
        return last.point, last.found.astype(start.dtype)

    first = lax.stop_gradient(jnp.clip(jnp.asarray(start, float), low, high))
    point, found = lax.custom_root(
        function,
        first,
        solve,
        lambda linear, change: safe_divide(change, linear(jnp.ones_like(change))),
        has_aux=True,
    )
    return Root(point, found > 0)
