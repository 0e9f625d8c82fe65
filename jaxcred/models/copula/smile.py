"""Base correlations from quotes, inside the traced price."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcred.core.tracing import require_float64
from jaxcred.engine.alerts import Alert
from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.market.schedule import Schedule, padded_schedules
from jaxcred.models.copula.base_tranches import BaseTranches, Overruns
from jaxcred.models.copula.legs import pool_legs
from jaxcred.models.copula.model import MAX_CORRELATION, BaseCorrelation, loading_of
from jaxcred.models.single_name.curves import (
    CurveSource,
    HazardCurves,
    maturity_label,
)
from jaxcred.models.single_name.sources import resolve_curves
from jaxcred.numerics.gradients import safe_divide
from jaxcred.numerics.roots import find_root
from jaxcred.numerics.stacking import stacked
from jaxcred.products.conversion import MAX_HAZARD
from jaxcred.products.swaps import Index, Swap

_USUAL_CORRELATION = 0.3


class SolvedQuotes(NamedTuple):
    """One entry per quote, in the order of the file."""

    correlation: Float[Array, " rows"]  # at its detachment; for an unfitted quote, the nearest
    fitted: Bool[Array, " rows"]  # along with every quote below it
    errors: Float[Array, " rows"]  # model minus market, in the quoted figure
    overruns: Overruns


class QuoteSequence(eqx.Module):
    """The order of the bootstrap: a tranche is solved after the one that it attaches to."""

    schedules: Schedule  # one row per quote, padded with empty periods
    order: Int[np.ndarray, " rows"]
    below: Int[np.ndarray, " rows"]  # -1 for a tranche that attaches at 0
    #: For each maturity, shortest first, its quotes that fix a correlation, by detachment.
    smiles: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)

    def solve(
        self,
        model: BaseCorrelation,
        market: Market,
        curves: HazardCurves,
        base_tranches: BaseTranches,
    ) -> SolvedQuotes:
        quotes = model.quotes
        assert quotes is not None
        # A jump to default is a move from the market in which these quotes hold.
        model = eqx.tree_at(lambda m: m.jump_to_default, model, replace_fn=jnp.zeros_like)
        columns = (self.schedules, self.below, np.array(model.strikes), np.array(quotes.is_upfront))
        table = jax.tree.map(jnp.asarray, (*columns, quotes.running, quotes.upfront))

        def solve_quote(known: Any, row: Array) -> tuple[Any, Any]:
            bases, sound = known
            schedule, below, (low, high), is_upfront, running, upfront = jax.tree.map(
                lambda column: column[row], table
            )
            cumulative = curves.cumulative(schedule.times)

            def base_legs(correlation: Array) -> tuple[Array, Overruns]:
                loading = loading_of(correlation).reshape(1, 1)
                (lost,), (repaid,), overruns = base_tranches.amounts(
                    model, cumulative, loading, high.reshape(1, 1)
                )
                return jnp.array(
                    pool_legs(schedule, market, lost, high - lost - repaid)[:2]
                ), overruns

            def value_and_annuity(legs: Array) -> tuple[Array, Array]:
                protection, annuity = (legs - bases[below]) / (high - low)
                return protection - running * annuity - upfront, annuity

            def to_seller(correlation: Array) -> Array:
                value, _ = value_and_annuity(base_legs(correlation)[0])
                return jnp.where(high < 1, -value, correlation - _USUAL_CORRELATION)

            correlation, found = find_root(to_seller, _USUAL_CORRELATION, 0.0, MAX_CORRELATION)
            correlation = jnp.where(found, correlation, lax.stop_gradient(correlation))
            legs, overruns = base_legs(correlation)
            value, annuity = value_and_annuity(legs)
            fitted = found & sound[below]
            error = jnp.where(is_upfront, value, safe_divide(value, annuity))
            known = bases.at[row].set(legs), sound.at[row].set(fitted)
            return known, SolvedQuotes(correlation, fitted, error, overruns)

        empty = jnp.zeros((len(quotes) + 1, 2)), jnp.ones(len(quotes) + 1, bool)
        solved = lax.scan(solve_quote, empty, jnp.asarray(self.order))[1]
        solved = jax.tree.map(lambda column: column[jnp.argsort(self.order)], solved)
        return solved._replace(overruns=solved.overruns.max(0))


def strikes_label(strikes: tuple[float, float]) -> str:
    """From the decimals 0.04 and 0.08 to "4-8%"."""
    return f"{100 * strikes[0]:g}-{100 * strikes[1]:g}%"


def _label(model: BaseCorrelation, row: int) -> str:
    assert model.quotes is not None
    (low, high), term = model.strikes[row], maturity_label(model.quotes.maturity[row])
    return f"{term} index" if (low, high) == (0, 1) else f"{term} {strikes_label((low, high))}"


def quote_times(model: BaseCorrelation, market: Market) -> Float[np.ndarray, " rows"]:
    assert model.quotes is not None
    return np.array([market.time_of(each, "quotes' maturity") for each in model.quotes.maturity])


def _schedules(model: BaseCorrelation, market: Market, rows: Any) -> Schedule:
    assert model.quotes is not None
    return stacked(padded_schedules(market, [model.quotes.maturity[row] for row in rows]))


def order_quotes(model: BaseCorrelation, market: Market) -> QuoteSequence:
    times, strikes = quote_times(model, market), model.strikes
    labels = tuple(_label(model, row) for row in range(len(times)))
    order = sorted(range(len(times)), key=lambda row: (times[row], strikes[row][1]))
    below = np.full(len(times), -1)
    smiles: dict[float, dict[float, int]] = {}
    for row in order:
        (low, high), smile = strikes[row], smiles.setdefault(times[row], {})
        if low > 0 and low not in smile:
            raise InputError(
                f"{labels[row]} has no tranche below it that detaches at {100 * low:g}%. Base "
                "correlations need unbroken tranches from 0. Add one, or remove this row.",
                key="quotes",
            )
        if high in smile:
            raise InputError(
                f"{labels[smile[high]]} and {labels[row]} fix the same correlation. Keep one.",
                key="quotes",
            )
        below[row] = smile.get(low, -1)
        if high < 1:
            smile[high] = row
    if not any(smiles.values()):
        raise InputError("hold no tranche that detaches below 100%. Add some.", key="quotes")
    rows = tuple(tuple(smile.values()) for smile in smiles.values() if smile)
    return QuoteSequence(
        _schedules(model, market, range(len(times))), np.array(order), below, rows, labels
    )


class _FromIndex(CurveSource):
    """One curve for all names, on which each index quote is at par under the index's own legs."""

    rows: Int[np.ndarray, " steps"]
    schedules: Schedule
    labels: tuple[str, ...] = eqx.field(static=True)

    @property
    def steps(self) -> Float[np.ndarray, " steps"]:
        return self.schedules.times[:, -1]

    def curves(self, model: Any, market: Market) -> HazardCurves:
        ends, severity = self.schedules.times[:, -1], model.severity.mean()

        def extend(hazards: Array, quote: Any) -> tuple[Array, Array]:
            step, schedule, running, upfront = quote

            def value(hazard: Array) -> Array:
                trial = hazards.at[step].set(hazard)[None]
                (alive,) = jnp.exp(-HazardCurves(ends, trial, trial).cumulative(schedule.times))
                legs = pool_legs(schedule, market, severity * (1 - alive), alive)
                return legs.protection - running * legs.annuity - upfront

            hazard, found = find_root(value, running / severity, 0.0, MAX_HAZARD)
            return hazards.at[step].set(hazard), 1.0 - found

        quotes = (model.quotes.running[self.rows], model.quotes.upfront[self.rows])
        each = (jnp.arange(len(ends)), self.schedules, *quotes)
        hazards, faults = lax.scan(extend, jnp.zeros(len(ends)), each)
        return HazardCurves(ends, hazards[None], faults[None])

    def alerts(self, faults: Float[Array, "rows steps"]) -> list[Alert]:
        message = (
            "No hazard of 0 or more fits the {label} quote at this recovery, after shorter ones. "
            "Correct it, or remove its row."
        )
        return [Alert(faults.any(), message, jnp.argmax(faults[0]), fatal=True, labels=self.labels)]


def resolve_pool(model: BaseCorrelation, swap: Swap | None, market: Market) -> CurveSource:
    """The names' own curves if they are given, and otherwise that of the index."""
    require_float64(f"A {model.kind} model")
    if model.quotes is None:
        assert swap is not None
        return resolve_curves(model, swap, market)
    times = quote_times(model, market)
    if model.has_curves:
        return resolve_curves(
            model, Index(maturity=model.quotes.maturity[times.argmax()]), market, whole=True
        )
    rows = [row for row in np.argsort(times) if model.strikes[row] == (0, 1)]
    if not rows:
        raise InputError(
            "have no index row (0 to 100%), and base correlations need the pool's expected loss. "
            "Add that row, or give the names' spreads (--spreads FILE).",
            key="quotes",
        )
    labels = tuple(_label(model, row) for row in rows)
    for at in np.flatnonzero(np.diff(times[rows]) == 0):
        raise InputError(
            f"{labels[at]} and {labels[at + 1]} are one quote. Keep one.", key="quotes"
        )
    return _FromIndex(np.array(rows), _schedules(model, market, rows), labels)
