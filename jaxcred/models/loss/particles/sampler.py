"""The `particles` and `events` methods: from a simulation to prices."""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcred.engine.alerts import Alert
from jaxcred.engine.model import Model, MonteCarlo
from jaxcred.engine.pricers import Sampler
from jaxcred.errors import InputError
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.models.loss.chain.transitions import Transitions, check_entries
from jaxcred.models.loss.methods import Events
from jaxcred.models.loss.model import parts_of
from jaxcred.models.loss.particles.controls import FEWEST_FOR_CONTROLS, count_controls
from jaxcred.models.loss.particles.default_times import histogram
from jaxcred.models.loss.particles.events import Thinning, thinning_alert
from jaxcred.models.loss.particles.exercise import option_value, regressed
from jaxcred.models.loss.particles.interaction import tabulate_defaults
from jaxcred.models.loss.particles.leveraged import solve_leverage, takes_leverage
from jaxcred.models.loss.particles.system import ParticleInputs, ParticleSystem, ReplicaOutput
from jaxcred.models.loss.solvers.exact import local_laws
from jaxcred.models.loss.solvers.hedging import LossPricer
from jaxcred.models.loss.solvers.lattice import stray_alert
from jaxcred.models.loss.solvers.plan import (
    LocalOnGrid,
    LossPlan,
    exercised,
    make_plan,
    warn_of_a_fast_factor,
)
from jaxcred.models.loss.trades.valuation import CountLaws
from jaxcred.numerics.continuity import held_fixed
from jaxcred.numerics.gradients import (
    known_slope,
    refuse_gradient,
    safe_divide,
    second_derivative_guard,
)
from jaxcred.numerics.replicas import Batch, Layout
from jaxcred.products.base import Figures, Product
from jaxcred.runtime.tracing import is_traced

STEPS_PER_YEAR = 50
_FEWEST_REPLICAS = 16
#: Past this many particles a system's finite size does not show, so more go to new replicas.
_LARGEST_REPLICA = 16_384
#: The most numbers that a replica may record.
_MAX_RECORDED = 8_000_000
#: Below this share of misplaced defaults, the measured bias is at most 3% of the factor's effect.
_MOST_MISPLACED = 0.02
_STIFF = (
    "Paths with a strong factor default several times within a step, and particles misplace "
    "{amount:.1%} of the defaults. The factor's effect on the price may then be far off. Use the "
    "lattice, raise steps_per_year, or lower the cap."
)
_NO_CURVATURE = (
    "Particles give an option under a factor no second derivatives: those rest on how the "
    "boundary of exercise moves. Use the lattice, or take differences of first derivatives."
)


class ParticleRun(NamedTuple):
    """What `prepare` works out once, for all the replicas."""

    inputs: ParticleInputs
    model: Model
    discounting: DiscountCurve
    count_laws: Float[Array, "edges levels"] | None = None  # exact, for a path trade's controls
    #: Zero, with the slope that the value has through `inputs.laws` if those are held fixed.
    through_laws: Float[Array, ""] | None = None


class ParticleSampler(LossPricer, Sampler):
    """The simulation that prices and `simulate` share: on a grid, or if `by_events` by thinning."""

    by_events: bool = eqx.field(static=True)

    def prepare(self, model: Model, discounting: DiscountCurve) -> ParticleRun:
        """The local chain on the grid, and the tables or the leverage that the particles read.

        With `by_events`, a derivative to the model is refused.
        """
        local, plan = parts_of(model)[0], self.plan
        if self.by_events:
            model = refuse_gradient(model, "events gives no Greeks. Use particles or lattice.")
        on_grid = plan.local(model, discounting)
        transitions, factor = on_grid.transitions, on_grid.factor
        if factor is not None and plan.trades.expiries:
            zero = second_derivative_guard((model, discounting, on_grid.payments), _NO_CURVATURE)
            on_grid = on_grid._replace(options=on_grid.options + zero)
        table = None if factor is None else factor.jump_table(transitions.levels)
        if self.by_events:
            return ParticleRun(
                ParticleInputs(on_grid, factor, table, None, None, None), model, discounting
            )
        if takes_leverage(model):
            leverage = solve_leverage(on_grid, plan.trades.expiries)
            inputs = ParticleInputs(on_grid, factor, table, None, None, None, leverage)
            return ParticleRun(inputs, model, discounting)
        laws = count_laws = through_laws = None
        if factor is not None and plan.trades.resets:
            laws, through_laws = self._forward_laws(on_grid, model, discounting)
        if plan.trades.on_paths and self.layout.paths >= FEWEST_FOR_CONTROLS:
            count_laws = transitions.edge_laws()
        landing = tabulate_defaults(transitions, tilted=local.quotes is not None)
        inputs = ParticleInputs(on_grid, factor, table, laws, *landing)
        return ParticleRun(inputs, model, discounting, count_laws, through_laws)

    def _forward_laws(
        self, local: LocalOnGrid, model: Model, discounting: DiscountCurve
    ) -> tuple[Array, Array | None]:
        """The laws since each reset without the factor, and `ParticleRun.through_laws`."""
        trades = self.plan.trades
        return local_laws(local.transitions, trades.resets, trades.since_start)[1:], None

    def outcome(self, inputs: ParticleInputs, batch: Batch) -> tuple[ReplicaOutput, Figures]:
        """One replica's simulation, and the unreported figures that `alerts` needs."""
        if not self.by_events:
            is_blind = batch.scored & (inputs.local.transitions.rates[:, :-1] == 0).any()
            checks = {"_blind": is_blind.astype(float)}
            if inputs.leverage is not None:
                checks["_stray"] = inputs.leverage.stray
            outcome = ParticleSystem(inputs, self.plan.trades, batch).run()
            if outcome.misplaced is not None:
                checks["_misplaced"] = outcome.misplaced
            return outcome, checks
        thinning = Thinning(inputs, self.plan.trades, batch, self.layout.replicas * batch.paths)
        return thinning.run(), {"_proposals": thinning.proposals()}

    def alerts(self, figures: Figures) -> list[Alert]:
        if self.by_events:
            paths = self.layout.replicas * self.layout.paths
            return [
                *self.plan.alerts(),
                thinning_alert(figures["_proposals"].max(), paths),
            ]
        message = (
            "The intensity is exactly 0 at some counts. Particles never default there, and so miss "
            "the Greek to it. Use exact or lattice for that Greek."
        )
        alerts = [*self.plan.alerts(), Alert(figures["_blind"].max() > 0, message)]
        if "_misplaced" in figures:
            share = safe_divide(*figures["_misplaced"])
            alerts.append(Alert(share > _MOST_MISPLACED, _STIFF, share))
        return alerts + ([stray_alert(figures["_stray"].max())] if "_stray" in figures else [])


class ParticlePricer(ParticleSampler):
    """Prices a book from the simulated laws and paths."""

    #: Whether the value's first derivatives are the only ones that will be taken.
    value_only: bool = eqx.field(static=True, default=False)

    def for_greeks(self, model: Model, market: Market, hedging: bool) -> Self:
        pricer = super().for_greeks(model, market, hedging)
        value_only = pricer.plan.trades.hedging and not is_traced((self, model, market))
        return dataclasses.replace(pricer, value_only=value_only)

    def _forward_laws(
        self, local: LocalOnGrid, model: Model, discounting: DiscountCurve
    ) -> tuple[Array, Array | None]:
        """If `value_only`: the laws held fixed, and a zero with the value's slope through them.

        The value is linear in these laws, so all replicas share that slope.
        """
        if not self.value_only:
            return super()._forward_laws(local, model, discounting)
        trades, fixed = self.plan.trades, held_fixed((local, model, discounting))

        def value(transitions: Transitions) -> tuple[Array, Array]:
            laws = local_laws(transitions, trades.resets, trades.since_start)[1:]
            computed = CountLaws(jnp.pad(laws, ((1, 0), (0, 0), (0, 0))), fixed[0].options)
            return self.plan.figures(computed, *fixed)["value"], laws

        return known_slope(value, local.transitions)

    def sample(self, shared: ParticleRun, batch: Batch) -> Figures:
        """Those of `LossPlan.figures` from one system of particles, and its diagnostics."""
        outcome, diagnostics = self.outcome(shared.inputs, batch)
        computed = CountLaws(
            outcome.laws, self._options(shared.inputs, outcome, batch), outcome.paths
        )
        local, plan = shared.inputs.local, self.plan
        if shared.count_laws is not None:
            last = plan.trades.first_path_maturity()
            controls = count_controls(outcome.paths.count, shared.count_laws, last)
            computed = computed._replace(controls=controls)
        figures = plan.figures(computed, local, shared.model, shared.discounting) | diagnostics
        if shared.through_laws is not None:
            figures["value"] += shared.through_laws
        if local.factor is None:
            return figures
        end, levels = outcome.paths.count[-1], local.transitions.levels
        since = histogram(end - outcome.paths.count[plan.later], None, levels)
        return figures | plan.charted(
            plan.later, tail=outcome.laws[0, -1, :levels], forward_tail=since
        )

    def _options(
        self, inputs: ParticleInputs, outcome: ReplicaOutput, batch: Batch
    ) -> Float[Array, "options 2"]:
        """Each option's value on this replica, and the value of always exercising.

        Interacting particles give the exact local value, plus what the factor adds on the paths.
        """
        local, paths, expiries = (
            inputs.local,
            outcome.paths,
            np.array(self.plan.trades.expiries, int),
        )
        if not len(expiries):
            return local.options
        if inputs.leverage is not None:
            return inputs.leverage.options(local, paths, expiries)
        if (factor := inputs.factor) is None:
            return exercised(outcome.laws[0, expiries, : local.transitions.levels], local.exercise)

        def added(option: tuple[Array, Array, Array]) -> Array:
            expiry, exercise, excess = option
            assert paths.factor is not None
            count, weight = paths.count[expiry], paths.weight_at(expiry)
            feature = factor.feature(paths.factor[expiry])
            expected = regressed(excess, weight, feature, count, len(exercise), batch)
            return option_value(exercise[count], excess, expected, weight)

        return local.options + jax.lax.map(added, (expiries, local.exercise, outcome.excess))

    def alerts(self, figures: Figures) -> list[Alert]:
        alerts, grid = super().alerts(figures), self.plan.timeline.grid
        step = jnp.diff(grid.edges).max() / grid.substeps
        for name, length in () if self.by_events else self.plan.trades.shortest_intervals():
            message = f"{name} is under a step of {{amount:.3g}} years. Raise steps_per_year."
            alerts.append(Alert(length < step, message, step, fatal=True))
        return alerts


def particle_layout(model: Model, plan: LossPlan, method: MonteCarlo) -> Layout:
    """How the paths are split into replicas, each of which is one system of particles.

    It refuses a grid whose tables would be too large, and the settings that `events` cannot run.
    """
    grid, (local, factor) = plan.timeline.grid, parts_of(model)
    if local.quotes is not None:
        check_entries(grid.blocks * grid.substeps * local.levels**2, "steps")
    check_entries(grid.blocks * local.levels * (local.names + 4 * grid.substeps), "steps")
    if isinstance(method, Events) and getattr(factor, "strength_function", None) is not None:
        raise InputError(
            "events needs the floor and the cap as bounds. Use particles.", key="method"
        )
    if isinstance(method, Events) and method.devices > 1:
        raise InputError(
            "must be 1: events takes one default at a time. Use particles.", key="devices"
        )
    per_path = (grid.blocks + grid.substeps) * (
        1 + len(plan.trades.resets) + len(plan.trades.expiries)
    )
    largest = int(np.clip(_MAX_RECORDED // per_path, 1024, _LARGEST_REPLICA))
    layout = method.layout(largest=largest, fewest=_FEWEST_REPLICAS)
    # Under vmap, the loop over events would copy every particle at every default.
    return layout._replace(together=1) if isinstance(method, Events) else layout


def resolve_particles(
    model: Model, product: Product, market: Market, method: MonteCarlo
) -> Sampler:
    plan = make_plan(model, product, market, method.steps_per_year or STEPS_PER_YEAR)
    warn_of_a_fast_factor(model, plan)
    return ParticlePricer(particle_layout(model, plan, method), plan, isinstance(method, Events))
