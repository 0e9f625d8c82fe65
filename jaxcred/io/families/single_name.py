"""Hazard curves in job files."""

from typing import Any

from jaxcred.io.section import Section
from jaxcred.io.spreads import read_pool, read_spreads
from jaxcred.models.single_name import Hazard
from jaxcred.models.single_name.fitting import warn_of_two_recoveries
from jaxcred.models.single_name.model import Pool


def build_pool(cls: type[Pool], section: Section, **given: Any) -> Any:
    """A model on a pool, whose `spreads` key names a file."""
    if "spreads" in section:
        given["spreads"] = section.read("spreads", read_spreads if cls is Hazard else read_pool)
    model = section.build(cls, **given)
    warn_of_two_recoveries(model)
    return model


BUILDERS = {Hazard.kind: lambda section: build_pool(Hazard, section)}
