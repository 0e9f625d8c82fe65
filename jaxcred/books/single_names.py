"""The risk of many single-name CDS at once.

A trade's value V depends on one name's hazards h, and on inputs θ: the spreads, the recovery and
the forward rates. The hazards make each quoted contract fair: F(h, θ) = 0. So

    dV/dθ = ∂V/∂θ - ∂V/∂h · (∂F/∂h)⁻¹ · ∂F/∂θ.

One backward pass per trade gives the slopes of V, and one per quote those of F. The trades of one
maturity share their cash flows, and run in blocks of a fixed size: no shape depends on the book.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcred.books.days import FixedWhen, has_come, model_on, most_pieces, padded, seen_later
from jaxcred.books.discounting import ForwardCurve, QuotedRates
from jaxcred.books.factors import Levels, RiskModel
from jaxcred.books.trade_group import GroupRisk, Slopes, TradeGroup, in_blocks, terms_of
from jaxcred.core.programs import compiled
from jaxcred.market.market import Market
from jaxcred.models.single_name.curves import HazardCurves, as_traded, bootstrap, resolve_spreads
from jaxcred.numerics.stacking import padded_rows
from jaxcred.products.conversion import Converter
from jaxcred.products.isda import Calendar, Contracts, make_contracts

_TRADES_PER_BLOCK, _SCENARIOS_PER_BLOCK = 128, 8


def _unit_value(
    own: tuple[Array, Array, Array],
    terms: tuple[Any, Any],
    contracts: Contracts,
    steps: Array,
    starts: Array,
    which: Any = 0,
) -> Float[Array, ""]:
    """The buyer's value of a CDS with this running spread and upfront."""
    (hazards, severity, forwards), (running, upfront) = own, terms
    curve: Any = ForwardCurve(starts, forwards)
    cumulative = HazardCurves(steps, hazards[None], hazards[None]).cumulative(contracts.edges)
    legs = contracts.legs(curve, cumulative, which)
    paid = upfront * curve.discount(contracts.settlement)[which]
    return severity * legs.on_default[0] - running * legs.annuity[0] - paid


_EACH_TRADE = ((0, 0, None), 0, None, None, None)


@compiled
def _block_slopes(*block: Any) -> Any:
    return jax.vmap(jax.value_and_grad(_unit_value), _EACH_TRADE)(*block)


@compiled
def _block_values(*block: Any) -> Float[Array, "scenarios trades"]:
    return jax.vmap(jax.vmap(_unit_value, _EACH_TRADE), (0, None, None, None, None))(*block)


@compiled
def _hazards(own: Any, coupon: Any, quotes: Any, starts: Any) -> tuple[Array, Array]:
    """The hazards and the faults of every name, in each scenario."""
    contracts, is_quoted, windows = quotes

    def solve(spreads: Array, severity: Array, forwards: Array) -> tuple[Array, Array]:
        curve: Any = ForwardCurve(starts, forwards)
        terms = as_traded(contracts, curve, spreads, coupon, severity)
        curves, _ = bootstrap(contracts, curve, *terms, severity, is_quoted, windows)
        return curves.hazards, curves.faults

    return jax.vmap(solve)(*own)


@compiled
def _quote_slopes(own: Any, spreads: Array, coupon: Any, contracts: Contracts, starts: Any) -> Any:
    """The slopes of F by name and quote: to the hazards, severity and rates, and the spread."""

    def miss(own: Any, spread: Array, coupon: Any, which: Array) -> Array:
        terms: Any = (spread, 0.0)
        if coupon is not None:
            converter = Converter.of(contracts, ForwardCurve(starts, own[2]), own[1], which)  # type: ignore[arg-type]
            terms = (coupon, converter.upfront(spread, coupon))
        return _unit_value(own, terms, contracts, jnp.asarray(contracts.maturity), starts, which)

    by_name = jax.vmap(jax.grad(miss, (0, 1)), ((0, 0, None), 0, 0, None))
    columns = (spreads.T, jnp.arange(spreads.shape[1]))
    slopes = jax.lax.map(lambda column: by_name(own, column[0], coupon, column[1]), columns)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, 1), slopes)


def _column(trades: Sequence[Any], name: str) -> Float[np.ndarray, " trades"]:
    """The trades of a table share the arrays of their repeated terms, which are read once."""
    arrays = [terms_of(trade)[name] for trade in trades]
    known = {key: float(x) for key, x in {id(x): x for x in arrays}.items()}
    return np.array([known[id(x)] for x in arrays])


class SingleNames(TradeGroup):
    """Standard CDS on the names of one model, each at its `row` and with its fixed maturity."""

    def __init__(
        self,
        source: RiskModel,
        rates: QuotedRates,
        places: list[int],
        trades: Sequence[Any],
        rows: Sequence[int],
        maturities: Sequence[FixedWhen],
    ) -> None:
        super().__init__(source, rates, places)
        self.rows, self.shape = np.array(rows), source.model.spreads.quoted.shape
        self.running, self.upfront = _column(trades, "running"), _column(trades, "upfront")
        is_bought = np.array([terms_of(trade)["side"] == "buy" for trade in trades])
        self.size = np.where(is_bought, 1.0, -1.0) * _column(trades, "notional")
        self.by_maturity: dict[FixedWhen, list[int]] = {}
        for trade, maturity in enumerate(maturities):
            self.by_maturity.setdefault(maturity, []).append(trade)
        coupon, self.padded = source.model.quoted_coupon, padded_rows(self.shape[0])
        self.coupon = None if coupon is None else np.resize(coupon, self.shape[0])[self.padded]
        self.quotes = padded(resolve_spreads(source.model.spreads, rates.market))
        self.today = self._solve(self.quotes, self._alone(), [""])

    def _alone(self) -> Levels:
        """Today's levels, as the only scenario."""
        return {kind: np.asarray(x)[None] for kind, x in self.levels.items()}

    def _spreads(self, levels: Levels) -> Float[np.ndarray, "scenarios names tenors"]:
        own = levels["spread"][:, : np.prod(self.shape)]
        return own.reshape(-1, *self.shape)[..., self.quotes.order]

    def _solve(self, quotes: Any, levels: Levels, labels: list[str]) -> tuple[np.ndarray, ...]:
        """The hazards, severities and forward rates of each scenario."""
        severity, forwards = 1 - levels["recovery"][:, : self.shape[0]], levels["forward"]
        layout = (quotes.contracts, quotes.is_quoted[self.padded], quotes.windows)
        own = (self._spreads(levels)[:, self.padded], severity[:, self.padded], forwards)
        found = _hazards(own, self.coupon, layout, self.rates.starts)
        hazards, faults = (np.asarray(x)[:, : self.shape[0]] for x in found)
        for label, own_faults in zip(labels, faults, strict=False):
            for row, cause in quotes.explain(own_faults).items():
                self.note(np.flatnonzero(self.rows == row), label + cause)
        return hazards, severity, forwards

    def _blocks(self, quotes: Any, market: Market, days: int = 0) -> Iterator[tuple[Any, ...]]:
        """For each block, its trades, how many are not padding, and their contract."""
        calendar, steps = Calendar.of(market), tuple(quotes.steps)
        live = {
            maturity: make_contracts(calendar, (seen_later(maturity, days),), steps)
            for maturity in self.by_maturity
            if not has_come(seen_later(maturity, days), market)
        }
        pieces = most_pieces([quotes.contracts, *live.values()])
        for maturity, contract in live.items():
            contract = padded(contract, pieces)
            for trades, count in in_blocks(np.array(self.by_maturity[maturity]), _TRADES_PER_BLOCK):
                yield trades, count, contract

    def _values(self, solved: Any, quotes: Any, market: Market, days: int = 0) -> np.ndarray:
        hazards, severity, forwards = solved
        values, running = np.zeros((len(hazards), len(self.rows))), []
        for trades, count, contract in self._blocks(quotes, market, days):
            rows, terms = self.rows[trades], (self.running[trades], self.upfront[trades])
            own = (hazards[:, rows], severity[:, rows], forwards)
            block = _block_values(own, terms, contract, quotes.steps, self.rates.starts)
            running.append((trades[:count], block))
        for trades, block in running:
            values[:, trades] = np.asarray(block)[:, : len(trades)]
        return values

    def value_later(self, days: int, *, rolls: bool = False) -> Float[np.ndarray, " trades"]:
        market = self.rates.later(days)
        model = model_on(self.source.model, self.rates.market, market, rolls=rolls)
        quotes = padded(resolve_spreads(model.spreads, market))
        solved = self._solve(quotes, self._alone(), [f"On {market.trade_date}: "])
        return self.size * self._values(solved, quotes, market, days)[0]

    def values(self, levels: Levels, labels: list[str]) -> Float[np.ndarray, "scenarios trades"]:
        blocks = []
        for rows, count in in_blocks(np.arange(len(labels)), _SCENARIOS_PER_BLOCK):
            own = {kind: x[rows] for kind, x in levels.items()}
            solved = self._solve(self.quotes, own, [labels[row] for row in rows[:count]])
            alive = self._values(solved, self.quotes, self.rates.market)
            jump, paid = own["jump"][:, self.rows], self._upfronts(own["forward"])
            blocks.append((alive + jump * (solved[1][:, self.rows] - paid - alive))[:count])
        return self.size * np.concatenate(blocks)

    def _terms(self) -> Float[np.ndarray, "3 trades"]:
        """Each trade's accrued premium, its time to settlement, and one day's accrual."""
        terms = np.zeros((3, len(self.rows)))
        calendar, steps = Calendar.of(self.rates.market), tuple(self.quotes.steps)
        for maturity, trades in self.by_maturity.items():
            contract = make_contracts(calendar, (maturity,), steps)
            day = 1 / (365 if isinstance(maturity, float) else 360)
            terms[:, trades] = np.vstack([contract.accrued, contract.settlement, day])
        return terms

    def _to_settlement(self, forwards: np.ndarray) -> Float[np.ndarray, "... trades"]:
        return np.exp(-forwards @ self.rates.spans(self._terms()[1]).T)

    def _upfronts(self, forwards: np.ndarray) -> Float[np.ndarray, "... trades"]:
        """The present value of each trade's own upfront, which a default does not cancel."""
        return self.upfront * self._to_settlement(forwards)

    def _hazard_slopes(self) -> Float[np.ndarray, "names tenors inputs"]:
        """The derivatives of the hazards to their name's spreads, its severity, and the rates."""
        ((hazards,), (severity,), (forwards,)), quotes = self.today, self.quotes
        own = hazards[self.padded], severity[self.padded], forwards
        spreads, starts = self._spreads(self._alone())[0, self.padded], self.rates.starts
        found = _quote_slopes(own, spreads, self.coupon, quotes.contracts, starts)
        found = jax.tree.map(lambda x: np.asarray(x)[: self.shape[0]], found)
        (hazards, severity, forwards), spread = found
        tenors, is_quoted = np.arange(self.shape[1]), quotes.is_quoted
        inputs = [spread[..., None] * np.eye(len(tenors)), severity[..., None], forwards]
        # A step with no quote has the hazard of the next step or, after the last quote, of the one
        # before. That equation takes the place of the quote's.
        is_past_last = np.cumsum(is_quoted[:, ::-1], 1)[:, ::-1] == 0
        like = np.eye(len(tenors))[np.where(is_past_last, tenors - 1, (tenors + 1) % len(tenors))]
        equations = np.where(is_quoted[..., None], hazards, np.eye(len(tenors)) - like)
        moves = np.concatenate(inputs, -1) * is_quoted[..., None]
        sound = np.unique(self.rows[~np.isin(self.places, list(self.causes))])
        slopes = np.zeros_like(moves)
        slopes[sound] = -np.linalg.solve(equations[sound], moves[sound])
        return slopes

    def risk(self) -> GroupRisk:
        (hazards,), (severity,), (forwards,) = self.today
        count, tenors, running = len(self.rows), self.shape[1], []
        for trades, used, contract in self._blocks(self.quotes, self.rates.market):
            rows, terms = self.rows[trades], (self.running[trades], self.upfront[trades])
            own = (hazards[rows], severity[rows], forwards)
            block = _block_slopes(own, terms, contract, self.quotes.steps, self.rates.starts)
            running.append((trades[:used], block))
        through = self._hazard_slopes()
        value, slopes = np.zeros(count), np.zeros((count, through.shape[2]))
        for trades, block in running:
            worth, to_hazards, *direct = (
                np.asarray(x)[: len(trades)] for x in jax.tree.leaves(block)
            )
            value[trades] = worth
            slopes[trades] = (to_hazards[:, None] @ through[self.rows[trades]])[:, 0]
            slopes[trades, tenors:] += np.column_stack(direct)
        slopes *= self.size[:, None]
        (accrued, _, day), discount = self._terms(), self._to_settlement(forwards)
        jump = severity[self.rows] - self.upfront * discount - value
        cells = (tenors * self.rows[:, None] + self.quotes.order).ravel()
        return GroupRisk(
            value=self.size * value,
            cash_settlement=self.size * (value / discount + self.upfront - self.running * accrued),
            carry=-self.size * self.running * day,
            forwards=slopes[:, tenors + 1 :],
            slopes={
                "spread": Slopes(self.places.repeat(tenors), cells, slopes[:, :tenors].ravel()),
                "recovery": Slopes(self.places, self.rows, -slopes[:, tenors]),
                "jump": Slopes(self.places, self.rows, self.size * jump),
            },
        )
