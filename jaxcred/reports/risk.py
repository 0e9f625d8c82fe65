"""Describe a risk run, with the largest risks first."""

import datetime
from collections.abc import Mapping, Sequence

import numpy as np

from jaxcred.reports.charts import bar_chart
from jaxcred.reports.outcome import Chart, Outcome, Sheet
from jaxcred.risk_run.result import ADDITIVE, Columns, Risk

#: How many rows of a long table the terminal and the report show.
_ON_TERMINAL, _IN_REPORT = 10, 500
_NOT_ON_TERMINAL = ("cash_settlement", "recovery01", "correlation01", "vega", "carry")
_TITLES = {
    "cs01": "CS01",
    "ir01": "IR01",
    "recovery01": "recovery",
    "correlation01": "correlation",
    "pnl": "P&L",
    "point": "at",
}
_MEANINGS = {
    "value": "clean",
    "cash_settlement": "received on closing out",
    "cs01": "every spread up 1bp",
    "ir01": "every rate up 1bp",
    "recovery01": "every recovery up 1 point",
    "correlation01": "every correlation up 1 point",
    "vega": "every volatility up 1 point",
    "theta": "one day on, at the same quotes",
    "carry": "one day's premium",
}


def _title(key: str) -> str:
    return _TITLES.get(key, key.replace("_", " "))


def with_totals(risk: Risk) -> dict[str, Columns]:
    """The run's tables by name, with a table of the totals first."""
    figures, amounts = np.array(list(risk.totals), object), np.array(list(risk.totals.values()))
    return {"totals": {"figure": figures, "amount": amounts}, **risk.tables}


def _records(columns: Columns) -> list[dict[str, object]]:
    """A table as a dictionary for each row."""
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _by(columns: Columns, key: str, figure: str) -> dict[str, float]:
    """The column `figure`, keyed by the labels in the column `key`."""
    return dict(zip(columns[key], columns[figure].tolist(), strict=True))


def _data(risk: Risk) -> Mapping[str, object]:
    """What `--json` prints."""
    tables, names = risk.tables, risk.tables["names"]
    by_tenor = np.column_stack([names[tenor] for tenor in risk.tenors])
    data = {
        "value": risk.value,
        "cash_settlement": risk.totals["cash_settlement"],
        "theta": risk.totals["theta"],
        "carry": risk.totals["carry"],
        "totals": risk.totals,
        "tenors": risk.tenors,
        "cs01": dict(zip(names["name"], by_tenor.tolist(), strict=True)),
        "rates": tables["rates"]["rate"].tolist(),
        "ir01": tables["rates"]["ir01"].tolist(),
        "jump_to_default": _by(names, "name", "jump_to_default"),
        "recovery01": _by(names, "name", "recovery01"),
        "correlation01": _records(tables["correlations"]),
        "vega": _records(tables["volatilities"]),
        "trades": _records(tables["trades"]),
    }
    for title, key in (("scenarios", "scenario"), ("pnl", "cause")):
        if title in tables:
            data[title] = _by(tables[title], key, "pnl")
    return data


class _Pages:
    """The sheets of a run, each cut to its `most` largest rows."""

    def __init__(self, risk: Risk, most: int) -> None:
        self.risk, self.most = risk, most
        # Whole units of money, unless the book is so small that they would hide it.
        largest = np.abs(risk.tables["trades"]["notional"]).max()
        self.places = 0 if largest >= 1e6 else 2 if largest >= 1e4 else 6

    def money(self, amount: float) -> str:
        return f"{round(amount, self.places) + 0.0:,.{self.places}f}"

    def sheet(
        self, title: str, columns: Columns, note: str = "", size: np.ndarray | None = None
    ) -> Sheet:
        """A table as text. Given a `size` for each row, only the `most` largest are shown."""
        count = len(next(iter(columns.values())))
        shown = np.arange(count) if size is None else np.argsort(-size, kind="stable")[: self.most]
        if len(shown) < count:
            note = f"The first {len(shown):,} of {count:,}; --out saves them all. {note}".strip()
        cells = [
            x[shown].tolist() if x.dtype == object else list(map(self.money, x[shown].tolist()))
            for x in columns.values()
        ]
        labels = sum(x.dtype == object for x in columns.values())
        rows = list(zip(*cells, strict=True))
        return Sheet(title, list(map(_title, columns)), rows, note, labels, len(columns) > 5)

    def totals(self) -> Sheet:
        rows = [[_title(k), _MEANINGS[k], self.money(x)] for k, x in self.risk.totals.items()]
        names = self.risk.tables["names"]
        if (jumps := names["jump_to_default"]).min(initial=0) < 0:
            worst = names["name"][jumps.argmin()]
            rows.append(["worst default", f"{worst} defaults now", self.money(jumps.min())])
        return Sheet("Totals", ["figure", "meaning", "amount"], rows, labels=2)

    def by_product(self) -> Sheet:
        trades = self.risk.tables["trades"]
        kinds, rows = np.unique(trades["product"], return_inverse=True)
        counts = np.array([f"{count:,}" for count in np.bincount(rows)], object)
        sums = {name: np.bincount(rows, trades[name]) for name in ADDITIVE}
        columns = {"product": kinds, "trades": counts} | sums
        return self.sheet("By product", columns, size=np.abs(sums["cs01"]))

    def all(self) -> list[Sheet]:
        """The sheets in the order shown: totals, any P&L and scenarios, each risk, the trades."""
        tables, names, trades = (
            self.risk.tables,
            self.risk.tables["names"],
            self.risk.tables["trades"],
        )
        sheets = [self.totals()]
        if "pnl" in tables:
            note = "Each cause moves alone. The remainder is what they do together, and all else."
            sheets.append(self.sheet("P&L explained", tables["pnl"], note))
        if "scenarios" in tables:
            scenarios = tables["scenarios"]
            sheets.append(self.sheet("Scenarios, worst first", scenarios, size=-scenarios["pnl"]))
        jumps = {key: names[key] for key in ("name", "jump_to_default", "recovery01")}
        note = "An index with one curve for all its names shows the default of any one of them."
        note *= any(trades["name"] == "")
        sheets.append(self.sheet("Defaults, worst first", jumps, note, -jumps["jump_to_default"]))
        if len(set(trades["product"])) > 1:
            sheets.append(self.by_product())
        cs01 = {"name": names["name"]} | {key: names[key] for key in self.risk.tenors}
        cs01["all tenors"] = names["cs01"]
        sheets.append(self.sheet("CS01 by name and tenor", cs01, size=np.abs(names["cs01"])))
        rates = tables["rates"]
        moved = {key: x[rates["ir01"] != 0] for key, x in rates.items()}
        sheets.append(self.sheet("IR01 by rate", moved))
        for title, table, figure in (
            ("Correlation risk", tables["correlations"], "correlation01"),
            ("Vega", tables["volatilities"], "vega"),
        ):
            if len(table[figure]):
                sheets.append(self.sheet(title, table, size=np.abs(table[figure])))
        shown = trades | {"name": np.where(trades["name"] == "", trades["model"], trades["name"])}
        left_out = ("model", *(_NOT_ON_TERMINAL if self.most == _ON_TERMINAL else ()))
        shown = {key: x for key, x in shown.items() if key not in left_out and x.any()}
        note = "A sold notional is negative. A pool's jump to default is that of its largest name."
        return [*sheets, self.sheet("Trades, by CS01", shown, note, np.abs(trades["cs01"]))]


def _bars(title: str, labels: Sequence[str], amounts: np.ndarray, *, sort: bool = True) -> Chart:
    order = np.argsort(-np.abs(amounts), kind="stable") if sort else np.arange(len(amounts))
    scale, unit = (1e3, "thousands") if np.abs(amounts).max() >= 1e5 else (1.0, "money")
    return bar_chart(title, [labels[at] for at in order], amounts[order] / scale, 0.0, unit)


def _charts(risk: Risk) -> list[Chart]:
    """Bars of CS01 by name and by tenor, of jump to default, and of any P&L by scenario or cause.

    There are none if the run has no names.
    """
    tables, names = risk.tables, risk.tables["names"]
    if not len(names["name"]):
        return []
    by_tenor = np.array([names[tenor].sum() for tenor in risk.tenors])
    charts = [
        _bars("CS01 by name", list(names["name"]), names["cs01"]),
        _bars("CS01 by tenor", risk.tenors, by_tenor, sort=False),
        _bars("Jump to default", list(names["name"]), names["jump_to_default"]),
    ]
    if scenarios := tables.get("scenarios"):
        charts.append(_bars("P&L in each scenario", list(scenarios["scenario"]), scenarios["pnl"]))
    if causes := tables.get("pnl"):
        charts.append(_bars("P&L by cause", list(causes["cause"]), causes["pnl"], sort=False))
    return charts


def describe_risk(risk: Risk, date: datetime.date | None, inputs: Mapping[str, str]) -> Outcome:
    """A risk run's totals, tables and charts. The report has more rows than the terminal."""
    count = len(risk.tables["trades"]["id"])
    title = f"Risk of {count:,} trade{'s' * (count > 1)}" + (f" on {date}" if date else "")
    sheets = _Pages(risk, _ON_TERMINAL).all()
    return Outcome(
        title, inputs, _data(risk), sheets, lambda: _charts(risk), _Pages(risk, _IN_REPORT).all
    )
