"""Bilateral CVA of CDS portfolios, when the names and both parties can jump together."""

from jaxcred.calibration.fitters import Fitter, register_fitters
from jaxcred.engine.routes import Route, register, simulate_model
from jaxcred.market.spreads import Spreads
from jaxcred.models.counterparty.averaged import Averaged, resolve_averaged
from jaxcred.models.counterparty.fitting import fit_spreads
from jaxcred.models.counterparty.limit import LargePoolLimit, resolve_limit
from jaxcred.models.counterparty.model import JumpIntensities, Obligor
from jaxcred.models.counterparty.paths import resolve_paths
from jaxcred.models.counterparty.simulation import Simulation, resolve_simulation
from jaxcred.products.base import Book
from jaxcred.products.portfolio import CDSPortfolio

__all__ = ["Averaged", "JumpIntensities", "LargePoolLimit", "Obligor", "Simulation"]

register(
    Route(JumpIntensities, (CDSPortfolio, Book), LargePoolLimit, resolve_limit),
    Route(JumpIntensities, (CDSPortfolio, Book), Simulation, resolve_simulation),
    Route(JumpIntensities, (CDSPortfolio,), Averaged, resolve_averaged),
)
simulate_model.register(JumpIntensities, resolve_paths)
register_fitters(Fitter(JumpIntensities, Spreads, fit_spreads, takes=("free", "tolerance")))
