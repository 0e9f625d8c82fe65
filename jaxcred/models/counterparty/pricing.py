"""Which method prices which product. The first is the default."""

from jaxcred.engine.routes import Route
from jaxcred.models.counterparty.methods import Averaged, LargePoolLimit, Simulation
from jaxcred.models.counterparty.model import JumpIntensities
from jaxcred.models.counterparty.netting_set.sampler import resolve_netting_set
from jaxcred.models.counterparty.portfolio.averaged import resolve_averaged
from jaxcred.models.counterparty.portfolio.finite_pool import resolve_simulation
from jaxcred.models.counterparty.portfolio.limit import resolve_limit
from jaxcred.products.base import Book
from jaxcred.products.netting_set import NettingSet
from jaxcred.products.portfolio import CDSPortfolio

ROUTES = (
    Route(JumpIntensities, (CDSPortfolio, Book), LargePoolLimit, resolve_limit),
    Route(JumpIntensities, (CDSPortfolio, Book), Simulation, resolve_simulation),
    Route(JumpIntensities, (CDSPortfolio,), Averaged, resolve_averaged),
    Route(JumpIntensities, (NettingSet, Book), Simulation, resolve_netting_set),
)
