"""Counterparty risk in job files."""

from jaxcred.models.counterparty import JumpIntensities

BUILDERS = {JumpIntensities.kind: lambda section: section.build(JumpIntensities)}
