"""Paths of the firms, with weights that make the derivatives of default indicators right.

The estimator mixes the pathwise and the likelihood-ratio methods. Far from its barrier, a firm's
path moves with the parameters. Near it, the path is frozen: a shift of the noise cancels that
movement, and the path's weight carries the likelihood ratio of the shift. This is an exact change
of variables. So no default indicator ever moves, and the variance of a Greek hardly grows with the
number of steps, whereas that of a plain likelihood ratio does.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcred.models.contagion.barriers import BarrierState, move_barriers, start_barriers
from jaxcred.models.contagion.dynamics import FirmDynamics, PerFirm
from jaxcred.models.contagion.firms import StochasticRate
from jaxcred.models.contagion.methods import FirmScheme, FirmStep, NormalMove
from jaxcred.numerics import draws
from jaxcred.numerics.gradients import likelihood_ratio
from jaxcred.numerics.scan import Grid, TimeStep, scan_steps

PerPath = Float[Array, " paths"]

#: A path is frozen at this multiple of σ²/gap² a year. Any number above 1/2 gives finite variance.
_FREEZING = 1.5


class HullWhiteState(NamedTuple):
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

    def moved(self, rate: StochasticRate, length: Array, noise: PerPath) -> "HullWhiteState":
        decay = jnp.exp(-rate.reversion * length)
        shock = rate.volatility * jnp.sqrt(length * decay)
        level, half = decay * self.level + shock * noise, length / 2
        carried = half * (1 + decay)
        return HullWhiteState(
            level,
            self.integral + half * (self.level + level),
            decay**2 * self.level_variance + shock**2,
            decay * (self.covariance + carried * self.level_variance) + half * shock**2,
            self.integral_variance
            + carried * (2 * self.covariance + carried * self.level_variance)
            + (half * shock) ** 2,
        )


class FirmState(NamedTuple):
    """The paths at one time. A firm's gap is its distance above its barrier."""

    gap: PerFirm
    clock: PerFirm  # a uniform draw: the firm defaults if its chance of crossing is larger
    steps_survived: Int[Array, "firms paths"]  # how many steps it has survived
    defaults: PerPath
    earlier_defaults: PerPath
    earlier_length: Float[Array, ""]
    steps_to_trigger: Int[Array, "orders paths"]  # how many steps have ended short of each trigger
    log_weight: PerPath
    rate: HullWhiteState | None
    excess_at_trigger: Float[Array, "orders paths"] | None
    barriers: BarrierState | None


class PathSettings(NamedTuple):
    """How to draw the paths. Weights stop at the last of the `orders`: nothing is paid later."""

    scheme: type[FirmScheme]
    paths: int
    orders: tuple[int, ...]
    scored: bool
    antithetic: bool

    def normal(self, key: PRNGKeyArray, rows: int) -> Float[Array, "rows paths"]:
        if not self.antithetic:
            return draws.normal(key, (rows, self.paths))
        half = draws.normal(key, (rows, self.paths // 2))
        return jnp.concatenate([half, -half], axis=1)


def simulate_firms(
    dynamics: FirmDynamics,
    settings: PathSettings,
    grid: Grid,
    key: PRNGKeyArray,
    record: Callable[[FirmState], Any],
) -> tuple[FirmState, Any]:
    """The last state, and `record` of the state at the end of each block."""
    clock_key, noise_key = draws.split(key)
    shape, nothing, none = (
        (dynamics.model.firms, settings.paths),
        jnp.zeros(settings.paths),
        jnp.zeros(()),
    )
    stochastic = dynamics.model.rate is not None
    start = FirmState(
        gap=jnp.broadcast_to(settings.scheme.gap(dynamics.distance), shape),
        clock=draws.uniform(clock_key, shape),
        steps_survived=jnp.zeros(shape, jnp.int32),
        defaults=nothing,
        earlier_defaults=nothing,
        earlier_length=none,
        steps_to_trigger=jnp.zeros((len(settings.orders), settings.paths), jnp.int32),
        log_weight=nothing,
        rate=HullWhiteState(nothing, nothing, none, none, none) if stochastic else None,
        excess_at_trigger=jnp.zeros((len(settings.orders), settings.paths)) if stochastic else None,
        barriers=start_barriers(dynamics, settings.paths),
    )
    return scan_steps(
        lambda state, time_step: _step(dynamics, settings, state, time_step),
        start,
        grid,
        noise_key,
        per_step=-jnp.diff(dynamics.log_discount).reshape(grid.blocks, grid.substeps),
        close=lambda state, _: (state, record(state)),
    )


def _step(
    dynamics: FirmDynamics, settings: PathSettings, state: FirmState, time_step: TimeStep
) -> FirmState:
    model, scheme = dynamics.model, settings.scheme
    alive, running = state.steps_survived == time_step.number, state.defaults < max(settings.orders)
    orders = jnp.array(settings.orders)[:, None]
    noise = settings.normal(time_step.key, model.firms + (model.rate is not None))
    own, interest = noise[: model.firms], time_step.step
    if model.rate is not None and state.rate is not None:
        rate = state.rate.moved(model.rate, time_step.length, noise[-1])
        interest += rate.excess - state.rate.excess
        at_default = rate.excess - (1 - scheme.default_at) * (rate.excess - state.rate.excess)
        at_trigger = jnp.where(
            state.defaults < orders, at_default, jnp.asarray(state.excess_at_trigger)
        )
        state = state._replace(rate=rate, excess_at_trigger=at_trigger)

    growth = dynamics.at_short_rate * interest - dynamics.barrier_growth * time_step.length
    past = (state.defaults, state.earlier_defaults, state.earlier_length)
    values = None
    if model.sees_values:
        ratio = jnp.where(alive, scheme.value_to_barrier(state.gap), 1.0)
        values = dynamics.barrier(time_step.time)[:, None] * ratio
    step = FirmStep(time_step.time, time_step.length, growth, *past, values)
    move = scheme.move(dynamics, state.gap, step)
    if state.barriers is not None:
        barriers, move = move_barriers(
            dynamics, state.barriers, step, time_step.number, state.gap, alive, move, own
        )
        state = state._replace(barriers=barriers)
    if model.rate is not None:
        move = move._replace(centre=move.centre + move.spread * dynamics.rate_loading * noise[-1])
    gap = move.centre + move.spread * dynamics.correlated(own, state.defaults)
    log_weight = state.log_weight
    if settings.scored:
        frozen = _frozen_share(scheme, state.gap, move) * (alive & running)
        gap, shifted, stretch = _freeze(dynamics, state.defaults, gap, move, own, frozen)

    crossing = scheme.crossing(state.gap, gap, move.spread)
    chance = lax.stop_gradient(crossing)
    survives = alive & (state.clock > chance)
    if settings.scored:
        taken = jnp.where(alive & running, jnp.where(survives, 1 - crossing, crossing), 1.0)
        log_weight += (shifted + _log_near_one(stretch * likelihood_ratio(taken))).sum(0)
    defaults = _count_defaults(survives[-model.names.size :])
    return state._replace(
        gap=jnp.where(survives, gap, 1.0),
        clock=jnp.where(survives, (state.clock - chance) / (1 - chance), 1.0),
        steps_survived=state.steps_survived + survives,
        defaults=defaults,
        earlier_defaults=state.defaults,
        earlier_length=time_step.length,
        steps_to_trigger=state.steps_to_trigger + (defaults < orders),
        log_weight=log_weight,
    )


def _log_near_one(ratio: PerFirm) -> PerFirm:
    """The log of a ratio whose value is 1, by a cheap series that has four exact derivatives."""
    excess = ratio - 1
    return excess * (1 - excess * (1 / 2 - excess * (1 / 3 - excess / 4)))


def _count_defaults(survives: Bool[Array, "names paths"]) -> PerPath:
    return (~survives).astype(float).sum(0)


def _frozen_share(scheme: type[FirmScheme], gap: PerFirm, move: NormalMove) -> PerFirm:
    """The share of a path's movement with the parameters that this step cancels: 1 when near."""
    room = lax.stop_gradient(jnp.minimum(gap, move.centre) / move.spread)
    return _FREEZING / (jnp.maximum(room - scheme.near, 0) + _FREEZING**0.5) ** 2


def _freeze(
    dynamics: FirmDynamics,
    defaults: PerPath,
    gap: PerFirm,
    move: NormalMove,
    noise: PerFirm,
    frozen: PerFirm,
) -> tuple[PerFirm, PerFirm, PerFirm]:
    """The gap with that share of its movement cancelled, and the two parts of the weight for it.

    Those are the change in the noise's log density, and the diagonal of a triangular Jacobian.
    """
    back = frozen * (gap - lax.stop_gradient(gap))
    shift = dynamics.by_defaults(lambda x: x.inverse @ (back / move.spread), defaults)
    pivot = move.spread * dynamics.by_defaults(lambda x: jnp.diag(x.factor)[:, None], defaults)
    stretch = 1 - frozen * (pivot - lax.stop_gradient(pivot)) / pivot
    return gap - back, shift * (noise - shift / 2), stretch
