"""What the factor adds to the joint law of the count at a forward start and the count now.

That law has a row for each count at the start, and every step multiplies it by a kernel. Only the
rows that particles started from are ever filled, so only those are carried.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxcred.models.loss.chain import ChainStep
from jaxcred.models.loss.pool import SinceStart
from jaxcred.numerics import draws

_MOST_ROWS = 24


class ExcessLaw(NamedTuple):
    """The rows that are carried for one forward start."""

    row: Int[Array, " paths"]  # each particle's; one past the last if its count has none
    start: Int[Array, " rows"]  # the count at the start that each row is for
    weight: Float[Array, " rows"]
    mass: Float[Array, "rows levels"]

    @classmethod
    def starting(cls, count: Int[Array, " paths"], levels: int, key: PRNGKeyArray) -> "ExcessLaw":
        """With a row for each count that a particle is at.

        Where there are too many, priority sampling (Duffield, Lund and Thorup, 2007) keeps the
        crowded ones and draws among the rest. Its weights leave every mean unbiased.
        """
        rows = min(levels, _MOST_ROWS)
        crowds = jax.ops.segment_sum(jnp.ones(len(count)), count, levels + 1)
        priorities, start = lax.top_k(crowds / draws.uniform(key, crowds.shape), rows + 1)
        start, threshold = start[:-1], priorities[-1]
        weight = jnp.maximum(1, threshold / jnp.maximum(crowds[start], 1))
        row = (
            jnp.full(levels + 1, rows, count.dtype)
            .at[start]
            .set(jnp.arange(rows, dtype=count.dtype))
        )
        return cls(row[count], jnp.minimum(start, levels - 1), weight, jnp.zeros((rows, levels)))

    def after(
        self, step: ChainStep, bases: tuple[Array, Array], count: Array, excess: Array
    ) -> "ExcessLaw":
        """After a step in which each particle is `excess` more likely to default, relatively.

        `bases` are the step's kernel before the tilt, and its transpose.
        """
        rows, levels = self.mass.shape
        cells = jax.ops.segment_sum(
            excess, self.row * levels + count, (rows + 1) * levels, mode="promise_in_bounds"
        )
        extra = cells[: rows * levels].reshape(rows, levels) / len(count)
        moved = _product((self.mass + extra) / step.before, *bases) * step.after
        return self._replace(mass=moved - extra)

    def by_cell(self, cells: SinceStart) -> Float[Array, " cells"]:
        where = cells.cell(self.start[:, None], jnp.arange(cells.levels))
        return jax.ops.segment_sum(
            (self.weight[:, None] * self.mass).ravel(), where.ravel(), cells.cells
        )


@jax.custom_jvp
def _product(rows: Array, base: Array, transposed: Array) -> Array:
    """`rows @ base`. With the transpose at hand, XLA's backward pass is three times as fast."""
    return rows @ base


@_product.defjvp
def _product_change(primals: Any, changes: Any) -> tuple[Array, Array]:
    rows, base, transposed = primals
    return rows @ base, jnp.einsum("rx,yx->ry", changes[0], transposed) + rows @ changes[1]
