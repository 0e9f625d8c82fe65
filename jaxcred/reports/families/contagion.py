"""The charts and labels of baskets under contagion."""

from typing import TYPE_CHECKING

import numpy as np

from jaxcred.core.result import Result
from jaxcred.io.jobs import Job
from jaxcred.models.contagion.model import Contagion
from jaxcred.models.contagion.profile import DefaultProfile
from jaxcred.reports.charts import bar_chart
from jaxcred.reports.families import FamilyReport
from jaxcred.reports.outcome import Chart

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _item_names(job: Job) -> dict[str, list[str]]:
    """Labels for the entries of the model's arrays, by each array's dotted path."""
    model = job.model
    assert isinstance(model, Contagion)
    names = model.labels
    firms = names if model.writer is None else ["writer", *names]
    per_name = ("value", "barrier", "volatility", "drift", "recovery")
    per_firm = dict.fromkeys(("model.barrier_growth", "model.rate.correlation"), firms)
    rows = {} if model.spreads is None else {"model.spreads": list(model.spreads.names)}
    return {f"model.names.{key}": names for key in per_name} | per_firm | rows


def _charts(job: Job, result: Result, profile: DefaultProfile) -> list[Chart]:
    """The chart of defaults, after one of the writer's risk if the result has a `safe_spread`."""
    charts = [_default_chart(profile)]
    if "safe_spread" in result.details:
        spreads = [result.details[name] for name in ("par_spread", "safe_spread")]
        values, errors = 1e4 * np.array([(x.value, x.stderr) for x in spreads]).T
        labels = ["this writer", "a safe writer"]
        charts.insert(
            0, bar_chart("The cost of the writer's risk", labels, values, errors, "par spread, bp")
        )
    return charts


def _default_chart(profile: DefaultProfile) -> Chart:
    """The chance, through time, that each n-th default and the writer's has happened."""

    def draw(axes: "Axes") -> None:
        for order, chances in profile.by_order.items():
            axes.plot(profile.times, 100 * chances, label=f"default {order}")
        if profile.writer is not None:
            axes.plot(profile.times, 100 * profile.writer, "k--", label="the writer's")
        axes.set(xlabel="years", ylabel="chance of having happened, %")
        axes.legend()

    return Chart("When the defaults come", draw, "From the price's own paths.")


REPORT = FamilyReport(_charts, _item_names)
