"""One replica of a netting set's simulation, and the figures that it reports."""

import functools
from typing import ClassVar, NamedTuple, TypedDict

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcred.engine.alerts import Alert
from jaxcred.engine.pricers import Sampler
from jaxcred.errors import InputError
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.models.counterparty.dynamics import affine, chebyshev, scheme
from jaxcred.models.counterparty.market_curves.shifts import CurveFit, resolve_curves
from jaxcred.models.counterparty.methods import Simulation
from jaxcred.models.counterparty.model import ROLES, JumpIntensities
from jaxcred.models.counterparty.netting_set import plan, values
from jaxcred.models.counterparty.netting_set.claims import (
    Outlook,
    amounts_owed,
    centred,
    held_under,
)
from jaxcred.models.counterparty.netting_set.paths import (
    FAST,
    NamePaths,
    NameStep,
    PartyLaw,
    PartyPaths,
    make_party_law,
)
from jaxcred.models.counterparty.portfolio import quantiles
from jaxcred.models.counterparty.portfolio.resolved import adjustments
from jaxcred.numerics import draws
from jaxcred.numerics.gradients import refuse_gradient
from jaxcred.numerics.replicas import Batch
from jaxcred.numerics.stacking import with_blank_fields
from jaxcred.products.base import Figures
from jaxcred.products.isda import Calendar
from jaxcred.products.netting_set import Collateral, NettingSet
from jaxcred.runtime.tracing import concrete, require_float64

_STEPS_PER_YEAR = 8
_MOST_DATES, _MOST_NAME_DATES = 1500, 500_000
#: After collateral, an exposure can be this much smaller than the largest possible.
_HISTOGRAM_RANGE = 1e5
_OUT_OF_REACH = (
    "A name's intensity times its loading reaches {amount:.1f}. Beyond 6, its simulated value "
    "can be off by over 0.1% of the notional. Give it a faster reversion or smaller jumps; or with "
    "spreads, a smaller initial and drift, so that the shift carries more of its curve."
)


class _Closeouts(NamedTuple):
    """All that is known of the close-outs before anything is drawn. The first axis is the date."""

    tables: list[values.NameTables]  # of all the trades, and then of those that are not new
    shifts: Float[Array, "dates times names"]  # ∫φ to any margin call, and to the close-out
    collateral: Collateral | None  # with its amounts in today's money
    spans: Float[Array, " dates"]
    lengths: Float[Array, " dates"]  # of the margin periods
    mean_densities: Float[Array, "dates 2"]


class _SetInputs(NamedTuple):
    """What all the replicas share."""

    model: JumpIntensities
    closeouts: _Closeouts
    parties: PartyLaw
    maker: values.TableMaker
    discounts: Float[Array, " dates"]
    known: Figures  # the figures that need no paths


class _CloseOutFigures(TypedDict):
    """The results of one close-out, in today's money, or of all along a first axis."""

    claims: Array  # each party's, for each set of tables
    profiles: Array  # the expected negative and positive exposures
    drawn: Array  # the investor's net claim on each path
    weights: Array  # the paths' likelihood ratios
    slopes: values.NameTables  # of the investor's claim, in the tables of all the trades


class _SetSampler(Sampler):
    diagnostics: ClassVar[tuple[str, ...]] = ("cva_shares", "potential_exposure")
    positions: plan.Positions
    timetable: plan.Timetable
    curves: CurveFit
    collateral: Collateral | None
    names: int = eqx.field(static=True)
    own_jumps: bool = eqx.field(static=True)
    guessed: bool = eqx.field(static=True)
    confidence: float = eqx.field(static=True)

    def steps_per_year(self) -> float:
        return max(1 / float(self.timetable.spans.mean()), plan.AT_THE_ENDS)

    def prepare(self, model: JumpIntensities, discounting: DiscountCurve) -> _SetInputs:
        """Fit the curves, value the trades today, and tabulate the close-outs in today's money."""
        fitted, timetable, positions = (
            self.curves.fit(model, discounting),
            self.timetable,
            self.positions,
        )
        model, nodes = fitted.model, jnp.asarray(self.curves.nodes)
        if fitted.names is None:
            logs = affine.log_survival(model.names.intensity(), nodes[:, None], model.common_rate)
            logs = jnp.broadcast_to(logs.T, (self.names, len(nodes)))
            cumulative = -chebyshev.interpolate(logs, nodes, timetable.contracts.edges)
        else:
            logs = fitted.names.log_survival
            cumulative = fitted.names.hazard_curves.cumulative(timetable.contracts.edges)
        maker = values.table_maker(timetable, fitted, logs, nodes, discounting)
        notionals = [positions.bought]
        if positions.is_new is not None:
            notionals.append(jnp.where(positions.is_new, 0, positions.bought))
        shifts = maker.shifts.reshape(self.names, -1, len(timetable.spans)).T
        at_calls, parties = (
            discounting.discount(timetable.last_calls),
            make_party_law(timetable, fitted),
        )
        collateral = jax.tree.map(lambda amount: amount * at_calls, self.collateral)
        tables = [maker.tables(timetable, positions, bought) for bought in notionals]
        tables, shifts, collateral = jax.tree.map(
            lambda x: x.astype(FAST), (tables, shifts, collateral)
        )
        closeouts = _Closeouts(
            tables,
            shifts,
            collateral,
            jnp.asarray(timetable.spans),
            jnp.asarray(timetable.closeouts - timetable.last_calls),
            parties.mean_densities(),
        )
        today = values.values_today(timetable, positions, cumulative, maker.severity, discounting)
        known = {"portfolio_value": today.sum(), "trades": today} | fitted.checks
        known |= lax.stop_gradient(self._checks(model, maker))
        discounts = discounting.discount(timetable.closeouts)
        return _SetInputs(model, closeouts, parties, lax.stop_gradient(maker), discounts, known)

    def _checks(self, model: JumpIntensities, maker: values.TableMaker) -> Figures:
        """For the alerts: the fastest rate times the longest step, and a high value of B·ξ."""
        names, timetable = model.names.intensity(), self.timetable
        longest = jnp.maximum(timetable.spans, timetable.closeouts - timetable.last_calls).max()
        loading = values.DEGREE * maker.scales
        rise = names.drift + model.common_rate * names.common_jump + names.own_rate * names.own_jump
        high = jnp.maximum(names.initial, rise * loading) + jnp.maximum(
            names.common_jump, names.own_jump
        )
        return {"_step_change": model.fastest_rate() * longest, "_reach": (high * loading).max()}

    def _run_paths(self, shared: _SetInputs, batch: Batch) -> _CloseOutFigures:
        """The outputs of `_close_out` at each date."""
        timetable, dates = self.timetable, len(self.timetable.spans)
        party_key, default_key, step_key = draws.split(batch.key, 3)
        parties = shared.parties.draw(party_key, batch.paths, branches=timetable.calls is not None)
        uniforms = draws.uniform(default_key, (self.names, batch.paths)).astype(FAST)
        names = jax.tree.map(
            lambda x: jnp.broadcast_to(x, self.names), shared.model.names.intensity()
        )
        floor = scheme.event_floor(dates * self.names) if self.own_jumps else None
        scales = lax.stop_gradient(shared.maker.scales).astype(FAST)[:, None]
        move = NameStep(names, shared.model.names.jump_shape, floor)

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def reach_date(
            state: NamePaths, inputs: tuple[_Closeouts, PartyPaths, Array, PRNGKeyArray]
        ) -> tuple[NamePaths, _CloseOutFigures]:
            date, parties, length, keys = inputs
            state = move(state, length, parties.jumps, keys[0])

            def outlook(state: NamePaths, at: int) -> Outlook:
                chance = -jnp.expm1(-state.integral - date.shifts[at][:, None])
                place = -jnp.expm1(-scales * state.level)
                return Outlook(place, chance, uniforms < chance)

            call = closeout = outlook(state, 0)
            later = state
            if timetable.calls is not None:
                later = move(state, date.lengths, parties.branch_jumps, keys[1])
                closeout = outlook(later, 1)
                closeout = closeout._replace(defaulted=closeout.defaulted | call.defaulted)
            weights = parties.weights * later.weight
            return state, _close_out(date, call, closeout, weights, parties.densities, batch.scored)

        zeros = jnp.zeros_like(uniforms)
        start = NamePaths(zeros + names.initial[:, None].astype(FAST), zeros, jnp.ones(batch.paths))
        lengths, keys = (
            jnp.diff(timetable.last_calls, prepend=0),
            draws.split(step_key, (dates, 2)),
        )
        return lax.scan(reach_date, start, (shared.closeouts, parties, lengths, keys))[1]

    def sample(self, shared: _SetInputs, batch: Batch) -> Figures:
        """The set's adjustments and exposures, in money. The value is DVA − CVA, to the investor.

        The exposures are undiscounted. The derivatives of "cva_shares" and "_histogram" are NaN.
        """
        outcomes, closeouts = self._run_paths(shared, batch), shared.closeouts
        whole, *old = (adjustments(shared.model, claims) for claims in outcomes["claims"].sum(0))
        independent = closeouts.spans @ (closeouts.mean_densities * outcomes["profiles"])
        profiles = outcomes["profiles"] / shared.discounts[:, None]
        figures = whole | {
            "wrong_way_cost": whole["cva"] - adjustments(shared.model, independent)["cva"],
            "exposure_times": jnp.asarray(self.timetable.closeouts),
            "negative_exposure": profiles[:, 0],
            "positive_exposure": profiles[:, 1],
        }
        for before in old:
            figures |= {f"incremental_{x}": whole[x] - before[x] for x in ("cva", "dva")}
        fixed = lax.stop_gradient((shared, outcomes, whole["cva"]))
        # Their derivatives would be wrong, so they are made NaN: the root's slope at 0 is infinite.
        refused = 0 * jnp.sqrt(whole["cva"] - fixed[2])
        described = {"cva_shares": self._shares(*fixed), "_histogram": _histogram(*fixed[:2])}
        return figures | shared.known | {name: x + refused for name, x in described.items()}

    def _shares(self, shared: _SetInputs, outcomes: _CloseOutFigures, cva: Array) -> Array:
        """Each trade's Euler share of the CVA: its notional, times the CVA's slope in it.

        What an independent amount leaves over is split in proportion to the gross notionals.
        """
        positions = lax.stop_gradient(self.positions)
        _, back = jax.vjp(
            lambda bought: shared.maker.tables(self.timetable, positions, bought),
            positions.bought,
        )
        (slopes,) = back(jax.tree.map(lambda x: x.astype(float), outcomes["slopes"]))
        shares = (1 - shared.model.counterparty.recovery) * slopes * positions.bought
        if self.collateral is None or self.collateral.independent_amount is None:
            return shares
        gross = jnp.abs(positions.bought)
        return shares + (cva - shares.sum()) * gross / gross.sum()

    def derive(self, figures: Figures) -> Figures:
        message = "A netting set has no second derivatives. Take differences of first derivatives."
        simulated = figures.keys() - {"portfolio_value", "trades", "cva_shares"}
        guarded = {name: figures[name] for name in sorted(simulated) if name[0] != "_"}
        potential = quantiles.quantile(figures["_histogram"], self.confidence)
        return refuse_gradient(guarded, message, order=2) | {"potential_exposure": potential}

    def alerts(self, figures: Figures) -> list[Alert]:
        return [
            *self.curves.alerts(figures),
            *scheme.step_alerts(figures["_step_change"], guessed=self.guessed),
            Alert(figures["_reach"] > values.REACH, _OUT_OF_REACH, figures["_reach"]),
        ]


def _close_out(
    date: _Closeouts,
    call: Outlook,
    closeout: Outlook,
    weights: Float[Array, " paths"],
    densities: Float[Array, "2 paths"],
    scored: bool,
) -> _CloseOutFigures:
    """One date's claims and exposures, and the slopes of the investor's claim in the tables."""
    of_claims = date.spans * centred(weights * densities, date.mean_densities[:, None])
    fixed = lax.stop_gradient((date.tables[0], call, closeout, date.collateral, of_claims[1]))

    def owed_to_investor(tables: values.NameTables) -> tuple[Array, tuple[Array, Array]]:
        both = amounts_owed(tables, *fixed[1:3], held_under(fixed[3], pro_rata=True), whole=True)
        return both[0][1], both

    _, back, first = jax.vjp(owed_to_investor, fixed[0], has_aux=True)
    held = held_under(date.collateral, pro_rata=False)
    by_tables = [amounts_owed(tables, call, closeout, held) for tables in date.tables]
    by_tables[0] = by_tables[0] if scored else first  # the same numbers, for no further work
    return {
        "claims": jnp.stack([(of_claims * owed).sum(1) for owed, _ in by_tables]),
        "profiles": (centred(weights, 1.0) * by_tables[0][0]).sum(1),
        "drawn": first[1],
        "weights": weights,
        "slopes": back(fixed[4].astype(FAST))[0],
    }


def _histogram(shared: _SetInputs, outcomes: _CloseOutFigures) -> quantiles.Histogram:
    """The histogram of the investor's undiscounted claim, up to the sum of the names' extremes."""
    closeouts, discounts = shared.closeouts, shared.discounts
    tables, collateral = closeouts.tables[0], closeouts.collateral
    polynomials = [x for x in (tables.at_call, tables.at_closeout) if x is not None]
    ceiling = sum((jnp.abs(x[:, 0]) + jnp.abs(x.sum(1))).sum(1) for x in polynomials)
    if tables.on_default is not None:
        ceiling += jnp.abs(tables.on_default).sum(1)
    if collateral is not None and collateral.independent_amount is not None:
        ceiling += jnp.abs(collateral.independent_amount)
    claims = outcomes["drawn"] / discounts[:, None]
    return quantiles.histogram(claims, outcomes["weights"], ceiling / discounts, _HISTOGRAM_RANGE)


def resolve_netting_set(
    model: JumpIntensities, netting_set: NettingSet, market: Market, method: Simulation
) -> _SetSampler:
    """The sampler of one netting set, on the names that it trades.

    It needs float64 and an affine model, and refuses too many dates or names.
    """
    if not isinstance(netting_set, NettingSet):
        raise InputError("holds a netting set. Price each of those alone.", key="product")
    require_float64("A netting set")
    for role in (role for role in ROLES if getattr(model, role).elasticity is not None):
        raise InputError(
            "is not 0.5, and a netting set is valued by the affine formulas. Leave it out.",
            key=f"model.{role}.elasticity",
        )
    positions, used, maturities = plan.resolve_positions(model, netting_set, market)
    collateral = netting_set.collateral
    period = 0.0 if collateral is None else collateral.margin_period_days / 365
    curves = resolve_curves(model, market, market.time_of(maturities[-1]) + period, used)
    per_year, guessed = scheme.choose_steps(model, method.steps_per_year, _STEPS_PER_YEAR)
    timetable = plan.make_timetable(
        Calendar.of(market), maturities, tuple(curves.steps), period, per_year
    )
    dates, names = len(timetable.spans), len(used)
    if dates > _MOST_DATES or dates * names > _MOST_NAME_DATES:
        raise InputError(
            f"gives {dates:,} dates for {names:,} names. The limits are {_MOST_DATES:,} dates, and "
            f"{_MOST_NAME_DATES:,} for dates times names. Use fewer.",
            key="steps_per_year",
        )
    # Where both are 0 there are no own jumps, and nor is there a slope in either.
    known = [concrete(x) for x in (model.names.own_jump, model.names.own_rate)]
    own_jumps = any(x is None or x.any() for x in known)
    largest = int(np.clip(2**17 // (names + 4) * 64 // max(dates, 64), 16, 2048))
    return _SetSampler(
        method.layout(largest=largest, fewest=16),
        positions,
        timetable,
        curves,
        with_blank_fields(collateral, "margin_period_days"),  # so that changing it compiles nothing
        names,
        own_jumps,
        guessed,
        method.confidence,
    )
