"""The one-factor Gaussian copula, and base correlations."""

from jaxcred.calibration.fitters import Fitter, register_fitters
from jaxcred.engine.routes import Route, register
from jaxcred.market.quotes import Quotes
from jaxcred.models.copula.fitting import fit_quotes
from jaxcred.models.copula.model import BaseCorrelation, GaussianCopula, LargePoolFormula, Recursion
from jaxcred.models.copula.off_market import resolve_off_market, resolve_whole_pool
from jaxcred.models.copula.pricers import resolve_swaps
from jaxcred.products.base import Book
from jaxcred.products.swaps import Basket, Index, Tranche

__all__ = ["BaseCorrelation", "GaussianCopula", "LargePoolFormula", "Recursion"]

for _method in (Recursion, LargePoolFormula):
    register(
        Route(GaussianCopula, (Tranche, Index, Book), _method, resolve_swaps),
        Route(BaseCorrelation, (Tranche,), _method, resolve_off_market),
        Route(BaseCorrelation, (Index,), _method, resolve_whole_pool),
    )
register(Route(GaussianCopula, (Basket, Book), Recursion, resolve_swaps))
register_fitters(Fitter(BaseCorrelation, Quotes, fit_quotes, takes=("method", "tolerance")))
