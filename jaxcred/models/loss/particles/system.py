"""The particle system, stepped along the grid.

Under a factor it also gathers each particle's *excess*: its chance of a default in a step, over the
local intensity's, less 1. Carried through the local kernels, the excess is exactly what the factor
adds to a price. So forward tranches and options get the exact local price as a control, with only
the excess as noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxcred.models.loss.chain.transitions import ChainStep
from jaxcred.models.loss.factors.base import Chance, Factor, FactorStep, State
from jaxcred.models.loss.particles.default_times import DefaultTimes, histogram, no_defaults
from jaxcred.models.loss.particles.excess import ExcessLaw, carried
from jaxcred.models.loss.particles.interaction import (
    NEGLIGIBLE,
    DefaultsInStep,
    ParticleCounts,
    leave_chances,
    lookup,
    lookup_in_lanes,
    misplaced_defaults,
)
from jaxcred.models.loss.particles.leveraged import Leverage
from jaxcred.models.loss.solvers.plan import LocalOnGrid
from jaxcred.models.loss.trades.resolved import LossTrades
from jaxcred.models.loss.trades.valuation import CountPaths
from jaxcred.numerics import draws
from jaxcred.numerics.branches import mapped
from jaxcred.numerics.continuity import held_fixed
from jaxcred.numerics.gradients import likelihood_ratio
from jaxcred.numerics.replicas import Batch
from jaxcred.numerics.scan import TimeStep, kept, scan_steps


class ParticleInputs(NamedTuple):
    """The deterministic inputs of a simulation, which every replica shares."""

    local: LocalOnGrid
    factor: Factor | None
    jump_table: PyTree  # from `Factor.jump_table`
    laws: Float[Array, "resets edges cells"] | None  # since each reset, without the factor
    defaults: DefaultsInStep | None  # where a default lands
    defaults_table: Int[Array, "blocks substeps"] | None  # which of those tables each step uses
    leverage: Leverage | None = None  # in place of the interaction


class ReplicaOutput(NamedTuple):
    """What a replica's simulation gives."""

    laws: Float[Array, "1+resets edges cells"]
    paths: CountPaths  # whose `factor` is the factor's state, and not its value Y
    excess: Float[Array, "options paths"]  # each path's exercise value, less the local one
    misplaced: Float[Array, " 2"] | None = None  # the sum of `misplaced_defaults` over the edges


class ParticleState(NamedTuple):
    """What the scan carries from one step to the next."""

    counts: ParticleCounts
    factor: State | None
    history: DefaultTimes
    #: Stacked by forward start: an `ExcessLaw` if the inputs have `laws` to add it to, and
    #: otherwise each path's count at that start.
    since: ExcessLaw | Int[Array, "resets paths"]
    excess: Float[Array, "options paths"]  # what the factor has added to each exercise value
    misplaced: Float[Array, " 2"] | None


class _Block(NamedTuple):
    """What the steps between two neighbouring edges of the grid share."""

    number: Int[Array, ""]
    steps: ChainStep
    base: Float[Array, "levels levels"]  # their kernel K₀, before the fit tilts it by u
    base_ratio: Float[Array, " levels*levels"]  # the likelihood ratio of each of its entries
    closing: FactorStep  # the factor's last half step
    key: PRNGKeyArray


class ParticleSystem(NamedTuple):
    """One replica of the interacting particles. docs/loss.md gives its step in equations."""

    inputs: ParticleInputs
    trades: LossTrades
    batch: Batch

    def run(self) -> ReplicaOutput:
        """Simulate the replica, and give its laws and paths at every edge, time 0 included."""
        transitions = self.inputs.local.transitions
        grid, steps, leverage = transitions.grid, transitions.steps, self.inputs.leverage
        edges = jnp.asarray(grid.edges, float)
        half = jnp.diff(edges) / grid.substeps / 2
        intensity = steps.intensity(transitions.rates[:, None])
        closing = FactorStep(edges[1:] - half, half, jnp.zeros(grid.blocks), intensity[:, -1])
        step_key, block_key = draws.split(self.batch.key)
        blocks = _Block(
            jnp.arange(grid.blocks),
            steps,
            transitions.bases[transitions.kernel],
            _ratio(transitions.bases).reshape(len(transitions.bases), -1)[transitions.kernel],
            closing,
            draws.split(block_key, grid.blocks),
        )
        is_drawn = steps.leave > NEGLIGIBLE
        departing = (jnp.where(is_drawn, x, 1.0) for x in (steps.leave, 1 / steps.before))
        per_step = (
            steps.leave,
            intensity,
            self.inputs.defaults_table if leverage is None else leverage.exposures,
            jnp.moveaxis(self.inputs.local.changes, 0, 2),
            (_ratio(steps.after), _ratio(jnp.concatenate(list(departing), -1))),
        )
        start = self._start()
        end, later = scan_steps(
            self._step,
            start,
            grid,
            step_key,
            per_block=blocks,
            per_step=per_step,
            close=self._close,
            notes=True,
        )
        today = self.trades.since_start.from_today(transitions.start())
        first = (jnp.broadcast_to(today, later[0].shape[1:]), self._snapshot(start))
        laws, paths = jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest]), first, later)
        laws = laws.swapaxes(0, 1)
        if self.inputs.laws is not None:
            laws = jnp.vstack([laws[:1], laws[1:].at[:, 0].set(0) + self.inputs.laws])
        return ReplicaOutput(laws, paths, end.excess, end.misplaced)

    def _start(self) -> ParticleState:
        paths, factor = self.batch.paths, self.inputs.factor
        levels, resets = self.inputs.local.transitions.levels, len(self.trades.resets)
        state = None if factor is None else factor.start(paths)
        mean_strength = (
            1.0
            if factor is None
            else factor.mix(factor.start(1), factor.strength(factor.start(1)))[0]
        )
        interacts = factor is not None and self.inputs.leverage is None
        count = jnp.zeros(paths, jnp.int32)
        counts = ParticleCounts(
            count,
            count > 0,
            jnp.ones(paths) if self.batch.scored else None,
            jnp.full(levels, mean_strength),
        )
        since = jax.eval_shape(self._at_reset, count, self.batch.key)
        return ParticleState(
            counts,
            state,
            no_defaults(paths, self.trades.recorded),
            jax.tree.map(lambda x: jnp.zeros((resets, *x.shape), x.dtype), since),
            jnp.zeros((len(self.trades.expiries), paths)),
            jnp.zeros(2) if interacts and self.trades.feel_the_factor else None,
        )

    def _weighted(self, counts: ParticleCounts, chance: Chance, *ratios: Array) -> ParticleCounts:
        """The counts, with each weight multiplied by the likelihood ratios of some draws.

        `chance` is the probability of one draw's outcome, and `ratios` are those of any others.
        """
        if counts.weight is None:
            return counts
        of_chance = () if chance is None else (likelihood_ratio(chance),)
        return counts._replace(weight=self.batch.product(counts.weight, *of_chance, *ratios))

    def _at_reset(
        self, count: Int[Array, " paths"], key: PRNGKeyArray
    ) -> ExcessLaw | Int[Array, " paths"]:
        """The entry of `ParticleState.since` for a forward start at these counts."""
        if self.inputs.laws is None:
            return count
        return ExcessLaw.starting(count, self.inputs.local.transitions.levels, key)

    def _step(
        self, particles: ParticleState, now: TimeStep
    ) -> tuple[ParticleState, Float[Array, "resets rows levels"] | None]:
        """The particles after a step, and the step's `ExcessLaw.by_count` for each forward start.

        The second is None unless there are forward starts, and the particles interact.
        """
        leave, intensity, table, _, (arriving, departing) = now.step
        extra = None
        factor, counts, state = self.inputs.factor, particles.counts, particles.factor
        draw, shock = draws.uniform_and_shock(now.key, counts.count.shape, kept)
        local = lookup(lax.stop_gradient(leave), counts.count)
        relative = jnp.ones_like(local)  # each path's chance of a default, over the local one
        if factor is not None:
            assert state is not None
            # The factor runs half a step out of phase, so that defaults see its mid-step value.
            lag = jnp.where(
                now.number % self.inputs.local.transitions.grid.substeps == 0, 0, now.length / 2
            )
            moment = FactorStep(now.time - lag, lag + now.length / 2, counts.count, intensity)
            state, move_chance = factor.move(state, moment, shock, jax.random.fold_in(now.key, 1))
            counts = self._weighted(counts, move_chance)
            if (leverage := self.inputs.leverage) is not None:
                count, chance = leverage.step(table, counts.count, factor.strength(state), draw)
                counts = self._weighted(counts, chance)
                return self._landed(particles, counts, state, count, now), None
            by_state, mean_strength = leave_chances(counts, factor, state, leave, self.batch)
            counts, relative = (
                counts._replace(mean_strength=mean_strength),
                factor.mix(state, by_state),
            )
            excess = jnp.where(local > NEGLIGIBLE, relative - 1, 0.0)
            particles, extra = self._gather_excess(particles._replace(counts=counts), excess, now)

        chance = relative * local
        assert self.inputs.defaults is not None
        leaves = draw < chance
        share = lax.stop_gradient(jnp.where(leaves, draw / chance, 2.0))
        landed = self.inputs.defaults.draw(table, counts.count, share)
        defaults = kept(jnp.where(leaves, landed - counts.count, 0).astype(jnp.int16))
        defaults = defaults.astype(landed.dtype)
        count = counts.count + defaults
        leaves = defaults > 0 if self.batch.scored else leaves  # so that a gradient needs no draw
        if counts.weight is not None:
            # A path stays at x with the chance 1 − r·p(x), or lands at y with r·K₀(x, y)·u(y)/u(x).
            # Here r is `relative`, p is `leave`, and u is that of `ChainStep`.
            slot = counts.count + len(leave) * leaves.astype(count.dtype)
            # The likelihood ratio of p(x) for a path that stays, or of 1/u(x) for one that leaves.
            departure = self.batch.product(lookup_in_lanes(departing, slot))
            local *= departure
            landing = (
                lookup(now.block.base_ratio, counts.count * len(leave) + count),
                lookup_in_lanes(arriving, count),
            )
            counts = self._weighted(
                counts,
                jnp.where(leaves, relative * departure, 1 - relative * local),
                *(jnp.where(leaves, ratio, 1.0) for ratio in landing),
            )
        if factor is not None:
            assert state is not None
            state = factor.observe(state, jnp.where(leaves, by_state, 1 - by_state * local))
            moment = moment._replace(time=now.time + now.length / 2)
            state = factor.after_defaults(state, moment, defaults, self.inputs.jump_table)
        return self._landed(particles, counts, state, count, now), extra

    def _landed(
        self,
        particles: ParticleState,
        counts: ParticleCounts,
        state: State | None,
        count: Array,
        now: TimeStep,
    ) -> ParticleState:
        """The particles at their new `count` and factor `state`, with the defaults recorded."""
        defaults = count - counts.count
        history = particles.history.after_step(defaults, now)
        return particles._replace(
            counts=counts._replace(count=count, just_defaulted=defaults > 0),
            factor=state,
            history=history,
        )

    def _gather_excess(
        self, particles: ParticleState, excess: Array, now: TimeStep
    ) -> tuple[ParticleState, Float[Array, "resets rows levels"] | None]:
        """Add a step's excess to each option's exercise value, and sum it by forward start."""
        if not (self.trades.resets or self.trades.expiries):
            return particles, None
        changes, counts, extra = now.step[3], particles.counts, None
        excess = excess if counts.weight is None else excess * counts.weight
        if self.trades.resets:
            assert isinstance(particles.since, ExcessLaw)
            extra = mapped(lambda law: law.by_count(counts.count, excess), particles.since)
        by_option = particles.excess + excess * changes[:, counts.count]
        return particles._replace(excess=by_option), extra

    def _close(
        self, particles: ParticleState, block: _Block, extra: Array | None
    ) -> tuple[ParticleState, tuple[Array, CountPaths]]:
        """End a block. Returns the particles, and the laws and the paths at that edge.

        It carries the steps' `extra` through the kernels, moves the factor by its last half step,
        reveals a hidden factor where that is needed, and resets each forward start yet to begin.
        """
        factor, counts, edge = self.inputs.factor, particles.counts, block.number + 1
        if extra is not None:
            assert isinstance(particles.since, ExcessLaw)
            have_begun = block.number >= np.array(self.trades.resets)
            since = carried(particles.since, have_begun, block.steps, block.base, extra)
            particles = particles._replace(since=since)
        if factor is not None and particles.misplaced is not None:
            assert particles.factor is not None
            hazards = 2 * block.closing.length * block.closing.intensity
            seen = (counts, factor, particles.factor, hazards)
            more = misplaced_defaults(*held_fixed(seen))
            particles = particles._replace(misplaced=particles.misplaced + more)
        if factor is not None:
            assert particles.factor is not None
            shock_key, move_key, reveal_key = draws.split(block.key, 3)
            _, shock = draws.uniform_and_shock(shock_key, counts.count.shape)
            state, chance = factor.move(
                particles.factor, block.closing._replace(count=counts.count), shock, move_key
            )
            counts = self._weighted(counts, chance)
            known, chance = factor.reveal(state, reveal_key)
            if self.trades.recorded.factor and chance is not None:
                is_expiry = (
                    jnp.isin(edge, np.array(self.trades.expiries)) if self.trades.expiries else True
                )
                state, counts = (
                    jnp.where(is_expiry, known, state),
                    self._weighted(counts, jnp.where(is_expiry, chance, 1.0)),
                )
            particles = particles._replace(counts=counts, factor=state)
        cells, resets = self.trades.since_start, np.array(self.trades.resets, int)

        def restart(new: Array, old: Array) -> Array:
            return jnp.where((edge <= resets).reshape(-1, *[1] * new.ndim), new, old)

        def law_since(start: ExcessLaw | Array | int) -> Array:
            if isinstance(start, ExcessLaw):
                return start.by_cell(cells)
            return histogram(cells.cell(start, counts.count), counts.weight, cells.cells)

        fresh = self._at_reset(counts.count, jax.random.fold_in(block.key, 3))
        particles = particles._replace(since=jax.tree.map(restart, fresh, particles.since))
        laws = jnp.vstack([law_since(0), jax.vmap(law_since)(particles.since)])
        return particles, (laws, self._snapshot(particles))

    def _snapshot(self, particles: ParticleState) -> CountPaths:
        """What is recorded of each path at an edge."""
        factor = particles.factor if self.trades.recorded.factor else None
        return CountPaths(
            particles.counts.count, particles.counts.weight, factor, *particles.history
        )


def _ratio(table: Array) -> Array:
    """The likelihood ratio of each entry. One that is too small to be drawn has no derivative."""
    return likelihood_ratio(jnp.where(table > jnp.finfo(table.dtype).tiny ** 0.5, table, 1.0))
