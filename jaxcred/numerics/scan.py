"""The time grid of a simulation, and the one loop that steps a state along it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxcred.errors import InputError
from jaxcred.numerics import draws
from jaxcred.numerics.padding import step_counts
from jaxcred.numerics.times import SAME_TIME, Times, distinct_times

State = TypeVar("State")
Output = TypeVar("Output")

MAX_STEPS = 1_000_000
_MAX_SUBSTEPS = 32
#: The most memory for a gradient's saved states at one per step; and the name that `kept` gives.
_KEPT_BYTES, _KEPT = 128 * 2**20, "kept"


class Grid(eqx.Module):
    """Blocks of time, each cut into `substeps` equal steps. `edges` are in years, from 0.

    It is built on the host, by `make_grid`.
    """

    edges: Float[np.ndarray, " blocks+1"]
    substeps: int = eqx.field(static=True)

    @property
    def blocks(self) -> int:
        return len(self.edges) - 1

    @property
    def steps_per_year(self) -> float:
        """The average number of steps a year. For a book's stacked grids, that of the finest."""
        return (self.edges.shape[-1] - 1) * self.substeps / float(np.ptp(self.edges, -1).min())

    def blocks_ending_at(self, times: Times) -> Int[np.ndarray, "..."]:
        """Which block ends at each of the times that the grid was made for; -1 for time 0."""
        return np.searchsorted(self.edges, np.asarray(times) - SAME_TIME) - 1


def make_grid(
    times: Times,
    steps_per_year: float,
    *,
    max_substeps: int = _MAX_SUBSTEPS,
    padded: bool = True,
    dated: bool = False,
) -> Grid:
    """A grid from 0 in which each of `times` ends a block, and no step exceeds 1/`steps_per_year`.

    Evenly spaced times give even steps. For `padded` and `dated`, see `step_counts`.
    """
    stops = np.append(0.0, distinct_times(times))
    needed = step_counts(times, steps_per_year, padded=padded, dated=dated)
    if needed.sum() > MAX_STEPS:
        raise InputError(
            f"gives {needed.sum():,} steps, above the limit of {MAX_STEPS:,}. Use fewer.",
            key="steps_per_year",
        )
    # Take the block length that needs the least work. Closing a block counts as one more step.
    substeps = min(range(1, max_substeps + 1), key=lambda m: (np.ceil(needed / m) * (m + 1)).sum())
    pieces = zip(stops[:-1], stops[1:], -(-needed // substeps), strict=True)
    edges = [np.linspace(start, end, blocks + 1)[1:] for start, end, blocks in pieces]
    return Grid(np.concatenate([[0.0], *edges]), substeps)


class TimeStep(NamedTuple):
    """What `scan_steps` passes to each step. Times are in years."""

    time: Float[Array, ""]  # at its start
    length: Float[Array, ""]
    number: Int[Array, ""]  # from 0, over the whole grid
    key: Any  # this step's random key; None where nothing is drawn
    block: PyTree  # this block's slice of `per_block`
    step: PyTree  # this step's slice of `per_step`


def kept(value: Array) -> Array:
    """Mark a value in a step as dear to recompute, so that the backward pass saves it.

    This has effect only where `scan_steps` saves a state for every step.
    """
    return checkpoint_name(value, _KEPT)


def scan_steps(
    step: Callable[[State, TimeStep], PyTree],
    state: State,
    grid: Grid,
    key: PRNGKeyArray | None = None,
    *,
    per_block: PyTree = None,
    per_step: PyTree = None,
    close: Callable[..., tuple[State, PyTree]] = lambda state, _: (state, None),
    notes: bool = False,
) -> tuple[State, PyTree]:
    """Step `state` along the grid. Returns the last state, and the outputs of `close` by block.

    `step(state, time_step)` returns the next state. `close(state, block)` runs at the end of each
    block, to pay a coupon or record a figure, and returns the state and an output. With `notes`,
    `step` returns a pair of the state and a record, and `close` takes the block's stacked records
    as a third argument. The leaves of `per_block` have leading shape (blocks,) and those of
    `per_step` (blocks, substeps).

    A gradient saves states alone, and recomputes the rest, draws included. It saves one per step
    while that takes little memory, which is faster, and otherwise one per block.
    """
    substeps, edges = grid.substeps, jnp.asarray(grid.edges, float)

    structure: Any = jax.tree.structure(state)
    size = sum(jnp.size(leaf) * jnp.result_type(leaf).itemsize for leaf in jax.tree.leaves(state))
    by_step = size * grid.blocks * substeps <= _KEPT_BYTES

    policy = jax.checkpoint_policies.save_only_these_names(_KEPT) if by_step else None

    def recomputed(function: Callable[..., Output], wanted: bool) -> Callable[..., Output]:
        return jax.checkpoint(function, prevent_cse=False, policy=policy) if wanted else function

    def close_block(state: State, block: PyTree, records: PyTree) -> tuple[State, PyTree]:
        return close(state, draws.unpacked(block), *([records] if notes else []))

    def run_block(state: State, inputs: PyTree) -> tuple[State, PyTree]:
        index, start, length, block_key, block, steps = inputs
        keys = None if block_key is None else draws.split(draws.unpacked(block_key), substeps)

        def changes(state: State, inputs: PyTree) -> tuple[list[Array | None], PyTree]:
            """The state's leaves after one step, None where unchanged; and the step's record."""
            within, step_key, step_slice = draws.unpacked(inputs)
            time, number = start + within * length, index * substeps + within
            after = step(
                state, TimeStep(time, length, number, step_key, draws.unpacked(block), step_slice)
            )
            after, record = after if notes else (after, None)
            pairs = zip(structure.flatten_up_to(after), jax.tree.leaves(state), strict=True)
            return [None if new is old else new for new, old in pairs], record

        def run_step(state: State, inputs: PyTree) -> tuple[State, PyTree]:
            # Unchanged leaves bypass the checkpoint, so that a gradient saves them only once.
            changed, record = recomputed(changes, by_step)(state, inputs)
            pairs = zip(changed, jax.tree.leaves(state), strict=True)
            return structure.unflatten([old if new is None else new for new, old in pairs]), record

        state, records = lax.scan(
            run_step, state, (jnp.arange(substeps), draws.packed(keys), steps)
        )
        return recomputed(close_block, by_step)(state, block, records)

    keys = None if key is None else draws.split(key, grid.blocks)
    inputs = (jnp.arange(grid.blocks), edges[:-1], jnp.diff(edges) / substeps, keys)
    return lax.scan(
        recomputed(run_block, not by_step), state, draws.packed((*inputs, per_block, per_step))
    )
