"""Prices of loss calls, tranches and the index on the large pool."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxcred.core.node import unchecked_copy
from jaxcred.engine.alerts import Alert
from jaxcred.engine.pricers import Formula, Pricer, Sampler
from jaxcred.engine.routes import Route
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.market.quotes import Quotes
from jaxcred.models.large_pool.checks import model_checks, pool_alerts
from jaxcred.models.large_pool.index_curve import IndexLevel, resolve_index_curve
from jaxcred.models.large_pool.many_firms import Firms, Nested
from jaxcred.models.large_pool.methods import (
    CLT,
    Ergodic,
    Estimator,
    Expected,
    ExpectedLoss,
    Prepared,
)
from jaxcred.models.large_pool.model import LargePool
from jaxcred.models.large_pool.stepping import MarketDraws, Stepping, make_stepping
from jaxcred.models.large_pool.trades import PoolTrades, resolve_trades
from jaxcred.models.large_pool.volatility import jump_guard
from jaxcred.numerics.continuity import JumpGuard
from jaxcred.numerics.gradients import refuse_curvature
from jaxcred.numerics.replicas import Batch
from jaxcred.products.base import Book, Figures, Product
from jaxcred.products.loss_call import LossCall
from jaxcred.products.swaps import Index, Tranche

#: A price warns if fewer paths than this end beyond a strike.
_FEW_PATHS = 20
#: Below this size of `asset_loading`, a method that averages refuses second derivatives.
_LEAST_LOADING = 0.01

#: The model, the curve, the method's averages, the index curve's defaulted shares, and the checks.
_Shared = tuple[LargePool, DiscountCurve, Prepared, Expected, Figures]


def resolve_pool(
    model: LargePool,
    product: Product,
    market: Market,
    method: Estimator,
    quotes: Quotes | None = None,
) -> Pricer:
    """The pricer of a product. With `quotes`, it also gives the model's figure for each."""
    book = resolve_trades(product, market, quotes)
    setup = PoolSetup(resolve_index_curve(model, market), jump_guard(model))
    if isinstance(method, Ergodic) and method.over == "all":
        return PoolFormula(book, method, setup)
    dated = market.trade_date is not None
    stepping = make_stepping(model, book.times, method.scheme, method.steps_per_year, dated)
    # A replica should fit the cache, and its gradient keeps one state per block.
    numbers = min(16_384, 2_000_000 // stepping.grid.blocks)
    largest = min(4096, max(numbers // method.width, 2))
    return PoolSampler(method.layout(largest=largest), book, method, setup, stepping)


class PoolSetup(eqx.Module):
    """The work before any method: the index curve's bootstrap, or the check of the barrier."""

    curve: IndexLevel | None
    guard: JumpGuard | None

    def __call__(
        self, model: LargePool, discounting: DiscountCurve, book: PoolTrades
    ) -> tuple[LargePool, Expected, Figures]:
        """The guarded model, the shares in default that an index curve implies, and the checks."""
        model = model if self.guard is None else self.guard(model)
        if self.curve is not None:
            return model, *self.curve.defaulted(model, discounting, book.times)
        in_default = (jnp.asarray(model.barrier) >= 0) & book.has_tranche
        return model, None, {"_in_default": in_default.astype(float)}

    def alerts(self, figures: Figures) -> list[Alert]:
        return [] if self.curve is None else [self.curve.alert(figures)]


class PoolFormula(Formula):
    """Prices by `Ergodic(over="all")`, which is a closed form."""

    book: PoolTrades
    method: Ergodic
    setup: PoolSetup

    def for_charts(self, model: LargePool, product: Product) -> Self:
        return unchecked_copy(self, book=unchecked_copy(self.book, is_charted=True))

    def figures(self, model: LargePool, discounting: DiscountCurve) -> Figures:
        """Those of `PoolTrades.figures` under the closed-form law, and the checks."""
        times = jnp.asarray(self.book.times, float)
        model, expected, checks = self.setup(model, discounting, self.book)
        law = self.method.closed_form(model, times, expected)
        figures = self.book.figures(law, model.recovery, discounting)
        return figures | checks | model_checks(model, self.method, times, None)

    def derive(self, figures: Figures) -> Figures:
        return super().derive(figures) | self.book.quoted(figures)

    def alerts(self, figures: Figures) -> list[Alert]:
        return self.setup.alerts(figures) + pool_alerts(figures, self.method)


class PoolSampler(Sampler):
    """Prices by any method that simulates the common market factors."""

    book: PoolTrades
    method: Estimator
    setup: PoolSetup
    stepping: Stepping

    def for_charts(self, model: LargePool, product: Product) -> Self:
        return unchecked_copy(self, book=unchecked_copy(self.book, is_charted=True))

    def prepare(self, model: LargePool, discounting: DiscountCurve) -> _Shared:
        model, expected, checks = self.setup(self._guarded(model), discounting, self.book)
        checks |= model_checks(model, self.method, self.book.times, self.stepping)
        return model, discounting, self.method.prepare(model), expected, checks

    def _guarded(self, model: LargePool) -> LargePool:
        """The model, with second derivatives refused where `asset_loading` is close to 0.

        A method that averages then has too little common noise to smooth the kink at a strike.
        """
        if not self.method.averaged or self.book.is_linear:
            return model
        numbers = jax.tree.leaves(eqx.filter((model, self.book.book), eqx.is_inexact_array))
        total, is_small = sum(x.sum() for x in numbers), abs(model.asset_loading) < _LEAST_LOADING
        zero = 0 * refuse_curvature(
            jnp.asarray(total), is_small, "The asset_loading is too close to 0."
        )
        return eqx.tree_at(lambda x: x.asset_loading, model, model.asset_loading + zero)

    def sample(self, shared: _Shared, batch: Batch) -> Figures:
        """Those of `PoolTrades.figures` on a stratified batch of market paths, and the checks."""
        model, discounting, prepared, expected, checks = shared
        market_draws = MarketDraws(batch.key, batch.paths, self.method.draws_asset, stratified=True)
        law, _ = self.method.loss_law(model, prepared, self.stepping, market_draws, expected)
        return self.book.figures(law, model.recovery, discounting) | checks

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
        return [*self.setup.alerts(figures), *pool_alerts(figures, self.method), few]


ROUTES = tuple(
    Route(LargePool, (LossCall, Tranche, Index, Book), method, resolve_pool)
    for method in (CLT, Ergodic, Firms, Nested, ExpectedLoss)
)
