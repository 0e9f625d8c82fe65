"""Hazard curves: the ISDA standard CDS, the bootstrap, and the index from its names."""

from jaxcred.models.base import Exact, Route, fit_model, register
from jaxcred.models.single_name.fitting import fit_spreads
from jaxcred.models.single_name.pool import Hazard, Pool
from jaxcred.models.single_name.pricers import resolve_cds, resolve_index
from jaxcred.products.cds import CDS
from jaxcred.products.swaps import Index

__all__ = ["Hazard"]

register(Route(Hazard, (CDS,), Exact, resolve_cds), Route(Hazard, (Index,), Exact, resolve_index))
fit_model.register(Pool, fit_spreads)
