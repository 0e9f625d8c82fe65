"""Prices of loss calls and tranches on the large pool."""

from typing import Any

import jax.numpy as jnp

from jaxcred.engine.alerts import Alert
from jaxcred.engine.pricers import Formula, Pricer, Sampler
from jaxcred.engine.routes import Route
from jaxcred.market.market import Market
from jaxcred.market.quotes import Quotes
from jaxcred.models.large_pool.checks import model_checks, pool_alerts
from jaxcred.models.large_pool.methods import CLT, Ergodic, Estimator, ExpectedLoss, Firms, Nested
from jaxcred.models.large_pool.model import LargePool
from jaxcred.models.large_pool.stepping import MarketDraws, Stepping, make_stepping
from jaxcred.models.large_pool.trades import PoolTrades, resolve_trades
from jaxcred.numerics.replicas import Batch
from jaxcred.products.base import Book, Figures
from jaxcred.products.loss_call import LossCall
from jaxcred.products.swaps import Tranche

_FEW_PATHS = 20


def resolve_pool(
    model: LargePool, product: Any, market: Market, method: Estimator, quotes: Quotes | None = None
) -> Pricer:
    book = resolve_trades(product, market, quotes)
    if isinstance(method, Ergodic) and method.over == "all":
        return PoolFormula(book, method)
    stepping = make_stepping(model, book.times, method.scheme, method.steps_per_year)
    # A replica should fit the cache, and its gradient keeps one state per block.
    numbers = min(16_384, 2_000_000 // stepping.grid.blocks)
    largest = min(4096, max(numbers // method.width, 2))
    return PoolSampler(method.layout(largest=largest), book, method, stepping)


def _starts_in_default(model: LargePool, book: PoolTrades) -> Figures:
    return {"_in_default": ((model.barrier >= 0) & book.has_tranche).astype(float)}


class PoolFormula(Formula):
    book: PoolTrades
    method: Ergodic

    def figures(self, model: LargePool, market: Market) -> Figures:
        times = jnp.asarray(self.book.times, float)
        figures = self.book.figures(self.method.closed_form(model, times), model.recovery, market)
        return (
            figures
            | model_checks(model, self.method, times, None)
            | _starts_in_default(model, self.book)
        )

    def derive(self, figures: Figures) -> Figures:
        return super().derive(figures) | self.book.quoted(figures)

    def alerts(self, figures: Figures) -> list[Alert]:
        return pool_alerts(figures, self.method)


class PoolSampler(Sampler):
    book: PoolTrades
    method: Estimator
    stepping: Stepping

    def prepare(self, model: LargePool, market: Market) -> Any:
        checks = model_checks(model, self.method, self.book.times, self.stepping)
        return (
            model,
            market,
            self.method.prepare(model),
            checks | _starts_in_default(model, self.book),
        )

    def sample(self, shared: Any, batch: Batch) -> Figures:
        model, market, prepared, checks = shared
        market_draws = MarketDraws(batch.key, batch.paths, self.method.draws_asset, stratified=True)
        law, _ = self.method.loss_law(model, prepared, self.stepping, market_draws)
        return self.book.figures(law, model.recovery, market) | checks

    def derive(self, figures: Figures) -> Figures:
        return super().derive(figures) | self.book.quoted(figures)

    def alerts(self, figures: Figures) -> list[Alert]:
        paths = float(self.layout.replicas * self.layout.paths * self.layout.devices)
        beyond = paths * figures["_beyond"].min()
        few = Alert(
            beyond < _FEW_PATHS,
            "Only {amount:.0f} paths end beyond the strike, which is too few for the price, its "
            "Greeks and their standard errors. Use more paths, or clt.",
            beyond,
        )
        return [*pool_alerts(figures, self.method), few]


ROUTES = tuple(
    Route(LargePool, (LossCall, Tranche, Book), method, resolve_pool)
    for method in (CLT, Ergodic, Firms, Nested, ExpectedLoss)
)
