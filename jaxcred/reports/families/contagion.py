"""The charts and labels of baskets under contagion."""

import dataclasses
from typing import Any

import numpy as np

from jaxcred.core.result import Result
from jaxcred.engine.simulate import simulate
from jaxcred.io.jobs import Job
from jaxcred.products.base import trades_of
from jaxcred.reports.charts import bar_chart
from jaxcred.reports.families import FamilyReport
from jaxcred.reports.outcome import Chart

_CHART_NUMBERS = 5_000_000


def _item_names(job: Job) -> dict[str, list[str]]:
    model: Any = job.model
    names = [f"name {index}" for index in range(model.names.size)]
    firms = names if model.writer is None else ["writer", *names]
    per_name = ("value", "barrier", "volatility", "drift", "recovery")
    per_firm = dict.fromkeys(("model.barrier_growth", "model.rate.correlation"), firms)
    return {f"model.names.{key}": names for key in per_name} | per_firm


def _charts(job: Job, result: Result, profile: Any) -> list[Chart]:
    charts = [_default_chart(job)]
    if "safe_spread" in result.details:
        spreads = [result.details[name] for name in ("par_spread", "safe_spread")]
        values, errors = 1e4 * np.array([(x.value, x.stderr) for x in spreads]).T
        labels = ["this writer", "a safe writer"]
        charts.insert(
            0, bar_chart("The cost of the writer's risk", labels, values, errors, "par spread, bp")
        )
    return charts


def _default_chart(job: Job) -> Chart:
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


REPORT = FamilyReport(_charts, _item_names)
