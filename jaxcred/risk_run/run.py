"""The verb `risk`."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxcred.core.progress import announce
from jaxcred.engine.model import Model
from jaxcred.errors import InputError, located
from jaxcred.market.market import Market
from jaxcred.market.scenarios import ScenarioRow
from jaxcred.products.base import Book, Product
from jaxcred.products.faults import TradeFault, bad_trades
from jaxcred.risk_run.grouping import Desk, days_earlier
from jaxcred.risk_run.moves import CAUSES, Scenarios, one_cause_at_a_time
from jaxcred.risk_run.result import (
    ADDITIVE,
    BASIS_POINT,
    Columns,
    Risk,
    column_tables,
    name_tables,
    point_tables,
)
from jaxcred.risk_run.trade_group import Causes, GroupRisk, TradeGroup
from jaxcred.runtime.tracing import full_precision, is_traced, require_float64

Models = Model | Mapping[str, Model]


def risk(
    model: Models,
    book: Product,
    market: Market | None = None,
    *,
    scenarios: Sequence[ScenarioRow] = (),
    yesterday: tuple[Models, Market] | None = None,
) -> Risk:
    """The value and the risks of a book, for each trade and in total.

    The trades may be CDS, indices, tranches, baskets and options, side by side. If any cannot be
    priced, one `InputError` names them all, and there is no result. Unlike `price`, this is host
    code, which `jax.jit` and `jax.grad` cannot wrap.

    Args:
        model: A `Hazard`, a `Black`, a copula or a `BaseCorrelation`, whose curves are given as
            spreads. Or a dictionary of them by label, which the book's `models` refer to.
        book: A `Book`, such as `read_trades` returns, or one trade.
        market: The trade date and the discounting.
        scenarios: What `read_scenarios` returns. The book is priced again under each.
        yesterday: The model or models, and the market, of an earlier day. The P&L since then is
            explained by cause.

    Examples:
        >>> model = jc.Hazard(spreads=jc.read_spreads({"name": ["Ash"], "5Y": [120]}))
        >>> trade = jc.CDS(name="Ash", maturity="5Y", running=0.01, notional=10_000_000)
        >>> result = jc.risk(model, trade, jc.Market(trade_date="2025-04-14", rate=0.04))
        >>> print(f"{result.totals['cs01']:,.0f}")
        4,457
    """
    if not isinstance(book, Product):
        hint = " Put a list of trades in a jaxcred.Book." if isinstance(book, list) else ""
        raise InputError(f"is of type {type(book).__name__}, not a book.{hint}", key="book")
    book = book if isinstance(book, Book) else Book([book])
    return run_risk(model, book, market, scenarios, yesterday)


class _Ledger:
    """The trades of a run, and all that has been found wrong with them."""

    def __init__(self, book: Book, unread: Iterable[TradeFault]) -> None:
        self.rows = book.rows or range(1, len(book.trades) + 1)
        self.ids = book.ids or [f"row {row}" for row in self.rows]
        self.unread, self.size = list(unread), len(book.trades)
        self.causes: Causes = {}
        self._broken: set[int] = set()

    def stop_if_any(self, today: Sequence[TradeGroup], before: Sequence[TradeGroup] = ()) -> None:
        """Raise one error that names every trade at fault so far, today or `before`."""
        causes = dict.fromkeys(self._broken, "has no finite figure. Check its units and sizes.")
        causes |= {at: f"Yesterday: {x}" for group in before for at, x in group.causes.items()}
        causes |= {at: x for group in today for at, x in group.causes.items()}
        causes |= self.causes
        faults = [TradeFault(self.rows[at], self.ids[at], x) for at, x in causes.items()]
        if faults or self.unread:
            raise bad_trades([*self.unread, *faults])

    def gather(self, groups: Sequence[TradeGroup], figures: Iterable[np.ndarray]) -> np.ndarray:
        """Join the groups' figures along the last axis, in the book's order, and check them."""
        joined = np.concatenate(list(figures), -1)
        joined = joined[..., np.argsort(np.concatenate([group.places for group in groups]))]
        self.require_finite(joined)
        return joined

    def require_finite(self, figures: Float[np.ndarray, "... trades"]) -> None:
        """Record the trades that have a NaN or an infinite figure, for `stop_if_any`."""
        broken = ~np.isfinite(figures.reshape(-1, self.size)).all(0)
        self._broken.update(np.flatnonzero(broken).tolist())


@full_precision
def run_risk(
    models: Models,
    book: Book,
    market: Market | None,
    shifts: Sequence[ScenarioRow] = (),
    yesterday: tuple[Models, Market] | None = None,
    unread: Iterable[TradeFault] = (),
) -> Risk:
    """The work of `risk`.

    `unread` lists the rows of a table of trades that could not be read. One error names them along
    with the trades that fail here.
    """
    require_float64("A risk run")
    if is_traced((models, market, yesterday)):
        raise InputError("risk cannot be transformed. Wrap jaxcred.price instead.")
    desk, ledger = Desk(models, market), _Ledger(book, unread)
    scenarios = Scenarios(shifts, desk)
    earlier, days = _earlier_desk(yesterday, desk)
    desk.warn_of_namesakes()
    announce("Solving the curves")
    dates = desk.dates(book, ledger.causes)
    groups, before = desk.groups(book, dates, ledger.causes, ledger.ids), []
    if earlier is not None:
        causes: Causes = {}
        with located("yesterday"):
            before = earlier.groups(book, days_earlier(dates, days), causes, None)
        ledger.causes = {at: f"Yesterday: {x}" for at, x in causes.items()} | ledger.causes

    risks = []
    for group in groups:
        announce(f"Pricing under '{group.source.label}', with every risk")
        risks.append((group, group.risk()))
    ledger.stop_if_any(groups, before)
    tables, tenors = _risk_tables(risks, desk, book, ledger)
    trades, ids = tables["trades"], tables["trades"]["id"]
    if scenarios.shifts:
        announce("Pricing the scenarios")
        labels = [f"In the scenario '{label}': " for label in scenarios.shifts]
        values = ledger.gather(groups, (x.values(scenarios.levels(x), labels) for x in groups))
        tables["scenarios"], tables["trade_scenarios"] = column_tables(
            "scenario", "pnl", list(scenarios.shifts), values - trades["value"], ids
        )
    if earlier is not None:
        announce("Explaining the P&L")
        parts = _explain(groups, before, days, trades, ledger)
        tables["pnl"], tables["trade_pnl"] = column_tables(
            "cause", "pnl", list(parts), np.array(list(parts.values())), ids
        )
    ledger.stop_if_any(groups, before)
    totals = {name: float(trades[name].sum()) for name in ADDITIVE}
    return Risk(totals["value"], totals, tables, tenors)


def _earlier_desk(yesterday: object, desk: Desk) -> tuple[Desk | None, int]:
    """Yesterday's desk and the calendar days since, or (None, 0) if there is no `yesterday`."""
    if yesterday is None:
        return None, 0
    if not isinstance(yesterday, tuple | list) or len(yesterday) != 2:
        raise InputError("must be a pair: the model or models, and the market.", key="yesterday")
    with located("yesterday"):
        earlier = Desk(*yesterday)
    then, now = earlier.market.trade_date, desk.market.trade_date
    if then is None or now is None or then > now:
        raise InputError(
            f"has the trade date {then}, and today {now}. Give both, the earlier for yesterday.",
            key="yesterday",
        )
    kinds = [{label: x.model.kind for label, x in day.models.items()} for day in (earlier, desk)]
    for label, kind in kinds[1].items():
        if kinds[0].get(label) != kind:
            raise InputError(
                f"has no {kind} model '{label}'. Give both days the same models.", key="yesterday"
            )
    return earlier, (now - then).days


def _risk_tables(
    risks: Sequence[tuple[TradeGroup, GroupRisk]], desk: Desk, book: Book, ledger: _Ledger
) -> tuple[dict[str, Columns], list[str]]:
    """All tables but those of the scenarios and the P&L, and the tenors of CS01, shortest first."""
    groups, ids = [group for group, _ in risks], np.array(ledger.ids, object)
    times = {label: time for group in groups for label, time in group.source.tenors.items()}
    tenors, tables = sorted(times, key=times.__getitem__), dict[str, Columns]()
    figures = {
        name: ledger.gather(groups, (getattr(x, name).T for _, x in risks))
        for name in ("value", "cash_settlement", "carry", "rates")
    }
    by_rate = BASIS_POINT * desk.rates.slopes.T @ figures.pop("rates")
    figures["ir01"] = by_rate.sum(0)
    figures["theta"] = ledger.gather(groups, (x.value_later(1) for x in groups)) - figures["value"]
    by_trade, tables["names"], tables["trade_names"] = name_tables(risks, ids, tenors)
    tables["rates"], tables["trade_rates"] = column_tables(
        "rate", "ir01", desk.rates.labels, by_rate, ids
    )
    for kind, figure, title in (
        ("correlation", "correlation01", "correlations"),
        ("volatility", "vega", "volatilities"),
    ):
        figures[figure], tables[title], tables[f"trade_{title}"] = point_tables(
            kind, figure, risks, ids
        )
    figures |= by_trade
    ledger.require_finite(np.array(list(figures.values())))
    labels = np.empty(ledger.size, object)
    for group in groups:
        labels[group.places] = group.source.label
    terms = [vars(trade) for trade in book.trades]
    trades = {
        "id": ids,
        "product": np.array([type(trade).kind for trade in book.trades], object),
        "model": labels,
        "name": np.array(["" if x.get("name") is None else str(x["name"]) for x in terms], object),
        "notional": ledger.gather(groups, (x.size for x in groups)),
    }
    trades |= {name: figures[name] for name in (*ADDITIVE[:4], "jump_to_default", *ADDITIVE[4:])}
    return {"trades": trades} | tables, tenors


def _explain(
    groups: Sequence[TradeGroup],
    before: Sequence[TradeGroup],
    days: int,
    trades: Columns,
    ledger: _Ledger,
) -> dict[str, Float[np.ndarray, " trades"]]:
    """Each trade's P&L over `days`, by cause, in money.

    A market cause is the change in value if it alone had moved. "time" is the change at yesterday's
    quotes, and "remainder" is what the causes leave of the "total".
    """
    start = ledger.gather(before, (group.risk().value for group in before))
    ledger.stop_if_any(groups, before)
    aged = ledger.gather(before, (group.value_later(days, rolls=True) for group in before))
    labels = [f"At yesterday's quotes{but}: " for but in ("", *(f" but the {x}" for x in CAUSES))]
    base, *moved = ledger.gather(
        groups, (x.values(one_cause_at_a_time(x, before), labels) for x in groups)
    )
    parts = {"carry": days * trades["carry"], "time": aged - start}
    parts |= {cause: value - base for cause, value in zip(CAUSES, moved, strict=True)}
    total = trades["value"] - start + parts["carry"]
    return parts | {"remainder": total - sum(parts.values()), "total": total}
