"""The charts and labels of hazard curves."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxcred.io.jobs import Job
from jaxcred.reports.bootstrap import curve_charts
from jaxcred.reports.families import FamilyReport

_PER_NAME = (
    *("spreads", "hazard", "quoted_spread_bp", "quoted_upfront_pct"),
    *("recovery", "jump_to_default", "correlation", "loading"),
)


def name_labels(job: Job) -> Mapping[str, Sequence[str]]:
    model: Any = job.model
    keys = [key for key in _PER_NAME if key != "hazard" or model.maturities is None]
    return {f"model.{key}": model.labels for key in keys}


REPORT = FamilyReport(lambda job, result, profile: curve_charts(profile), name_labels)
