"""The charts and labels of the copulas and base correlations."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxcred.io.jobs import Job
from jaxcred.models.copula import BaseCorrelation
from jaxcred.reports.bootstrap import curve_charts
from jaxcred.reports.families import FamilyReport
from jaxcred.reports.families.single_name import name_labels


def _item_names(job: Job) -> Mapping[str, Sequence[str]]:
    """Labels for the entries of the model's arrays, by each array's dotted path."""
    names, model = dict(name_labels(job)), job.model
    for key, copula in (
        ("model", model),
        ("model.mapped_from", getattr(model, "mapped_from", None)),
    ):
        if isinstance(copula, BaseCorrelation) and copula.quotes is not None:
            names[f"{key}.quotes"] = [copula.quotes.label(row) for row in range(len(copula.quotes))]
        if isinstance(copula, BaseCorrelation) and copula.detachment is not None:
            strikes = np.asarray(copula.detachment)
            names[f"{key}.base_correlation"] = [f"0-{100 * x:g}%" for x in strikes]
    return names


REPORT = FamilyReport(lambda job, result, profile: curve_charts(profile), _item_names)
