"""Which model prices each trade, and the book in groups that are priced alike."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcred.engine.resolve import checked_inputs
from jaxcred.engine.routes import routes_of
from jaxcred.errors import InputError, JaxcredWarning, located
from jaxcred.market.market import Market
from jaxcred.models.single_name.model import Black, Hazard
from jaxcred.models.single_name.swaps import row_of
from jaxcred.products.base import Book
from jaxcred.products.cds import CDS
from jaxcred.products.desk import DESK_PRODUCTS
from jaxcred.products.faults import nearest_name
from jaxcred.products.index_option import SwapOption
from jaxcred.risk_run.days import FixedWhen, fixed_dates, seen_later
from jaxcred.risk_run.factors import RiskModel
from jaxcred.risk_run.pools import PooledTrades
from jaxcred.risk_run.rates import QuotedRates
from jaxcred.risk_run.single_names import SingleNames
from jaxcred.risk_run.trade_group import Causes, TradeGroup

Dates = dict[str, FixedWhen]


class Desk:
    """One day's market and models."""

    def __init__(self, models: Any, market: Market | None) -> None:
        if not isinstance(models, Mapping):
            models = {getattr(models, "kind", "model"): models}
        if not models:
            raise InputError("is empty. Give at least one.", key="model")
        checked = {}
        for label, model in models.items():
            with located(f"model '{label}'"):
                checked[str(label)], market = checked_inputs(model, market, None)
        assert market is not None
        self.market, self.rates = market, QuotedRates(market)
        self.models: dict[str, RiskModel] = {}
        for label, model in checked.items():
            with located(f"model '{label}'"):
                self.models[label] = RiskModel(label, model, self.rates)
        self._rows = {
            label: {name: row for row, name in enumerate(x.model.spreads.names)}
            for label, x in self.models.items()
            if x.model.spreads is not None
        }

    def warn_of_namesakes(self) -> None:
        """Risks are added up by name, which misleads if two curves only share a label."""
        seen: dict[Any, tuple[str, float]] = {}
        for label, source in self.models.items() if len(self.models) > 1 else ():
            for name, tenor, spread in zip(*source.factors["spread"], strict=True):
                first, known = seen.setdefault((name, tenor), (label, spread))
                if tenor is not None and abs(spread - known) > 0.02 * known:
                    warnings.warn(
                        f"The models '{first}' and '{label}' differ on the {tenor} spread of "
                        f"{name}, and its risks under both are added. If those are two curves, "
                        "give them two names.",
                        JaxcredWarning,
                        stacklevel=3,
                    )
                    break

    def _choose(self, trade: Any, label: str | None) -> RiskModel:
        if label is not None and label not in self.models:
            remedy = nearest_name(label, self.models, f"Use one of: {', '.join(self.models)}.")
            raise InputError(f"is '{label}', which is not among the models. {remedy}", key="model")
        given = list(self.models.values()) if label is None else [self.models[label]]
        able = [x for x in given if _prices(x.model, trade)]
        if not able:
            needs = "black, with a volatility" if isinstance(trade, SwapOption) else "a copula"
            needs = "hazard" if trade.kind in ("cds", "forward-cds") else needs
            remedy = f"It needs {needs}." if trade.kind in DESK_PRODUCTS else "Use `jaxcred price`."
            owner = "No model here prices" if label is None else f"The model '{label}' cannot price"
            raise InputError(f"{owner} a trade of the kind {trade.kind}. {remedy}")
        if isinstance(name := getattr(trade, "name", None), str):
            names = [self._rows.get(x.label, {}) for x in able]
            able = [x for x, own in zip(able, names, strict=True) if name in own]
            if not able:
                known = (each for own in names for each in own)
                remedy = nearest_name(name, known, "Add its spreads, or remove the row.")
                raise InputError(f"is '{name}', which has no curve. {remedy}", key="name")
            # A name's curve is that of a plain hazard model, where one has it.
            plain = [x for x in able if type(x.model) is Hazard]
            able = plain or [x for x in able if isinstance(x.model, Hazard)] or able
            if isinstance(trade, CDS) and all(_same_curve(able[0], x, name) for x in able[1:]):
                return able[0]
        if len(able) > 1:
            labels = " and ".join(f"'{x.label}'" for x in able)
            raise InputError(
                f"is missing, and {labels} could each price it. Say which.", key="model"
            )
        return able[0]

    def dates(self, book: Book, causes: Causes) -> list[Dates | None]:
        """Each trade's dates, fixed as they fall today. A book repeats most of them."""
        known: dict[Any, Any] = {}
        dates = []
        for place, trade in enumerate(book.trades):
            own = vars(trade)
            key = (type(trade), own.get("maturity"), own.get("expiry"), own.get("start"))
            if key not in known:
                try:
                    known[key] = (
                        fixed_dates(trade, self.market) if trade.kind in DESK_PRODUCTS else {}
                    )
                except InputError as error:
                    known[key] = _sentence(error)
            if isinstance(known[key], str):
                causes[place] = known[key]
            dates.append(None if isinstance(known[key], str) else known[key])
        return dates

    def groups(
        self, book: Book, dates: Sequence[Dates | None], causes: Causes, ids: Sequence[str] | None
    ) -> list[TradeGroup]:
        """The trades that can be priced so far. `causes` gets the others."""
        labels = book.models or [None] * len(book.trades)
        known: dict[Any, Any] = {}
        members: dict[tuple[str, bool], list[tuple[int, Any, Any, int]]] = {}
        for place, (trade, label, own) in enumerate(zip(book.trades, labels, dates, strict=True)):
            key = (type(trade), vars(trade).get("name"), label)
            if (chosen := known.get(key)) is None:
                try:
                    source = self._choose(trade, label)
                    chosen = (source.label, type(trade) is CDS), self._row(source, trade)
                except InputError as error:
                    chosen = _sentence(error)
                known[key] = chosen
            if isinstance(chosen, str):
                causes[place] = f"{causes.get(place, '')} {chosen}".strip()
            elif own is not None:
                members.setdefault(chosen[0], []).append((place, trade, own, chosen[1]))
        groups: list[TradeGroup] = []
        for (label, is_cds), each in members.items():
            places, trades, days, rows = map(list, zip(*each, strict=True))
            shared = (self.models[label], self.rates, places, trades)
            with located(f"model '{label}'"):
                if is_cds:
                    groups.append(SingleNames(*shared, rows, [x["maturity"] for x in days]))
                else:
                    groups.append(PooledTrades(*shared, days, ids))
                    _warn_of_one_name(self.models[label], trades, ids)
        return groups

    def _row(self, source: RiskModel, trade: Any) -> int:
        """The row of the spreads that a CDS is on."""
        if type(trade) is not CDS:
            return 0
        if isinstance(trade.name, str):
            return self._rows[source.label][trade.name]
        return min(row_of(source.model, trade.name), len(source.model.spreads) - 1)


def _sentence(error: InputError) -> str:
    return " ".join(filter(None, (error.key, error.message)))


def _prices(model: Any, trade: Any) -> bool:
    if isinstance(trade, CDS):  # on the name's own curve, which every model here has
        return model.spreads is not None
    if isinstance(model, Black) and isinstance(trade, SwapOption):
        return model.volatility is not None or model.volatilities is not None
    return any(isinstance(trade, route.products) for route in routes_of(model))


def _same_curve(first: RiskModel, second: RiskModel, name: str) -> bool:
    def curve(source: RiskModel) -> list[Any]:
        own = (source.factors[kind] for kind in ("spread", "recovery"))
        quotes = [
            dict(zip(x.points[x.names == name], x.levels[x.names == name], strict=True))
            for x in own
        ]
        coupon = source.model.quoted_coupon
        return [*quotes, None if coupon is None else np.asarray(coupon).tolist()]

    return curve(first) == curve(second)


def _warn_of_one_name(source: RiskModel, trades: Sequence[Any], ids: Any) -> None:
    if ids is not None and source.model.size == 1 and not all(x.is_on_one_name for x in trades):
        warnings.warn(
            f"The model '{source.label}' has one curve and no number of names, so its jump to "
            "default is that of the whole pool. Give names.",
            JaxcredWarning,
            stacklevel=4,
        )


def days_earlier(dates: Sequence[Dates | None], days: int) -> list[Dates | None]:
    """The same dates, as they stood some days ago."""
    return [own and {name: seen_later(x, -days) for name, x in own.items()} for own in dates]
