"""Large pools in job files."""

from jaxcred.models.large_pool import LargePool

BUILDERS = {LargePool.kind: lambda section: section.build(LargePool)}
