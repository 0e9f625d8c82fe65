"""Index and tranche quotes from a table."""

from jaxcred.io.quotes.reader import read_quotes

__all__ = ["read_quotes"]
