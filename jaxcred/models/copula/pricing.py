"""Which method prices which product under the copulas. The first that fits is the default."""

from jaxcred.engine.routes import Route
from jaxcred.models.copula.methods import LargePoolFormula, Recursion
from jaxcred.models.copula.model import BaseCorrelation, FactorCopula, GaussianCopula
from jaxcred.models.copula.off_market import resolve_off_market, resolve_whole_pool
from jaxcred.models.copula.swaps import resolve_swaps
from jaxcred.products.base import Book
from jaxcred.products.swaps import Basket, Index, Tranche

ROUTES = (
    Route(FactorCopula, (Tranche, Index, Book), Recursion, resolve_swaps),
    Route(BaseCorrelation, (Tranche,), Recursion, resolve_off_market),
    Route(BaseCorrelation, (Index,), Recursion, resolve_whole_pool),
    Route(GaussianCopula, (Tranche, Index, Book), LargePoolFormula, resolve_swaps),
    Route(BaseCorrelation, (Tranche,), LargePoolFormula, resolve_off_market),
    Route(BaseCorrelation, (Index,), LargePoolFormula, resolve_whole_pool),
    Route(FactorCopula, (Basket, Book), Recursion, resolve_swaps),
)
