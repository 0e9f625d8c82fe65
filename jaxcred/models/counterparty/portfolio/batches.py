"""A `Book` of CDS portfolios on one simulation, valued a few at a time to bound the memory."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcred.engine.book import ResolvedBook
from jaxcred.errors import InputError
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.market.schedule import padded_schedules
from jaxcred.models.counterparty.dynamics.legs import RemainingLegs
from jaxcred.models.counterparty.dynamics.shift import Shift
from jaxcred.models.counterparty.model import JumpIntensities
from jaxcred.models.counterparty.portfolio.resolved import (
    NettingTerms,
    ResolvedPortfolio,
    adjustments,
    pool_names,
)
from jaxcred.numerics.stacking import Stack, stacked
from jaxcred.numerics.times import distinct_times
from jaxcred.products.base import Book, Figures, book_figures, trades_of
from jaxcred.products.portfolio import CDSPortfolio

_MOST_IN_A_CHUNK = 32
_NO_COLLATERAL = 1e20


class Chunk(eqx.Module):
    """Portfolios that share one schedule, with their `terms` stacked."""

    legs: RemainingLegs
    terms: NettingTerms


class NettingBook(eqx.Module):
    """A resolved `Book` of portfolios, in chunks of one size.

    Each portfolio is netted separately. All need survival at the same lags.
    """

    book: ResolvedBook  # a stack of chunks for each kind of premium
    size: int = eqx.field(static=True)  # the number of portfolios
    coupon_times: Float[np.ndarray, " periods+1"]  # of all the trades
    names: int | None = eqx.field(static=True)

    def __init__(
        self, model: JumpIntensities, trades: Sequence[CDSPortfolio], market: Market, *, fine: bool
    ) -> None:
        self.names = pool_names(model, trades)
        alike = defaultdict(list)
        for row, trade in enumerate(trades):
            alike[trade.premium, trade.maturity].append(row)
        schedules = padded_schedules(market, [maturity for _, maturity in alike])
        self.coupon_times = np.append(0.0, distinct_times([x.times for x in schedules]))
        size, terms = min(len(trades) // len(alike), _MOST_IN_A_CHUNK), _alike_terms(trades)
        chunks: dict[str, list[Chunk]] = defaultdict(list)
        rows: dict[str, list[int]] = defaultdict(list)
        for ((premium, _), members), schedule in zip(alike.items(), schedules, strict=True):
            legs = RemainingLegs(
                schedule,
                market,
                continuous=premium == "continuous",
                fine=fine,
                horizon=self.coupon_times[-1],
            )
            # Repeats fill the last chunk. Their rows are past the end of the book.
            rows[premium] += [*members, *[len(trades)] * (-len(members) % size)]
            for chunk_rows in np.resize(members, (-(-len(members) // size), size)):
                chunks[premium].append(Chunk(legs, stacked([terms[row] for row in chunk_rows])))
        stacks = [Stack(stacked(chunks[x]), None, np.array(rows[x])) for x in chunks]
        self.book, self.size = ResolvedBook(stacks, is_book=True), len(trades)

    @property
    def groups(self) -> list[Chunk]:
        """The stacked chunks of each kind of premium."""
        return [stack.varying for stack in self.book.stacks]

    @property
    def lags(self) -> Float[np.ndarray, " lags"]:
        return self.groups[0].legs.lags[0]

    @property
    def continuous(self) -> bool:
        return all(group.legs.continuous for group in self.groups)

    def leg_weights(
        self, discounting: DiscountCurve, times: Array, shift: Shift | None
    ) -> list[Float[Array, "times chunks 2 #names lags"]]:
        """For each group, the `RemainingLegs.weights` of its chunks: annuity, then protection."""
        one = jax.checkpoint(
            lambda legs: legs.weights(discounting, times, shift), prevent_cse=False
        )
        return [lax.map(one, group.legs).swapaxes(0, 1) for group in self.groups]

    def map(self, function: Callable[..., Array], *beside: Sequence[Array]) -> Array:
        """`function(chunk, *entries)` of every chunk, with its rows in the order of the trades.

        Each list in `beside` has an array for each of the `groups`, with one entry for each chunk.
        """
        run = jax.checkpoint(lambda arguments: function(*arguments), prevent_cse=False)
        outputs = [lax.map(run, of_group) for of_group in zip(self.groups, *beside, strict=True)]
        return self.book.in_order([x.reshape(-1, *x.shape[2:]) for x in outputs])[: self.size]

    def figures(self, model: JumpIntensities, claims: Float[Array, "trades 2"]) -> Figures:
        """Each portfolio's DVA − CVA and their sum, from its `claims` as in `adjustments`."""
        return book_figures(adjustments(model, claims.T)["value"])


def resolve_netting(
    model: JumpIntensities, product: CDSPortfolio | Book, market: Market, *, fine: bool = True
) -> ResolvedPortfolio | NettingBook:
    """One portfolio or a `Book` of them, as arrays. `fine` is as in `chebyshev.nodes`.

    A `Book` that holds a netting set is refused.
    """
    if isinstance(product, Book):
        if not all(isinstance(trade, CDSPortfolio) for trade in product.trades):
            raise InputError("holds a netting set. Price each of those alone.", key="product")
        return NettingBook(model, trades_of(product), market, fine=fine)
    return ResolvedPortfolio(model, product, market, fine=fine)


def _alike_terms(trades: Sequence[CDSPortfolio]) -> list[NettingTerms]:
    """Each trade's terms, in shapes that stack."""
    width = max((length for trade in trades for length in trade.lengths().values()), default=1)
    unset = None if all(trade.threshold is None for trade in trades) else _NO_COLLATERAL
    return [
        NettingTerms(
            trade.sold() * np.ones(width),
            trade.running * np.ones(width),
            unset if trade.threshold is None else trade.threshold,
        )
        for trade in trades
    ]
