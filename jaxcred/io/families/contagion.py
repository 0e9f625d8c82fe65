"""Baskets under contagion in job files."""

import dataclasses

import numpy as np

from jaxcred.io.section import Section
from jaxcred.io.spreads import read_spreads
from jaxcred.models.contagion import Contagion, FirmValue


def _contagion(section: Section) -> Contagion:
    """A contagion model. With `spreads`, names that state no recovery get that of their row."""
    given: dict[str, FirmValue] = {}
    if "counterparty" in section and "writer" not in section:  # the other families' word for it
        given["writer"] = section.table("counterparty").build(FirmValue)
    if "spreads" not in section:
        return section.build(Contagion, **given)
    model = section.build(Contagion, spreads=section.read("spreads", read_spreads), **given)
    # With the recoveries stated, they get Greeks under their job key.
    recovery = np.asarray(model.row_recoveries)[model.name_rows]
    if model.names.recovery is not None:
        return model
    return dataclasses.replace(model, names=dataclasses.replace(model.names, recovery=recovery))


BUILDERS = {Contagion.kind: _contagion}
