"""The charts and labels of the Gaussian copula and base correlations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcred.core.result import Result
from jaxcred.io.jobs import Job
from jaxcred.models.copula import BaseCorrelation
from jaxcred.models.copula.smile import resolve_pool
from jaxcred.models.single_name.curves import resolve_curves
from jaxcred.reports.bootstrap import curve_charts
from jaxcred.reports.families import FamilyReport
from jaxcred.reports.families.single_name import longest_swap, name_labels, pool_steps
from jaxcred.reports.outcome import Chart


def _item_names(job: Job) -> Mapping[str, Sequence[str]]:
    names, model = dict(name_labels(job)), job.model
    if isinstance(model, BaseCorrelation) and model.quotes is not None:
        names["model.quotes"] = [model.quotes.label(row) for row in range(len(model.quotes))]
    if isinstance(model, BaseCorrelation) and model.detachment is not None:
        names["model.base_correlation"] = [f"0-{100 * x:g}%" for x in np.asarray(model.detachment)]
    return names


def _charts(job: Job, result: Result, profile: Any) -> list[Chart]:
    model: Any = job.model
    resolve = resolve_pool if isinstance(model, BaseCorrelation) else resolve_curves
    return curve_charts(
        model.labels, *pool_steps(job, resolve(model, longest_swap(job), job.market))
    )


REPORT = FamilyReport(_charts, _item_names)
