"""The risk of trades on a pool, and of options: one backward pass for each set of terms.

Each is priced by its own family's pricer. The pricers of one kind are given one shape, so that
they share a compilation, and they run one after another, so that no shape depends on the book.

Base correlations are solved once, and then held. Left to follow their quotes, they would hold a
quoted tranche at its price whatever the spreads did, and it would show no CS01.
"""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxcred.books.days import FixedWhen, has_come, model_on, seen_later
from jaxcred.books.discounting import ForwardCurve, QuotedRates
from jaxcred.books.factors import KINDS, FactorList, Levels, RiskModel, with_levels
from jaxcred.books.shapes import HeldSkew, base_tranches_for, held_skew, resolve_alike
from jaxcred.books.trade_group import GroupRisk, Slopes, TradeGroup, in_blocks
from jaxcred.core.node import unchecked_copy
from jaxcred.core.programs import compiled
from jaxcred.engine.alerts import Alert
from jaxcred.errors import InputError, JaxcredWarning
from jaxcred.market.market import Market
from jaxcred.models.copula.defaults import base_left
from jaxcred.models.copula.model import BaseCorrelation
from jaxcred.models.single_name.curves import maturity_label
from jaxcred.products.cds import ForwardCDS, cds_terms
from jaxcred.products.index_option import SwapOption
from jaxcred.products.swaps import Index, Tranche

_SCENARIOS_PER_BLOCK = 8
#: The figures that are read, beside the value.
_WANTED = ("value", "cash_settlement", "protection_leg", "annuity", "forward")


class _Inputs(NamedTuple):
    """What a trade's value depends on, other than the levels of the factors."""

    pricer: Any
    model: Any
    index_rows: tuple[int, ...]
    starts: Float[np.ndarray, " points"]


def _priced(levels: Levels, inputs: _Inputs) -> tuple[Array, tuple[dict[str, Array], list[Alert]]]:
    pricer, model = inputs.pricer, with_levels(inputs.model, inputs.index_rows, levels)
    if hasattr(pricer, "skew"):
        pricer = unchecked_copy(pricer, skew=unchecked_copy(pricer.skew, own=levels["correlation"]))
    figures = pricer.figures(model, ForwardCurve(inputs.starts, levels["forward"]))
    wanted = {name: figures[name] for name in _WANTED if name in figures}
    if isinstance(swap := getattr(pricer, "swap", None), Tranche):
        low, high = (base_left(model, x) for x in (swap.attachment, swap.detachment))
        wanted["left"] = (high - low) / (swap.detachment - swap.attachment)
    return figures["value"], (wanted, pricer.alerts(figures))


@compiled
def _slopes(levels: Levels, inputs: _Inputs) -> Any:
    return eqx.filter_grad(_priced, has_aux=True)(levels, inputs)


@compiled
def _scenarios(levels: Levels, inputs: _Inputs) -> Any:
    return eqx.filter_vmap(lambda own: _priced(own, inputs))(levels)


class PooledTrades(TradeGroup):
    """Any trades but single-name CDS. Those that differ only in size and side are one unit."""

    def __init__(
        self,
        source: RiskModel,
        rates: QuotedRates,
        places: list[int],
        trades: Sequence[Any],
        dates: Sequence[dict[str, FixedWhen]],
        ids: Sequence[str] | None = None,
    ) -> None:
        """With `ids`, any doubt about a price is a warning that names the trades."""
        super().__init__(source, rates, places)
        self.ids, self.traced = ids, source.undated()
        self.size = np.array([float(x.notional) * (1 if x.side == "buy" else -1) for x in trades])
        alike: dict[Any, list[int]] = {}
        for row, (trade, own) in enumerate(zip(trades, dates, strict=True)):
            terms = vars(trade) | own | {"notional": None, "side": None}
            key = (type(trade), *(float(x) if eqx.is_array(x) else x for x in terms.values()))
            alike.setdefault(key, []).append(row)
        self.members = [np.array(rows) for rows in alike.values()]
        self.dates = [dates[rows[0]] for rows in self.members]
        self.units = [
            unchecked_copy(trades[rows[0]], notional=np.ones(()), side="buy", **own)
            for rows, own in zip(self.members, self.dates, strict=True)
        ]
        self.skews: dict[int, HeldSkew] = {}
        self.pricers = self._resolve(source.model, dict(enumerate(self.units)), rates.market, "")

    def _resolve(self, model: Any, units: dict[int, Any], market: Market, when: str) -> Any:
        pricers, errors = resolve_alike(model, units, market)
        for unit, error in errors.items():
            self.note(self.members[unit], f"{when}{error}")
        return pricers

    def _hold_correlations(self) -> None:
        """Solve each tranche's base correlations, which become factors."""
        if not isinstance(self.source.model, BaseCorrelation) or self.skews:
            return
        points, levels = [], []
        for unit, pricer in self.pricers.items():
            if isinstance(tranche := self.units[unit], Tranche):
                try:
                    skew, alerts = held_skew(self.source, tranche, pricer, self.rates)
                except InputError as error:
                    self.note(self.members[unit], str(error))
                    continue
                self._heed(unit, alerts, "", warn=True)
                self.skews[unit] = skew
                strikes = (float(tranche.attachment), float(tranche.detachment))
                points += [f"{maturity_label(tranche.maturity)} {100 * x:g}%" for x in strikes]
                levels += np.asarray(skew.own).tolist()
        self.factors["correlation"] = FactorList.of(self.source.label, points, levels)

    @property
    def levels(self) -> Levels:
        self._hold_correlations()
        return super().levels

    def _own(self, unit: int, levels: Levels) -> tuple[Levels, int]:
        """The levels that a unit reads, and where its correlations begin among all."""
        if not isinstance(self.source.model, BaseCorrelation):
            return levels, 0
        first = 2 * list(self.skews).index(unit) if unit in self.skews else 0
        own = levels["correlation"][..., first : first + 2 * (unit in self.skews)]
        return levels | {"correlation": own}, first

    def _inputs(self, unit: int, pricer: Any) -> _Inputs:
        if unit in self.skews:
            pricer = unchecked_copy(pricer, skew=self.skews[unit])
        return _Inputs(pricer, self.traced, self.source.index_rows, self.rates.starts)

    def _sound(self, pricers: dict[int, Any]) -> list[tuple[int, Any]]:
        first = {unit: self.places[self.members[unit][0]] for unit in pricers}
        return [(unit, x) for unit, x in pricers.items() if first[unit] not in self.causes]

    def _heed(self, unit: int, alerts: list[Alert], when: str, *, warn: bool = False) -> None:
        for alert in alerts:
            if (message := alert.text()) is None:
                continue
            if alert.fatal:
                self.note(self.members[unit], when + message)
            elif warn and self.ids is not None:
                ids = [self.ids[place] for place in self.places[self.members[unit]]]
                more = f" and {len(ids) - 3:,} like them" if len(ids) > 3 else ""
                warnings.warn(f"{', '.join(ids[:3])}{more}: {message}", JaxcredWarning, 2)

    def _premium(self, unit: int, figures: dict[str, Any]) -> tuple[float, float]:
        """What the buyer of a unit would pay to enter it today, and the premium of one day."""
        trade = self.units[unit]
        if isinstance(trade, SwapOption | ForwardCDS):
            return figures["value"], 0.0
        left = self.source.model.outstanding if isinstance(trade, Index) else 1.0
        running = float(trade.running) * figures.get("left", left)
        daily = running / (365 if isinstance(trade.maturity, float) else 360)
        if "cash_settlement" in figures:
            return figures["cash_settlement"], daily
        upfront = figures["protection_leg"] - float(trade.running) * figures["annuity"]
        return upfront - running * cds_terms(self.rates.market, trade.maturity).accrued, daily

    def risk(self) -> GroupRisk:
        levels, count = self.levels, len(self.places)
        each, forwards = np.zeros((3, count)), np.zeros((count, len(self.rates.starts)))
        entries: dict[str, list[Slopes]] = {kind: [] for kind in KINDS}
        self.at_expiry: dict[int, float] = {}
        for unit, pricer in self._sound(self.pricers):
            (own, first), rows = self._own(unit, levels), self.members[unit]
            slopes, (figures, alerts) = _on_host(_slopes(own, self._inputs(unit, pricer)))
            self._heed(unit, alerts, "", warn=True)
            cash, daily = self._premium(unit, figures)
            each[:, rows] = np.array([figures["value"], cash, -daily])[:, None]
            forwards[rows] = slopes["forward"]
            if isinstance(option := self.units[unit], SwapOption):
                sign = 1 if option.right == "payer" else -1
                self.at_expiry[unit] = max(sign * figures["forward"], 0.0)
            for kind in KINDS:
                moved = np.flatnonzero(slopes[kind])
                factors = np.tile(moved + first * (kind == "correlation"), len(rows))
                amounts = np.outer(self.size[rows], slopes[kind][moved]).ravel()
                entries[kind].append(Slopes(self.places[rows].repeat(len(moved)), factors, amounts))
        joined = {
            kind: Slopes(*map(np.concatenate, zip(*own, strict=True)))
            for kind, own in entries.items()
            if own
        }
        value, cash_settlement, carry = self.size * each
        return GroupRisk(value, cash_settlement, carry, self.size[:, None] * forwards, joined)

    def value_later(self, days: int, *, rolls: bool = False) -> Float[np.ndarray, " trades"]:
        """A swap that has matured is then worth nothing, and an option its intrinsic value."""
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
            found = _slopes(self._own(unit, levels)[0], self._inputs(unit, pricer))
            figures, alerts = _on_host(found[1])
            self._heed(unit, alerts, when)
            values[self.members[unit]] = figures["value"]
        return self.size * values

    def _by_grid(self, recoveries: np.ndarray) -> dict[Any, list[int]]:
        """The scenarios that share a grid of losses. Its levels follow the recoveries."""
        model, groups = self.source.model, dict[Any, list[int]]()
        tranches = [x for x in self.units if isinstance(x, Tranche)]
        for row, own in enumerate(recoveries):
            moved = unchecked_copy(model, recovery=own.reshape(model.recovery.shape))
            grid = base_tranches_for(moved, tranches) if tranches else None
            groups.setdefault(grid, []).append(row)
        return groups

    def values(self, levels: Levels, labels: list[str]) -> Float[np.ndarray, "scenarios trades"]:
        values = np.zeros((len(labels), len(self.places)))
        by_grid, together = self._by_grid(levels["recovery"]), {None: list(range(len(labels)))}
        for unit, pricer in self._sound(self.pricers):
            own = self._own(unit, levels)[0]
            for grid, rows in (by_grid if hasattr(pricer, "base_tranches") else together).items():
                on_grid = pricer if grid is None else unchecked_copy(pricer, base_tranches=grid)
                for block, count in in_blocks(np.array(rows), _SCENARIOS_PER_BLOCK):
                    moved = {kind: x[block] for kind, x in own.items()}
                    worth, (_, alerts) = _on_host(_scenarios(moved, self._inputs(unit, on_grid)))
                    values[np.ix_(block[:count], self.members[unit])] = worth[:count, None]
                    for at, row in enumerate(block[:count]):
                        self._heed(unit, [_in_scenario(x, at) for x in alerts], labels[row])
        return self.size * values


def _on_host(tree: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x) if eqx.is_array(x) else x, tree)


def _in_scenario(alert: Alert, at: int) -> Alert:
    own = {name: getattr(alert, name) for name in ("active", "amount")}
    return dataclasses.replace(alert, **{k: x[at] if np.ndim(x) else x for k, x in own.items()})
