"""Per family: its charts, and the labels of its lists. Each module exposes a `REPORT`."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from jaxcred.core.result import Result
from jaxcred.engine.greeks import Greeks
from jaxcred.io.jobs import Job
from jaxcred.models import FAMILIES
from jaxcred.reports.outcome import Chart, Sheet


class Answers(NamedTuple):
    """The tables, JSON keys and charts that a family adds straight after a job's price."""

    sheets: Sequence[Sheet] = ()
    data: Mapping[str, object] = {}
    charts: Sequence[Chart] = ()
    shown: Sequence[str] = ()  # the details and the Greeks that these sheets hold already
    units: str = ""  # of the price, where it is not per unit of notional


class FamilyReport(NamedTuple):
    """How a family's priced jobs are shown.

    Attributes:
        charts: The pictures, from the job, its result and the model's profile (`profile_model`).
        item_names: For details and Greeks that are lists, a label for each item.
        greek_roots: The job key under which a kind's Greeks are listed, where it is not "model".
        answers: Further tables to show straight after the price, and their JSON keys. Its last
            argument is what `explain_price` gave.
        words: The desk's word for a detail or a Greek, where that is shown instead of its key.
    """

    charts: Callable[[Job, Result, Any], list[Chart]]
    item_names: Callable[[Job], Mapping[str, Sequence[str]]] = lambda job: {}
    greek_roots: Mapping[str, str] = {}
    answers: Callable[[Job, Result | Greeks, Any], Answers] = lambda job, priced, why: Answers()
    words: Mapping[str, str] = {}


def report_of(kind: str) -> FamilyReport:
    """The `REPORT` of the family of this kind of model. Only that family is imported."""
    return importlib.import_module(f"{__name__}.{FAMILIES[kind]}").REPORT
