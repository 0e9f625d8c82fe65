"""The loss models in job files and reports."""

import dataclasses
from collections.abc import Mapping, Sequence

from jaxcred.io.family import Family
from jaxcred.io.jobs import Job
from jaxcred.io.loss_charts import model_charts
from jaxcred.io.outcome import Chart
from jaxcred.io.quotes import read_quotes
from jaxcred.io.saved import load
from jaxcred.io.section import Section
from jaxcred.market.market import Market
from jaxcred.models.loss import SLI, LocalIntensity
from jaxcred.models.loss.sli import parts_of
from jaxcred.numerics.result import Result
from jaxcred.verbs.calibrate import calibrate

#: The keys of each kind of local intensity, beside `names`, `recovery` and `scale`.
_LOCAL_KINDS = {"calibrated": (), "independent": ("rate",), "surface": ("intensity", "times")}


def _saved(section: Section) -> LocalIntensity:
    model = section.read("file", load, is_table=False)
    if not isinstance(model, LocalIntensity):
        raise section.error("file", f"holds a {model.kind} model. Give a local intensity.")
    return model


def _local(section: Section, market: Market) -> LocalIntensity:
    if "file" in section:
        section.kind(_LOCAL_KINDS, "calibrated")
        model = _saved(section)
        changes = {
            key: section.take(key) for key in ("names", "recovery", "scale") if key in section
        }
        section.close()
        if changes.get("names", model.names) != model.names:
            raise section.error("names", f"differs from the file's {model.names}. Remove it.")
        with section.naming(LocalIntensity):
            return dataclasses.replace(model, **changes)
    own = section.kind(_LOCAL_KINDS)
    unset = {"rate": None, "intensity": None, "times": (), "quotes": None, "solution": None}
    absent = {name: value for name, value in unset.items() if name not in own}
    if own:
        model = section.build(LocalIntensity, **absent)
        if getattr(model, own[0]) is None:
            section.take(own[0])
        return model
    quotes = section.read("quotes", read_quotes)
    template = section.build(LocalIntensity, **absent)
    fitted = calibrate(template, quotes, market).model
    return fitted if template.scale is None else dataclasses.replace(fitted, scale=template.scale)


def _local_intensity(section: Section, market: Market) -> LocalIntensity:
    table = section.table("local")
    section.close()
    return _local(table, market)


def _sli(section: Section, market: Market) -> SLI:
    table = None if "file" in section else section.table("local")
    local = _saved(section) if table is None else LocalIntensity()
    model = section.build(SLI, local=local)  # so that a slip in the factor shows before any fit
    return model if table is None else dataclasses.replace(model, local=_local(table, market))


def _item_names(job: Job) -> Mapping[str, Sequence[str]]:
    quotes = parts_of(job.model)[0].quotes
    return (
        {}
        if quotes is None
        else {"model.local.quotes": [quotes.label(row) for row in range(len(quotes))]}
    )


def _charts(job: Job, result: Result) -> list[Chart]:
    return model_charts(job.model, job.product, job.market, job.seed)


FAMILY = Family(
    {"local-intensity": _local_intensity, "sli": _sli},
    _charts,
    _item_names,
    {"local-intensity": "model.local"},
)
