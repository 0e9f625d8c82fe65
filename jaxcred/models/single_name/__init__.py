"""Hazard curves: the ISDA standard CDS, the bootstrap, and the index from its names."""

from jaxcred.calibration.fitters import Fitter, register_fitters
from jaxcred.engine.model import Exact
from jaxcred.engine.routes import Route, register
from jaxcred.market.spreads import Spreads
from jaxcred.models.single_name.fitting import fit_spreads
from jaxcred.models.single_name.pool import Hazard, Pool
from jaxcred.models.single_name.pricers import resolve_cds, resolve_index
from jaxcred.products.cds import CDS
from jaxcred.products.swaps import Index

__all__ = ["Hazard"]

register(Route(Hazard, (CDS,), Exact, resolve_cds), Route(Hazard, (Index,), Exact, resolve_index))
register_fitters(Fitter(Pool, Spreads, fit_spreads, takes=()))
