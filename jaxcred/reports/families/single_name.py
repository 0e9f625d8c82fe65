"""The charts and labels of hazard curves."""

from collections.abc import Mapping, Sequence

from jaxcred.io.jobs import Job
from jaxcred.models.curves.pool import Pool
from jaxcred.reports.bootstrap import curve_charts
from jaxcred.reports.families import FamilyReport

_PER_NAME = (
    *("spreads", "hazard", "quoted_spread_bp", "quoted_upfront_pct"),
    *("recovery", "jump_to_default", "correlation", "loading", "quoted_coupon_bp", "weights"),
)


def name_labels(job: Job) -> Mapping[str, Sequence[str]]:
    """For each Greek that is a list, by job key, the labels of its names or its options."""
    model = job.model
    assert isinstance(model, Pool)
    by_maturity = ("hazard", "quoted_upfront_pct") if model.maturities else ()
    labels: dict[str, Sequence[str]] = {
        f"model.{key}": model.labels for key in _PER_NAME if key not in by_maturity
    }
    if (table := getattr(model, "volatilities", None)) is not None:
        labels["model.volatility"] = [table.label(row) for row in range(len(table))]
    if model.index_spreads is not None:
        labels["model.index_spreads"] = model.index_spreads.names
    return labels


REPORT = FamilyReport(lambda job, result, profile: curve_charts(profile), name_labels)
