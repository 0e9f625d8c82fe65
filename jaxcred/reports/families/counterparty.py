"""The tables, charts and labels of the bilateral CVA of a CDS portfolio or a netting set."""

import datetime
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxcred.core.result import Result
from jaxcred.engine.greeks import Greeks
from jaxcred.io.jobs import Job
from jaxcred.market.spreads import Spreads
from jaxcred.models.counterparty.model import JumpIntensities
from jaxcred.models.counterparty.profile import ExposureProfile
from jaxcred.products.netting_set import NettingSet
from jaxcred.reports.charts import bar_chart
from jaxcred.reports.families import Answers, FamilyReport
from jaxcred.reports.outcome import Chart, Sheet, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The label of each exposure profile, and the sign with which it is drawn.
_PROFILES = {
    "positive_exposure": ("expected positive", 1),
    "negative_exposure": ("expected negative", -1),
    "potential_exposure": ("potential future", 1),
}
_PROFILE_NOTE = (
    "After netting and collateral, undiscounted, and whether or not the parties survive."
)
_PER_NAME = (
    "Per name, at each contract's notional, and to the investor. Multiply by the number of names "
    "for the whole portfolio."
)
_IN_MONEY = "In money, for the whole netting set, and to the investor. The value is dva - cva."


def _charts(job: Job, result: Result, profile: ExposureProfile | None) -> list[Chart]:
    """The chart of exposures through time, if there is a profile."""
    if profile is None:
        return []
    details, (confidence, is_random) = result.details, profile
    times = details["exposure_times"].value
    unit = "in money" if isinstance(job.product, NettingSet) else "per name"

    def draw(axes: "Axes") -> None:
        for name, (label, sign) in _PROFILES.items():
            if name in details:
                values, band = sign * np.asarray(details[name].value), 2 * details[name].stderr
                if name == "potential_exposure" and confidence is not None:
                    label += f", {100 * confidence:g}%"
                axes.plot(times, values, marker=".", label=label)
                axes.fill_between(times, values - band, values + band, alpha=0.2)
        axes.axhline(0, color="0.3", linewidth=0.8)
        axes.set(xlabel="years", ylabel=f"the investor's exposure, {unit}", xlim=(0, None))
        axes.legend()

    note = "Bands span two standard errors."
    if not is_random:
        note = "This method averages the common jumps away, so its exposure is not random."
    return [Chart("Exposure profiles", draw, f"{_PROFILE_NOTE} {note}")]


def _item_names(job: Job) -> Mapping[str, Sequence[str]]:
    """Labels for the entries of the model's arrays, by each array's dotted path."""
    model = job.model
    assert isinstance(model, JumpIntensities)
    lists = {key: length for key, length in model.names.lengths().items() if key != "count"}
    return {
        f"model.names.{key}": model.pool_labels() or [f"name {row}" for row in range(length)]
        for key, length in lists.items()
    }


def _cell(figure: Result, *index: int) -> str:
    """One entry of a figure as text, with "±" and its standard error if it has one."""
    value, stderr = (np.asarray(x).item(index) for x in (figure.value, figure.stderr))
    return " ± ".join(filter(None, with_error(value, stderr)))


def _exposure_sheet(job: Job, details: Mapping[str, Result]) -> Sheet:
    shown, today = [name for name in _PROFILES if name in details], job.market.trade_date
    rows = [
        [
            f"{time:.3f}y" if today is None else str(today + datetime.timedelta(round(365 * time))),
            *(_cell(details[name], at) for name in shown),
        ]
        for at, time in enumerate(np.asarray(details["exposure_times"].value).tolist())
    ]
    return Sheet("Exposure", ["at", *(_PROFILES[x][0] for x in shown)], rows, _PROFILE_NOTE)


def _trade_answers(netting_set: NettingSet, details: Mapping[str, Result]) -> Answers:
    """Each trade's value today and its share of the CVA."""
    labels, shares = netting_set.labels, details["cva_shares"]
    values = np.asarray(details["trades"].value).round(2) + 0.0
    rows = [
        [
            label,
            str(getattr(trade, "name", "index")),
            str(trade.maturity),
            trade.side,
            f"{float(trade.notional):,.10g}",
            f"{values[at]:,.2f}",
            _cell(shares, at),
        ]
        for at, (label, trade) in enumerate(zip(labels, netting_set.trades, strict=True))
    ]
    columns = ["id", "on", "maturity", "side", "notional", "value today", "share of the CVA"]
    note = "The shares add up to the CVA. A trade that offsets the others has a negative one."
    return Answers(
        [Sheet("Trades", columns, rows, note, labels=4)],
        {"ids": list(labels)},
        [bar_chart("Shares of the CVA", labels, shares.value, shares.stderr, "in money")],
        ["trades", "cva_shares"],
    )


def _cs01_answers(spreads: Spreads, slopes: Result) -> Answers:
    """The change per 1bp of each name's quotes. `slopes` are the Greeks to decimal spreads."""
    cs01 = Result(*(1e-4 * np.asarray(x) for x in (slopes.value, slopes.stderr)))
    tenors, totals = list(map(str, spreads.maturities)), np.asarray(cs01.value).sum(1)
    is_quoted, rows = spreads.is_quoted, []
    for row, name in enumerate(spreads.names):
        cells = (_cell(cs01, row, at) if is_quoted[row, at] else "" for at in range(len(tenors)))
        if np.any(cs01.value[row]):
            rows.append(
                [
                    name,
                    *cells,
                    f"{totals[row]:,.4g}" if abs(totals[row]) < 1e3 else f"{totals[row]:,.0f}",
                ]
            )
    note = (
        "The change in the figure whose Greeks follow, per 1bp of each quote, with the model "
        "fitted again. Names that do not move it are left out."
    )
    by_name = {x: Result(cs01.value[at], cs01.stderr[at]) for at, x in enumerate(spreads.names)}
    return Answers(
        [Sheet("CS01", ["name", *tenors, "all"], rows, note)],
        {"cs01": by_name, "cs01_tenors": tenors},
        [
            bar_chart(
                "CS01 by name", spreads.names, totals, 0.0, "change per 1bp of the whole curve"
            )
        ],
        ["model.spreads"],
    )


def _answers(job: Job, priced: Result | Greeks, explained: object) -> Answers:
    """The exposures, a netting set's trades and the CS01, as far as the run has them."""
    details = (priced.price if isinstance(priced, Greeks) else priced).details
    model = job.model
    assert isinstance(model, JumpIntensities)
    parts = []
    if "exposure_times" in details:
        parts.append(Answers([_exposure_sheet(job, details)], shown=list(_PROFILES)))
    if isinstance(job.product, NettingSet):
        parts.append(_trade_answers(job.product, details))
    if isinstance(priced, Greeks) and model.spreads is not None:
        parts.append(_cs01_answers(model.spreads, priced.model.spreads.quoted))
    return Answers(
        [sheet for part in parts for sheet in part.sheets],
        {key: x for part in parts for key, x in part.data.items()},
        [chart for part in parts for chart in part.charts],
        [name for part in parts for name in part.shown],
        _IN_MONEY if isinstance(job.product, NettingSet) else _PER_NAME,
    )


REPORT = FamilyReport(_charts, _item_names, answers=_answers)
