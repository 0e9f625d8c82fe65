"""The steps of the volatility's factors, and the market's path, which every estimator shares."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxcred.errors import InputError
from jaxcred.models.large_pool.model import LargePool
from jaxcred.numerics import draws
from jaxcred.numerics.padding import padded_lengths
from jaxcred.numerics.scan import Grid, TimeStep, make_grid, scan_steps
from jaxcred.numerics.special import mean_decay
from jaxcred.runtime.tracing import concrete

FirmState = TypeVar("FirmState")
Output = TypeVar("Output")
PerPath = Float[Array, " paths"]

SCHEMES = ("exact", "euler", "exponential")
#: The steps a year that the exact scheme picks from, and the k/ε that it assumes if that is traced.
_EXACT_STEPS, _HIDDEN_SPEED = (128, 256, 512, 1024, 2048), 128
_FEWEST_STEPS = 100
_PAPER_STEPS_PER_REVERSION = 40


class FactorTransition(NamedTuple):
    """One step of a factor with a long-run variance of 1: x ← decay·x + shock·N, for a normal N."""

    decay: Float[Array, "*blocks"]
    shock: Float[Array, "*blocks"]
    overlap: Float[Array, "*blocks"]  # the correlation of N with the Brownian increment
    mean_decay: Float[Array, "*blocks"]  # the step's average of the decay since its start


class Stepping(eqx.Module):
    """The grid and the scheme, and where on the grid the wanted dates are."""

    grid: Grid
    edges: Int[np.ndarray, " dates"]  # the index of each date in `grid.edges`
    scheme: str = eqx.field(static=True)

    @property
    def lengths(self) -> Float[Array, " blocks"]:
        """The length of one step in each block, in years."""
        return jnp.diff(jnp.asarray(self.grid.edges, float)) / self.grid.substeps

    def transition(self, model: LargePool) -> FactorTransition:
        """The scheme's step for Z and Y, in each block."""
        reversions = model.speed * self.lengths
        one = jnp.ones_like(reversions)
        if self.scheme == "euler":
            return FactorTransition(1 - reversions, jnp.sqrt(2 * reversions), one, one)
        decay = jnp.exp(-reversions)
        if self.scheme == "exponential":
            return FactorTransition(decay, decay * jnp.sqrt(2 * reversions), one, one)
        overlap = jnp.sqrt(2 * jnp.tanh(reversions / 2) / reversions)
        return FactorTransition(
            decay, jnp.sqrt(-jnp.expm1(-2 * reversions)), overlap, mean_decay(reversions)
        )

    def at_dates(self, per_block: Output) -> Output:
        """From outputs with a row for the end of each block, the rows for the wanted dates.

        A date at time 0 gets the first block's row, which the caller must replace.
        """
        return jax.tree.map(lambda x: x[jnp.maximum(self.edges - 1, 0)], per_block)


def make_stepping(
    model: LargePool,
    times: Float[np.ndarray, " dates"],
    scheme: str,
    steps_per_year: int | None,
    dated: bool = False,
) -> Stepping:
    """A grid through `times`. By default it has `_usual_steps` a year, and at least 100 in all."""
    span = padded_lengths(times, dated).sum()
    steps = steps_per_year or max(_usual_steps(model, scheme), _FEWEST_STEPS / span)
    grid = make_grid(times, steps, dated=dated)
    return Stepping(grid, grid.blocks_ending_at(times) + 1, scheme)


def _usual_steps(model: LargePool, scheme: str) -> int:
    """Steps a year, rounded coarsely so that a small change of the time scale compiles nothing."""
    reversion, timescale = concrete(model.reversion), concrete(model.timescale)
    speed = None if reversion is None or timescale is None else float(reversion / timescale)
    if scheme == "exact":
        # Its error is of the order of the step whatever the speed, so the steps can stop growing.
        enough = (n for n in _EXACT_STEPS if n >= 3 * (_HIDDEN_SPEED if speed is None else speed))
        return next(enough, _EXACT_STEPS[-1])
    if speed is None:
        raise InputError(
            f"is needed for the {scheme} scheme where jit or vmap hides the time scale. Give about "
            f"{_PAPER_STEPS_PER_REVERSION} × reversion / timescale.",
            key="steps_per_year",
        )
    return 2 ** max(7, math.ceil(math.log2(_PAPER_STEPS_PER_REVERSION * speed)))


class MarketStep(NamedTuple):
    """The common market factors over one step, as a firm's coefficients need them."""

    factor: PerPath  # Z at the step's start, in long-run standard deviations
    increment: PerPath  # of Wˣ; or, where only Wʸ is drawn, its mean given the draw of Wʸ
    start: Float[Array, ""]  # y₀ after its decay, averaged over the step
    length: Float[Array, ""]
    transition: FactorTransition
    key: PRNGKeyArray  # for the firms' idiosyncratic draws


class MarketState(NamedTuple):
    """The common market factors at one time, on each path."""

    factor: PerPath  # Z, in long-run standard deviations
    asset: PerPath  # Wˣ
    to_come: PerPath  # the sum of the leading normals that are still to be drawn
    start: Float[Array, ""]  # y₀ after its decay


class MarketDraws(NamedTuple):
    """Which market paths to draw."""

    key: PRNGKeyArray
    paths: int
    asset: bool  # whether Wˣ is drawn, as well as Wʸ
    stratified: bool  # whether the end of the leading Brownian motion is stratified


def simulate_market(
    model: LargePool,
    stepping: Stepping,
    market_draws: MarketDraws,
    firms: FirmState,
    advance: Callable[[FirmState, MarketStep], FirmState],
    close: Callable[[FirmState, MarketState, PRNGKeyArray, PyTree], tuple[FirmState, Output]],
    per_date: Float[Array, " dates"] | None = None,
) -> Output:
    """Simulate the common market factors, and carry the state of the `firms` along each path.

    `advance` moves the firms by one step. `close` runs at the end of each block, and takes the
    firms, the market factors, a key and the entry of `per_date` for the next date. It gives the
    firms and an output. The result is those outputs, stacked by block.

    The leading Brownian motion is Wˣ if that is drawn, and otherwise Wʸ. It is built as a bridge to
    its end, which decides most of the loss. Stratifying that end removes most of the variance.
    """
    grid, shape = stepping.grid, (market_draws.paths,)
    steps = grid.blocks * grid.substeps
    end_key, step_key, close_key = draws.split(market_draws.key, 3)

    def step(
        state: tuple[MarketState, FirmState], time_step: TimeStep
    ) -> tuple[MarketState, FirmState]:
        (market_factors, firms), (transition, *_) = state, time_step.block
        lead_key, second_key, firm_key = draws.split(time_step.key, 3)
        steps_left = (steps - time_step.number).astype(float)
        lead = market_factors.to_come / steps_left + jnp.sqrt(1 - 1 / steps_left) * draws.normal(
            lead_key, shape
        )
        correlation = model.market_correlation * transition.overlap
        if market_draws.asset:
            asset, shock = (
                lead,
                correlation * lead + jnp.sqrt(1 - correlation**2) * draws.normal(second_key, shape),
            )
        else:
            asset, shock = correlation * lead, lead
        increment, start = (
            asset * jnp.sqrt(time_step.length),
            market_factors.start * transition.mean_decay,
        )
        market_step = MarketStep(
            market_factors.factor, increment, start, time_step.length, transition, firm_key
        )
        onward = MarketState(
            transition.decay * market_factors.factor + transition.shock * shock,
            market_factors.asset + increment,
            market_factors.to_come - lead,
            market_factors.start * transition.decay,
        )
        return onward, advance(firms, market_step)

    def close_block(
        state: tuple[MarketState, FirmState],
        block: tuple[FactorTransition, PRNGKeyArray, Array | None],
    ) -> tuple[tuple[MarketState, FirmState], Output]:
        firms, output = close(state[1], state[0], *block[1:])
        return (state[0], firms), output

    end = (
        _stratified(end_key, market_draws.paths)
        if market_draws.stratified
        else draws.normal(end_key, shape)
    )
    first = MarketState(jnp.zeros(shape), jnp.zeros(shape), math.sqrt(steps) * end, model.initial)
    order = jnp.argsort(jnp.asarray(stepping.edges))
    dates = order[jnp.searchsorted(jnp.sort(stepping.edges), jnp.arange(grid.blocks) + 1)]
    by_block = None if per_date is None else per_date[dates]
    per_block = (stepping.transition(model), draws.split(close_key, grid.blocks), by_block)
    return scan_steps(step, (first, firms), grid, step_key, per_block=per_block, close=close_block)[
        1
    ]


def _stratified(key: PRNGKeyArray, paths: int) -> PerPath:
    """One normal from each of `paths` slices of equal chance."""
    index, within = np.arange(paths), draws.uniform(key, (paths,))
    # Counting from the nearer tail keeps the last slice below 1 in float32.
    nearer = np.minimum(index, paths - 1 - index)
    return ndtri((nearer + within) / paths) * np.where(index == nearer, 1, -1)
