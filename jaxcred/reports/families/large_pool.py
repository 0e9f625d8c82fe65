"""The charts and labels of large pools with fast volatility."""

import dataclasses
from typing import Any

import numpy as np

from jaxcred.core.result import Result
from jaxcred.engine.simulate import simulate
from jaxcred.io.jobs import Job
from jaxcred.models.large_pool import ExpectedLoss, LargePool, Nested
from jaxcred.products.base import trades_of
from jaxcred.products.loss_call import LossCall
from jaxcred.reports.families import FamilyReport
from jaxcred.reports.outcome import Chart

_CHART_PATHS = 2048


def _charts(job: Job, result: Result, profile: Any) -> list[Chart]:
    model: Any = job.model
    method: Any = job.method
    trades = trades_of(job.product)
    times = np.linspace(0, max(job.market.time_of(trade.maturity) for trade in trades), 17)
    if isinstance(method, ExpectedLoss):
        method = Nested(steps_per_year=method.steps_per_year, scheme=method.scheme, inner=16)
    method = dataclasses.replace(method, paths=min(method.paths, _CHART_PATHS))
    loss = 100 * np.asarray(
        simulate(model, times.tolist(), job.market, method=method, key=job.seed)["loss"]
    )
    strikes = {100 * min(float(x), 1) for trade in trades[:4] for x in _strikes(trade, model)}

    def fan(axes: Any) -> None:
        for tail, shade in ((1, 0.15), (10, 0.3)):
            band = np.percentile(loss, [tail, 100 - tail], axis=0)
            axes.fill_between(
                times, *band, color="C0", alpha=shade, label=f"{tail} to {100 - tail}%"
            )
        axes.plot(times, loss.mean(0), label="mean")
        axes.set(xlabel="years", ylabel="% of the pool in default")
        axes.legend(loc="upper left")

    def tail(axes: Any) -> None:
        axes.step(np.sort(loss[:, -1]), np.linspace(1, 0, len(loss), endpoint=False))
        for strike in strikes:
            axes.axvline(strike, color="0.3", linestyle="--", linewidth=0.8)
        axes.set(xlabel="% of the pool in default", ylabel="chance of at least this", yscale="log")

    note = f"From {len(loss):,} market paths, by {method.kind}."
    return [
        Chart("Defaults through time", fan, note),
        Chart("Defaults at the maturity", tail, f"{note} Dashed lines mark the strikes."),
    ]


def _strikes(trade: Any, model: LargePool) -> list[Any]:
    """As fractions of the pool in default."""
    if isinstance(trade, LossCall):
        return [trade.strike]
    return [strike / (1 - model.recovery) for strike in (trade.attachment, trade.detachment)]


REPORT = FamilyReport(
    _charts,
)
