"""Which method prices which product on hazard curves."""

from jaxcred.engine.model import Exact
from jaxcred.engine.routes import Route
from jaxcred.models.single_name.model import Black, Hazard
from jaxcred.models.single_name.option_stacks import resolve_black
from jaxcred.models.single_name.swaps import resolve_swap
from jaxcred.products.base import Book
from jaxcred.products.cds import CDS, ForwardCDS
from jaxcred.products.index_option import CDSOption, IndexOption
from jaxcred.products.swaps import Index

_SWAPS = (CDS, ForwardCDS, Index)

# `Black` is a `Hazard`, and of two routes with one method the later is taken.
ROUTES = (
    Route(Hazard, _SWAPS, Exact, resolve_swap),
    Route(Black, (IndexOption, CDSOption, *_SWAPS, Book), Exact, resolve_black),
)
