"""Trades laid on a time grid, and their values from what a method finds.

Every method gives the same few things: the laws of the count since some dates, the value of each
option, and perhaps paths. A book is valued from one set of them.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.market.schedule import Schedule, make_schedule
from jaxcred.models.loss.local import LocalIntensity
from jaxcred.models.loss.strips import Strip, make_strip, pool_state
from jaxcred.numerics.gradients import refuse_gradient, weighted_mean
from jaxcred.numerics.scan import Grid
from jaxcred.numerics.stacking import Stack, stack_alike, unstack, without
from jaxcred.products.base import Book, Figures, Product, book_figures, trades_of
from jaxcred.products.legs import leg_weights
from jaxcred.products.options import TrancheOption
from jaxcred.products.paths import Asian, LongestGap, PathPayoff, PathTrade
from jaxcred.products.swaps import ForwardTranche, Swap


class Paths(NamedTuple):
    """Each path at each edge of the grid. What no trade needs is None."""

    count: Int[Array, "edges paths"]  # type: ignore[assignment]
    weight: Float[Array, "edges paths"] | None = None  # likelihood ratios
    factor: Float[Array, "edges paths"] | None = None
    time_sum: Float[Array, "edges paths"] | None = None  # of the default times
    last: Float[Array, "edges paths"] | None = None  # the time of the last default
    longest: Float[Array, "edges paths"] | None = None  # gap that ended in a default

    def weight_at(self, edge: Int[Array, ""]) -> Float[Array, " paths"]:
        return jnp.ones(self.count.shape[1]) if self.weight is None else self.weight[edge]


class Found(NamedTuple):
    """What a method finds. Row 0 of `laws` counts from today, and the rest from a reset."""

    laws: Float[Array, "1+resets edges levels"]
    options: Float[Array, "options 2"]  # each option's value, and that of always exercising
    paths: Paths | None = None


class LaidSwap(eqx.Module):
    swap: Any
    strip: Strip
    row: Int[np.ndarray, ""]  # of the laws

    def figures(self, found: Found, local: LocalIntensity, market: Market) -> Figures:
        tables = pool_state(local.names, local.recovery, self.swap.attachment, self.swap.detachment)
        loss, outstanding = (found.laws[self.row, self.strip.edge] @ table for table in tables)
        legs = leg_weights(self.strip.schedule, market).legs(loss, outstanding)
        return self.swap.figures(legs, self.strip.discount_to_start(market) * outstanding[0])


class LaidOption(eqx.Module):
    option: TrancheOption
    strip: Strip
    row: Int[np.ndarray, ""]  # of the options

    def payments(
        self, local: LocalIntensity, market: Market, edges: int
    ) -> Float[Array, "edges levels"]:
        """What exercise pays the holder at each edge and count, discounted to today."""
        option, expiry = self.option, self.strip.edge[0]
        loss, outstanding = pool_state(
            local.names, local.recovery, option.attachment, option.detachment
        )
        weights = self.strip.on_edges(market, edges)
        table = jnp.outer(weights.protection, loss) - option.running * jnp.outer(
            weights.annuity, outstanding
        )
        settled = option.front_end * loss - option.upfront * outstanding
        table = table.at[expiry].add(self.strip.discount_to_start(market) * settled)
        return table if option.right == "payer" else -table

    def figures(self, found: Found, local: LocalIntensity, market: Market) -> Figures:
        value, always = found.options[self.row]
        forward = always if self.option.right == "payer" else -always
        return {"value": self.option.position(value), "forward": self.option.notional * forward}


class LaidPath(eqx.Module):
    trade: PathTrade
    edge: Int[np.ndarray, " dates"]  # where it observes the count, and last its maturity
    maturity: Float[np.ndarray, ""]

    def figures(self, found: Found, local: LocalIntensity, market: Market) -> Figures:
        assert found.paths is not None
        end = self.edge[-1]
        mean = weighted_mean(self._payoffs(found.paths, end), found.paths.weight_at(end))
        return {"value": self.trade.position(market.discount(self.maturity) * mean)}

    def _payoffs(self, paths: Any, end: Any) -> Float[Array, " paths"]:
        trade, count = self.trade, paths.count[end]
        if isinstance(trade, Asian):
            return jnp.maximum(count - paths.time_sum[end] / self.maturity - trade.strike, 0)
        if isinstance(trade, LongestGap):
            is_open = (count == 0) | (not trade.closed_only)
            gap = jnp.maximum(paths.longest[end], is_open * (self.maturity - paths.last[end]))
            at_most = refuse_gradient(
                trade.at_most, "longest-gap has no derivative in at_most. Bump it."
            )
            return (gap <= at_most).astype(float)
        assert isinstance(trade, PathPayoff)
        payoffs = jax.vmap(trade.payoff, 1)(paths.count[self.edge[:-1]].astype(float))
        if jnp.ndim(payoffs) != 1:
            raise InputError(
                f"returns shape {jnp.shape(payoffs)[1:]}. Return one number.", key="payoff"
            )
        return jnp.asarray(payoffs, float)


class Wants(NamedTuple):
    """What a simulation must record."""

    paths: bool = False
    time_sum: bool = False
    gaps: bool = False
    factor: bool = False


class Trades(eqx.Module):
    stacks: list[Stack]
    resets: tuple[int, ...] = eqx.field(static=True)  # the edges from which strikes count afresh
    expiries: tuple[int, ...] = eqx.field(static=True)  # the edge of each option
    wants: Wants = eqx.field(static=True)
    is_book: bool = eqx.field(static=True)

    def option_payments(
        self, local: LocalIntensity, market: Market, edges: int
    ) -> Float[Array, "options edges levels"]:
        table = jnp.zeros((len(self.expiries), edges, local.names + 1))
        for stack in self.stacks:
            if isinstance(stack.common, LaidOption):
                rows, payments = stack.map(
                    lambda laid: (laid.row, laid.payments(local, market, edges))
                )
                table = table.at[rows].set(payments)
        return table

    def figures(self, found: Found, local: LocalIntensity, market: Market) -> Figures:
        each = [stack.map(lambda laid: laid.figures(found, local, market)) for stack in self.stacks]
        if not self.is_book:
            return {name: figure[0] for name, figure in each[0].items()}
        return book_figures(unstack(self.stacks, [figures["value"] for figures in each]))


def dates_of(product: Product, market: Market) -> list[Schedule | np.ndarray]:
    """For each trade, its schedule or else its observation times and its maturity."""
    schedules: dict[Any, Schedule] = {}

    def dates(trade: Any) -> Schedule | np.ndarray:
        if isinstance(trade, Swap):
            key = (trade.maturity, getattr(trade, "start", None), getattr(trade, "expiry", None))
            return (
                schedules[key]
                if key in schedules
                else schedules.setdefault(key, trade.schedule(market))
            )
        maturity = market.time_of(trade.maturity)
        if not isinstance(trade, PathPayoff):
            return np.array([maturity])
        if trade.dates is None:
            return np.append(make_schedule(market, trade.maturity).times[1:], maturity)
        times = np.array(
            [*(market.time_of(date, "dates", today=True) for date in trade.dates), maturity]
        )
        if times.max() > maturity or len(times) == 1:
            raise InputError("Give at least one date, and none after the maturity.", key="dates")
        return times

    return [dates(trade) for trade in trades_of(product)]


def times_in(dates: Sequence[Schedule | np.ndarray]) -> np.ndarray:
    return np.concatenate([own.times if isinstance(own, Schedule) else own for own in dates])


def _undated(trade: Any) -> Any:
    return without(trade, "maturity", "start", "expiry", "dates")


def lay_trades(product: Product, dates: Sequence[Schedule | np.ndarray], grid: Grid) -> Trades:
    periods = max((len(own.accruals) for own in dates if isinstance(own, Schedule)), default=0)
    schedules = {id(own): own for own in dates if isinstance(own, Schedule)}
    strips = {name: make_strip(schedule, grid, periods) for name, schedule in schedules.items()}
    rows = {0: 0}
    expiries: list[int] = []
    laid: list[eqx.Module] = []
    for trade, own in zip(trades_of(product), dates, strict=True):
        if not isinstance(own, Schedule):
            laid.append(
                LaidPath(_undated(trade), grid.blocks_ending_at(own) + 1, np.array(own[-1]))
            )
            continue
        strip = strips[id(own)]
        if isinstance(trade, TrancheOption):
            laid.append(LaidOption(_undated(trade), strip, np.array(len(expiries))))
            expiries.append(int(strip.edge[0]))
        else:
            resets = isinstance(trade, ForwardTranche) and trade.strikes == "reset"
            row = rows.setdefault(int(strip.edge[0]) if resets else 0, len(rows))
            laid.append(LaidSwap(_undated(trade), strip, np.array(row)))
    has = functools.partial(_has, trades_of(product))
    wants = Wants(has(PathTrade | TrancheOption), has(Asian), has(LongestGap), has(TrancheOption))
    return Trades(
        stack_alike(laid), tuple(rows)[1:], tuple(expiries), wants, isinstance(product, Book)
    )


def _has(trades: Sequence[Any], kind: Any) -> bool:
    return any(isinstance(trade, kind) for trade in trades)
