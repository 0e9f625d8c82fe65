"""Par CDS spreads from a table."""

from jaxcred.io.spreads.reader import read_good_spreads, read_pool, read_spreads

__all__ = ["read_good_spreads", "read_pool", "read_spreads"]
