"""Large pools in job files."""

from jaxcred.io.section import Section
from jaxcred.io.spreads import read_spreads
from jaxcred.models.large_pool import LargePool


def _large_pool(section: Section) -> LargePool:
    """A large pool. Without a `recovery` key, it takes any that `index_spreads` states."""
    given: dict[str, object] = {}
    if "index_spreads" in section:
        given["index_spreads"] = spreads = section.read("index_spreads", read_spreads)
        if spreads.recovery is not None and "recovery" not in section:
            given["recovery"] = spreads.recovery[0]
    return section.build(LargePool, **given)


BUILDERS = {LargePool.kind: _large_pool}
