"""How job files and reports find a model family."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from jaxcred.io.section import Section
from jaxcred.market.market import Market
from jaxcred.models.base import Model

if TYPE_CHECKING:
    from jaxcred.io.jobs import Job
    from jaxcred.io.outcome import Chart
    from jaxcred.numerics.result import Result

#: Each model kind's module in `jaxcred.io.families`. A job loads only the family that it uses.
MODEL_KINDS = {
    "local-intensity": "loss",
    "sli": "loss",
    "hazard": "single_name",
    "gaussian-copula": "copula",
    "base-correlation": "copula",
    "jump-intensities": "counterparty",
    "contagion": "contagion",
    "large-pool": "large_pool",
    "ait-sahalia": "short_rate",
}


class Family(NamedTuple):
    """What a module in `jaxcred.io.families` exposes as `FAMILY`.

    Attributes:
        builders: For each model kind, from the `[model]` table (without its `kind`) to the model.
        charts: The pictures in the report of a priced job.
        item_names: For details and Greeks that are lists, a label for each item.
        greek_roots: The job key under which a kind's Greeks are listed, where it is not "model".
    """

    builders: Mapping[str, Callable[[Section, Market], Model]]
    charts: Callable[["Job", "Result"], list["Chart"]]
    item_names: Callable[["Job"], Mapping[str, Sequence[str]]] = lambda job: {}
    greek_roots: Mapping[str, str] = {}


def family_of(kind: str) -> Family:
    return importlib.import_module(f"jaxcred.io.families.{MODEL_KINDS[kind]}").FAMILY
