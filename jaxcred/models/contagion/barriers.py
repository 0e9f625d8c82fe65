"""Barriers that move from step to step, so that each firm defaults as its curve says.

In each step a fitted barrier cancels what the firm would drift by before any default, and then
retreats by a multiple of that step's standard deviation. A pilot run finds those multiples.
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

    fall: Float[Array, "firms 1"]  # of the log barrier so far, beside its own growth
    retreats: Float[Array, "steps firms"] | None  # in the pilot run: those found so far
    score: PerFirm  # of the path, for a barrier that rises by one volatility a year more


def start_barriers(dynamics: FirmDynamics, paths: int) -> BarrierState | None:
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
    """The step's move, seen from the fitted barriers. `noise` holds its independent normals."""
    assert dynamics.survival is not None
    firms, nobody = dynamics.model.firms, jnp.zeros(1)
    unfitted = firms - len(dynamics.survival)  # a writer without a curve comes first
    fitted = (jnp.arange(firms) >= unfitted)[:, None]
    start = jnp.where(number == 0, dynamics.distance, 0.0)
    calm = Bridge.move(dynamics, start, step._replace(defaults=nobody, earlier_defaults=nobody))
    if dynamics.retreats is None:
        assert state.retreats is not None
        before, after = dynamics.survival[:, number], dynamics.survival[:, number + 1]
        end = move.centre - calm.centre + move.spread * dynamics.correlated(noise, step.defaults)
        own = (x[unfitted:] for x in (gap, end, move.spread, calm.spread, alive))
        retreat = jnp.pad(_retreat(1 - after / before, *own), (unfitted, 0))
        state = state._replace(retreats=state.retreats.at[number].set(retreat))
    else:
        retreat = dynamics.retreats[number]
        # By Girsanov's theorem, a barrier that rises faster only reweights the firm's noise.
        pull = dynamics.by_defaults(lambda x: x.inverse.T @ noise, step.defaults)
        score = alive * pull * calm.spread * jnp.sqrt(step.length) / move.spread
        state = state._replace(score=state.score - lax.stop_gradient(score))
    fall = fitted * (calm.spread * retreat[:, None] - calm.centre)
    return state._replace(fall=state.fall + fall), move._replace(centre=move.centre + fall)


def _retreat(
    chance: Float[Array, " firms"],
    gap: PerFirm,
    end: PerFirm,
    spread: PerFirm,
    unit: PerFirm,
    alive: Bool[Array, "firms paths"],
) -> Float[Array, " firms"]:
    """By how many `unit` to raise each firm's `end`, so that its survivors have that chance."""
    wanted = jnp.log(jnp.maximum(chance, _LEAST_CHANCE) * jnp.maximum(alive.sum(1), 1))

    def shortfall(retreat: Array) -> Array:
        crossing = Bridge.crossing(gap, end + unit * retreat[:, None], spread)
        return wanted - jnp.log((alive * crossing).sum(1) + 1e-300)

    return find_root(shortfall, jnp.zeros_like(chance), -_FARTHEST, _FARTHEST).point
