"""Trades resolved on a time grid, and their values from what a method computes.

Every method gives the same few things: the laws of the count since some dates, the value of each
option, and perhaps paths. A book is valued from one set of them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcred.engine.book import ResolvedBook
from jaxcred.market.market import Market
from jaxcred.market.schedule import Schedule
from jaxcred.models.loss.model import LocalIntensity
from jaxcred.models.loss.schedules import GridSchedule, pool_state, schedule_on_grid
from jaxcred.numerics.gradients import weighted_mean
from jaxcred.numerics.scan import Grid
from jaxcred.numerics.stacking import with_blank_fields
from jaxcred.products.base import Figures, Product, trades_of
from jaxcred.products.legs import leg_weights
from jaxcred.products.options import TrancheOption
from jaxcred.products.paths.base import ObservedPaths, PathTrade
from jaxcred.products.swaps import ForwardTranche


class CountPaths(NamedTuple):
    """Each path at each edge of the grid. What no trade needs is None."""

    count: Int[Array, "edges paths"]  # type: ignore[assignment]
    weight: Float[Array, "edges paths"] | None = None  # likelihood ratios
    factor: Float[Array, "edges paths"] | None = None
    time_sum: Float[Array, "edges paths"] | None = None  # of the default times
    last: Float[Array, "edges paths"] | None = None  # the time of the last default
    longest: Float[Array, "edges paths"] | None = None  # gap that ended in a default

    def weight_at(self, edge: Int[Array, ""]) -> Float[Array, " paths"]:
        return jnp.ones(self.count.shape[1]) if self.weight is None else self.weight[edge]


class CountLaws(NamedTuple):
    """What a method computes.

    Row 0 of `laws` is the law of the defaults since today. Each further row counts the defaults
    since the start of a forward tranche whose strikes reset.
    """

    laws: Float[Array, "1+resets edges levels"]
    options: Float[Array, "options 2"]  # each option's value, and that of always exercising
    paths: CountPaths | None = None


class ResolvedSwap(eqx.Module):
    swap: Any
    coupons: GridSchedule
    row: Int[np.ndarray, ""]  # of the laws

    def figures(self, found: CountLaws, local: LocalIntensity, market: Market) -> Figures:
        tables = pool_state(local.names, local.recovery, self.swap.attachment, self.swap.detachment)
        loss, outstanding = (found.laws[self.row, self.coupons.edge] @ table for table in tables)
        legs = leg_weights(self.coupons.schedule, market).legs(loss, outstanding)
        return self.swap.figures(legs, self.coupons.discount_to_start(market) * outstanding[0])


class ResolvedOption(eqx.Module):
    option: TrancheOption
    coupons: GridSchedule
    row: Int[np.ndarray, ""]  # of the options

    def payments(
        self, local: LocalIntensity, market: Market, edges: int
    ) -> Float[Array, "edges levels"]:
        """What exercise pays the holder at each edge and count, discounted to today."""
        option, expiry = self.option, self.coupons.edge[0]
        loss, outstanding = pool_state(
            local.names, local.recovery, option.attachment, option.detachment
        )
        weights = self.coupons.on_edges(market, edges)
        table = jnp.outer(weights.protection, loss) - option.running * jnp.outer(
            weights.annuity, outstanding
        )
        settled = option.front_end * loss - option.upfront * outstanding
        table = table.at[expiry].add(self.coupons.discount_to_start(market) * settled)
        return table if option.right == "payer" else -table

    def figures(self, found: CountLaws, local: LocalIntensity, market: Market) -> Figures:
        value, always = found.options[self.row]
        forward = always if self.option.right == "payer" else -always
        return {"value": self.option.position(value), "forward": self.option.notional * forward}


class ResolvedPathTrade(eqx.Module):
    trade: PathTrade
    edge: Int[np.ndarray, " dates"]  # where it observes the count, and last its maturity
    maturity: Float[np.ndarray, ""]

    def figures(self, found: CountLaws, local: LocalIntensity, market: Market) -> Figures:
        assert found.paths is not None
        paths, end = found.paths, self.edge[-1]
        at_maturity = jax.tree.map(lambda x: x[end], (paths.time_sum, paths.last, paths.longest))
        observed = ObservedPaths(
            jnp.asarray(self.maturity), paths.count[end], paths.count[self.edge[:-1]], *at_maturity
        )
        mean = weighted_mean(self.trade.payoffs(observed), paths.weight_at(end))
        return {"value": self.trade.position(market.discount(self.maturity) * mean)}


class Recorded(NamedTuple):
    """What a simulation must record along each path, beside the count."""

    time_sum: bool = False  # the sum of the default times
    gaps: bool = False  # the last default, and the longest time between two
    factor: bool = False


class LossTrades(eqx.Module):
    """A book on the grid, and what it asks of a method."""

    book: ResolvedBook
    resets: tuple[int, ...] = eqx.field(static=True)  # the edges from which strikes count afresh
    expiries: tuple[int, ...] = eqx.field(static=True)  # the edge of each option
    recorded: Recorded = eqx.field(static=True)

    def option_payments(
        self, local: LocalIntensity, market: Market, edges: int
    ) -> Float[Array, "options edges levels"]:
        table = jnp.zeros((len(self.expiries), edges, local.names + 1))
        for stack in self.book.stacks:
            if isinstance(stack.common, ResolvedOption):
                rows, payments = stack.map(lambda x: (x.row, x.payments(local, market, edges)))
                table = table.at[rows].set(payments)
        return table

    def figures(self, found: CountLaws, local: LocalIntensity, market: Market) -> Figures:
        return self.book.figures(lambda trade: trade.figures(found, local, market))

    def shortest_intervals(self) -> list[tuple[str, Array]]:
        """The intervals that path trades must be able to tell apart, with their names."""
        every = (eqx.combine(stack.varying, stack.common) for stack in self.book.stacks)
        asked = (x.trade.shortest_interval() for x in every if isinstance(x, ResolvedPathTrade))
        return [(name, jnp.min(lengths)) for name, lengths in filter(None, asked)]


def dates_of(product: Product, market: Market) -> list[Schedule | np.ndarray]:
    """For each trade, its schedule or else its observation times and its maturity."""
    schedules: dict[Any, Schedule] = {}

    def dates(trade: Any) -> Schedule | np.ndarray:
        if isinstance(trade, PathTrade):
            return np.append(trade.observation_times(market), market.time_of(trade.maturity))
        key = (trade.maturity, getattr(trade, "start", None), getattr(trade, "expiry", None))
        if key not in schedules:
            schedules[key] = trade.schedule(market)
        return schedules[key]

    return [dates(trade) for trade in trades_of(product)]


def times_in(dates: Sequence[Schedule | np.ndarray]) -> np.ndarray:
    return np.concatenate([own.times if isinstance(own, Schedule) else own for own in dates])


def resolve_trades(
    product: Product, dates: Sequence[Schedule | np.ndarray], grid: Grid
) -> LossTrades:
    """Put each trade's `dates` on the grid."""
    periods = max((len(own.accruals) for own in dates if isinstance(own, Schedule)), default=0)
    schedules = {id(own): own for own in dates if isinstance(own, Schedule)}
    on_grid = {name: schedule_on_grid(own, grid, periods) for name, own in schedules.items()}
    rows = {0: 0}
    expiries: list[int] = []
    needs: set[str] = set()
    resolved: list[eqx.Module] = []
    for dated, own in zip(trades_of(product), dates, strict=True):
        trade = with_blank_fields(dated, "maturity", "start", "expiry", "dates")
        if not isinstance(own, Schedule):
            needs.update(trade.needs)
            edges = grid.blocks_ending_at(own) + 1
            resolved.append(ResolvedPathTrade(trade, edges, np.array(own[-1])))
            continue
        coupons = on_grid[id(own)]
        if isinstance(trade, TrancheOption):
            resolved.append(ResolvedOption(trade, coupons, np.array(len(expiries))))
            expiries.append(int(coupons.edge[0]))
        else:
            resets = isinstance(trade, ForwardTranche) and trade.strikes == "reset"
            row = rows.setdefault(int(coupons.edge[0]) if resets else 0, len(rows))
            resolved.append(ResolvedSwap(trade, coupons, np.array(row)))
    recorded = Recorded("time_sum" in needs, "gaps" in needs, factor=bool(expiries))
    return LossTrades(
        ResolvedBook.of(product, resolved), tuple(rows)[1:], tuple(expiries), recorded
    )
