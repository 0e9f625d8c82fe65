"""The risk of many single-name CDS at once.

A trade's value V depends on one name's hazards h, which the bootstrap solves from inputs θ: that
name's spreads, its recovery and the zero rates. So

    dV/dθ = ∂V/∂θ + ∂V/∂h · dh/dθ.

One backward pass per trade gives the slopes of V. The names do not affect each other, so one
forward pass through the bootstrap per kind of input gives dh/dθ for all of them. The trades of one
maturity share their cash flows, and run in blocks of a fixed size: no shape depends on the book.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcred.core.node import unchecked_copy
from jaxcred.market.market import Market
from jaxcred.models.curves.hazard import HazardCurves
from jaxcred.models.curves.quoted import Bootstrapped, resolve_spreads
from jaxcred.models.single_name.swaps import cds_figures
from jaxcred.numerics.padding import in_blocks, padded_rows, padded_size
from jaxcred.products.cds import CDS
from jaxcred.products.isda import LASTING_PIECES, Calendar, Contracts, make_contracts
from jaxcred.risk_run.days import FixedWhen, has_come, model_on, seen_later
from jaxcred.risk_run.factors import Levels, RiskModel
from jaxcred.risk_run.rates import Points, QuotedRates, zero_curve
from jaxcred.risk_run.trade_group import GroupRisk, Slopes, TradeGroup
from jaxcred.runtime.programs import compiled

_TRADES_PER_BLOCK, _SCENARIOS_PER_BLOCK = 128, 8


class _State(NamedTuple):
    """What a CDS is valued from. A first axis may run over the scenarios."""

    hazards: Float[ArrayLike, "... names steps"]
    recovery: Float[ArrayLike, "... names"]
    jump: Float[ArrayLike, "... names"]  # the chance of a default at once
    zero_rates: Float[ArrayLike, "... points"]

    def of(self, rows: Int[np.ndarray, " trades"]) -> "_State":
        """On the host: the state with an entry for each trade, given the `rows` of their names."""
        hazards, recovery, jump = map(np.asarray, self[:3])
        return _State(hazards[..., rows, :], recovery[..., rows], jump[..., rows], self.zero_rates)


class _CDSBlock(NamedTuple):
    """Trades of one maturity, each as a unit of bought protection."""

    trades: CDS  # with a running spread and an upfront for each
    contract: Contracts
    steps: Float[np.ndarray, " steps"]  # of the hazards
    rate_times: Points


#: The `in_axes` that map `_unit_value` over trades, for a state from `_State.of`.
_BY_TRADE = (_State(0, 0, 0, None), 0, 0, None)  # type: ignore[arg-type]


def _unit_value(
    state: _State, running: Array, upfront: Array, block: _CDSBlock
) -> tuple[Array, Array]:
    """The clean value and the cash settlement of one bought CDS of notional 1."""
    hazards, recovery, jump, zero_rates = map(jnp.asarray, state)
    curve = HazardCurves(block.steps, hazards[None], jnp.zeros_like(hazards[None]))
    figures = cds_figures(
        unchecked_copy(block.trades, running=running, upfront=upfront),
        block.contract,
        zero_curve(block.rate_times, zero_rates),
        curve.cumulative(block.contract.edges)[0],
        1 - recovery,
        jump,
    )
    return figures["value"], figures["cash_settlement"]


@compiled
def _block_slopes(state: _State, block: _CDSBlock) -> tuple[tuple[Array, Array], _State]:
    """Each trade's (value, cash settlement), and the derivatives of its value to its state."""
    by_trade = jax.vmap(jax.value_and_grad(_unit_value, has_aux=True), _BY_TRADE)
    return by_trade(state, block.trades.running, block.trades.upfront, block)


@compiled
def _block_values(states: _State, block: _CDSBlock) -> Float[Array, "scenarios trades"]:
    by_scenario = jax.vmap(jax.vmap(_unit_value, _BY_TRADE), (0, None, None, None))
    return by_scenario(states, block.trades.running, block.trades.upfront, block)[0]


class _CurveInputs(NamedTuple):
    """What the hazards are solved from. A first axis may run over the scenarios."""

    spreads: Float[ArrayLike, "... names tenors"]
    recovery: Float[ArrayLike, "... names"]
    zero_rates: Float[ArrayLike, "... points"]


class _CurveLayout(NamedTuple):
    """The rest of the bootstrap's inputs, which no scenario moves."""

    source: Bootstrapped
    coupon: Float[ArrayLike, " names"] | None  # for which the spreads are conventional
    rate_times: Points

    def curves(self, quotes: _CurveInputs) -> HazardCurves:
        spreads, recovery, zero_rates = map(jnp.asarray, quotes)
        coupon = None if self.coupon is None else jnp.asarray(self.coupon)
        discounting = zero_curve(self.rate_times, zero_rates)
        return self.source.of_spreads(spreads, coupon, 1 - recovery, discounting)[0]


@compiled
def _curves(table: _CurveLayout, scenarios: _CurveInputs) -> HazardCurves:
    return jax.vmap(table.curves)(scenarios)


@compiled
def _hazard_slopes(table: _CurveLayout, quotes: _CurveInputs) -> Float[Array, "names steps inputs"]:
    """dh/dθ: to each spread of the same name, then to its recovery, then to each zero rate."""
    tenors, points = np.shape(quotes.spreads)[1], np.size(quotes.zero_rates)

    def hazards(shift: Array) -> Array:
        shifts = jnp.split(shift, [tenors, tenors + 1])
        return table.curves(_CurveInputs(*map(jnp.add, quotes, shifts))).hazards

    return jax.jacfwd(hazards)(jnp.zeros(tenors + 1 + points))


def _column(trades: Sequence[CDS], name: str) -> Float[np.ndarray, " trades"]:
    """One numeric field of every trade. An array that many trades share is converted only once."""
    arrays = [getattr(trade, name) for trade in trades]
    known = {key: float(x) for key, x in {id(x): x for x in arrays}.items()}
    return np.array([known[id(x)] for x in arrays])


class SingleNames(TradeGroup):
    """Standard CDS on the names of one model, each at its row of the spreads."""

    def __init__(
        self,
        source: RiskModel,
        rates: QuotedRates,
        places: list[int],
        trades: Sequence[CDS],
        rows: Sequence[int],
        maturities: Sequence[FixedWhen],
    ) -> None:
        super().__init__(source, rates, places)
        assert source.model.spreads is not None
        self.rows, self.shape = np.array(rows), source.model.spreads.quoted.shape
        self.running, self.upfront = _column(trades, "running"), _column(trades, "upfront")
        is_bought = np.array([trade.side == "buy" for trade in trades])
        self.size = np.where(is_bought, 1.0, -1.0) * _column(trades, "notional")
        self.unit = unchecked_copy(
            trades[0], notional=np.ones(()), side="buy", maturity=None, name=None
        )
        self.by_maturity: dict[FixedWhen, list[int]] = {}
        for trade, maturity in enumerate(maturities):
            self.by_maturity.setdefault(maturity, []).append(trade)
        coupon, self.padded = source.model.quoted_coupon, padded_rows(self.shape[0])
        self.coupon = None if coupon is None else np.resize(coupon, self.shape[0])[self.padded]
        self.layout = resolve_spreads(source.model.spreads, rates.market).padded()
        self.today = self._solve(self.layout, self._as_one_scenario(), [""])

    def _as_one_scenario(self) -> Levels:
        return {kind: np.asarray(x)[None] for kind, x in self.levels.items()}

    def _bootstrap_inputs(
        self, layout: Bootstrapped, levels: Levels
    ) -> tuple[_CurveLayout, _CurveInputs]:
        """The bootstrap's inputs at these levels, by scenario and with the names padded."""
        spreads = levels["spread"][:, : np.prod(self.shape)].reshape(-1, *self.shape)
        table = _CurveLayout(layout.for_rows(self.padded), self.coupon, self.rates.times)
        recovery = levels["recovery"][:, self.padded]
        return table, _CurveInputs(spreads[:, self.padded], recovery, levels["rate"])

    def _solve(self, layout: Bootstrapped, levels: Levels, labels: list[str]) -> _State:
        """Bootstrap each scenario, and note the trades on any name that no curve fits there."""
        curves = _curves(*self._bootstrap_inputs(layout, levels))
        for label, faults in zip(labels, np.asarray(curves.faults), strict=False):
            for row, cause in layout.explain(faults[: self.shape[0]]).items():
                self.note(np.flatnonzero(self.rows == row), label + cause)
        hazards = np.asarray(curves.hazards)
        return _State(hazards, levels["recovery"], levels["jump"], levels["rate"])

    def _blocks(
        self, layout: Bootstrapped, market: Market, days: int = 0
    ) -> Iterator[tuple[Int[np.ndarray, " trades"], int, _CDSBlock]]:
        """For each block: its trades, how many of them are not padding, and their terms.

        `market` is `days` after today. The trades that have matured by then are left out.
        """
        calendar, steps = Calendar.of(market), tuple(layout.steps)
        live = {
            maturity: make_contracts(calendar, (seen_later(maturity, days),), steps)
            for maturity in self.by_maturity
            if not has_come(seen_later(maturity, days), market)
        }
        most = max(contract.pieces for contract in (layout.contracts, *live.values()))
        for maturity, contract in live.items():
            contract = contract.padded(padded_size(most, LASTING_PIECES))
            for trades, count in in_blocks(np.array(self.by_maturity[maturity]), _TRADES_PER_BLOCK):
                terms = {"running": self.running[trades], "upfront": self.upfront[trades]}
                units = unchecked_copy(self.unit, **terms)
                yield trades, count, _CDSBlock(units, contract, layout.steps, self.rates.times)

    def _values(
        self, states: _State, layout: Bootstrapped, market: Market, days: int = 0
    ) -> Float[np.ndarray, "scenarios trades"]:
        """The trades' values in money, in each scenario's state, `days` after today."""
        launched = [  # all before the first is read, so that they run while Python works
            (trades[:count], _block_values(states.of(self.rows[trades]), block))
            for trades, count, block in self._blocks(layout, market, days)
        ]
        values = np.zeros((len(np.asarray(states.zero_rates)), len(self.rows)))
        for trades, unit_values in launched:
            values[:, trades] = np.asarray(unit_values)[:, : len(trades)]
        return self.size * values

    def value_later(self, days: int, *, rolls: bool = False) -> Float[np.ndarray, " trades"]:
        market = self.rates.later(days)
        model = model_on(self.source.model, self.rates.market, market, rolls=rolls)
        assert model.spreads is not None
        layout = resolve_spreads(model.spreads, market).padded()
        state = self._solve(layout, self._as_one_scenario(), [f"On {market.trade_date}: "])
        return self._values(state, layout, market, days)[0]

    def values(self, levels: Levels, labels: list[str]) -> Float[np.ndarray, "scenarios trades"]:
        blocks = []
        for rows, count in in_blocks(np.arange(len(labels)), _SCENARIOS_PER_BLOCK):
            moved = {kind: x[rows] for kind, x in levels.items()}
            states = self._solve(self.layout, moved, [labels[row] for row in rows[:count]])
            blocks.append(self._values(states, self.layout, self.rates.market)[:count])
        return np.concatenate(blocks)

    def risk(self) -> GroupRisk:
        today = _State(*(np.asarray(x)[0] for x in self.today))
        launched = [
            (trades[:count], _block_slopes(today.of(self.rows[trades]), block))
            for trades, count, block in self._blocks(self.layout, self.rates.market)
        ]
        table, quotes = self._bootstrap_inputs(self.layout, self._as_one_scenario())
        hazard_slopes = np.asarray(
            _hazard_slopes(table, _CurveInputs(*(np.asarray(x)[0] for x in quotes)))
        )
        count, tenors = len(self.rows), self.shape[1]
        per_unit, slopes = np.zeros((3, count)), np.zeros((count, hazard_slopes.shape[2]))
        for trades, outputs in launched:
            value, cash, to_hazards, to_recovery, to_jump, to_rates = (
                np.asarray(x)[: len(trades)] for x in jax.tree.leaves(outputs)
            )
            per_unit[:, trades] = value, cash, to_jump
            slopes[trades] = (to_hazards[:, None] @ hazard_slopes[self.rows[trades]])[:, 0]
            slopes[trades, tenors:] += np.column_stack([to_recovery, to_rates])
        (value, cash, jump), slopes = self.size * per_unit, self.size[:, None] * slopes
        days_a_year = np.zeros(count)
        for maturity, members in self.by_maturity.items():
            days_a_year[members] = 365 if isinstance(maturity, float) else 360
        cells = (tenors * self.rows[:, None] + np.arange(tenors)).ravel()
        return GroupRisk(
            value=value,
            cash_settlement=cash,
            carry=-self.size * self.running / days_a_year,
            rates=slopes[:, tenors + 1 :],
            slopes={
                "spread": Slopes(self.places.repeat(tenors), cells, slopes[:, :tenors].ravel()),
                "recovery": Slopes(self.places, self.rows, slopes[:, tenors]),
                "jump": Slopes(self.places, self.rows, jump),
            },
        )
