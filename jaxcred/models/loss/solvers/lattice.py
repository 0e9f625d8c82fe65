"""The `lattice` method: prices from the Fokker-Planck equation."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcred.engine.alerts import Alert
from jaxcred.engine.pricers import Formula
from jaxcred.errors import InputError
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.models.loss.chain.fokker_planck import (
    JointLaw,
    local_flow,
    solve_with_factor,
    solve_without_factor,
)
from jaxcred.models.loss.factors.grid import averaged_ramp
from jaxcred.models.loss.factors.log_ou import LogOU
from jaxcred.models.loss.factors.lognormal import LogFactor
from jaxcred.models.loss.factors.markov_chain import MarkovChain
from jaxcred.models.loss.methods import Lattice
from jaxcred.models.loss.model import SLI
from jaxcred.models.loss.solvers.exact import local_laws
from jaxcred.models.loss.solvers.hedging import LossPricer
from jaxcred.models.loss.solvers.plan import (
    LocalOnGrid,
    exercised,
    make_plan,
    warn_of_a_fast_factor,
)
from jaxcred.models.loss.trades.valuation import CountLaws
from jaxcred.numerics.gradients import refuse_curvature, second_derivative_guard
from jaxcred.products.base import Figures, Product
from jaxcred.runtime.tracing import require_float64

MAX_BYTES = 6 * 2**30
#: Short blocks keep a gradient's memory low.
_SUBSTEPS = 6
#: How many options share a backward pass.
_TOGETHER = 16
#: How far the count's law may stray from the local intensity's, in total probability.
_STRAY = 1e-3
#: A LogOU's moves are shared among the nodes by quadrature, which leaves ripples in the price.
_RIPPLES = (
    "The lattice gives no second derivatives in a LogOU's numbers. Take differences of its Greeks, "
    "or use particles."
)


class LatticePricer(LossPricer, Formula):
    """Prices under an SLI model, with the factor on a grid of `nodes` states."""

    nodes: int = eqx.field(static=True)

    def figures(self, model: SLI, discounting: DiscountCurve) -> Figures:
        """Those of `LossPlan.figures`, and "_stray" for the alerts.

        The lattice is solved only for options and for strikes that reset. Other trades need only
        the local chain's laws.
        """
        if self.plan.trades.feel_the_factor:
            model = _guarded_at_zero(model)
        local, trades = self.plan.local(model, discounting), self.plan.trades
        grid, levels = local.transitions.grid, local.transitions.levels
        laws = local_laws(local.transitions, trades.resets, trades.since_start)
        today = laws[0, :, :levels]
        assert local.factor is not None
        nodes = local.factor.nodes(self.nodes, grid.edges[-1])
        computed, stray = CountLaws(laws, local.options), jnp.zeros(())
        if trades.resets or trades.expiries:
            # The same steps without a factor have a known answer. Taking their error off leaves
            # only the error in what the factor adds.
            flow = local_flow(local.transitions)
            solution = solve_with_factor(nodes, flow, grid)
            both = (
                self._laws_and_options(x, local, today)
                for x in (solution, solve_without_factor(flow, grid))
            )
            computed = jax.tree.map(
                lambda exact, full, plain: exact + (full - plain), computed, *both
            )
            stray = stray_of(solution, today)
            if isinstance(local.factor, LogOU):
                zero = second_derivative_guard(local.factor, _RIPPLES)
                computed = jax.tree.map(lambda figure: figure + zero, computed)
        figures = self.plan.figures(computed, local, model, discounting) | {"_stray": stray}
        if trades.resets and not trades.since_start.by_pair:
            figures |= self.plan.charted(trades.resets[0], forward_tail=computed.laws[1, -1])
        return figures

    def _laws_and_options(
        self, solution: JointLaw, local: LocalOnGrid, laws: Float[Array, "edges levels"]
    ) -> CountLaws:
        """The laws since today and since each reset, and the options' values, on one lattice.

        `laws` is the count's exact law at each edge. The lattice adds the factor's, given the
        count.
        """
        trades, masses = self.plan.trades, laws[:, :, None] * solution.factor_laws
        today = trades.since_start.from_today(laws)

        def since(edge: int) -> Array:
            joint = solution.carry(jnp.eye(laws.shape[1])[:, :, None] * masses[edge][:, None], edge)
            later = jax.vmap(trades.since_start.from_joint)(joint.mT)
            return jnp.vstack([jnp.tile(today[0], (edge + 1, 1)), later])

        def option(payments: Array, edge: int) -> Array:
            exercise = solution.value(payments, edge)
            return _with_exercise_boundary(masses[edge], exercise, solution.nodes.is_continuous)

        options = jnp.zeros_like(local.options)
        for edge in set(trades.expiries):
            rows = np.flatnonzero(np.array(trades.expiries) == edge)
            options = options.at[rows].set(
                lax.map(
                    functools.partial(option, edge=edge),
                    local.payments[rows],
                    batch_size=_TOGETHER if len(rows) > 1 else None,
                )
            )
        return CountLaws(jnp.stack([today, *map(since, trades.resets)]), options)

    def alerts(self, figures: Figures) -> list[Alert]:
        return [*self.plan.alerts(), stray_alert(figures["_stray"])]


def _guarded_at_zero(model: SLI) -> SLI:
    """The model, with NaN for the second derivative in an intensity that is 0 anywhere.

    That rests on the factor's law at counts that hold no mass, which the lattice does not know.
    """
    name = "rate" if model.local.intensity is None else "intensity"
    if (given := getattr(model.local, name)) is None:
        return model
    guarded = refuse_curvature(given, (given == 0).any(), "An intensity is 0.")
    return eqx.tree_at(lambda x: getattr(x.local, name), model, guarded)


def stray_alert(stray: Float[Array, ""]) -> Alert:
    """An error if the result of `stray_of` is above the limit, or is NaN."""
    message = (
        "The lattice strays from the count's law by {amount:.2g} in probability, so it is "
        "too coarse for this factor. Raise nodes and steps_per_year, or use particles."
    )
    return Alert(~(stray < _STRAY), message, stray, fatal=True)


def stray_of(solution: JointLaw, laws: Float[Array, "edges levels"]) -> Float[Array, ""]:
    """The largest L¹ distance, over the edges, of the lattice's law of the count from `laws`."""
    carried = solution.carry(laws[0][:, None] * solution.factor_laws[0], 0)
    return lax.stop_gradient(jnp.abs(carried - laws[1:]).sum(-1).max())


def _with_exercise_boundary(
    mass: Float[Array, "levels nodes"], exercise: Float[Array, "levels nodes"], is_continuous: bool
) -> Float[Array, " 2"]:
    """An option's value, and that of always exercising, from the joint law at its expiry.

    A continuous factor crosses the boundary of exercise between nodes, so the payoff's kink is
    averaged over each node's range.
    """
    if not is_continuous:
        return exercised(mass.ravel(), exercise.ravel())
    slope = jnp.sqrt(jnp.gradient(exercise, axis=1) ** 2 + 1e-24)  # type: ignore[operator]
    return jnp.stack([(mass * averaged_ramp(exercise, slope)).sum(), (mass * exercise).sum()])


def resolve_lattice(model: SLI, product: Product, market: Market, method: Lattice) -> LatticePricer:
    """The lattice's pricer. It refuses a lattice whose gradient would need over `MAX_BYTES`."""
    require_float64("The lattice")
    plan = make_plan(model, product, market, method.steps_per_year, _SUBSTEPS)
    grid, levels = plan.timeline.grid, model.local.levels
    nodes = len(model.factor.levels) if isinstance(model.factor, MarkovChain) else method.nodes
    # A gradient keeps the mass at each block's end, and several copies of it within one block.
    kept = grid.blocks + 6 * grid.substeps
    rows = (
        levels * len(plan.trades.resets)
        + 7
        + min(len(plan.trades.expiries) or 1, _TOGETHER)
        + (0 if isinstance(model.factor, LogFactor) else nodes)
    )
    if (size := 8 * (kept * levels * rows * nodes + 40 * nodes**2 * grid.substeps)) > MAX_BYTES:
        raise InputError(
            f"The lattice would need {size / 2**30:,.0f} GiB, above the limit of "
            f"{MAX_BYTES // 2**30}. Use fewer nodes or steps_per_year, or use particles.",
            key="method",
        )
    warn_of_a_fast_factor(model, plan)
    return LatticePricer(plan, method.nodes)
