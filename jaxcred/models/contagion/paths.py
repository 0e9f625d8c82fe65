"""Paths of the firms, with weights that make the derivatives of default indicators right.

Far from its barrier, a firm's path moves with the parameters, as in a pathwise derivative. As it
comes near, that movement is taken back by a shift of the noise, and the path's weight pays for the
shift (an exact change of variables). So no indicator ever moves, and the variance
of a Greek hardly grows with the number of steps, as that of a plain likelihood ratio does.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcred.models.contagion.dynamics import Dynamics, PerFirm
from jaxcred.models.contagion.model import StochasticRate
from jaxcred.models.contagion.schemes import Move, Scheme, Step
from jaxcred.numerics import draws
from jaxcred.numerics.gradients import likelihood_ratio
from jaxcred.numerics.scan import Grid, TimeStep, scan_steps

PerPath = Float[Array, " paths"]

#: The movement is taken back at the rate _PULL·σ²/gap². Any number above 1/2 gives finite variance.
_PULL = 1.5


class RateState(NamedTuple):
    """The short rate's random part x, its integral I, and their exact moments on the grid."""

    level: PerPath
    integral: PerPath
    level_variance: Float[Array, ""]
    covariance: Float[Array, ""]
    integral_variance: Float[Array, ""]

    @property
    def excess(self) -> PerPath:
        """The integral of the short rate, less that of the curve's forward rate."""
        return self.integral + self.integral_variance / 2

    def moved(self, rate: StochasticRate, length: Array, noise: PerPath) -> "RateState":
        decay = jnp.exp(-rate.reversion * length)
        shock = rate.volatility * jnp.sqrt(length * decay)
        level, half = decay * self.level + shock * noise, length / 2
        carried = half * (1 + decay)
        return RateState(
            level,
            self.integral + half * (self.level + level),
            decay**2 * self.level_variance + shock**2,
            decay * (self.covariance + carried * self.level_variance) + half * shock**2,
            self.integral_variance
            + carried * (2 * self.covariance + carried * self.level_variance)
            + (half * shock) ** 2,
        )


class State(NamedTuple):
    gap: PerFirm
    clock: PerFirm  # uniform, given the past: the firm defaults if its chance of crossing is above
    lived: Int[Array, "firms paths"]  # how many steps it has survived
    defaults: PerPath
    earlier_defaults: PerPath
    earlier_length: Float[Array, ""]
    waited: Int[Array, "orders paths"]  # how many steps have ended short of each trigger
    log_weight: PerPath
    rate: RateState | None
    excess_at_trigger: Float[Array, "orders paths"] | None


class Walk(NamedTuple):
    """How to draw the paths. Weights stop at the last of the `orders`: nothing is paid later."""

    scheme: type[Scheme]
    paths: int
    orders: tuple[int, ...]
    scored: bool
    antithetic: bool

    def normal(self, key: PRNGKeyArray, rows: int) -> Float[Array, "rows paths"]:
        if not self.antithetic:
            return draws.normal(key, (rows, self.paths))
        half = draws.normal(key, (rows, self.paths // 2))
        return jnp.concatenate([half, -half], axis=1)


def walk_firms(
    dynamics: Dynamics, walk: Walk, grid: Grid, key: PRNGKeyArray, record: Callable[[State], Any]
) -> tuple[State, Any]:
    """The last state, and `record` of the state at the end of each block."""
    clock_key, noise_key = jax.random.split(key)
    shape, nothing, none = (dynamics.model.firms, walk.paths), jnp.zeros(walk.paths), jnp.zeros(())
    stochastic = dynamics.model.rate is not None
    start = State(
        gap=jnp.broadcast_to(walk.scheme.gap(dynamics.distance), shape),
        clock=draws.uniform(clock_key, shape),
        lived=jnp.zeros(shape, jnp.int32),
        defaults=nothing,
        earlier_defaults=nothing,
        earlier_length=none,
        waited=jnp.zeros((len(walk.orders), walk.paths), jnp.int32),
        log_weight=nothing,
        rate=RateState(nothing, nothing, none, none, none) if stochastic else None,
        excess_at_trigger=jnp.zeros((len(walk.orders), walk.paths)) if stochastic else None,
    )
    return scan_steps(
        lambda state, tick: _step(dynamics, walk, state, tick),
        start,
        grid,
        noise_key,
        per_step=-jnp.diff(dynamics.log_discount).reshape(grid.blocks, grid.substeps),
        close=lambda state, _: (state, record(state)),
    )


def _step(dynamics: Dynamics, walk: Walk, state: State, tick: TimeStep) -> State:
    model, scheme = dynamics.model, walk.scheme
    alive, running = state.lived == tick.number, state.defaults < max(walk.orders)
    orders = jnp.array(walk.orders)[:, None]
    noise = walk.normal(tick.key, model.firms + (model.rate is not None))
    own, interest = noise[: model.firms], tick.step
    if model.rate is not None and state.rate is not None:
        rate = state.rate.moved(model.rate, tick.length, noise[-1])
        interest += rate.excess - state.rate.excess
        at_default = rate.excess - (1 - scheme.default_at) * (rate.excess - state.rate.excess)
        at_trigger = jnp.where(
            state.defaults < orders, at_default, jnp.asarray(state.excess_at_trigger)
        )
        state = state._replace(rate=rate, excess_at_trigger=at_trigger)

    growth = dynamics.at_short_rate * interest - dynamics.barrier_growth * tick.length
    past = (state.defaults, state.earlier_defaults, state.earlier_length)
    move = scheme.move(dynamics, state.gap, Step(tick.time, tick.length, growth, *past))
    if model.rate is not None:
        move = move._replace(centre=move.centre + move.spread * dynamics.rate_loading * noise[-1])
    gap, log_weight = move.centre + move.spread * (dynamics.factor @ own), state.log_weight
    if walk.scored:
        held = _held_share(scheme, state.gap, move) * (alive & running)
        gap, shifted, stretch = _hold(dynamics, gap, move, own, held)

    crossing = scheme.crossing(state.gap, gap, move.spread)
    chance = lax.stop_gradient(crossing)
    survives = alive & (state.clock > chance)
    if walk.scored:
        taken = jnp.where(alive & running, jnp.where(survives, 1 - crossing, crossing), 1.0)
        log_weight += (shifted + _log_near_one(stretch * likelihood_ratio(taken))).sum(0)
    defaults = _dead(survives[-model.names.size :])
    return state._replace(
        gap=jnp.where(survives, gap, 1.0),
        clock=jnp.where(survives, (state.clock - chance) / (1 - chance), 1.0),
        lived=state.lived + survives,
        defaults=defaults,
        earlier_defaults=state.defaults,
        earlier_length=tick.length,
        waited=state.waited + (defaults < orders),
        log_weight=log_weight,
    )


def _log_near_one(ratio: PerFirm) -> PerFirm:
    """The log of what is 1 in value, right in four derivatives, and much cheaper than `log`."""
    excess = ratio - 1
    return excess * (1 - excess * (1 / 2 - excess * (1 / 3 - excess / 4)))


def _dead(survives: Bool[Array, "names paths"]) -> PerPath:
    return (~survives).astype(float).sum(0)


def _held_share(scheme: type[Scheme], gap: PerFirm, move: Move) -> PerFirm:
    """How much of a firm's movement with the parameters this step takes back: all, when near."""
    room = lax.stop_gradient(jnp.minimum(gap, move.centre) / move.spread)
    return _PULL / (jnp.maximum(room - scheme.near, 0) + _PULL**0.5) ** 2


def _hold(
    dynamics: Dynamics, gap: PerFirm, move: Move, noise: PerFirm, held: PerFirm
) -> tuple[PerFirm, PerFirm, PerFirm]:
    """The gap with that share of its movement taken back, and what the weight owes for it.

    That is the change in the noise's log density, and the diagonal of a triangular Jacobian.
    """
    back = held * (gap - lax.stop_gradient(gap))
    shift = dynamics.inverse @ (back / move.spread)
    pivot = move.spread * jnp.diag(dynamics.factor)[:, None]
    stretch = 1 - held * (pivot - lax.stop_gradient(pivot)) / pivot
    return gap - back, shift * (noise - shift / 2), stretch
