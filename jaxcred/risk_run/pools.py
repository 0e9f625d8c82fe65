"""The risk of trades on a pool, and of options: one backward pass for each set of terms.

Each is priced by its own family's pricer. The pricers of one kind are given one shape, so that
they share a compilation, and they run one after another, so that no shape depends on the book.
"""

import dataclasses
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxcred.core.node import as_compiled, unchecked_copy
from jaxcred.engine.alerts import Alert
from jaxcred.engine.pricers import Formula
from jaxcred.engine.trade_by_trade import formulas_for, in_shared_shapes
from jaxcred.errors import InputError, JaxcredWarning
from jaxcred.market.dates import maturity_label
from jaxcred.market.market import Market
from jaxcred.models.copula.held_skew import HeldSkew, held_skew
from jaxcred.models.copula.model import BaseCorrelation
from jaxcred.models.copula.off_market import OffMarketPricer
from jaxcred.models.curves.pool import Pool
from jaxcred.models.curves.sources import DeskTrade
from jaxcred.numerics.padding import in_blocks
from jaxcred.products.base import Figures
from jaxcred.products.cds import ForwardCDS, cds_terms
from jaxcred.products.index_option import SwapOption
from jaxcred.products.swaps import Tranche
from jaxcred.risk_run.days import FixedWhen, has_come, model_on, seen_later
from jaxcred.risk_run.factors import KINDS, FactorList, Levels, RiskModel, with_levels
from jaxcred.risk_run.rates import QuotedRates, zero_curve
from jaxcred.risk_run.trade_group import GroupRisk, Slopes, TradeGroup
from jaxcred.runtime.programs import compiled

_SCENARIOS_PER_BLOCK = 8
#: The figures of a formula that a risk run reads.
_WANTED = ("value", "cash_settlement", "protection_leg", "annuity", "forward", "_outstanding")


#: What comes with a value: the `_WANTED` figures, and the pricer's alerts.
_Findings = tuple[Figures, list[Alert]]


class _Inputs(NamedTuple):
    """What a trade's value depends on, other than the levels of the factors."""

    pricer: Formula
    model: Pool
    index_rows: tuple[int, ...]
    rate_times: Float[np.ndarray, " points"]


def _priced(levels: Levels, inputs: _Inputs) -> tuple[Array, _Findings]:
    """One trade's value at these levels of the factors, and the findings that come with it."""
    pricer, model = inputs.pricer, with_levels(inputs.model, inputs.index_rows, levels)
    if isinstance(pricer, OffMarketPricer) and isinstance(pricer.skew, HeldSkew):
        pricer = pricer.with_skew(pricer.skew.at(levels["correlation"]))
    figures = pricer.figures(model, zero_curve(inputs.rate_times, levels["rate"]))
    wanted = {name: figures[name] for name in _WANTED if name in figures}
    return figures["value"], (wanted, pricer.alerts(figures))


@compiled
def _slopes(levels: Levels, inputs: _Inputs) -> tuple[Levels, _Findings]:
    """The derivative of the trade's value to each level, and the findings."""
    return eqx.filter_grad(_priced, has_aux=True)(levels, inputs)


@compiled
def _scenarios(levels: Levels, inputs: _Inputs) -> tuple[Array, _Findings]:
    """The trade's value and its findings, as from `_priced`, at each row of the levels."""
    return eqx.filter_vmap(lambda scenario: _priced(scenario, inputs))(levels)


class PooledTrades(TradeGroup):
    """A model's trades other than single-name CDS.

    Trades that differ only in notional and side share one "unit": a bought trade of notional 1,
    which is priced once. A unit is known by its index in `units`, and `members` lists its trades.
    """

    def __init__(
        self,
        source: RiskModel,
        rates: QuotedRates,
        places: list[int],
        trades: Sequence[DeskTrade],
        dates: Sequence[dict[str, FixedWhen]],
        ids: Sequence[str] | None = None,
    ) -> None:
        """With `ids`, an alert that is not fatal becomes a warning that names the trades."""
        super().__init__(source, rates, places)
        self.ids, self.traced = ids, as_compiled(source.model)
        self.size = np.array([float(x.notional) * (1 if x.side == "buy" else -1) for x in trades])
        alike: dict[Hashable, list[int]] = {}
        for row, (trade, fixed) in enumerate(zip(trades, dates, strict=True)):
            terms: dict[str, Any] = vars(trade) | fixed | {"notional": None, "side": None}
            key = (type(trade), *(float(x) if eqx.is_array(x) else x for x in terms.values()))
            alike.setdefault(key, []).append(row)
        self.members = [np.array(rows) for rows in alike.values()]
        self.dates = [dates[rows[0]] for rows in self.members]
        self.units = [
            unchecked_copy(trades[rows[0]], notional=np.ones(()), side="buy", **fixed)
            for rows, fixed in zip(self.members, self.dates, strict=True)
        ]
        self.skews: dict[int, HeldSkew] = {}
        self.pricers = self._resolve(source.model, dict(enumerate(self.units)), rates.market, "")

    def _resolve(
        self, model: Pool, units: Mapping[int, DeskTrade], market: Market, when: str
    ) -> dict[int, Formula]:
        """A formula for each unit that has one. The others' errors are noted, after `when`."""
        pricers, errors = formulas_for(model, units, market)
        for unit, error in errors.items():
            self.note(self.members[unit], f"{when}{error}")
        return pricers

    def _hold_correlations(self) -> None:
        """Solve each tranche's base correlations, which become factors."""
        if not isinstance(self.source.model, BaseCorrelation) or self.skews:
            return
        points, levels = [], []
        for unit, pricer in self.pricers.items():
            if isinstance(pricer, OffMarketPricer):
                tranche = self.units[unit]
                assert isinstance(tranche, Tranche)
                try:
                    skew, alerts = held_skew(self.source.model, tranche, self.rates.market, pricer)
                except InputError as error:
                    self.note(self.members[unit], str(error))
                    continue
                self._heed(unit, alerts, "", warn=True)
                self.skews[unit] = skew
                strikes = (float(tranche.attachment), float(tranche.detachment))
                points += [f"{maturity_label(tranche.maturity)} {100 * x:g}%" for x in strikes]
                levels += np.asarray(skew.levels).tolist()
        self.factors["correlation"] = FactorList.of(self.source.label, points, levels)

    @property
    def levels(self) -> Levels:
        self._hold_correlations()
        return super().levels

    def _levels_of(self, unit: int, levels: Levels) -> tuple[Levels, int]:
        """The levels that a unit reads, and the index of its first correlation in the group's.

        Under base correlations, each tranche reads only the two at its strikes.
        """
        if not isinstance(self.source.model, BaseCorrelation):
            return levels, 0
        first = 2 * list(self.skews).index(unit) if unit in self.skews else 0
        correlations = levels["correlation"][..., first : first + 2 * (unit in self.skews)]
        return levels | {"correlation": correlations}, first

    def _inputs(self, unit: int, pricer: Formula) -> _Inputs:
        if isinstance(pricer, OffMarketPricer) and unit in self.skews:
            pricer = pricer.with_skew(self.skews[unit])
        return _Inputs(pricer, self.traced, self.source.index_rows, self.rates.times)

    def _sound(self, pricers: dict[int, Formula]) -> list[tuple[int, Formula]]:
        """The units for which no cause of failure is noted so far, each with its pricer."""
        first = {unit: self.places[self.members[unit][0]] for unit in pricers}
        return [(unit, x) for unit, x in pricers.items() if first[unit] not in self.causes]

    def _heed(self, unit: int, alerts: list[Alert], when: str, *, warn: bool = False) -> None:
        """Note a unit's fatal alerts, after the prefix `when`. If `warn`, warn of the others."""
        for alert in alerts:
            if (message := alert.text()) is None:
                continue
            if alert.fatal:
                self.note(self.members[unit], when + message)
            elif warn and self.ids is not None:
                ids = [self.ids[place] for place in self.places[self.members[unit]]]
                more = f" and {len(ids) - 3:,} like them" if len(ids) > 3 else ""
                warnings.warn(f"{', '.join(ids[:3])}{more}: {message}", JaxcredWarning, 2)

    def _premium(self, unit: int, figures: Mapping[str, float]) -> tuple[float, float]:
        """A unit's cash settlement, which its buyer would pay today, and one day's premium."""
        trade = self.units[unit]
        if isinstance(trade, SwapOption | ForwardCDS):
            return figures["value"], 0.0
        running = float(trade.running) * figures.get("_outstanding", 1.0)
        daily = running / (365 if isinstance(trade.maturity, float) else 360)
        if "cash_settlement" in figures:
            return figures["cash_settlement"], daily
        upfront = figures["protection_leg"] - float(trade.running) * figures["annuity"]
        return upfront - running * cds_terms(self.rates.market, trade.maturity).accrued, daily

    def risk(self) -> GroupRisk:
        levels, count = self.levels, len(self.places)
        per_unit, to_rates = np.zeros((3, count)), np.zeros((count, len(self.rates.times)))
        entries: dict[str, list[Slopes]] = {kind: [] for kind in KINDS}
        self.at_expiry: dict[int, float] = {}
        for unit, pricer in self._sound(self.pricers):
            (unit_levels, first), rows = self._levels_of(unit, levels), self.members[unit]
            slopes, (figures, alerts) = _on_host(_slopes(unit_levels, self._inputs(unit, pricer)))
            self._heed(unit, alerts, "", warn=True)
            cash, daily = self._premium(unit, figures)
            per_unit[:, rows] = np.array([figures["value"], cash, -daily])[:, None]
            to_rates[rows] = slopes["rate"]
            if isinstance(option := self.units[unit], SwapOption):
                sign = 1 if option.right == "payer" else -1
                self.at_expiry[unit] = max(sign * figures["forward"], 0.0)
            for kind in KINDS:
                moved = np.flatnonzero(slopes[kind])
                factors = np.tile(moved + first * (kind == "correlation"), len(rows))
                amounts = np.outer(self.size[rows], slopes[kind][moved]).ravel()
                entries[kind].append(Slopes(self.places[rows].repeat(len(moved)), factors, amounts))
        joined = {
            kind: Slopes(*map(np.concatenate, zip(*by_unit, strict=True)))
            for kind, by_unit in entries.items()
            if by_unit
        }
        value, cash_settlement, carry = self.size * per_unit
        return GroupRisk(value, cash_settlement, carry, self.size[:, None] * to_rates, joined)

    def value_later(self, days: int, *, rolls: bool = False) -> Float[np.ndarray, " trades"]:
        """The values `days` on. A matured swap is worth 0, and an option its intrinsic value.

        The intrinsic value is on today's forward, which `risk` records: call that first.
        """
        market, values, live = self.rates.later(days), np.zeros(len(self.places)), {}
        for unit, _ in self._sound(self.pricers):
            dates = {name: seen_later(x, days) for name, x in self.dates[unit].items()}
            if "start" in dates and has_come(dates["start"], market):
                dates["start"] = 0.0
            if has_come(dates.get("expiry", dates["maturity"]), market):
                values[self.members[unit]] = self.at_expiry.get(unit, 0.0)
            else:
                live[unit] = unchecked_copy(self.units[unit], **dates)
        model = model_on(self.source.model, self.rates.market, market, rolls=rolls)
        when, levels = f"On {market.trade_date}: ", self.levels
        for unit, pricer in self._resolve(model, live, market, when).items():
            # The program that also finds the slopes is compiled already, and so is the quickest.
            slopes_and_findings = _slopes(
                self._levels_of(unit, levels)[0], self._inputs(unit, pricer)
            )
            figures, alerts = _on_host(slopes_and_findings[1])
            self._heed(unit, alerts, when)
            values[self.members[unit]] = figures["value"]
        return self.size * values

    def _by_shape(self, recoveries: np.ndarray) -> list[tuple[dict[int, Formula], list[int]]]:
        """The scenarios in groups that share their formulas, as (formulas by unit, rows).

        A tranche's loss grid follows the recoveries, so a scenario that moves them may need
        another.
        """
        model, groups = self.source.model, dict[Hashable, tuple[dict[int, Formula], list[int]]]()
        distinct, which = np.unique(recoveries, axis=0, return_inverse=True)
        for at, recovery in enumerate(distinct):
            assert model.recovery is not None
            moved = unchecked_copy(model, recovery=recovery.reshape(model.recovery.shape))
            pricers = in_shared_shapes(dict(self._sound(self.pricers)), moved)
            _, rows = groups.setdefault(jax.tree.structure(pricers), (pricers, []))
            rows += np.flatnonzero(which.ravel() == at).tolist()
        return list(groups.values())

    def values(self, levels: Levels, labels: list[str]) -> Float[np.ndarray, "scenarios trades"]:
        values = np.zeros((len(labels), len(self.places)))
        for pricers, rows in self._by_shape(levels["recovery"]):
            for unit, pricer in pricers.items():
                unit_levels, inputs = self._levels_of(unit, levels)[0], self._inputs(unit, pricer)
                for block, count in in_blocks(np.sort(rows), _SCENARIOS_PER_BLOCK):
                    moved = {kind: x[block] for kind, x in unit_levels.items()}
                    worth, (_, alerts) = _on_host(_scenarios(moved, inputs))
                    values[np.ix_(block[:count], self.members[unit])] = worth[:count, None]
                    for at, row in enumerate(block[:count]):
                        self._heed(unit, [_in_scenario(x, at) for x in alerts], labels[row])
        return self.size * values


def _on_host(tree: PyTree) -> PyTree:
    """The tree with its arrays as NumPy's."""
    return jax.tree.map(lambda x: np.asarray(x) if eqx.is_array(x) else x, tree)


def _in_scenario(alert: Alert, at: int) -> Alert:
    """The alert of the scenario in row `at`, from one that `vmap` has batched."""
    batched = {name: getattr(alert, name) for name in ("active", "amount")}
    return dataclasses.replace(alert, **{k: x[at] if np.ndim(x) else x for k, x in batched.items()})
