"""Short rates in job files."""

from jaxcred.models.short_rate import AitSahalia

BUILDERS = {AitSahalia.kind: lambda section: section.build(AitSahalia)}
