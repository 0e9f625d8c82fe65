"""Trades resolved on a time grid, and their values from what a method computes.

Every method gives the same few things: the laws of the count since some dates, the value of each
option, and perhaps paths. A book is valued from one set of them.
"""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcred.engine.book import ResolvedBook
from jaxcred.market.market import Market
from jaxcred.market.schedule import Schedule
from jaxcred.models.loss.chain.losses import SinceStart
from jaxcred.models.loss.model import LocalIntensity
from jaxcred.models.loss.trades.options import BLACK_FIGURES, ResolvedOption, resolve_option
from jaxcred.models.loss.trades.schedules import GridSchedule, schedule_on_grid
from jaxcred.models.loss.trades.valuation import CountLaws, Valuation
from jaxcred.numerics.gradients import weighted_mean
from jaxcred.numerics.scan import Grid
from jaxcred.numerics.stacking import with_blank_fields
from jaxcred.products.base import Figures, Product, trades_of
from jaxcred.products.index_option import IndexOption
from jaxcred.products.legs import leg_weights
from jaxcred.products.options import TrancheOption
from jaxcred.products.paths.base import ObservedPaths, PathTrade
from jaxcred.products.swaps import ForwardTranche, Index, Swap, Tranche


class ResolvedSwap(eqx.Module):
    """The index, a tranche or a forward tranche, on the grid."""

    trade: Index | Tranche | ForwardTranche
    coupons: GridSchedule
    row: Int[np.ndarray, ""]  # of `CountLaws.laws`: 0 unless its strikes reset
    since_start: SinceStart | None = eqx.field(static=True)  # None unless its strikes reset

    def figures(self, computed: CountLaws, valuation: Valuation) -> Figures:
        """The swap's value and details, from the law of the count on each coupon date."""
        swap, schedule, discounting = self.trade, self.coupons.schedule, valuation.discounting
        laws = computed.laws[self.row, self.coupons.edge]
        if self.since_start is None:
            *tables, today = valuation.tables(swap)
            laws = laws[:, : valuation.local.levels]
        else:
            strikes = swap.attachment, swap.detachment
            tables, today = (
                self.since_start.tables(valuation.local, *strikes, valuation.defaulted),
                jnp.ones(()),
            )
        loss, outstanding = (laws @ table for table in tables)
        legs = leg_weights(schedule, discounting).legs(loss, outstanding)
        # A swap that has begun pays at once for a default now, and its upfront is already fixed.
        has_begun = schedule.times[0] == 0
        added_protection = jnp.where(has_begun, loss[0], 0.0)
        if valuation.basis is not None and isinstance(swap, Index):
            added_protection += valuation.basis.weights(schedule, discounting) @ outstanding
        upfront_notional = jnp.where(has_begun, today, outstanding[0])
        legs = legs._replace(protection=legs.protection + added_protection)
        return swap.figures(legs, self.coupons.discount_to_start(discounting) * upfront_notional)


class ResolvedPathTrade(eqx.Module):
    """A trade whose payoff depends on the path of the count, on the grid."""

    trade: PathTrade
    edge: Int[np.ndarray, " dates"]  # the edges at which it observes the count, then its maturity
    maturity: Float[np.ndarray, ""]

    def figures(self, computed: CountLaws, valuation: Valuation) -> Figures:
        """The discounted mean payoff over the paths, with the control variates if there are any.

        It is for the trade's notional and side.
        """
        assert computed.paths is not None
        paths, end = computed.paths, self.edge[-1]
        at_maturity = jax.tree.map(lambda x: x[end], (paths.time_sum, paths.last, paths.longest))
        observed = ObservedPaths(
            jnp.asarray(self.maturity), paths.count[end], paths.count[self.edge[:-1]], *at_maturity
        )
        average = weighted_mean if computed.controls is None else computed.controls.mean
        mean = average(self.trade.payoffs(observed), paths.weight_at(end))
        return {"value": self.trade.position(valuation.discounting.discount(self.maturity) * mean)}


class Recorded(NamedTuple):
    """What a simulation must record along each path, beside the count."""

    time_sum: bool = False  # the sum of the default times
    gaps: bool = False  # the last default, and the longest time between two
    factor: bool = False  # the factor's state


class LossTrades(eqx.Module):
    """A book on the grid, and what it asks of a method."""

    book: ResolvedBook
    resets: tuple[int, ...] = eqx.field(static=True)  # the edges from which strikes count afresh
    expiries: tuple[int, ...] = eqx.field(static=True)  # the edge of each option's expiry
    recorded: Recorded = eqx.field(static=True)
    since_start: SinceStart = eqx.field(static=True)
    needs_basis: bool = eqx.field(static=True, default=False)  # whether a trade is on the index
    #: Whether the book is also valued after one more default. Each option then comes twice.
    hedging: bool = eqx.field(static=True, default=False)

    @property
    def on_paths(self) -> list[ResolvedPathTrade]:
        """The path trades, stacked."""
        stacks = (x for x in self.book.stacks if isinstance(x.common, ResolvedPathTrade))
        return [eqx.combine(stack.varying, stack.common) for stack in stacks]

    @property
    def feel_the_factor(self) -> bool:
        """Whether any trade depends on more than the law of the count on each date."""
        return bool(self.resets or self.expiries or self.on_paths)

    def notional(self) -> Float[Array, ""] | None:
        """The book's gross notional; None with a path trade, whose notional is not its size."""
        if self.on_paths:
            return None
        return jnp.concatenate([x.map(lambda y: y.trade.notional) for x in self.book.stacks]).sum()

    def for_hedging(self) -> "LossTrades":
        """The book, also valued after one more default. With a path trade it stays as it is."""
        if self.on_paths:
            return self
        return dataclasses.replace(self, expiries=2 * self.expiries, hedging=True)

    def option_payments(
        self, valuation: Valuation, edges: int
    ) -> Float[Array, "options edges levels"]:
        """What exercising each option pays at each edge and count, discounted to today.

        When `hedging`, the options follow a second time, after one more default.
        """

        def payments(valuation: Valuation) -> Array:
            table = jnp.zeros(
                (len(self.expiries) // (1 + self.hedging), edges, valuation.local.levels)
            )
            for stack in self.book.stacks:
                if isinstance(stack.common, ResolvedOption):
                    rows, stacked = stack.map(lambda x: (x.row, x.payments(valuation, edges)))
                    table = table.at[rows].set(stacked)
            return table

        cases = (False, True)[: 1 + self.hedging]
        return jnp.concatenate([payments(valuation._replace(defaulted=x)) for x in cases])

    def option_terms(self, valuation: Valuation, laws: Float[Array, "edges levels"]) -> Figures:
        """Black's terms by name, with an entry for each option, from the count's `laws`."""
        columns: Figures = {}
        for stack in self.book.stacks:
            if isinstance(stack.common, ResolvedOption):
                rows, terms = stack.map(lambda x: (x.row, x.terms(valuation, laws)))
                for name, values in terms.items():
                    column = columns.get(name, jnp.zeros(len(self.expiries)))
                    columns[name] = column.at[rows].set(values)
        return columns

    def figures(self, computed: CountLaws, valuation: Valuation) -> Figures:
        """The book's figures. When `hedging`, "_after_default" is its value after a default now."""
        figures = self.book.figures(
            lambda trade: trade.figures(computed, valuation), keep=BLACK_FIGURES
        )
        if not self.hedging:
            return figures
        computed = computed._replace(options=computed.options[len(self.expiries) // 2 :])
        after_default = self.book.figures(
            lambda x: x.figures(computed, valuation._replace(defaulted=True))
        )
        return figures | {"_after_default": after_default["value"]}

    def first_path_maturity(self) -> Int[Array, ""]:
        """The earliest edge at which a path trade ends."""
        return jnp.stack([jnp.min(x.edge[..., -1]) for x in self.on_paths]).min()

    def shortest_intervals(self) -> list[tuple[str, Array]]:
        """The intervals that path trades must be able to tell apart, with their names."""
        asked = (x.trade.shortest_interval() for x in self.on_paths)
        return [(name, jnp.min(lengths)) for name, lengths in filter(None, asked)]


def dates_of(product: Product, market: Market) -> list[Schedule | np.ndarray]:
    """For each trade, its schedule or else its observation times and its maturity."""
    schedules: dict[Hashable, Schedule] = {}

    def dates(trade: PathTrade | Swap | IndexOption) -> Schedule | np.ndarray:
        if isinstance(trade, PathTrade):
            return np.append(trade.observation_times(market), market.time_of(trade.maturity))
        key = (
            type(trade),
            trade.maturity,
            getattr(trade, "start", None),
            getattr(trade, "expiry", None),
        )
        if key not in schedules:
            schedules[key] = trade.schedule(market)
        return schedules[key]

    return [dates(trade) for trade in trades_of(product)]


def times_in(dates: Sequence[Schedule | np.ndarray]) -> np.ndarray:
    """All the times in the result of `dates_of`, in years, unsorted and with repeats."""
    return np.concatenate(
        [entry.times if isinstance(entry, Schedule) else entry for entry in dates]
    )


def later_start(product: Product | None, times: np.ndarray) -> float:
    """The time from which a report shows the defaults to come: a forward start, or half way."""
    start, horizon = float(times.min()), float(times.max())
    return start if 0 < start < horizon and not hasattr(product, "payoff") else horizon / 2


def resolve_trades(
    product: Product,
    dates: Sequence[Schedule | np.ndarray],
    grid: Grid,
    local: LocalIntensity,
    market: Market,
) -> LossTrades:
    """Put each trade's `dates` on the grid."""
    periods = max(
        (len(trade_dates.accruals) for trade_dates in dates if isinstance(trade_dates, Schedule)),
        default=0,
    )
    schedules = {
        id(trade_dates): trade_dates for trade_dates in dates if isinstance(trade_dates, Schedule)
    }
    on_grid = {
        name: schedule_on_grid(trade_dates, grid, periods)
        for name, trade_dates in schedules.items()
    }
    rows = {0: 0}  # from the edge at which counting starts to its row of `CountLaws.laws`
    resets = [isinstance(x, ForwardTranche) and x.strikes == "reset" for x in trades_of(product)]
    since_start = SinceStart(local.levels, by_pair=local.tail_recovery is not None and any(resets))
    expiries: list[int] = []
    needs: set[str] = set()
    resolved: list[eqx.Module] = []
    for dated, trade_dates, reset in zip(trades_of(product), dates, resets, strict=True):
        trade = with_blank_fields(dated, "maturity", "start", "expiry", "dates")
        if not isinstance(trade_dates, Schedule):
            needs.update(trade.needs)
            edges = grid.blocks_ending_at(trade_dates) + 1
            guarded = trade.guarded(trade_dates[:-1], local.levels)
            resolved.append(ResolvedPathTrade(guarded, edges, np.array(trade_dates[-1])))
            continue
        coupons = on_grid[id(trade_dates)]
        if isinstance(trade, TrancheOption | IndexOption):
            resolved.append(resolve_option(dated, coupons, len(expiries), local, market))
            expiries.append(int(coupons.edge[0]))
        else:
            row = rows.setdefault(int(coupons.edge[0]) if reset else 0, len(rows))
            resolved.append(
                ResolvedSwap(trade, coupons, np.array(row), since_start if reset else None)
            )
    recorded = Recorded("time_sum" in needs, "gaps" in needs, factor=bool(expiries))
    needs_basis = any(isinstance(trade, Index | IndexOption) for trade in trades_of(product))
    book = ResolvedBook.of(product, resolved)
    return LossTrades(book, tuple(rows)[1:], tuple(expiries), recorded, since_start, needs_basis)
