"""The nonlinear Fokker-Planck equation for the count and the factor.

Each step moves the factor by half, lets defaults flow up through the counts, and moves the factor
by the other half. The flow is solved count by count, from 0 up. Mass that was there from the start
leaves with the chance 1 − exp(−z), and mass that arrives within the step with 1 − (1 − exp(−z))/z,
where z is the count's leverage times f. The leverage is whatever makes the outflow equal the local
intensity's. This is second order in the step, and stable at any intensity.

*Mass* is probability on a lattice of counts and factor nodes. z is called the *exposure*: an
intensity times the step's length. So the *leverage* here is λ/E[f(Y) | X] times that length.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcred.models.loss.chain.transitions import Transitions
from jaxcred.models.loss.factors.base import FactorGrid, FactorStep
from jaxcred.numerics.scan import Grid, TimeStep, scan_steps
from jaxcred.numerics.special import mean_decay

#: Below this mass or flow, a count keeps the local intensity: it cannot move a price.
_EMPTY = 1e-40


class LocalFlow(NamedTuple):
    """What each step does at each count under the local intensity, which a factor must match."""

    resident: Float[Array, "... levels"]  # the share of the mass that did not just arrive
    log_odds: Float[Array, "... levels"]  # of leaving the count within the step
    exposure: Float[Array, "... levels"]  # z without a factor
    is_live: Bool[Array, "... levels"]  # false where the mass or its outflow is negligible
    intensity: Float[Array, "... levels"]


def staying_chances(exposure: Array) -> tuple[Array, Array]:
    """The chances of staying, for mass that was there at the start and for mass that arrives."""
    return jnp.exp(-exposure), mean_decay(exposure)


def _solve(
    log_odds_at: Callable[[Array], Array], target: Array, guess: Array, iterations: int
) -> Array:
    """The log leverage at which `log_odds_at` meets `target`, entry by entry.

    It takes a fixed number of Newton steps, since the log odds are nearly linear in it.
    """

    def improve(point: Array, _: None) -> tuple[Array, None]:
        value, slope = jax.jvp(log_odds_at, (point,), (jnp.ones_like(point),))
        return point - jnp.clip((value - target) / jnp.maximum(slope, 0.2), -2, 2), None

    return lax.scan(improve, guess, length=iterations)[0]


def _log_odds(exposure: Array, residents: Array, arrivals: Array) -> Array:
    """The log odds of leaving a count within a step. The factor's nodes are the last axis."""
    stay, settle = staying_chances(exposure)
    passes = jnp.where(exposure < 1e-4, exposure / 2 * (1 - exposure / 3), 1 - settle)
    leaving = _total(arrivals * passes - residents * jnp.expm1(-exposure))
    return jnp.log(leaving) - jnp.log(_total(residents * stay + arrivals * settle))


def _total(mass: Array) -> Array:
    """The sum over the nodes, kept positive: interpolation leaves some nodes slightly negative."""
    return jnp.maximum(mass.sum(-1), 0.1 * jnp.abs(mass).sum(-1)) + _EMPTY**2


def local_flow(transitions: Transitions) -> LocalFlow:
    """The exact outflow from each count in each step, and the exposure that reproduces it."""
    grid, steps = transitions.grid, transitions.steps
    after = transitions.laws()
    before = jnp.vstack([transitions.start(), after.reshape(-1, transitions.levels)[:-1]]).reshape(
        after.shape
    )

    def outflow(block: tuple[Array, Array, Array]) -> Array:
        kernel, start, end = block
        base = jnp.triu(transitions.bases[kernel], 1)

        def crossing(step: tuple[Array, Array]) -> Array:
            # From x or below to above x, as a sum of positive terms.
            moves = step[0][:, None] * base * step[1]
            return (jnp.tril(jnp.ones_like(base)) @ moves * jnp.triu(jnp.ones_like(base), 1)).sum(1)

        return lax.map(jax.checkpoint(crossing), (start, end))

    leaving = lax.map(outflow, (transitions.kernel, before / steps.before, steps.after))
    is_live = (leaving > _EMPTY) & (after > _EMPTY)
    # Mass at a count with no intensity must keep its factor's law, and not take on the arrivals'.
    has_mass = after > _EMPTY
    resident = jnp.where(has_mass, before / jnp.where(has_mass, leaving + after, 1.0), 0.5)
    leaving, after = jnp.where(is_live, leaving, 1.0), jnp.where(is_live, after, 1.0)
    log_odds = jnp.log(leaving) - jnp.log(after)
    intensity = steps.intensity(transitions.rates[:, None])
    plain = intensity * (jnp.diff(jnp.asarray(grid.edges)) / grid.substeps)[:, None, None]
    share = resident[..., None]
    guess = jnp.log(jnp.logaddexp(0, log_odds))
    solved = _solve(
        lambda x: _log_odds(jnp.exp(x)[..., None], share, 1 - share), log_odds, guess, 16
    )
    return LocalFlow(
        resident, log_odds, jnp.where(is_live, jnp.exp(solved), plain), is_live, intensity
    )


def _half_step(
    nodes: FactorGrid, now: TimeStep, intensity: Array
) -> Float[Array, "#levels nodes nodes"]:
    """The factor's transition matrix over half a step: one for all counts, or one for each."""
    return nodes.moves(FactorStep(now.time, now.length / 2, jnp.arange(len(intensity)), intensity))


def _moved(mass: Float[Array, "levels ... nodes"], moves: Array) -> Array:
    """The mass at each count, times that count's transition matrix of the factor."""
    return mass @ moves[0] if len(moves) == 1 else jnp.einsum("x...j,xjk->x...k", mass, moves)


def _leverages(nodes: FactorGrid, flow: LocalFlow, grid: Grid) -> tuple[Array, Array]:
    """Each step's leverage at each count, and the factor's law given the count at each edge."""

    def normalised(mass: Array) -> Array:
        mass = mass + 1e-30 * nodes.start
        return mass / _total(mass)

    def sweep(
        arriving: Array, inputs: tuple[Array, LocalFlow]
    ) -> tuple[Array, tuple[Array, Array]]:
        """Solve one count, given the factor's law among the mass that arrives from below."""
        law, local = inputs
        residents, arrivals = local.resident * law, (1 - local.resident) * arriving
        guess = local.exposure / _total((residents + arrivals) * nodes.strength)
        start = jnp.log(jnp.where(local.is_live, guess, 1.0))
        solved = _solve(
            lambda x: _log_odds(jnp.exp(x) * nodes.strength, residents, arrivals),
            local.log_odds,
            start,
            3,
        )
        leverage = jnp.where(local.is_live, jnp.exp(solved), guess)
        stay, settle = staying_chances(leverage * nodes.strength)
        staying = residents * stay + arrivals * settle
        return normalised((residents + arrivals - staying) @ nodes.on_default), (
            normalised(staying),
            leverage,
        )

    def step(state: tuple[Array, Array], now: TimeStep) -> tuple[Array, Array]:
        laws, leverages = state
        moves = _half_step(nodes, now, now.step.intensity)
        swept = lax.scan(sweep, nodes.start, (_moved(laws, moves), now.step))
        laws, leverage = swept[1]
        return _moved(laws, moves), leverages.at[now.number % grid.substeps].set(leverage)

    start = (jnp.tile(nodes.start, (flow.exposure.shape[-1], 1)), flow.exposure[0])
    _, (laws, leverages) = scan_steps(
        step, start, grid, per_step=flow, close=lambda state, _: (state, state)
    )
    return leverages, jnp.concatenate([start[0][None], laws])


class JointLaw(NamedTuple):
    """The solved equation for the count and the factor.

    Once the leverage is known the equation is linear, so any mass can be carried through it.
    """

    nodes: FactorGrid
    grid: Grid
    intensity: Float[Array, "blocks substeps levels"]
    leverage: Float[Array, "blocks substeps levels"]
    factor_laws: Float[Array, "edges levels nodes"]  # given the count

    def carry(
        self, mass: Float[Array, "levels ... nodes"], edge: int
    ) -> Float[Array, "later levels ..."]:
        """Move `mass` forward from an edge, and return its sum over nodes at every later edge."""

        def sweep(arrivals: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            residents, stay, settle = inputs
            staying = residents * stay + arrivals * settle
            return (residents + arrivals - staying) @ self.nodes.on_default, staying

        def step(mass: Array, now: TimeStep) -> Array:
            moves, chances = self._parts(now)
            _, mass = lax.scan(sweep, jnp.zeros_like(mass[0]), (_moved(mass, moves), *chances))
            return _moved(mass, moves)

        grid = Grid(self.grid.edges[edge:], self.grid.substeps)
        per_step = (self.intensity[edge:], self.leverage[edge:])
        return scan_steps(
            step, mass, grid, per_step=per_step, close=lambda mass, _: (mass, mass.sum(-1))
        )[1]

    def value(
        self, payments: Float[Array, "edges levels"], edge: int
    ) -> Float[Array, "levels nodes"]:
        """The expected sum of the payments at `edge` and after, given the count and node there."""
        last = jnp.broadcast_to(payments[-1][:, None], self.factor_laws.shape[1:])
        return self.roll_back(last, payments[edge:-1], edge)

    def roll_back(
        self, value: Float[Array, "levels nodes"], payments: Float[Array, "steps levels"], edge: int
    ) -> Float[Array, "levels nodes"]:
        """The expectation of `payments` and a final `value`, given the count and node at `edge`.

        Row i of `payments` falls at edge + i, and `value` one edge after the last row. This is the
        adjoint of `carry`.
        """
        if not len(payments):
            return value
        span = slice(edge, edge + len(payments))

        def sweep(above: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            kept, stay, settle = inputs
            left = self.nodes.on_default @ above
            return left + settle * (kept - left), left + stay * (kept - left)

        def step(value: Array, now: TimeStep) -> Array:
            moves, chances = self._parts(now)
            inputs = (_moved(value, moves.mT), *chances)
            return _moved(
                lax.scan(sweep, jnp.zeros_like(value[0]), inputs, reverse=True)[1], moves.mT
            )

        return scan_steps(
            step,
            value,
            Grid(-self.grid.edges[edge : span.stop + 1][::-1], self.grid.substeps),
            per_block=payments[::-1],
            per_step=(self.intensity[span][::-1, ::-1], self.leverage[span][::-1, ::-1]),
            close=lambda value, payment: (value + payment[:, None], None),
        )[0]

    def _parts(self, now: TimeStep) -> tuple[Array, tuple[Array, Array]]:
        """A step's half-step matrices of the factor, and its two `staying_chances`."""
        intensity, leverage = now.step
        return _half_step(self.nodes, now, intensity), staying_chances(
            leverage[:, None] * self.nodes.strength
        )


def solve_with_factor(nodes: FactorGrid, flow: LocalFlow, grid: Grid) -> JointLaw:
    """Solve for the leverage that gives the count the local intensity's law under a factor."""
    return JointLaw(nodes, grid, flow.intensity, *_leverages(nodes, flow, grid))


def solve_without_factor(flow: LocalFlow, grid: Grid) -> JointLaw:
    """The local intensity alone as a `JointLaw`, with a single node of strength 1."""
    one = jnp.ones((1, 1))
    nodes = FactorGrid(one[0], one[0], one, lambda _: one[None])
    laws = jnp.ones((grid.blocks + 1, flow.exposure.shape[-1], 1))
    return JointLaw(nodes, grid, flow.intensity, flow.exposure, laws)
