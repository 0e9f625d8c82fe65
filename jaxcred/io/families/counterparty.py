"""Counterparty risk in job files."""

from jaxcred.io.section import Section
from jaxcred.io.spreads import read_spreads
from jaxcred.models.counterparty import JumpIntensities
from jaxcred.models.counterparty.model import warn_of_two_recoveries


def _jump_intensities(section: Section) -> JumpIntensities:
    """A `JumpIntensities` model, whose `spreads` key names a table."""
    spreads = section.read("spreads", read_spreads) if "spreads" in section else None
    model = section.build(JumpIntensities, spreads=spreads)
    warn_of_two_recoveries(model)
    return model


BUILDERS = {JumpIntensities.kind: _jump_intensities}
