"""Job files and reports for baskets under contagion."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcred.io.charts import bar_chart
from jaxcred.io.family import Family
from jaxcred.io.outcome import Chart
from jaxcred.models.contagion import Contagion
from jaxcred.numerics.result import Result
from jaxcred.products.base import trades_of
from jaxcred.verbs.simulate import simulate

if TYPE_CHECKING:
    from jaxcred.io.jobs import Job

_CHART_NUMBERS = 5_000_000


def _item_names(job: "Job") -> dict[str, list[str]]:
    model: Any = job.model
    names = [f"name {index}" for index in range(model.names.size)]
    firms = names if model.writer is None else ["writer", *names]
    per_name = ("value", "barrier", "volatility", "drift", "recovery")
    per_firm = dict.fromkeys(("model.barrier_growth", "model.rate.correlation"), firms)
    return {f"model.names.{key}": names for key in per_name} | per_firm


def _charts(job: "Job", result: Result) -> list[Chart]:
    charts = [_default_chart(job)]
    if "safe_spread" in result.details:
        spreads = [result.details[name] for name in ("par_spread", "safe_spread")]
        values, errors = 1e4 * np.array([(x.value, x.stderr) for x in spreads]).T
        labels = ["this writer", "a safe writer"]
        charts.insert(
            0, bar_chart("The cost of the writer's risk", labels, values, errors, "par spread, bp")
        )
    return charts


def _default_chart(job: "Job") -> Chart:
    model: Any = job.model
    trades = trades_of(job.product)
    times = np.linspace(0, max(job.market.time_of(trade.maturity) for trade in trades), 21)
    count = min(20_000, _CHART_NUMBERS // (len(times) * model.firms))
    method: Any = job.method
    paths = simulate(
        model,
        times.tolist(),
        job.market,
        method=dataclasses.replace(method, paths=count),
        key=job.seed,
    )
    nearby = {trade.order + shift for trade in trades for shift in (-1, 0, 1)}
    orders = sorted(nearby & set(range(1, model.names.size + 1)))[:6]

    def draw(axes: Any) -> None:
        for order in orders:
            axes.plot(times, 100 * np.mean(paths["defaults"] >= order, 0), label=f"default {order}")
        if model.writer is not None:
            axes.plot(
                times, 100 * np.mean(paths["writer_defaulted"], 0), "k--", label="the writer's"
            )
        axes.set(xlabel="years", ylabel="chance of having happened, %")
        axes.legend()

    return Chart("When the defaults come", draw, f"From {count:,} paths.")


FAMILY = Family({"contagion": lambda section, _: section.build(Contagion)}, _charts, _item_names)
