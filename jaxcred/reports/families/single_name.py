"""The charts and labels of hazard curves."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxcred.core.result import Result
from jaxcred.io.jobs import Job
from jaxcred.models.single_name.curves import Curves, Steps, resolve_curves, solve_steps
from jaxcred.products.base import trades_of
from jaxcred.reports.bootstrap import curve_charts
from jaxcred.reports.families import FamilyReport
from jaxcred.reports.outcome import Chart

_PER_NAME = (
    *("spreads", "hazard", "quoted_spread_bp", "quoted_upfront_pct"),
    *("recovery", "jump_to_default", "correlation", "loading"),
)


def name_labels(job: Job) -> Mapping[str, Sequence[str]]:
    model: Any = job.model
    keys = [key for key in _PER_NAME if key != "hazard" or model.maturities is None]
    return {f"model.{key}": model.labels for key in keys}


def longest_swap(job: Job) -> Any:
    trades = trades_of(job.product)
    return max(trades, key=lambda trade: job.market.time_of(trade.maturity))


def pool_steps(job: Job, curves: Curves) -> tuple[Steps, float]:
    """A job's hazards, and the time to which they matter."""
    return solve_steps(curves, job.model, job.market), job.market.time_of(
        longest_swap(job).maturity
    )


def _charts(job: Job, result: Result, profile: Any) -> list[Chart]:
    model: Any = job.model
    steps, end = pool_steps(job, resolve_curves(model, longest_swap(job), job.market))
    return curve_charts(model.labels, steps, end)


REPORT = FamilyReport(_charts, name_labels)
