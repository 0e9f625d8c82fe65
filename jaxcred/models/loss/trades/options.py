"""Options on tranches and on the index: what exercise pays, and their implied volatility."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcred.market.market import Market
from jaxcred.models.loss.model import LocalIntensity
from jaxcred.models.loss.trades.schedules import GridSchedule
from jaxcred.models.loss.trades.valuation import CountLaws, Valuation
from jaxcred.models.single_name.black_formula import BlackTerms, price_terms, spread_terms
from jaxcred.numerics.stacking import with_blank_fields
from jaxcred.products.base import Figures
from jaxcred.products.conversion import Converter
from jaxcred.products.index_option import IndexOption
from jaxcred.products.isda import Contracts

Table = Float[Array, "edges levels"]
#: The unreported figures that `implied_volatility` reads.
BLACK_FIGURES = (*(f"_black_{name}" for name in BlackTerms._fields), "_premium", "_notional")


class ExerciseFlows(NamedTuple):
    """What buying the protection at the expiry pays at each edge and count, discounted to today."""

    protection: Table  # with any front-end protection
    annuity: Table
    cost: Table  # paid on exercise


class ResolvedOption(eqx.Module):
    trade: Any
    coupons: GridSchedule
    row: Int[np.ndarray, ""]  # of the options

    @abc.abstractmethod
    def flows(self, under: Valuation, edges: int) -> ExerciseFlows: ...

    @abc.abstractmethod
    def black(self, under: Valuation, protection: Array, annuity: Array, cost: Array) -> BlackTerms:
        """Black's terms per unit of notional, from the present values of the `flows`."""

    def payments(self, under: Valuation, edges: int) -> Table:
        """What exercise pays the holder."""
        flows = self.flows(under, edges)
        table = flows.protection - self.trade.running * flows.annuity - flows.cost
        return table if self.trade.right == "payer" else -table

    def terms(self, under: Valuation, laws: Table) -> Figures:
        values = ((flow * laws).sum() for flow in self.flows(under, len(laws)))
        terms = self.black(under, *values)._asdict()
        return {f"_black_{name}": jnp.asarray(x, float) for name, x in terms.items()}

    def figures(self, found: CountLaws, under: Valuation) -> Figures:
        (value, always), notional = found.options[self.row], self.trade.notional
        forward = always if self.trade.right == "payer" else -always
        figures = {"value": self.trade.position(value), "forward": notional * forward}
        assert found.terms is not None
        terms = {name: column[self.row] for name, column in found.terms.items()}
        return figures | terms | {"_premium": value, "_notional": notional}

    def _swap(self, under: Valuation, edges: int) -> tuple[Table, Table, Float[Array, " edges"]]:
        """The legs from the expiry on, and a 1 at the expiry."""
        loss, outstanding, _ = under.tables(self.trade)
        weights = self.coupons.on_edges(under.discounting, edges)
        at_expiry = jax.nn.one_hot(self.coupons.edge[0], edges)
        return (
            jnp.outer(weights.protection, loss),
            jnp.outer(weights.annuity, outstanding),
            at_expiry,
        )


class ResolvedTrancheOption(ResolvedOption):
    def flows(self, under: Valuation, edges: int) -> ExerciseFlows:
        protection, annuity, at_expiry = self._swap(under, edges)
        loss, outstanding, _ = under.tables(self.trade)
        paid = at_expiry * self.coupons.discount_to_start(under.discounting)
        protection += self.trade.front_end * jnp.outer(paid, loss)
        return ExerciseFlows(protection, annuity, self.trade.upfront * jnp.outer(paid, outstanding))

    def black(self, under: Valuation, protection: Array, annuity: Array, cost: Array) -> BlackTerms:
        """The forward spread, with the front-end protection in it, is lognormal."""
        annuity = jnp.maximum(annuity, 1e-100 if annuity.dtype == jnp.float64 else 1e-15)
        strike, sign = self.trade.running + cost / annuity, 1 if self.trade.right == "payer" else -1
        return BlackTerms(
            protection / annuity, strike, annuity, self.coupons.schedule.times[0], sign
        )


class ResolvedIndexOption(ResolvedOption):
    contracts: Contracts
    is_of_price: bool = eqx.field(static=True)  # whether its volatility is that of the price

    def converter(self, under: Valuation) -> Converter:
        return Converter.of(self.contracts, under.discounting, 1 - under.local.recovery)

    def cost(self, under: Valuation) -> Float[Array, ""]:
        """The present value of the exercise payment, which later defaults do not reduce."""
        converter, left = self.converter(under), under.tables(self.trade)[2]
        return converter.discount * self.trade.cost(self.trade.payment(converter), left)

    def flows(self, under: Valuation, edges: int) -> ExerciseFlows:
        protection, annuity, at_expiry = self._swap(under, edges)
        loss, outstanding, _ = under.tables(self.trade)
        protection += jnp.outer(at_expiry * self.converter(under).discount, loss)
        if under.basis is not None:
            weights = under.basis.weights(self.coupons.schedule, under.discounting)
            protection += jnp.outer(
                jax.ops.segment_sum(weights, self.coupons.edge, edges), outstanding
            )
        cost = jnp.outer(at_expiry, jnp.full_like(loss, self.cost(under)))
        return ExerciseFlows(protection, annuity, cost)

    def black(self, under: Valuation, protection: Array, annuity: Array, cost: Array) -> BlackTerms:
        return self._both(under, protection - self.trade.running * annuity, cost)[self.is_of_price]

    def _both(self, under: Valuation, value: Array, cost: Array) -> tuple[BlackTerms, BlackTerms]:
        """The terms in the spread and in the price."""
        converter, left = self.converter(under), under.tables(self.trade)[2]
        same = (value / left, cost / left, self.contracts.start, self.trade.right == "payer")
        spread = spread_terms(converter, self.trade.running, *same)
        price = price_terms(converter.discount, *same)
        return spread._replace(scale=left * spread.scale), price._replace(scale=left * price.scale)

    def terms(self, under: Valuation, laws: Table) -> Figures:
        protection, annuity, cost = ((x * laws).sum() for x in self.flows(under, len(laws)))
        spread, price = self._both(under, protection - self.trade.running * annuity, cost)
        terms = (price if self.is_of_price else spread)._asdict()
        terms = {f"_black_{name}": jnp.asarray(x, float) for name, x in terms.items()}
        return terms | {"_forward_spread": spread.forward, "_forward_price": price.forward}

    def figures(self, found: CountLaws, under: Valuation) -> Figures:
        figures = super().figures(found, under)
        return figures | {name: figures[f"_{name}"] for name in ("forward_spread", "forward_price")}


def resolve_option(
    option: Any, coupons: GridSchedule, row: int, local: LocalIntensity, market: Market
) -> ResolvedOption:
    trade = with_blank_fields(option, "maturity", "expiry")
    if not isinstance(option, IndexOption):
        return ResolvedTrancheOption(trade, coupons, np.array(row))
    by_price = option.strike is None if local.options is None else local.options.strike is None
    is_of_price = by_price if local.volatility_of == "strike" else local.volatility_of == "price"
    return ResolvedIndexOption(trade, coupons, np.array(row), option.contract(market), is_of_price)


def implied_volatility(figures: Figures) -> Figures:
    """Of one option, or of each in a book of options. Otherwise nothing."""
    if "_premium" not in figures:
        return {}
    *terms, premium, notional = (figures[name] for name in BLACK_FIGURES)
    black = BlackTerms(*terms)
    volatility = black.implied_volatility(premium).point
    return {"implied_volatility": volatility, "vega": notional * black.vega(volatility)}
