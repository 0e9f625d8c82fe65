"""What `jaxcred price` shows."""

import dataclasses
import datetime
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxcred.core.result import Result
from jaxcred.engine.greeks import Greeks
from jaxcred.engine.model import MonteCarlo
from jaxcred.io.jobs import Job
from jaxcred.products.base import trades_of
from jaxcred.products.swaps import CreditTrade
from jaxcred.reports.charts import bar_chart
from jaxcred.reports.families import report_of
from jaxcred.reports.greeks import named_greeks
from jaxcred.reports.outcome import Chart, Outcome, Sheet, describe_market, figure_sheet, plain

_UNITS = (
    "Per unit of notional and to the buyer, unless the job says otherwise. "
    "Names that end in bp are in basis points."
)


def _in_job_units(name: str, figure: Result) -> tuple[str, Result]:
    """A detail's name and figure as they are shown: a spread in bp, and any other unchanged."""
    if name.endswith("spread"):
        key = "forward" if name == "forward_spread" else name
        return f"{key}_bp", figure.mapped(lambda x: x * 1e4)
    return name, figure


def describe_price(
    job: Job,
    priced: Result | Greeks,
    of: str | None,
    explained: object,
    profile: Callable[[], object],
) -> Outcome:
    """A job's price and, if `priced` has them, its Greeks of the figure `of`.

    `explained` is what `explain_price` gave. `profile` is called only for charts.
    """
    result, slopes = priced.price if isinstance(priced, Greeks) else priced, {}
    if isinstance(priced, Greeks) and of is not None:
        slopes = {key: _in_job_units(of, x)[1] for key, x in named_greeks(priced).items()}
        of = _in_job_units(of, result)[0]
    family = report_of(job.model.kind)
    items = dict(family.item_names(job))
    if job.market.curve is not None:
        items["market.curve"] = [str(maturity) for maturity in job.market.curve.maturities]
    details = dict(_in_job_units(*item) for item in result.details.items())
    data = {**plain(result), "details": details}
    # The times of a profile are already in the names of its rows.
    shown = {name: x for name, x in details.items() if not name.endswith("_times")}
    shown = dict(sorted(shown.items(), key=lambda item: np.ndim(item[1].value)))
    answers = family.answers(job, priced, explained)
    items = {**items, **{family.words[key]: x for key, x in items.items() if key in family.words}}

    def worded(figures: Mapping[str, Result]) -> dict[str, Result]:
        """The figures under the desk's words, less those that the family's tables show."""
        kept = (item for item in figures.items() if item[0] not in answers.shown)
        return {family.words.get(key, key): figure for key, figure in kept}

    sheets = [
        figure_sheet("Price", worded({"value": result} | shown), answers.units or _UNITS, items),
        *answers.sheets,
    ]
    data |= answers.data
    if dates := _resolved_dates(job):
        data["dates"] = dates
        sheets.append(Sheet("Dates", ["date", "is"], [[k, str(x)] for k, x in dates.items()]))
    if of is not None:
        data["greeks"] = slopes
        note = "Per unit of each input in the job. For quotes, spreads and par rates, per 1bp."
        sheets.append(figure_sheet(f"Greeks of {of}", worded(slopes), note, items))

    def charts() -> Sequence[Chart]:
        return [
            *answers.charts,
            *family.charts(job, result, profile()),
            *_greek_charts(worded(slopes), items, of),
        ]

    title = f"{job.product.kind} under {job.model.kind}, by {job.method.kind}"
    settings = {f.name: getattr(job.method, f.name) for f in dataclasses.fields(job.method)}
    settings |= {"seed": job.seed} if isinstance(job.method, MonteCarlo) else {}
    stated = ", ".join(f"{name} = {x}" for name, x in settings.items() if x is not None)
    inputs = {
        "market": describe_market(job.market),
        "method": f"{job.method.kind} {stated}",
        job.name: job.text + "\n",
    }
    return Outcome(title, inputs, data, sheets, charts)


def _resolved_dates(job: Job) -> dict[str, datetime.date]:
    """The days that the product's tenors, periods and months stand for. A book numbers them."""
    trades = trades_of(job.product)
    return {
        name if trade is job.product else f"{name} [{at}]": date
        for at, trade in enumerate(trades)
        if isinstance(trade, CreditTrade)
        for name, date in trade.resolved_dates(job.market).items()
        if date is not None
    }


def _greek_charts(
    slopes: dict[str, Result], items: Mapping[str, Sequence[str]], of: str | None
) -> list[Chart]:
    """A bar chart for each labelled list of Greeks, and one for all the single numbers."""
    charts = []
    for key, figure in slopes.items():
        if key in items and key != "market.curve" and figure.value.ndim == 1:
            unit = "1bp" if key.endswith(("quotes", "spreads", "_bp")) else "unit"
            charts.append(
                bar_chart(
                    f"Greeks to {key}",
                    items[key],
                    figure.value,
                    figure.stderr,
                    f"change in {of} per {unit}",
                )
            )
    if single := {key: x for key, x in slopes.items() if np.ndim(x.value) == 0}:
        values, errors = zip(*((x.value, x.stderr) for x in single.values()), strict=True)
        labels = [key.removeprefix("model.") for key in single]
        axis = f"change in {of} per unit of the input"
        charts.append(bar_chart("Greeks", labels, values, errors, axis, mixed_units=True))
    return charts
