"""The event-driven particle system: Algorithm 1 of Alfonsi, Labart and Lelong.

Defaults are proposed at a constant bound on the intensity, each to a particle picked at random, and
accepted with the ratio of its intensity to the bound. Running sums of f and of the particles at
each count make a default cost the same however many particles there are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxcred.engine.alerts import Alert
from jaxcred.models.loss.factors.base import Factor, FactorStep, State
from jaxcred.models.loss.particles.default_times import DefaultTimes, histogram, no_defaults
from jaxcred.models.loss.particles.system import ParticleInputs, ReplicaOutput
from jaxcred.models.loss.trades.resolved import LossTrades
from jaxcred.models.loss.trades.valuation import CountPaths
from jaxcred.numerics import draws
from jaxcred.numerics.replicas import Batch
from jaxcred.numerics.scan import TimeStep, scan_steps

MAX_PROPOSALS_EACH = 2_000
MAX_PROPOSALS = 500_000_000
#: Proposals are tested this many at a time. Those after the first accepted one are dropped unseen.
_WINDOW = 32


def _is_hopeless(proposals: Array, paths: int) -> Array:
    """Whether so many `proposals` to each of the `paths` would take too long."""
    return (proposals > MAX_PROPOSALS_EACH) | (proposals * paths > MAX_PROPOSALS)


def thinning_alert(proposals: Float[Array, ""], paths: int) -> Alert:
    message = (
        "events would propose {amount:,.0f} defaults per path, nearly all to be rejected: the "
        "intensity, or the ratio of the cap to the floor, is too large for thinning. Use particles."
    )
    return Alert(_is_hopeless(proposals, paths), message, proposals, fatal=True)


class _EventParticles(NamedTuple):
    """The state of every particle, or of the one that defaults."""

    count: Int[Array, " paths"]  # type: ignore[assignment]
    state: State  # the factor's
    history: DefaultTimes


class _Event(NamedTuple):
    """The loop's state. It ends with the next default drawn, and not yet applied."""

    pool: _EventParticles
    sums: Float[Array, "levels 2"]  # at each count: the sum of f, and the number of particles
    time: Float[Array, ""]
    key: PRNGKeyArray
    particle: Int[Array, ""]  # the one that defaults
    level: Int[Array, ""]  # its count before the default
    after: _EventParticles  # that particle's count, state and history from then on
    change: Float[Array, "2 2"]  # in the sums at its level and the next


class Thinning(NamedTuple):
    """One replica of the particles, with exact default times. The factor moves on the grid."""

    inputs: ParticleInputs
    trades: LossTrades
    batch: Batch
    all_paths: int  # over all the replicas

    @property
    def factor(self) -> Factor:
        assert self.inputs.factor is not None
        return self.inputs.factor

    def _intensity(self) -> Float[Array, "blocks substeps levels"]:
        transitions = self.inputs.local.transitions
        return transitions.steps.intensity(transitions.rates[:, None])

    def _bounds(self) -> Float[Array, "blocks substeps"]:
        """A bound on any particle's intensity in each step: max λ·cap/floor."""
        low, high = self.factor.bounds()
        return self._intensity().max(-1) * high / low

    def proposals(self) -> Float[Array, ""]:
        """The expected number of defaults proposed to each particle, over the whole grid."""
        return self._bounds().mean(1) @ jnp.diff(
            jnp.asarray(self.inputs.local.transitions.grid.edges, float)
        )

    def run(self) -> ReplicaOutput:
        """Simulate the replica. If that is hopeless nothing defaults, and an alert refuses it."""
        local, paths = self.inputs.local, self.batch.paths
        bounds = jnp.where(_is_hopeless(self.proposals(), self.all_paths), 0.0, self._bounds())
        start = _EventParticles(
            jnp.zeros(paths, jnp.int32),
            self.factor.start(paths),
            no_defaults(paths, self.trades.recorded),
        )
        per_step = (self._intensity(), bounds)
        _, later = scan_steps(
            self._step,
            start,
            local.transitions.grid,
            self.batch.key,
            per_step=per_step,
            close=lambda pool, _: (pool, pool),
        )
        count, state, history = jax.tree.map(
            lambda x, rest: jnp.concatenate([x[None], rest]), start, later
        )

        def laws_since(edge: int) -> Array:
            cells = self.trades.since_start
            return jax.vmap(lambda x: histogram(cells.cell(count[edge], x), None, cells.cells))(
                count
            )

        expiries = np.array(self.trades.expiries, int)
        realised = jnp.take_along_axis(local.payments, count[None], 2).sum(1)
        excess = realised - jnp.take_along_axis(local.exercise, count[expiries], 1)
        laws = jnp.stack([laws_since(edge) for edge in (0, *self.trades.resets)])
        return ReplicaOutput(laws, CountPaths(count, None, state, *history), excess)

    def _strength(self, state: State) -> Float[Array, " paths"]:
        return self.factor.mix(state, self.factor.strength(state))

    def _half_move(
        self, pool: _EventParticles, start: Array, now: TimeStep, key: PRNGKeyArray
    ) -> _EventParticles:
        """The particles after the factor has moved for half a step from the time `start`."""
        shock_key, move_key, reveal_key = draws.split(key, 3)
        moment = FactorStep(start, now.length / 2, pool.count, now.step[0])
        state, _ = self.factor.move(
            pool.state, moment, draws.normal(shock_key, pool.count.shape), move_key
        )
        return pool._replace(state=self.factor.reveal(state, reveal_key)[0])

    def _step(self, pool: _EventParticles, now: TimeStep) -> _EventParticles:
        """Half of the factor's move, then the step's defaults one by one, then the other half."""
        first_key, loop_key, last_key = draws.split(now.key, 3)
        pool = self._half_move(pool, now.time, now, first_key)
        summands = jnp.stack([self._strength(pool.state), jnp.ones(len(pool.count))], 1)
        sums = jax.ops.segment_sum(summands, pool.count, len(now.step[0]) + 1)
        event = self._next_default(pool, sums, now.time, loop_key, now)

        def apply_and_draw(event: _Event) -> _Event:
            # Writing first and reading after lets XLA update the particles in place.
            pool = jax.tree.map(
                lambda every, one: lax.dynamic_update_slice_in_dim(every, one, event.particle, -1),
                event.pool,
                event.after,
            )
            sums = event.sums.at[event.level + jnp.arange(2)].add(event.change)
            return self._next_default(pool, sums, event.time, event.key, now)

        pool = lax.while_loop(
            lambda event: event.time < now.time + now.length, apply_and_draw, event
        ).pool
        return self._half_move(pool, now.time + now.length / 2, now, last_key)

    def _next_default(
        self, pool: _EventParticles, sums: Array, time: Array, key: PRNGKeyArray, now: TimeStep
    ) -> _Event:
        """The first proposal accepted among the next `_WINDOW` after `time`.

        If none is accepted, the event changes nothing and only moves the time on to the last.
        """
        (intensity, bound), paths = now.step, len(pool.count)
        key, draw_key, reveal_key = draws.split(key, 3)
        wait, pick, test = draws.uniform(draw_key, (3, _WINDOW))
        picked = jnp.minimum((pick * paths).astype(jnp.int32), paths - 1)
        level = pool.count[picked]
        rate = intensity[level] * self._strength(pool.state[..., picked]) * sums[level, 1]
        accepted = test * bound * sums[level, 0] < rate
        index = jnp.where(accepted.any(), jnp.argmax(accepted), _WINDOW - 1)
        time -= jnp.where(jnp.arange(_WINDOW) <= index, jnp.log(wait), 0).sum() / (bound * paths)

        defaults = accepted[index].astype(jnp.int32)[None]
        chosen = jax.tree.map(
            lambda every: lax.dynamic_slice_in_dim(every, picked[index], 1, -1), pool
        )
        moment = FactorStep(time, now.length, chosen.count, intensity)
        state = self.factor.after_defaults(chosen.state, moment, defaults, self.inputs.jump_table)
        state = self.factor.reveal(state, reveal_key)[0]
        after = _EventParticles(
            chosen.count + defaults, state, chosen.history.record(defaults, time, time)
        )
        change = defaults * jnp.array(
            [[-self._strength(chosen.state)[0], -1], [self._strength(state)[0], 1]]
        )
        return _Event(pool, sums, time, key, picked[index], level[index], after, change)
