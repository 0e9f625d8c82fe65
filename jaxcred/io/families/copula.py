"""The Gaussian copula and base correlations in job files and reports."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcred.io.bootstrapped import curve_charts
from jaxcred.io.families.single_name import build_pool, longest_swap, name_labels, pool_steps
from jaxcred.io.family import Family
from jaxcred.io.jobs import Job
from jaxcred.io.outcome import Chart
from jaxcred.io.quotes import read_quotes
from jaxcred.io.section import Section
from jaxcred.market.market import Market
from jaxcred.models.copula import BaseCorrelation, GaussianCopula
from jaxcred.models.copula.smile import resolve_pool
from jaxcred.models.single_name.curves import resolve_curves
from jaxcred.numerics.result import Result


def _base_correlation(section: Section, market: Market) -> BaseCorrelation:
    given = {"quotes": section.read("quotes", read_quotes)} if "quotes" in section else {}
    return build_pool(BaseCorrelation, section, **given)


def _item_names(job: Job) -> Mapping[str, Sequence[str]]:
    names, model = dict(name_labels(job)), job.model
    if isinstance(model, BaseCorrelation) and model.quotes is not None:
        names["model.quotes"] = [model.quotes.label(row) for row in range(len(model.quotes))]
    if isinstance(model, BaseCorrelation) and model.detachment is not None:
        names["model.base_correlation"] = [f"0-{100 * x:g}%" for x in np.asarray(model.detachment)]
    return names


def _charts(job: Job, result: Result) -> list[Chart]:
    model: Any = job.model
    resolve = resolve_pool if isinstance(model, BaseCorrelation) else resolve_curves
    return curve_charts(
        model.labels, *pool_steps(job, resolve(model, longest_swap(job), job.market))
    )


FAMILY = Family(
    builders={
        "gaussian-copula": lambda section, market: build_pool(GaussianCopula, section),
        "base-correlation": _base_correlation,
    },
    charts=_charts,
    item_names=_item_names,
)
