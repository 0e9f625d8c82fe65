"""The default count as a Markov chain, and its exact transitions on a time grid.

In each period the chain is a homogeneous one with intensity λ₀(x), *tilted*: its paths are
reweighted by a function of the count at the period's end. With u(t, x) the expected weight given
the count x at time t, and K₀ the homogeneous chain's transition matrix, the intensity is
λ₀(x)·u(t, x+1)/u(t, x), and a step's kernel is K₀(x, y)·u(end, y)/u(start, x), both exactly.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcred.errors import InputError
from jaxcred.models.loss.chain.kernel import most_halvings, transition
from jaxcred.numerics.recurrence import linear_steps
from jaxcred.numerics.scan import Grid, make_grid
from jaxcred.numerics.times import SAME_TIME

#: The most entries of transition matrices that one price may hold.
MAX_ENTRIES = 300_000_000


class Chain(NamedTuple):
    """A pure-birth chain, and the weights that tilt it.

    `rates` has a row of λ₀ for each regime, which is a run of periods with the same λ₀.
    `weights` has a row for each period, or is None where there is no tilt.
    """

    rates: Float[Array, "regimes levels"]
    weights: Float[Array, "periods levels"] | None


class Periods(NamedTuple):
    """The dates of a chain, as the host knows them. The last period runs on for ever."""

    ends: Float[np.ndarray, " periods-1"]
    regime: Int[np.ndarray, " periods"]  # the row of `Chain.rates` that each period uses
    levels: int
    ceiling: float  # a bound on λ₀


class Timeline(eqx.Module):
    """A grid in which no block straddles two periods, and the distinct kernels that it needs.

    The arrays over blocks have one entry more, for the rest of the period in which the grid ends.
    """

    grid: Grid
    period: Int[np.ndarray, " blocks+1"]
    kernel: Int[np.ndarray, " blocks+1"]  # which of the distinct kernels each block uses
    ends_period: Bool[np.ndarray, " blocks"]
    kernel_regime: Int[np.ndarray, " kernels"]
    kernel_length: Float[np.ndarray, " kernels"]  # of its step, in years
    depth: int = eqx.field(static=True)  # the most halvings that `transition` may need


def make_timeline(
    periods: Periods,
    times: np.ndarray,
    steps_per_year: float = 0,
    max_substeps: int = 32,
    dated: bool = False,
) -> Timeline:
    """A timeline with an edge at each of `times`, and at each period's end before the last.

    With no `steps_per_year`, each step runs from one such edge to the next.
    """
    horizon = times.max()
    stops = np.append(times, periods.ends[periods.ends < horizon])
    grid = make_grid(stops, steps_per_year, max_substeps=max_substeps, dated=dated)
    period = np.searchsorted(periods.ends, grid.edges[1:] - SAME_TIME)
    period_end = np.append(periods.ends, horizon)[period]
    ends_period = period_end < grid.edges[1:] + SAME_TIME
    lengths = np.diff(grid.edges, append=period_end[-1]) / grid.substeps
    lengths[-1] = lengths[-2] if ends_period[-1] else lengths[-1]  # unused, so let it cost nothing
    period = np.append(period, period[-1])
    # Uneven periods come from dates. On some days the first is as long as another, and it keeps a
    # separate kernel even then, so that the shapes do not change with the trade date.
    is_first = (np.append(grid.edges[1:], np.inf) < stops[stops > 0].min() + SAME_TIME) & (
        np.ptp(lengths) > 1e-9
    )
    pairs = np.stack([periods.regime[period], lengths.round(12), is_first], 1)
    _, first, kernel = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
    check_entries(len(first) * periods.levels**2, "periods")
    depth = most_halvings(periods.levels, periods.ceiling * max(lengths.max(), 0.5))
    regime = periods.regime[period][first]
    return Timeline(grid, period, kernel.ravel(), ends_period, regime, lengths[first], depth)


def check_entries(entries: int, what: str) -> None:
    """Refuse more than `MAX_ENTRIES` transition probabilities. `what` is what to reduce."""
    if entries > MAX_ENTRIES:
        raise InputError(
            f"The names and {what} need {entries:,} transition probabilities, above the limit of "
            f"{MAX_ENTRIES:,}. Use fewer names or fewer {what}."
        )


def base_kernels(
    timeline: Timeline, rates: Float[Array, "regimes levels"], pieces: int = 1
) -> Float[Array, "kernels levels levels"]:
    """K₀ for each of the timeline's distinct steps, or for 1/`pieces` of each."""
    lengths = jnp.asarray(timeline.kernel_length, float) / pieces
    exposures = rates[timeline.kernel_regime] * lengths[:, None]
    one = partial(transition, depth=timeline.depth, repeats=pieces * timeline.grid.substeps)
    many = exposures.size * exposures.shape[1] > 500_000
    return lax.map(jax.checkpoint(one) if many else one, exposures)


class ChainStep(NamedTuple):
    """One step of a tilted chain: u at its start and end, and the chance of a default in it."""

    before: Float[Array, "... levels"]
    after: Float[Array, "... levels"]
    leave: Float[Array, "... levels"]

    def forward(self, base: Array, law: Float[Array, "... levels"]) -> Float[Array, "... levels"]:
        """The count's law after this step, from its `law` before. `base` is the step's K₀."""
        return ((law / self.before) @ base) * self.after

    def backward(
        self, base: Array, value: Float[Array, "... levels"]
    ) -> Float[Array, "... levels"]:
        """The mean of a value at the end of this step, from each level at its start."""
        return ((value * self.after) @ base.T) / self.before

    def intensity(self, rates: Float[Array, "... levels"]) -> Float[Array, "... levels"]:
        """The tilted intensity in the middle of this step, where `rates` is λ₀."""
        middle = self.before + self.after
        return rates * jnp.roll(middle, -1, axis=-1) / middle


class Transitions(eqx.Module):
    """A chain on a timeline. The leaves of `steps` have the leading shape (blocks, substeps)."""

    grid: Grid
    bases: Float[Array, "kernels levels levels"]
    kernel: Int[Array, " blocks"]
    rates: Float[Array, "blocks levels"]
    steps: ChainStep

    @property
    def levels(self) -> int:
        return self.bases.shape[-1]

    def laws(self) -> Float[Array, "blocks substeps levels"]:
        """The law of the count after every step."""

        def block(law: Array, inputs: tuple[Array, ChainStep]) -> tuple[Array, Array]:
            base = self.bases[inputs[0]]
            return lax.scan(lambda law, step: (step.forward(base, law),) * 2, law, inputs[1])

        return lax.scan(block, self.start(), (self.kernel, self.steps))[1]

    def by_block(self) -> "Transitions":
        """The same chain with one step in each block, whose `leave` is not filled in."""
        if (substeps := self.grid.substeps) == 1:
            return self
        bases = lax.map(partial(jnp.linalg.matrix_power, n=substeps), self.bases)
        before, after = self.steps.before[:, :1], self.steps.after[:, -1:]
        steps = ChainStep(before, after, jnp.full_like(before, jnp.nan))
        return Transitions(Grid(self.grid.edges, 1), bases, self.kernel, self.rates, steps)

    def start(self) -> Float[Array, " levels"]:
        """The count's law today: 0 for certain."""
        return jnp.zeros(self.levels).at[0].set(1)

    def edge_laws(self) -> Float[Array, "edges levels"]:
        """The law of the count at time 0 and at the end of every block."""
        return jnp.vstack([self.start(), self.laws()[:, -1]])

    def values(
        self, payments: Float[Array, "edges levels"]
    ) -> tuple[Float[Array, "blocks levels"], Float[Array, "blocks substeps levels"]]:
        """The expected later payments given the count at each block's start, and their changes.

        The second array is the expected change in that value over each step, from the step's
        defaults alone. The payment at time 0 is left out.
        """

        def block(
            value: Array, inputs: tuple[Array, ChainStep, Array]
        ) -> tuple[Array, tuple[Array, Array]]:
            kernel, steps, payment = inputs
            base = self.bases[kernel]

            def back(value: Array, step: ChainStep) -> tuple[Array, Array]:
                earlier = step.backward(base, value)
                return earlier, earlier - value

            value, changes = lax.scan(back, value + payment, steps, reverse=True)
            return value, (value, changes)

        inputs = (self.kernel, self.steps, payments[1:])
        return lax.scan(block, jnp.zeros(self.levels), inputs, reverse=True)[1]


def make_transitions(timeline: Timeline, chain: Chain) -> Transitions:
    """The chain's exact steps on a timeline. Under a tilt, u comes from a backward pass."""
    bases = base_kernels(timeline, chain.rates)
    kernel, period = jnp.asarray(timeline.kernel), jnp.asarray(timeline.period)
    substeps, levels = timeline.grid.substeps, bases.shape[-1]
    if chain.weights is None:
        shape = (timeline.grid.blocks, substeps, levels)
        leave = jnp.broadcast_to(jnp.triu(bases, 1).sum(-1)[kernel[:-1], None], shape)
        steps = ChainStep(jnp.ones(shape), jnp.ones(shape), leave)
    else:

        def block(later: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, ChainStep]:
            index, ends_period, weight = inputs
            base, last = bases[index], jnp.where(ends_period, weight, later)
            before = linear_steps(last, base.T, jnp.zeros((substeps, levels)))[::-1]
            after = jnp.vstack([before[1:], last])
            moved = after @ jnp.triu(base, 1).T
            return before[0], ChainStep(before, after, moved / (jnp.diag(base) * after + moved))

        inputs = (kernel, jnp.append(timeline.ends_period, True), chain.weights[period])
        _, steps = lax.scan(block, jnp.ones(levels), inputs, reverse=True)
        steps = jax.tree.map(lambda x: x[:-1], steps)
    rates = chain.rates[jnp.asarray(timeline.kernel_regime)[kernel[:-1]]]
    return Transitions(timeline.grid, bases, kernel[:-1], rates, steps)
