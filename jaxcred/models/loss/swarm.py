"""The particle system, marched along the grid.

Under a factor it also gathers the *excess* of each particle's chance of a default over the local
one. Carried through the local kernels, that excess is exactly what the factor adds to a price. So
forward tranches and options get the exact local price as a control, with only the excess as noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxcred.models.loss.chain import Step
from jaxcred.models.loss.exact import increments
from jaxcred.models.loss.factors.base import Chance, Factor, Moment
from jaxcred.models.loss.history import History, histogram, no_history
from jaxcred.models.loss.interaction import NEGLIGIBLE, Crowd, Landing, leave_chances, lookup
from jaxcred.models.loss.plan import Local
from jaxcred.models.loss.trades import Paths, Trades
from jaxcred.numerics import draws
from jaxcred.numerics.gradients import likelihood_ratio
from jaxcred.numerics.replicas import Batch
from jaxcred.numerics.scan import Tick, march


class Setting(NamedTuple):
    """What every replica shares."""

    local: Local
    factor: Factor | None
    jump_table: Any
    laws: Float[Array, "edges levels"] | None  # the exact ones, where a reset needs them
    landing: Landing | None
    landing_table: Int[Array, "blocks substeps"] | None


class Outcome(NamedTuple):
    """What a replica's simulation gives."""

    laws: Float[Array, "1+resets edges levels"]
    paths: Paths  # whose `factor` is the factor's own state
    excess: Float[Array, "options paths"]  # each path's exercise value, over the local one


class _Swarm(NamedTuple):
    crowd: Crowd
    factor: Any
    history: History
    at_reset: Int[Array, "resets paths"]
    joint: Float[Array, "resets levels levels"]
    excess: Float[Array, "options paths"]


class _Block(NamedTuple):
    number: Int[Array, ""]
    base: Float[Array, "levels levels"]
    closing: Moment  # the factor's last half step
    key: PRNGKeyArray


def _weighted(crowd: Crowd, chance: Chance) -> Crowd:
    if crowd.weight is None or chance is None:
        return crowd
    return crowd._replace(weight=crowd.weight * likelihood_ratio(chance))


class Simulation(NamedTuple):
    setting: Setting
    trades: Trades
    batch: Batch

    def run(self) -> Outcome:
        transitions = self.setting.local.transitions
        grid, steps = transitions.grid, transitions.steps
        edges = jnp.asarray(grid.edges, float)
        half = jnp.diff(edges) / grid.substeps / 2
        intensity = steps.intensity(transitions.rates[:, None])
        closing = Moment(edges[1:] - half, half, jnp.zeros(grid.blocks), intensity[:, -1])
        step_key, block_key = jax.random.split(self.batch.key)
        blocks = _Block(
            jnp.arange(grid.blocks),
            transitions.bases[transitions.kernel],
            closing,
            jax.random.split(block_key, grid.blocks),
        )
        per_step = (
            steps,
            intensity,
            self.setting.landing_table,
            jnp.moveaxis(self.setting.local.changes, 0, 2),
        )
        start = self._start()
        end, later = march(
            self._step,
            start,
            grid,
            step_key,
            per_block=blocks,
            per_step=per_step,
            close=self._close,
        )
        first = (jnp.broadcast_to(transitions.start(), later[0].shape[1:]), self._snapshot(start))
        laws, paths = jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest]), first, later)
        return Outcome(laws.swapaxes(0, 1), paths, end.excess)

    def _start(self) -> _Swarm:
        paths, factor = self.batch.paths, self.setting.factor
        levels, resets = self.setting.local.transitions.levels, np.array(self.trades.resets, int)
        state = None if factor is None else factor.start(paths)
        usual = (
            1.0
            if factor is None
            else factor.mix(factor.start(1), factor.strength(factor.start(1)))[0]
        )
        count = jnp.zeros(paths, jnp.int32)
        crowd = Crowd(
            count,
            count > 0,
            jnp.ones(paths) if self.batch.scored else None,
            jnp.full(levels, usual),
        )
        laws = jnp.zeros((0, levels)) if self.setting.laws is None else self.setting.laws[resets]
        return _Swarm(
            crowd,
            state,
            no_history(paths, self.trades.wants),
            jnp.zeros((len(resets), paths), jnp.int32),
            jax.vmap(jnp.diag)(laws),
            jnp.zeros((len(self.trades.expiries), paths)),
        )

    def _step(self, swarm: _Swarm, tick: Tick) -> _Swarm:
        step, intensity, table, _ = tick.step
        factor, crowd, state = self.setting.factor, swarm.crowd, swarm.factor
        draw, shock = draws.uniform_and_shock(tick.key, crowd.count.shape)
        local = chance = lookup(step.leave, crowd.count)
        if factor is not None:
            # The factor runs half a step out of phase, so that defaults see its mid-step value.
            lag = jnp.where(
                tick.number % self.setting.local.transitions.grid.substeps == 0, 0, tick.length / 2
            )
            moment = Moment(tick.time - lag, lag + tick.length / 2, crowd.count, intensity)
            state, chosen = factor.move(state, moment, shock, jax.random.fold_in(tick.key, 1))
            crowd = _weighted(crowd, chosen)
            chances, usual = leave_chances(crowd, factor, state, step.leave, self.batch)
            crowd, chance = crowd._replace(usual=usual), factor.mix(state, chances)
            swarm = self._gather_excess(swarm._replace(crowd=crowd), chance, local, tick)

        assert self.setting.landing is not None
        leaves = draw < chance
        share = lax.stop_gradient(jnp.where(leaves, draw / chance, 2.0))
        count = jnp.where(leaves, self.setting.landing.draw(table, crowd.count, share), crowd.count)
        defaults = count - crowd.count
        if factor is not None:
            state = factor.observe(state, jnp.where(leaves, chances, 1 - chances))
            moment = moment._replace(time=tick.time + tick.length / 2)
            state = factor.after_defaults(state, moment, defaults, self.setting.jump_table)
        if crowd.weight is not None:
            crowd = _weighted(
                crowd,
                jnp.where(
                    leaves,
                    chance * _landing_chance(tick.block.base, step, crowd.count, count),
                    1 - chance,
                ),
            )
        history = swarm.history.record(defaults, *self._default_times(defaults, tick))
        return swarm._replace(
            crowd=crowd._replace(count=count, fresh=leaves), factor=state, history=history
        )

    def _default_times(self, defaults: Array, tick: Tick) -> tuple[Array, Array]:
        """The first and the last of a step's defaults, which are spread evenly at random."""
        if not self.trades.wants.gaps:
            return (tick.time + tick.length / 2,) * 2
        one, other = draws.uniform(jax.random.fold_in(tick.key, 2), (2, len(defaults))).astype(
            jnp.float32
        )
        first = 1 - jnp.exp(jnp.log(one) / jnp.maximum(defaults, 1))
        spread = jnp.where(defaults > 1, jnp.exp(jnp.log(other) / jnp.maximum(defaults - 1, 1)), 0)
        return tick.time + tick.length * first, tick.time + tick.length * (
            first + (1 - first) * spread
        )

    def _gather_excess(self, swarm: _Swarm, chance: Array, local: Array, tick: Tick) -> _Swarm:
        if not (self.trades.resets or self.trades.expiries):
            return swarm
        (step, _, _, changes), crowd = tick.step, swarm.crowd
        levels = len(step.leave)
        excess = jnp.where(local > NEGLIGIBLE, chance / jnp.maximum(local, NEGLIGIBLE) - 1, 0.0)
        excess = excess if crowd.weight is None else excess * crowd.weight

        def advance(inputs: tuple[Array, Array, Array]) -> Array:
            reset, at_reset, joint = inputs

            def moved() -> Array:
                cells = jax.ops.segment_sum(
                    excess, at_reset * levels + crowd.count, levels**2, mode="promise_in_bounds"
                )
                extra = cells.reshape(levels, levels) / self.batch.paths
                return step.forward(tick.block.base, joint + extra) - extra

            return lax.cond(tick.block.number >= reset, moved, lambda: joint)

        if self.trades.resets:
            swarm = swarm._replace(
                joint=lax.map(advance, (np.array(self.trades.resets), swarm.at_reset, swarm.joint))
            )
        return swarm._replace(excess=swarm.excess + excess * changes[:, crowd.count])

    def _close(self, swarm: _Swarm, block: _Block) -> tuple[_Swarm, tuple[Array, Paths]]:
        factor, crowd, edge = self.setting.factor, swarm.crowd, block.number + 1
        levels = self.setting.local.transitions.levels
        if factor is not None:
            shock_key, move_key, reveal_key = jax.random.split(block.key, 3)
            _, shock = draws.uniform_and_shock(shock_key, crowd.count.shape)
            state, chosen = factor.move(
                swarm.factor, block.closing._replace(count=crowd.count), shock, move_key
            )
            crowd = _weighted(crowd, chosen)
            known, chosen = factor.reveal(state, reveal_key)
            if self.trades.wants.factor and chosen is not None:
                now = (
                    jnp.isin(edge, np.array(self.trades.expiries)) if self.trades.expiries else True
                )
                state, crowd = (
                    jnp.where(now, known, state),
                    _weighted(crowd, jnp.where(now, chosen, 1.0)),
                )
            swarm = swarm._replace(crowd=crowd, factor=state)
        pending = (edge <= np.array(self.trades.resets, int))[:, None]
        swarm = swarm._replace(at_reset=jnp.where(pending, crowd.count, swarm.at_reset))
        since = (
            jax.vmap(lambda then: histogram(crowd.count - then, crowd.weight, levels))(
                swarm.at_reset
            )
            if factor is None
            else jax.vmap(increments)(swarm.joint)
        )
        laws = jnp.vstack([histogram(crowd.count, crowd.weight, levels), since])
        return swarm, (laws, self._snapshot(swarm))

    def _snapshot(self, swarm: _Swarm) -> Paths:
        factor = swarm.factor if self.trades.wants.factor else None
        return Paths(swarm.crowd.count, swarm.crowd.weight, factor, *swarm.history)


def _landing_chance(base: Array, step: Step, start: Array, end: Array) -> Float[Array, " paths"]:
    """P(lands at `end` | leaves `start`)."""
    leaving = jnp.where(step.leave > NEGLIGIBLE, step.leave * step.before, 1.0)
    return (
        lookup(base.ravel(), start * len(base) + end)
        * lookup(step.after, end)
        * lookup(1 / leaving, start)
    )
