"""Paths of the short rate: the plan that the host makes, and the step that the scan takes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcred.engine.alerts import Alert
from jaxcred.models.short_rate import delay, events
from jaxcred.models.short_rate.conditions import model_alerts
from jaxcred.models.short_rate.model import AitSahalia, Coefficients
from jaxcred.models.short_rate.schemes import Rates, Scheme, Stepper
from jaxcred.numerics import draws, sobol
from jaxcred.numerics.gradients import safe_sqrt
from jaxcred.numerics.replicas import Batch, Layout
from jaxcred.numerics.scan import Grid, TimeStep, make_grid, scan_steps

STEPS_PER_YEAR = 250
_FEWEST_STEPS = 32
#: The numbers that one replica's gradient keeps: at best few enough for the cache, and at most.
_IDEAL_ROOM, _MOST_ROOM = 2**22, 2**24
#: With fewer paths than this in a replica, each step's overhead outweighs the cache.
_ENOUGH_PATHS = 512
#: About how many numbers a gradient keeps for each path and step of a block.
_KEPT_PER_STEP = 32

#: On a grid with more blocks than this allows, paths do without Sobol points.
_MAX_BLOCK_SUMS = 4_000_000


class State(NamedTuple):
    """The paths at one time. What a model does not have is None."""

    rate: Rates
    integral: Rates  # of the rate's positive part
    regime: Int[Array, " paths"]
    weight: Rates | None
    truncated: Int[Array, " paths"]  # how many steps began outside the band
    negative: Bool[Array, " paths"]


class Draws(NamedTuple):
    """The random numbers of one step. What a model does not need is None."""

    normal: Rates
    jump: Any
    jump_size: Any
    switch: Any


class Shocks(NamedTuple):
    """What the draws of one step do."""

    normal: Rates
    growth: Rates | None  # what its jumps multiply the rate by
    regime: Int[Array, " paths"]  # at its end
    weight: Rates | None  # at its end


class Bridge(NamedTuple):
    """One step's diffusion, which follows its jumps."""

    start: Rates
    end: Rates
    spread: Rates  # the standard deviation of its shock


class Dynamics(eqx.Module):
    """A model, with all that its steps need on one grid."""

    model: AitSahalia
    stepper: Stepper
    grid: Grid
    lotteries: tuple[events.Lottery | None, events.Lottery | None]  # by block: jumps, switches
    lags: delay.Lag | None
    rows: int = eqx.field(static=True)

    def start(self, paths: int) -> State:
        zeros, whole = jnp.zeros(paths), jnp.zeros(paths, jnp.int32)
        weighted = any(lottery is not None for lottery in self.lotteries)
        return State(
            rate=zeros + self.model.initial,
            integral=zeros,
            regime=whole + self.model.regime,
            weight=zeros + 1 if weighted else None,
            truncated=whole,
            negative=whole > 0,
        )

    def draw(self, key: PRNGKeyArray, paths: int, *, antithetic: bool) -> Draws:
        jumping, switching = self.lotteries
        key, for_jumps, for_sizes, for_switches = (jax.random.fold_in(key, n) for n in range(4))
        normal = draws.paired_normal(key, paths) if antithetic else draws.normal(key, (paths,))
        sized = self.model.jump_volatility is not None
        return Draws(
            normal,
            None if jumping is None else draws.uniform(for_jumps, (paths,)),
            draws.normal(for_sizes, (paths,)) if sized else None,
            None if switching is None else draws.uniform(for_switches, (paths,)),
        )

    def shocks(self, state: State, drawn: Draws, tick: TimeStep) -> Shocks:
        regime, weight, growth = state.regime, state.weight, None
        _, (jumping, switching), _ = tick.block
        if jumping is not None:
            jumps, ratio = jumping.draw(regime, drawn.jump)
            growth = events.jump_growth(self.model, regime, jumps, drawn.jump_size)
            weight = weight * ratio
        if switching is not None:
            regime, ratio = switching.draw(regime, drawn.switch)
            weight = weight * ratio
        return Shocks(drawn.normal, growth, regime, weight)

    def move(
        self, state: State, shocks: Shocks, delay_variance: Rates | None, length: Array
    ) -> tuple[State, Bridge]:
        """One step. Jumps come first, so a barrier sees every jump through a Brownian bridge."""
        terms = Coefficients(*(events.pick(x, state.regime) for x in self.model.coefficients))
        if delay_variance is not None:
            terms = terms._replace(volatility=terms.volatility * safe_sqrt(delay_variance))
        start = state.rate
        if shocks.growth is not None:
            start = jnp.where(start > 0, start * shocks.growth, start)
        end, spread = self.stepper.step(terms, start, length, shocks.normal)
        area = (jnp.maximum(state.rate, 0) + jnp.maximum(end, 0)) * (length / 2)
        outside = (start < self.stepper.low) | (start > self.stepper.high)
        return State(
            rate=end,
            integral=state.integral + area,
            regime=shocks.regime,
            weight=shocks.weight,
            truncated=state.truncated + outside,
            negative=state.negative | (end <= 0),
        ), Bridge(start, end, spread)

    def walk(
        self,
        batch: Batch,
        record: Callable[[State, Any], Any],
        *,
        antithetic: bool,
        watched: Any = None,
        watch: Callable[[Any, Bridge], Any] = lambda watched, _: watched,
    ) -> tuple[dict[str, Array], Any]:
        """The batch's diagnostics, and `record(state, watched)` at the end of every block.

        `watch` updates `watched` after each step.
        """
        paths, grid = batch.paths, self.grid

        # Recomputing a step in the gradient is quicker than storing all that it works out.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def advance(state: State, watched: Any, drawn: Draws, variance: Any, tick: TimeStep) -> Any:
            state, bridge = self.move(state, self.shocks(state, drawn, tick), variance, tick.length)
            return state, watch(watched, bridge)

        def step(carry: Any, tick: TimeStep) -> Any:
            state, watched, ring, left = carry
            variance = None
            if ring is not None:
                ring, variance = delay.remember_and_recall(
                    self.model, ring, state.rate, tick.number, tick.step, state.regime
                )
            drawn = self.draw(tick.key, paths, antithetic=antithetic)
            if left is not None:
                steps = grid.substeps - tick.number % grid.substeps
                left = jnp.where(steps == grid.substeps, tick.block[2], left)
                drawn = drawn._replace(normal=sobol.bridged(left, steps, drawn.normal))
                left -= drawn.normal
            return *advance(state, watched, drawn, variance, tick), ring, left

        def close(carry: Any, block: Any) -> Any:
            state, watched, ring, left = carry
            ring = None if ring is None else delay.cleared(ring, block[0] + 1, grid.substeps)
            return (state, watched, ring, left), record(state, watched)

        ring = self.lags and jnp.zeros((self.rows, self.lags.early.shape[-1], paths))
        key, sums = batch.key, None  # of each block's normals
        if antithetic and grid.blocks * paths <= _MAX_BLOCK_SUMS:
            key, own = jax.random.split(key)
            sums = grid.substeps**0.5 * sobol.paired_block_normals(own, grid.blocks, paths)
        (end, *_), records = scan_steps(
            step,
            (self.start(paths), watched, ring, None if sums is None else sums[0]),
            grid,
            key,
            per_block=(jnp.arange(grid.blocks), self.lotteries, sums),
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


class Plan(eqx.Module):
    """A scheme on a grid, with what is known to be wrong before any path is drawn."""

    scheme: Scheme
    grid: Grid
    starts: Float[np.ndarray, " steps"]
    rows: int = eqx.field(static=True)
    known_alerts: list[Alert]

    def dynamics(self, model: AitSahalia, *, weighted: bool = True) -> Dynamics:
        """Unless the paths are to be `weighted`, events are drawn at their true rates."""
        grid = self.grid
        lengths = jnp.diff(jnp.asarray(grid.edges, float)) / grid.substeps
        floor = events.FEWEST_EVENTS / grid.edges[-1] if weighted else 0.0

        def by_block(make: Callable[..., events.Lottery], rates: Any) -> events.Lottery:
            return jax.vmap(lambda length: make(rates, length, floor))(lengths)

        jumps = None if model.jump_rate is None else by_block(events.jump_lottery, model.jump_rate)
        switches = None if model.regimes == 1 else by_block(events.switch_lottery, model.generator)
        lags = None
        if model.delay is not None:
            lags = jax.tree.map(
                lambda x: x.reshape(grid.blocks, grid.substeps, *x.shape[1:]),
                delay.lags(model, jnp.asarray(self.starts, float), self.rows, grid.substeps),
            )
        stepper = self.scheme.stepper(model, lengths.max())
        return Dynamics(model, stepper, grid, (jumps, switches), lags, self.rows)

    def alerts(self, truncated_steps: Array, negative_paths: Array) -> list[Alert]:
        is_thesis = getattr(self.scheme, "band", None) == "thesis"
        remedy = 'Use band = "scaled"' if is_thesis else "Raise steps_per_year"
        return [
            *self.known_alerts,
            Alert(
                truncated_steps > 1e-3,
                "{amount:.2%} of the steps were truncated, which is enough to bias the result. "
                f"{remedy}, or compare the two methods.",
                lax.stop_gradient(truncated_steps),
            ),
            Alert(
                negative_paths > 1e-2,
                "{amount:.1%} of the paths went negative, which is enough to bias the result. "
                "Raise steps_per_year, or use the backward method with a positive inverse.",
                lax.stop_gradient(negative_paths),
            ),
        ]


def make_plan(model: AitSahalia, times: Any, scheme: Scheme, width: int = 1) -> tuple[Plan, Layout]:
    """Plan paths that stop at each of `times`. Each carries `width` numbers for its product."""
    horizon = float(np.max(times))
    per_year = scheme.steps_per_year or max(STEPS_PER_YEAR, _FEWEST_STEPS / horizon)
    years = 0.0 if model.delay is None else delay.years_kept(model.delay, scheme.longest_delay)
    # Blocks and replicas are sized alike for all usual delays, so that `jit` draws the same paths.
    carried = 4 + width + (years and min(max(years, delay.USUAL_MEMORY), horizon) * per_year)
    kept = _KEPT_PER_STEP + 4 * width
    # A gradient keeps the state of each block, and the steps of one block. Balance the two.
    substeps = int(np.clip(np.sqrt(horizon * per_year * carried / kept), 32, 512))
    grid = make_grid(times, per_year, max_substeps=substeps)
    lengths = np.diff(grid.edges) / grid.substeps
    starts = (grid.edges[:-1, None] + lengths[:, None] * np.arange(grid.substeps)).ravel()
    rows = delay.ring_rows(starts, years, grid.substeps) if years else 0
    reach = np.inf if rows == len(starts) else years
    alerts = _known_alerts(model, scheme, np.asarray(lengths.max()), np.asarray(reach))
    each = grid.blocks * carried + grid.substeps * kept
    largest = int(np.clip(max(_IDEAL_ROOM / each, min(_ENOUGH_PATHS, _MOST_ROOM / each)), 16, 4096))
    return Plan(scheme, grid, starts, rows, alerts), scheme.layout(largest=largest)


@eqx.filter_jit
def _known_alerts(model: AitSahalia, scheme: Scheme, length: Any, reach: Any) -> list[Alert]:
    terms, rate = model.coefficients, lax.stop_gradient(model.initial)
    _, slope = jax.jvp(lambda x: terms.drift(x, jnp.log(x)), (rate,), (jnp.ones_like(rate),))
    speed = lax.stop_gradient(jnp.abs(slope).max())
    alerts = [
        *model_alerts(model),
        *scheme.alerts(model, length),
        Alert(
            speed * length > 0.25,
            "The drift acts at a speed of {amount:.0f} a year at the initial rate, which is too "
            "fast for this step. Set steps_per_year to ten times that.",
            speed,
        ),
    ]
    if model.jump_rate is not None:
        most = lax.stop_gradient(model.jump_rate.max())
        message = "Steps are too long for the jumps. Set steps_per_year to {amount:.0f} or more."
        alerts.append(Alert(most * length > 0.5, message, jnp.ceil(2 * most), fatal=True))
    if model.delay is not None:
        message = "The delay is longer than the past that paths keep. Raise longest_delay."
        alerts.append(Alert(model.delay > reach * (1 + 1e-6), message, fatal=True))
    return alerts
