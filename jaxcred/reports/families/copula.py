"""The charts and labels of the Gaussian copula and base correlations."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxcred.io.jobs import Job
from jaxcred.models.copula import BaseCorrelation
from jaxcred.reports.bootstrap import curve_charts
from jaxcred.reports.families import FamilyReport
from jaxcred.reports.families.single_name import name_labels


def _item_names(job: Job) -> Mapping[str, Sequence[str]]:
    names, model = dict(name_labels(job)), job.model
    if isinstance(model, BaseCorrelation) and model.quotes is not None:
        names["model.quotes"] = [model.quotes.label(row) for row in range(len(model.quotes))]
    if isinstance(model, BaseCorrelation) and model.detachment is not None:
        names["model.base_correlation"] = [f"0-{100 * x:g}%" for x in np.asarray(model.detachment)]
    return names


REPORT = FamilyReport(lambda job, result, profile: curve_charts(profile), _item_names)
