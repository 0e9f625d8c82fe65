"""Particles for a jump diffusion on a calibrated intensity, with the lattice's leverage.

There, E[f(Y) | X] rests on the rare paths with a large Y, which pass through many counts within one
step. Interacting particles see too few of those, and let every path cascade alike. An index option
then comes out at up to twice its price. So the leverage λ/E[f(Y) | X] is taken from the lattice,
and each path defaults and cascades at its own strength, by the rule that `fokker_planck` gives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcred.engine.model import Model
from jaxcred.models.loss.chain.fokker_planck import local_flow, solve_with_factor, staying_chances
from jaxcred.models.loss.factors.jump_diffusion import JumpDiffusion
from jaxcred.models.loss.model import parts_of
from jaxcred.models.loss.particles.interaction import lookup
from jaxcred.models.loss.solvers.lattice import stray_of
from jaxcred.models.loss.solvers.plan import LocalOnGrid
from jaxcred.models.loss.trades.valuation import CountPaths
from jaxcred.numerics.gradients import weighted_mean

#: The lattice's nodes, and the strengths at which the chances of a cascade are tabulated.
_NODES = 48


def takes_leverage(model: Model) -> bool:
    """Whether the model is a jump diffusion on an intensity that is fitted to quotes."""
    local, factor = parts_of(model)
    return local.quotes is not None and isinstance(factor, JumpDiffusion)


class Leverage(NamedTuple):
    """What the paths take from the lattice."""

    exposures: Float[Array, "blocks substeps levels"]  # each step's hazard, per unit of f(Y)
    log_strengths: Float[Array, " nodes"]  # evenly spaced
    states: Float[Array, " nodes"]  # the factor's state at each node of the lattice
    exercise: Float[Array, "options levels nodes"]  # the value of exercising, for the decision
    stray: Float[Array, ""]  # the lattice's error in the count's law, from `stray_of`

    def step(
        self,
        exposure: Float[Array, " levels"],
        count: Int[Array, " paths"],
        strength: Float[Array, " paths"],
        draw: Float[Array, " paths"],
    ) -> tuple[Int[Array, " paths"], Float[Array, " paths"]]:
        """Each path's count after a step, for a uniform `draw`; and the chance of that outcome."""
        levels, hazard = len(exposure), lookup(exposure, count) * strength
        leaving = -jnp.expm1(-hazard)
        leaves = draw < leaving
        # The log of the chance that an arrival passes straight through every count up to this one.
        hazards = jnp.outer(exposure, jnp.exp(self.log_strengths))
        passing = jnp.where(hazards < 1e-6, hazards / 2, 1 - staying_chances(hazards)[1])
        table = jnp.log(jnp.maximum(passing, 1e-20)).cumsum(0).ravel()
        low, high = self.log_strengths[0], self.log_strengths[-1]
        place = (jnp.log(strength) - low) / (high - low) * (_NODES - 1)
        node = jnp.clip(place.astype(count.dtype), 0, _NODES - 2)
        share = place - node

        def passed(level: Array) -> Array:
            at = level * _NODES + node
            return (1 - share) * lookup(table, at) + share * lookup(table, at + 1)

        # Given a default, the same draw is uniform below its chance, and so says where it stops.
        start = passed(count)
        limit = start + jnp.log(jnp.where(leaves, draw / leaving, 1.0))

        def advance(last: Array, span: Array) -> tuple[Array, None]:
            further = jnp.minimum(last + span, levels - 1)
            return jnp.where(passed(further) > limit, further, last), None

        spans = 2 ** np.arange(levels.bit_length(), dtype=count.dtype)
        last = lax.scan(advance, count, spans, reverse=True)[0]
        landed, reached = jnp.minimum(last + 1, levels - 1), passed(last)
        landing = jnp.exp(reached - start) * -jnp.expm1(passed(landed) - reached)
        return jnp.where(leaves, landed, count), jnp.where(
            leaves, leaving * landing, jnp.exp(-hazard)
        )

    def options(
        self, local: LocalOnGrid, paths: CountPaths, expiries: np.ndarray
    ) -> Float[Array, "options 2"]:
        """Each option's value from the payments along the paths, and that of always exercising.

        The lattice decides where to exercise. The side that is out of the money is simulated, and
        put-call parity gives the other.
        """
        assert paths.factor is not None
        states, weights = paths.factor, paths.weight
        weights = jnp.ones(paths.count.shape) if weights is None else weights

        def value(option: tuple[Array, ...]) -> Array:
            expiry, exercise, payments, always = option
            count, (node, share) = paths.count[expiry], _between(states[expiry], self.states)
            worth = (1 - share) * exercise[count, node] + share * exercise[count, node + 1]
            side = jnp.where(always > 0, -1.0, 1.0)
            paid = (side * worth > 0) * jnp.take_along_axis(side * payments, paths.count, 1)
            # What would be paid if nobody defaulted after the expiry needs no later weights.
            known = (side * worth > 0) * side * payments[:, count]
            later = jax.vmap(weighted_mean)(paid - known, weights).sum()
            simulated = weighted_mean(known.sum(0), weights[expiry]) + later
            return jnp.stack([simulated + jnp.maximum(always, 0), always])

        return lax.map(value, (expiries, self.exercise, local.payments, local.options[:, 1]))


def _between(values: Array, grid: Float[Array, " nodes"]) -> tuple[Array, Array]:
    """The node at or below each value, and the share of the way to the next."""
    node = jnp.clip(jnp.searchsorted(grid, values, method="scan_unrolled") - 1, 0, len(grid) - 2)
    low, high = lookup(grid, node), lookup(grid, node + 1)
    return node, (values - low) / (high - low)


def solve_leverage(local: LocalOnGrid, expiries: tuple[int, ...]) -> Leverage:
    """Solve the lattice for the leverage, and for each option's value of exercise at its expiry.

    Only the leverage carries derivatives.
    """
    assert local.factor is not None
    transitions = local.transitions
    nodes = local.factor.nodes(_NODES, transitions.grid.edges[-1])
    assert nodes.states is not None
    solution = solve_with_factor(nodes, local_flow(transitions), transitions.grid)
    exposures, exercise = solution.leverage, jnp.zeros((len(expiries), transitions.levels, _NODES))
    for edge in set(expiries):
        rows = np.flatnonzero(np.array(expiries) == edge)
        values = jax.vmap(solution.value, (0, None))(local.payments[rows], edge)
        exercise = exercise.at[rows].set(values)
    logs = jnp.log(nodes.strength)
    logs = jnp.linspace(logs.min() - 0.1, logs.max() + 0.1, _NODES)
    fixed = lax.stop_gradient((logs, nodes.states, exercise))
    return Leverage(exposures, *fixed, stray_of(solution, transitions.edge_laws()))
