"""Hazard curves in job files and reports."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxcred.io.bootstrapped import curve_charts
from jaxcred.io.family import Family
from jaxcred.io.jobs import Job
from jaxcred.io.outcome import Chart
from jaxcred.io.section import Section
from jaxcred.io.spreads import read_spreads
from jaxcred.models.single_name import Hazard
from jaxcred.models.single_name.curves import Curves, Steps, resolve_curves, solve_steps
from jaxcred.models.single_name.fitting import warn_of_two_recoveries
from jaxcred.models.single_name.pool import Pool
from jaxcred.numerics.result import Result
from jaxcred.products.base import trades_of

_PER_NAME = (
    *("spreads", "hazard", "quoted_spread_bp", "quoted_upfront_pct"),
    *("recovery", "jump_to_default", "correlation", "loading"),
)


def build_pool(cls: type[Pool], section: Section, **given: Any) -> Any:
    """A model on a pool, whose `spreads` key names a file."""
    if "spreads" in section:
        given["spreads"] = section.read("spreads", read_spreads)
    model = section.build(cls, **given)
    warn_of_two_recoveries(model)
    return model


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


def _charts(job: Job, result: Result) -> list[Chart]:
    model: Any = job.model
    steps, end = pool_steps(job, resolve_curves(model, longest_swap(job), job.market))
    return curve_charts(model.labels, steps, end)


FAMILY = Family(
    builders={"hazard": lambda section, market: build_pool(Hazard, section)},
    charts=_charts,
    item_names=name_labels,
)
