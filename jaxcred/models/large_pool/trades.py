"""Loss calls, tranches and the index, from calls on the defaulted fraction at their dates."""

import dataclasses
import operator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcred.engine.book import ResolvedBook
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.market.quotes import Quotes
from jaxcred.market.schedule import Schedule
from jaxcred.models.large_pool.laws import Law
from jaxcred.models.large_pool.profile import charted_law
from jaxcred.numerics.gradients import refuse_curvature
from jaxcred.numerics.times import SAME_TIME, distinct_times
from jaxcred.products.base import Figures, Product, trades_of
from jaxcred.products.legs import leg_weights
from jaxcred.products.loss_call import LossCall
from jaxcred.products.swaps import Index, Tranche
from jaxcred.runtime.tracing import is_traced

_AT_AN_END = (
    "The second derivative in a strike of 0 or 1 is the density of a large pool's loss there, "
    "which is 0 or infinite and far from its value close by. Take it at a strike inside."
)


class _PoolTrade(eqx.Module):
    """One trade, with its schedule."""

    trade: LossCall | Tranche | Index
    schedule: Schedule
    rows: Int[np.ndarray, " periods"]  # the index of each of its dates in `PoolTrades.times`

    def figures(self, law: Law, recovery: Float[Array, ""], discounting: DiscountCurve) -> Figures:
        """The trade's figures, from the `law` at the dates of all the trades.

        Two more serve the alerts: "_beyond" is the share of the paths that end above the lowest
        strike, and "_nonlinear" is 1 unless the payoff is linear in the defaulted fraction.
        """
        law, trade = jax.tree.map(lambda x: x[self.rows], law), self.trade
        if isinstance(trade, LossCall):
            discount = discounting.discount(self.schedule.times[-1])
            figures = trade.figures(law.call(trade.strike)[0], law.loss().mean(), discount)
            lowest, linear = trade.strike, (trade.strike == 0) | (trade.strike == 1)
        else:
            # Losses eat the tranche from the bottom, and recoveries from the top.
            low, high = trade.attachment, trade.detachment
            sizes = jnp.stack([1 - recovery, 1 - recovery, recovery, recovery])
            strikes = _strike(jnp.stack([low, high, 1 - high, 1 - low]), sizes)
            calls = sizes[:, None] * lax.map(jax.checkpoint(lambda x: law.call(x)), strikes)
            lost, repaid = jnp.pad(calls[::2] - calls[1::2], ((0, 0), (1, 0))) / (high - low)
            figures = trade.figures(
                leg_weights(self.schedule, discounting).legs(lost, 1 - lost - repaid)
            )
            lowest, linear = strikes[0], (low == 0) & (high == 1)
        beyond = jnp.where(lowest < 1, law.beyond(lowest), 1.0)
        return figures | {"_beyond": beyond, "_nonlinear": (~linear).astype(float)}


def _strike(amount: Float[Array, " strikes"], size: Float[Array, " strikes"]) -> Array:
    """The defaulted fraction at which `size` per default adds up to `amount`; at most 1."""
    reached = (amount < size) | (amount == 0)
    return jnp.where(reached, amount / jnp.where(reached & (size > 0), size, 1.0), 1.0)


class PoolTrades(eqx.Module):
    """Trades on one pool, which share its paths.

    Attributes:
        quotes: In a fit, the quotes that the trades stand for.
    """

    book: ResolvedBook
    times: Float[np.ndarray, " dates"]
    has_tranche: bool = eqx.field(static=True)
    quotes: Quotes | None
    is_charted: bool = eqx.field(static=True, default=False)  # whether a report will show the law

    @property
    def is_linear(self) -> bool:
        """Whether every trade is the index, which has no strike."""
        return all(isinstance(stack.common.trade, Index) for stack in self.book.stacks)

    def figures(self, law: Law, recovery: Float[Array, ""], discounting: DiscountCurve) -> Figures:
        """One trade's figures, or a book's total and each trade's value, for notional and side."""
        figures = self.book.figures(
            lambda trade: trade.figures(law, recovery, discounting),
            in_turn=True,
            keep=("protection_leg", "annuity", "_beyond", "_nonlinear"),
        )
        return figures | (charted_law(law, self.times) if self.is_charted else {})

    def quoted(self, figures: Figures) -> Figures:
        """In a fit, the model's upfront or par spread for each quote. Otherwise nothing.

        Both are decimals, and an upfront is what the buyer pays.
        """
        if self.quotes is None:
            return {}
        protection, annuity = figures["_protection_leg"], figures["_annuity"]
        upfront = protection - self.quotes.coupon * annuity
        return {
            "quoted": jnp.where(np.array(self.quotes.is_upfront), upfront, protection / annuity)
        }


def resolve_trades(product: Product, market: Market, quotes: Quotes | None = None) -> PoolTrades:
    """The product's trades, on the union of their dates."""
    trades = trades_of(product)
    schedules = [_schedule(trade, market) for trade in trades]
    times = distinct_times(np.concatenate([schedule.times for schedule in schedules]))
    book = [
        _PoolTrade(
            _guarded(trade), schedule, np.searchsorted(times, schedule.times[1:] - SAME_TIME)
        )
        for trade, schedule in zip(trades, schedules, strict=True)
    ]
    has_tranche = any(isinstance(trade, Tranche | Index) for trade in trades)
    return PoolTrades(ResolvedBook.of(product, book), times, has_tranche, quotes)


def _guarded(trade: LossCall | Tranche | Index) -> LossCall | Tranche | Index:
    """The trade, with the second derivative refused in a strike at an end of the pool."""
    for field in dataclasses.fields(trade):
        strike = getattr(trade, field.name)
        if field.name in ("strike", "attachment", "detachment") and is_traced(strike):
            guarded = refuse_curvature(strike, (strike == 0) | (strike == 1), _AT_AN_END)
            trade = eqx.tree_at(operator.attrgetter(field.name), trade, guarded)
    return trade


def _schedule(trade: LossCall | Tranche | Index, market: Market) -> Schedule:
    """A swap's coupon schedule, or for a loss call one period that ends at its maturity."""
    if not isinstance(trade, LossCall):
        return trade.schedule(market)
    return Schedule(np.array([0.0, market.time_of(trade.maturity)]), np.zeros(1))
