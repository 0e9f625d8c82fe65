"""What the factor adds to the joint law of the count at a forward start and the count now.

That law has a row for each count at the start, and every step multiplies it by a kernel. Only the
rows that particles started from are ever filled, so only those are carried.

A particle's *excess* is its chance of a default in a step over the local intensity's, less 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcred.models.loss.chain.losses import SinceStart
from jaxcred.models.loss.chain.transitions import ChainStep
from jaxcred.numerics import draws
from jaxcred.numerics.branches import branch, mapped
from jaxcred.numerics.recurrence import linear_steps

_MOST_ROWS = 24


class ExcessLaw(NamedTuple):
    """What the factor has added to the joint law for one forward start, in the rows carried."""

    row: Int[Array, " paths"]  # each particle's; one past the last if its count has none
    start: Int[Array, " rows"]  # the count at the start that each row is for
    weight: Float[Array, " rows"]  # from priority sampling; 1 for a row that is sure to be kept
    mass: Float[Array, "rows levels"]  # the probability added, by the count now

    @classmethod
    def starting(cls, count: Int[Array, " paths"], levels: int, key: PRNGKeyArray) -> "ExcessLaw":
        """No mass yet, in a row for each count that a particle is at.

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

    def by_count(self, count: Array, excess: Array) -> Float[Array, "rows levels"]:
        """The particles' `excess`, summed by row and count, over the number of particles."""
        rows, levels = self.mass.shape
        cells = jax.ops.segment_sum(
            excess, self.row * levels + count, (rows + 1) * levels, mode="promise_in_bounds"
        )
        return cells[: rows * levels].reshape(rows, levels) / len(count)

    def after(
        self, steps: ChainStep, base: Array, extra: Float[Array, "steps rows levels"]
    ) -> Float[Array, "rows levels"]:
        """The mass after a block. Each step does mass ← (mass + extra)·K − extra.

        `extra` is that step's `by_count`, and K(x, y) = base(x, y)·u(y)/u(x) the local kernel, with
        the u of `ChainStep`. The recurrence runs on mass/u, whose kernel is `base` in every step.
        """
        following = jnp.pad(extra[1:], ((0, 1), (0, 0), (0, 0)))
        start, added = self.mass + extra[0], (following - extra) * (1 / steps.after[:, None])
        return linear_steps(start / steps.before[0], base, added)[-1] * steps.after[-1]

    def by_cell(self, cells: SinceStart) -> Float[Array, " cells"]:
        """The weighted mass, summed into the cells of the defaults since the start."""
        where = cells.cell(self.start[:, None], jnp.arange(cells.levels))
        return jax.ops.segment_sum(
            (self.weight[:, None] * self.mass).ravel(), where.ravel(), cells.cells
        )


def carried(
    laws: ExcessLaw,
    have_begun: Bool[Array, " resets"],
    steps: ChainStep,
    base: Float[Array, "levels levels"],
    extra: Float[Array, "steps resets rows levels"],
) -> ExcessLaw:
    """The stacked laws of all the forward starts after a block. Only those begun move."""

    def advance(forward_start: tuple[Array, ExcessLaw, Array]) -> Array:
        has_begun, law, extra = forward_start
        return branch(has_begun, lambda: law.after(steps, base, extra), lambda: law.mass)

    return laws._replace(mass=mapped(advance, (have_begun, laws, extra.swapaxes(0, 1))))
