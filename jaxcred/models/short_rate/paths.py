"""Paths of the short rate: the step that the scan takes."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxcred.models.short_rate import delay, events
from jaxcred.models.short_rate.model import AitSahalia, Coefficients
from jaxcred.models.short_rate.steppers import Rates, Stepper
from jaxcred.numerics import draws, sobol
from jaxcred.numerics.gradients import safe_sqrt
from jaxcred.numerics.replicas import Batch
from jaxcred.numerics.scan import Grid, TimeStep, scan_steps

Record = TypeVar("Record")

#: Where the blocks times the paths are more than this, paths do without Sobol points.
_MAX_BLOCK_SUMS = 4_000_000


class RateState(NamedTuple):
    """The paths at one time. What a model does not have is None."""

    rate: Rates  # x
    shift: Float[Array, ""] | None  # the short rate less x
    integral: Rates  # of x's positive part, and of the shift
    regime: Int[Array, " paths"]
    weight: Rates | None  # the likelihood ratio of the path's jumps and switches
    truncated: Int[Array, " paths"]  # how many steps began outside the band
    negative: Bool[Array, " paths"]  # whether x has ever been 0 or less

    @property
    def short_rate(self) -> Rates:
        return self.rate if self.shift is None else self.rate + self.shift

    def mean(self, values: Rates) -> Float[Array, ""]:
        """The mean over the paths, under their likelihood-ratio weights."""
        return (values if self.weight is None else self.weight * values).mean()

    def shift_to(self, forward: Float[Array, ""]) -> Float[Array, ""]:
        """The shift at which the paths' instantaneous forward rate is `forward`.

        That rate is E[D·(x + shift)] / E[D], for each path's discount factor D.
        """
        discount = jnp.exp(-self.integral)
        return forward - self.mean(discount * self.rate) / self.mean(discount)


#: What the scan carries: the paths, what `watch` updates, the delay's ring buffer, and the sum of
#: the normals that the block has still to draw.
_Carry = tuple[RateState, PyTree, delay.Ring | None, Rates | None]


class Draws(NamedTuple):
    """The random numbers of one step. What a model does not need is None."""

    normal: Rates
    jump: Rates | None  # uniform, for the number of jumps
    jump_size: Rates | None  # normal
    switch: Rates | None  # uniform, for the next regime


class Shocks(NamedTuple):
    """One step's normal, jumps and switch of regime, as its `Draws` decide them."""

    normal: Rates
    growth: Rates | None  # what its jumps multiply the rate by
    regime: Int[Array, " paths"]  # at its end
    weight: Rates | None  # at its end


class DiffusionStep(NamedTuple):
    """One step's diffusion of the short rate, which follows its jumps."""

    start: Rates
    end: Rates
    deviation: Rates  # the standard deviation of its shock


class RateDynamics(eqx.Module):
    """A model, with all that its steps need on one grid."""

    model: AitSahalia
    stepper: Stepper
    grid: Grid
    #: The laws of one step's jumps and of its switch of regime, in each block.
    event_laws: tuple[events.Categorical | None, events.Categorical | None]
    lags: delay.Lag | None
    rows: int = eqx.field(static=True)  # of the delay's ring buffer
    log_discount: Float[Array, " steps+1"] | None = None  # of the curve that paths are shifted to
    as_printed: bool = eqx.field(static=True, default=False)  # whether estimator is "thesis"

    @property
    def first_shift(self) -> Float[Array, ""] | None:
        """The short rate less x at time 0; None with no displacement and no shift to a curve."""
        if self.log_discount is None:
            return None if self.model.displacement is None else -self.model.displacement
        return -self.log_discount[1] * self.grid.substeps / self.grid.edges[1] - self.model.initial

    def start(self, paths: int) -> RateState:
        zeros, whole = jnp.zeros(paths), jnp.zeros(paths, jnp.int32)
        weighted = any(law is not None for law in self.event_laws)
        return RateState(
            rate=zeros + self.model.initial,
            shift=self.first_shift,
            integral=zeros,
            regime=whole + self.model.regime,
            weight=zeros + 1 if weighted else None,
            truncated=whole,
            negative=whole > 0,
        )

    def draw(self, key: PRNGKeyArray, paths: int, *, antithetic: bool) -> Draws:
        """One step's random numbers. If `antithetic`, the normals come in mirrored pairs."""
        jumping, switching = self.event_laws
        key, for_jumps, for_sizes, for_switches = (jax.random.fold_in(key, n) for n in range(4))
        normal = draws.paired_normal(key, paths) if antithetic else draws.normal(key, (paths,))
        sized = self.model.jump_volatility is not None
        return Draws(
            normal,
            None if jumping is None else draws.uniform(for_jumps, (paths,)),
            draws.normal(for_sizes, (paths,)) if sized else None,
            None if switching is None else draws.uniform(for_switches, (paths,)),
        )

    def shocks(self, state: RateState, drawn: Draws, time_step: TimeStep) -> Shocks:
        """One step's normal draw, growth from jumps, next regime and path weight.

        The growth is None without jumps. The weight takes in each event's likelihood ratio.
        """
        regime, weight, growth = state.regime, state.weight, None
        _, (jumping, switching), _ = time_step.block
        if jumping is not None:
            jumps, ratio = jumping.draw(regime, drawn.jump)
            growth = events.jump_growth(self.model, regime, jumps, drawn.jump_size)
            weight = weight * ratio
        if switching is not None:
            regime, ratio = switching.draw(regime, drawn.switch)
            weight = weight * ratio
        return Shocks(drawn.normal, growth, regime, weight)

    def move(
        self,
        state: RateState,
        shocks: Shocks,
        delay_variance: Rates | None,
        length: Array,
        number: Int[Array, ""] | int = 0,
    ) -> tuple[RateState, DiffusionStep]:
        """The paths after step `number`, and that step's diffusion, for a barrier to watch.

        Jumps come first, so a barrier sees every jump through a Brownian bridge. `delay_variance`
        is each path's φ², or None with no delay.
        """
        terms = Coefficients(*(events.pick(x, state.regime) for x in self.model.coefficients))
        if delay_variance is not None:
            terms = terms._replace(volatility=terms.volatility * safe_sqrt(delay_variance))
        start = state.rate
        if shocks.growth is not None:
            start = jnp.where(start > 0, start * shocks.growth, start)
        end, deviation = self.stepper.step(terms, start, length, shocks.normal)
        area = (jnp.maximum(state.rate, 0) + jnp.maximum(end, 0)) * (length / 2)
        if self.as_printed:
            area = jnp.abs(state.rate) * length
        outside = (start < self.stepper.low) | (start > self.stepper.high)
        moved = RateState(
            rate=end,
            shift=state.shift,
            integral=state.integral + area,
            regime=shocks.regime,
            weight=shocks.weight,
            truncated=state.truncated + outside,
            negative=state.negative | (end <= 0),
        )
        if state.shift is None:
            return moved, DiffusionStep(start, end, deviation)
        before, moved = self._shifted(state, moved, length, number)
        return moved, DiffusionStep(start + before, moved.short_rate, deviation)

    def _shifted(
        self, state: RateState, moved: RateState, length: Array, number: Int[Array, ""] | int
    ) -> tuple[Array, RateState]:
        """The shift at the start of a step, and the state at its end with the shift applied.

        The shift to a curve is fitted on the replica's own paths, so their mean discount factor is
        exactly the curve's, and the standard errors and the Greeks take in the fit.
        """
        assert state.shift is not None
        if self.log_discount is None:
            integral = moved.integral + state.shift * length
            return state.shift, moved._replace(integral=integral)
        earlier, later = (self.log_discount[number + n] for n in (0, 1))
        forward = (earlier - later) / length
        shift_integral = jnp.log(moved.mean(jnp.exp(-moved.integral))) - later
        shifted = moved._replace(
            integral=moved.integral + shift_integral, shift=moved.shift_to(forward)
        )
        return state.shift_to(forward), shifted

    def run_paths(
        self,
        batch: Batch,
        record: Callable[[RateState, PyTree], Record],
        *,
        antithetic: bool,
        watched: PyTree = None,
        watch: Callable[[PyTree, DiffusionStep], PyTree] = lambda watched, _: watched,
    ) -> tuple[dict[str, Array], Record]:
        """The batch's diagnostics, and `record(state, watched)` at the end of every block.

        The diagnostics are the shares of the steps and of the paths that were truncated, and of the
        paths that went negative. `watch` updates `watched` after each step. If `antithetic`, paths
        come in mirrored pairs, and each block's normals are bridged to a sum from Sobol points.
        """
        paths, grid = batch.paths, self.grid

        # Recomputing a step in the gradient is quicker than storing all that it works out.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def advance(
            state: RateState,
            watched: PyTree,
            drawn: Draws,
            variance: Rates | None,
            time_step: TimeStep,
        ) -> tuple[RateState, PyTree]:
            state, bridge = self.move(
                state,
                self.shocks(state, drawn, time_step),
                variance,
                time_step.length,
                time_step.number,
            )
            return state, watch(watched, bridge)

        def step(carry: _Carry, time_step: TimeStep) -> PyTree:
            state, watched, ring, sum_to_come = carry
            variance = None
            if ring is not None:
                ring, variance = delay.delayed_variance(
                    self.model, ring, state.rate, time_step.number, time_step.step, state.regime
                )
            drawn = self.draw(time_step.key, paths, antithetic=antithetic)
            if sum_to_come is not None:
                steps = grid.substeps - time_step.number % grid.substeps
                sum_to_come = jnp.where(steps == grid.substeps, time_step.block[2], sum_to_come)
                drawn = drawn._replace(normal=sobol.bridged(sum_to_come, steps, drawn.normal))
                sum_to_come -= drawn.normal
            return *advance(state, watched, drawn, variance, time_step), ring, sum_to_come

        def close(
            carry: _Carry, block: tuple[Array, PyTree, Rates | None]
        ) -> tuple[_Carry, Record]:
            state, watched, ring, sum_to_come = carry
            ring = None if ring is None else delay.cleared(ring, block[0] + 1, grid.substeps)
            return (state, watched, ring, sum_to_come), record(state, watched)

        ring = self.lags and jnp.zeros((self.rows, self.lags.early.shape[-1], paths))
        key, sums = batch.key, None  # of each block's normals
        if antithetic and grid.blocks * paths <= _MAX_BLOCK_SUMS:
            key, sobol_key = draws.split(key)
            sums = grid.substeps**0.5 * sobol.paired_block_normals(sobol_key, grid.blocks, paths)
        (end, *_), records = scan_steps(
            step,
            (self.start(paths), watched, ring, None if sums is None else sums[0]),
            grid,
            key,
            per_block=(jnp.arange(grid.blocks), self.event_laws, sums),
            per_step=self.lags,
            close=close,
        )
        steps = self.grid.blocks * self.grid.substeps
        diagnostics = {
            "truncated_steps": end.truncated.mean(dtype=float) / steps,
            "truncated_paths": (end.truncated > 0).mean(dtype=float),
            "negative_paths": end.negative.mean(dtype=float),
        }
        return diagnostics, records
