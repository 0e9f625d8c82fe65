"""Which model prices each trade, and the book in groups that are priced alike."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxcred.engine.model import Model
from jaxcred.engine.resolve import checked_inputs
from jaxcred.engine.routes import routes_of
from jaxcred.errors import InputError, JaxcredWarning, located
from jaxcred.market.market import Market
from jaxcred.models.curves.pool import Pool
from jaxcred.models.single_name.model import Black, Hazard
from jaxcred.models.single_name.swaps import row_of
from jaxcred.products.base import Book, Product
from jaxcred.products.cds import CDS
from jaxcred.products.desk import DESK_PRODUCTS
from jaxcred.products.faults import nearest_name
from jaxcred.products.index_option import SwapOption
from jaxcred.products.swaps import CreditTrade
from jaxcred.risk_run.days import FixedWhen, fixed_dates, seen_later
from jaxcred.risk_run.factors import RiskModel
from jaxcred.risk_run.pools import PooledTrades
from jaxcred.risk_run.rates import QuotedRates
from jaxcred.risk_run.single_names import SingleNames
from jaxcred.risk_run.trade_group import Causes, TradeGroup

#: A trade's `fixed_dates`.
Dates = dict[str, FixedWhen]
#: Where a trade is priced: its model's label and whether it is a CDS, then its row of the spreads.
_Choice = tuple[tuple[str, bool], int]


class Desk:
    """One day's market and models."""

    def __init__(self, models: Model | Mapping[str, Model], market: Market | None) -> None:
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
        """Warn where two models differ by over 2% on a name's spread: its risks are added up."""
        seen: dict[tuple[str, str | None], tuple[str, float]] = {}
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

    def _choose(self, trade: Product, label: str | None) -> RiskModel:
        """The model that prices a trade: the one with this `label`, or else the only able one."""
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
            able = [x for x, rows in zip(able, names, strict=True) if name in rows]
            if not able:
                known = (known_name for rows in names for known_name in rows)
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
        """Each trade's `fixed_dates` today, or None where they fail, with the reason in `causes`.

        Each set of dates is resolved once, since a book repeats most of them.
        """
        known: dict[Hashable, Any] = {}  # the dates, or why there are none
        dates = []
        for place, trade in enumerate(book.trades):
            fields = vars(trade)
            key = (type(trade), fields.get("maturity"), fields.get("expiry"), fields.get("start"))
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
        """The trades in groups by model, with single-name CDS apart from the rest.

        A trade with no dates is left out. So is one with no model, and `causes` gets the reason.
        `ids` names the trades in warnings, and None turns those warnings off.
        """
        labels = book.models or [None] * len(book.trades)
        known: dict[Hashable, _Choice | str] = {}
        members: dict[tuple[str, bool], list[tuple[int, Product, Dates, int]]] = {}
        for place, (trade, label, trade_dates) in enumerate(
            zip(book.trades, labels, dates, strict=True)
        ):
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
            elif trade_dates is not None:
                members.setdefault(chosen[0], []).append((place, trade, trade_dates, chosen[1]))
        groups: list[TradeGroup] = []
        for (label, is_cds), entries in members.items():
            places, trades, days, rows = map(list, zip(*entries, strict=True))
            shared = (self.models[label], self.rates, places, trades)
            with located(f"model '{label}'"):
                if is_cds:
                    groups.append(SingleNames(*shared, rows, [x["maturity"] for x in days]))
                else:
                    groups.append(PooledTrades(*shared, days, ids))
                    _warn_of_one_name(self.models[label], trades, ids)
        return groups

    def _row(self, source: RiskModel, trade: Product) -> int:
        """The row of the spreads that a CDS is on, or 0 for any other trade.

        Where all names share one row it is 0, and a name whose recovery or quoted coupon differs
        from that of name 0 is refused.
        """
        if type(trade) is not CDS:
            return 0
        if isinstance(trade.name, str):
            return self._rows[source.label][trade.name]
        model, row = source.model, row_of(source.model, trade.name)
        assert model.spreads is not None
        if row < len(model.spreads):
            return row
        # One row of spreads stands for all the names, and so gives them one curve and one recovery.
        for key in ("recovery", "quoted_coupon"):
            figures = np.atleast_1d(getattr(model, key))
            if len(figures) > 1 and figures[row] != figures[0]:
                raise InputError(
                    f"is {row}, whose {key} differs from that of name 0, but all share one row of "
                    "spreads. Give each name its own row.",
                    key="name",
                )
        return 0


def _sentence(error: InputError) -> str:
    return " ".join(filter(None, (error.key, error.message)))


def _prices(model: Pool, trade: Product) -> bool:
    """Whether the model can price this kind of trade."""
    if isinstance(trade, CDS):  # on the name's own curve, which every model here has
        return model.spreads is not None
    if isinstance(model, Black) and isinstance(trade, SwapOption):
        return model.volatility is not None or model.volatilities is not None
    return any(isinstance(trade, route.products) for route in routes_of(model))


def _same_curve(first: RiskModel, second: RiskModel, name: str) -> bool:
    """Whether two models give a name the same spreads, recovery and coupon."""

    def curve(source: RiskModel) -> list[object]:
        factors = (source.factors[kind] for kind in ("spread", "recovery"))
        quotes = [
            dict(zip(x.points[x.names == name], x.levels[x.names == name], strict=True))
            for x in factors
        ]
        coupon = source.model.quoted_coupon
        return [*quotes, None if coupon is None else np.asarray(coupon).tolist()]

    return curve(first) == curve(second)


def _warn_of_one_name(
    source: RiskModel, trades: Sequence[CreditTrade], ids: Sequence[str] | None
) -> None:
    """Warn where a pool is priced as one name, whose default would be that of the whole pool."""
    if ids is not None and source.model.size == 1 and not all(x.is_on_one_name for x in trades):
        warnings.warn(
            f"The model '{source.label}' has one curve and no number of names, so its jump to "
            "default is that of the whole pool. Give names.",
            JaxcredWarning,
            stacklevel=4,
        )


def days_earlier(dates: Sequence[Dates | None], days: int) -> list[Dates | None]:
    """The dates as they were seen `days` ago, when any number of years was that much longer."""
    return [fixed and {name: seen_later(x, -days) for name, x in fixed.items()} for fixed in dates]
