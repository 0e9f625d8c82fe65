"""Paths of the firms, with weights that make the derivatives of default indicators right.

The estimator mixes the pathwise and the likelihood-ratio methods. Far from its barrier, a firm's
path moves with the parameters. Near it, the path is frozen: a shift of the noise cancels that
movement, and the path's weight carries the likelihood ratio of the shift. This is an exact change
of variables. So no default indicator ever moves, and the variance of a Greek hardly grows with the
number of steps, whereas that of a plain likelihood ratio does.

A firm's *gap* is its distance above its barrier, as the scheme measures it. The *excess* is the
integral of a stochastic short rate, less that of the curve's forward rate.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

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
Recorded = TypeVar("Recorded")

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
        """The state `length` years later, for the standard normal `noise`. I is a trapezoid sum."""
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
    """The state of every path at one time.

    Attributes:
        gap: Each firm's gap, or a placeholder of 1 once it has defaulted.
        uniform: A uniform draw: the firm defaults in a step if its chance of crossing is larger. A
            survivor's is rescaled to be uniform again.
        steps_survived: How many steps each firm has survived.
        defaults: How many names have defaulted.
        earlier_defaults: That count a step before.
        earlier_length: The length of the last step, in years.
        steps_to_trigger: For each order, how many steps have ended with fewer defaults than that.
        log_weight: The log of the path's likelihood ratio. It is 0, but has derivatives.
        rate: The stochastic short rate, if there is one.
        excess_at_trigger: With that rate, the excess at each order's default.
        barriers: The fitted barriers, if the model has spreads.
    """

    gap: PerFirm
    uniform: PerFirm
    steps_survived: Int[Array, "firms paths"]
    defaults: PerPath
    earlier_defaults: PerPath
    earlier_length: Float[Array, ""]
    steps_to_trigger: Int[Array, "orders paths"]
    log_weight: PerPath
    rate: HullWhiteState | None
    excess_at_trigger: Float[Array, "orders paths"] | None
    barriers: BarrierState | None


class PathSettings(NamedTuple):
    """How to draw the paths.

    `orders` are the counts of defaults that trigger a payment. The weights stop at the largest,
    since nothing is paid later. Without `scored` no derivative is taken, and they are skipped.
    """

    scheme: type[FirmScheme]
    paths: int
    orders: tuple[int, ...]
    scored: bool
    antithetic: bool

    def normal(self, key: PRNGKeyArray, rows: int) -> Float[Array, "rows paths"]:
        """Standard normals. If `antithetic`, the second half of the paths mirrors the first."""
        if not self.antithetic:
            return draws.normal(key, (rows, self.paths))
        half = draws.normal(key, (rows, self.paths // 2))
        return jnp.concatenate([half, -half], axis=1)


def simulate_firms(
    dynamics: FirmDynamics,
    settings: PathSettings,
    grid: Grid,
    key: PRNGKeyArray,
    record: Callable[[FirmState], Recorded],
) -> tuple[FirmState, Recorded]:
    """The last state, and `record` of the state at the end of each block."""
    default_key, noise_key = draws.split(key)
    shape, nothing, none = (
        (dynamics.model.firms, settings.paths),
        jnp.zeros(settings.paths),
        jnp.zeros(()),
    )
    stochastic = dynamics.model.rate is not None
    start = FirmState(
        gap=jnp.broadcast_to(settings.scheme.gap(dynamics.distance), shape),
        uniform=draws.uniform(default_key, shape),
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
    """Move the short rate, any fitted barriers and the gaps by one step, and draw the defaults."""
    model, scheme = dynamics.model, settings.scheme
    alive, running = state.steps_survived == time_step.number, state.defaults < max(settings.orders)
    orders = jnp.array(settings.orders)[:, None]
    noise = settings.normal(time_step.key, model.firms + (model.rate is not None))
    firm_noise, interest = noise[: model.firms], time_step.step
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
            dynamics, state.barriers, step, time_step.number, state.gap, alive, move, firm_noise
        )
        state = state._replace(barriers=barriers)
    if model.rate is not None:
        move = move._replace(
            centre=move.centre + move.deviation * dynamics.rate_loading * noise[-1]
        )
    gap = move.centre + move.deviation * dynamics.correlated(firm_noise, state.defaults)
    log_weight = state.log_weight
    if settings.scored:
        frozen = _frozen_share(scheme, state.gap, move) * (alive & running)
        gap, shifted, stretch = _freeze(dynamics, state.defaults, gap, move, firm_noise, frozen)

    crossing = scheme.crossing(state.gap, gap, move.deviation)
    chance = lax.stop_gradient(crossing)
    survives = alive & (state.uniform > chance)
    if settings.scored:
        taken = jnp.where(alive & running, jnp.where(survives, 1 - crossing, crossing), 1.0)
        log_weight += (shifted + _log_near_one(stretch * likelihood_ratio(taken))).sum(0)
    defaults = _count_defaults(survives[-model.names.size :])
    return state._replace(
        gap=jnp.where(survives, gap, 1.0),
        uniform=jnp.where(survives, (state.uniform - chance) / (1 - chance), 1.0),
        steps_survived=state.steps_survived + survives,
        defaults=defaults,
        earlier_defaults=state.defaults,
        earlier_length=time_step.length,
        steps_to_trigger=state.steps_to_trigger + (defaults < orders),
        log_weight=log_weight,
    )


def _log_near_one(ratio: PerFirm) -> PerFirm:
    """The log of a ratio whose value is 1, by a cheap series that has four exact derivatives."""
    change = ratio - 1
    return change * (1 - change * (1 / 2 - change * (1 / 3 - change / 4)))


def _count_defaults(survives: Bool[Array, "names paths"]) -> PerPath:
    return (~survives).astype(float).sum(0)


def _frozen_share(scheme: type[FirmScheme], gap: PerFirm, move: NormalMove) -> PerFirm:
    """The share of a gap's derivative in the parameters that this step cancels.

    It is 1 within `scheme.near` standard deviations of the barrier, and falls like 1/gap² beyond.
    """
    room = lax.stop_gradient(jnp.minimum(gap, move.centre) / move.deviation)
    return _FREEZING / (jnp.maximum(room - scheme.near, 0) + _FREEZING**0.5) ** 2


def _freeze(
    dynamics: FirmDynamics,
    defaults: PerPath,
    gap: PerFirm,
    move: NormalMove,
    noise: PerFirm,
    frozen: PerFirm,
) -> tuple[PerFirm, PerFirm, PerFirm]:
    """Cancel the share `frozen` of the gap's derivative, by a shift of the noise.

    Returns the gap, whose value is unchanged, and the two parts of the shift's likelihood ratio:
    the change in the noise's log density, and the diagonal of a triangular Jacobian.
    """
    back = frozen * (gap - lax.stop_gradient(gap))
    shift = dynamics.by_defaults(lambda x: x.inverse @ (back / move.deviation), defaults)
    pivot = move.deviation * dynamics.by_defaults(lambda x: jnp.diag(x.factor)[:, None], defaults)
    stretch = 1 - frozen * (pivot - lax.stop_gradient(pivot)) / pivot
    return gap - back, shift * (noise - shift / 2), stretch
