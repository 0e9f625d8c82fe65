"""The charts and labels of the copulas and base correlations."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxcred.io.jobs import Job
from jaxcred.models.copula import BaseCorrelation
from jaxcred.reports.bootstrap import curve_charts
from jaxcred.reports.families import FamilyReport
from jaxcred.reports.families.single_name import name_labels


def _item_names(job: Job) -> Mapping[str, Sequence[str]]:
    names, model = dict(name_labels(job)), job.model
    for key, own in (("model", model), ("model.mapped_from", getattr(model, "mapped_from", None))):
        if isinstance(own, BaseCorrelation) and own.quotes is not None:
            names[f"{key}.quotes"] = [own.quotes.label(row) for row in range(len(own.quotes))]
        if isinstance(own, BaseCorrelation) and own.detachment is not None:
            strikes = np.asarray(own.detachment)
            names[f"{key}.base_correlation"] = [f"0-{100 * x:g}%" for x in strikes]
    return names


REPORT = FamilyReport(lambda job, result, profile: curve_charts(profile), _item_names)
