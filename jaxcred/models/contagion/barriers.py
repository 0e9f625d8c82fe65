"""Barriers that move from step to step, so that each firm defaults as its curve says.

In each step a fitted barrier cancels what the firm would drift by before any default, and then
falls by a multiple of that step's standard deviation: its *retreat*. A pilot run finds those.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcred.models.contagion.dynamics import FirmDynamics, PerFirm
from jaxcred.models.contagion.methods import Bridge, FirmStep, NormalMove
from jaxcred.numerics.roots import find_root

#: No barrier moves by more than this many standard deviations in a step.
_FARTHEST = 500.0
_LEAST_CHANCE = 1e-12


class BarrierState(NamedTuple):
    """What paths carry where their barriers are fitted."""

    fall: Float[Array, "firms 1"]  # of the log barrier so far, apart from `barrier_growth`
    retreats: Float[Array, "steps firms"] | None  # in the pilot run: those found so far
    score: PerFirm  # the slope of the path's log density in the barrier's rise, in σ a year


def start_barriers(dynamics: FirmDynamics, paths: int) -> BarrierState | None:
    """The state at time 0, or None where no barrier is fitted."""
    if dynamics.survival is None:
        return None
    firms, steps = dynamics.model.firms, len(dynamics.log_discount) - 1
    retreats = jnp.zeros((steps, firms)) if dynamics.retreats is None else None
    return BarrierState(jnp.zeros((firms, 1)), retreats, jnp.zeros((firms, paths)))


def move_barriers(
    dynamics: FirmDynamics,
    state: BarrierState,
    step: FirmStep,
    number: Array,
    gap: PerFirm,
    alive: Bool[Array, "firms paths"],
    move: NormalMove,
    noise: PerFirm,
) -> tuple[BarrierState, NormalMove]:
    """The barriers after step `number`, and the gaps' `move` measured from those barriers.

    The pilot run solves for the step's retreats. Later runs read them, and add to the score.
    `noise` holds the step's independent normals.
    """
    assert dynamics.survival is not None
    firms, nobody = dynamics.model.firms, jnp.zeros(1)
    unfitted = firms - len(dynamics.survival)  # a writer without a curve comes first
    fitted = (jnp.arange(firms) >= unfitted)[:, None]
    start = jnp.where(number == 0, dynamics.distance, 0.0)
    no_defaults = Bridge.move(
        dynamics, start, step._replace(defaults=nobody, earlier_defaults=nobody)
    )
    if dynamics.retreats is None:
        assert state.retreats is not None
        before, after = dynamics.survival[:, number], dynamics.survival[:, number + 1]
        end = (
            move.centre
            - no_defaults.centre
            + move.deviation * dynamics.correlated(noise, step.defaults)
        )
        of_fitted = (x[unfitted:] for x in (gap, end, move.deviation, no_defaults.deviation, alive))
        retreat = jnp.pad(_retreat(1 - after / before, *of_fitted), (unfitted, 0))
        state = state._replace(retreats=state.retreats.at[number].set(retreat))
    else:
        retreat = dynamics.retreats[number]
        # By Girsanov's theorem, a barrier that rises faster only reweights the firm's noise.
        pull = dynamics.by_defaults(lambda x: x.inverse.T @ noise, step.defaults)
        score = alive * pull * no_defaults.deviation * jnp.sqrt(step.length) / move.deviation
        state = state._replace(score=state.score - lax.stop_gradient(score))
    fall = fitted * (no_defaults.deviation * retreat[:, None] - no_defaults.centre)
    return state._replace(fall=state.fall + fall), move._replace(centre=move.centre + fall)


def _retreat(
    chance: Float[Array, " firms"],
    gap: PerFirm,
    end: PerFirm,
    deviation: PerFirm,
    unit: PerFirm,
    alive: Bool[Array, "firms paths"],
) -> Float[Array, " firms"]:
    """The retreat, in multiples of `unit`, at which a share `chance` of the survivors default.

    `gap` and `end` are the gaps at the start and the end of the step, before the retreat, and
    `deviation` is the step's standard deviation.
    """
    wanted = jnp.log(jnp.maximum(chance, _LEAST_CHANCE) * jnp.maximum(alive.sum(1), 1))

    def shortfall(retreat: Array) -> Array:
        crossing = Bridge.crossing(gap, end + unit * retreat[:, None], deviation)
        return wanted - jnp.log((alive * crossing).sum(1) + 1e-300)

    return find_root(shortfall, jnp.zeros_like(chance), -_FARTHEST, _FARTHEST).point
