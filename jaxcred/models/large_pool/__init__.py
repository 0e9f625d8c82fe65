"""Large pools of firms with fast mean-reverting volatility."""

from jaxcred.calibration.fitters import Fitter, register_fitters
from jaxcred.engine.routes import Route, register, simulate_model
from jaxcred.market.quotes import Quotes
from jaxcred.models.large_pool.estimators import CLT, Ergodic, ExpectedLoss, Firms, Nested
from jaxcred.models.large_pool.fitting import fit_quotes
from jaxcred.models.large_pool.model import LargePool
from jaxcred.models.large_pool.pricers import resolve_pool, resolve_scenarios
from jaxcred.products.base import Book
from jaxcred.products.loss_call import LossCall
from jaxcred.products.swaps import Tranche

__all__ = ["CLT", "Ergodic", "ExpectedLoss", "Firms", "LargePool", "Nested"]

register(
    *(
        Route(LargePool, (LossCall, Tranche, Book), method, resolve_pool)
        for method in (CLT, Ergodic, Firms, Nested, ExpectedLoss)
    )
)
simulate_model.register(LargePool, resolve_scenarios)
register_fitters(Fitter(LargePool, Quotes, fit_quotes, takes=("free", "method", "tolerance")))
