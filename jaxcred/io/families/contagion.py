"""Baskets under contagion in job files."""

from jaxcred.models.contagion import Contagion

BUILDERS = {Contagion.kind: lambda section: section.build(Contagion)}
