"""Hazard curves in job files."""

from typing import TypeVar

from jaxcred.io.section import Section
from jaxcred.io.spreads import read_pool, read_spreads
from jaxcred.io.volatilities import read_volatilities
from jaxcred.models.curves.pool import Pool
from jaxcred.models.single_name import Black, Hazard
from jaxcred.models.single_name.fitting import warn_of_two_recoveries

PoolModel = TypeVar("PoolModel", bound=Pool)


def build_pool(cls: type[PoolModel], section: Section, **given: object) -> PoolModel:
    """A model on a pool, whose keys `spreads` and `index_spreads` name tables.

    Only a `Hazard` model may have several curves for one name.
    """
    if "spreads" in section:
        reader = read_spreads if issubclass(cls, Hazard) else read_pool
        given["spreads"] = section.read("spreads", reader)
    if "index_spreads" in section:
        given["index_spreads"] = section.read("index_spreads", read_spreads)
    model = section.build(cls, **given)
    warn_of_two_recoveries(model)
    return model


def _black(section: Section) -> Black:
    """A `Black` model, whose `volatility` is a number or else a table."""
    key = "volatilities" if "volatilities" in section else "volatility"
    is_table = key == "volatilities" or isinstance(section.peek(key), str | dict)
    table = section.read(key, read_volatilities) if is_table else None
    return build_pool(Black, section, volatilities=table)


BUILDERS = {Hazard.kind: lambda section: build_pool(Hazard, section), Black.kind: _black}
