"""Options on tranches and on the index: what exercise pays, and their implied volatility."""

import abc
from typing import NamedTuple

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
from jaxcred.products.options import TrancheOption

Table = Float[Array, "edges levels"]
#: The unreported figures that `implied_volatility` reads.
BLACK_FIGURES = (*(f"_black_{name}" for name in BlackTerms._fields), "_premium", "_notional")


class ExerciseFlows(NamedTuple):
    """What buying the protection at the expiry pays at each edge and count, discounted to today."""

    protection: Table  # with any front-end protection
    annuity: Table  # per unit of running spread
    cost: Table  # paid on exercise


class ResolvedOption(eqx.Module):
    """An option on the grid. Its `coupons` are those of the swap that starts at the expiry."""

    trade: TrancheOption | IndexOption
    coupons: GridSchedule
    row: Int[np.ndarray, ""]  # its place among the book's options

    @abc.abstractmethod
    def flows(self, valuation: Valuation, edges: int) -> ExerciseFlows:
        """The underlying swap's flows per unit of notional, on a grid with this many `edges`."""

    @abc.abstractmethod
    def black(
        self, valuation: Valuation, protection: Array, annuity: Array, cost: Array
    ) -> BlackTerms:
        """Black's terms per unit of notional, from the present values of the `flows`."""

    def payments(self, valuation: Valuation, edges: int) -> Table:
        """What exercise pays the holder at each edge and count, per unit, discounted to today."""
        flows = self.flows(valuation, edges)
        table = flows.protection - self.trade.running * flows.annuity - flows.cost
        return table if self.trade.right == "payer" else -table

    def terms(self, valuation: Valuation, laws: Table) -> Figures:
        """Black's terms as unreported figures, from the count's law at each edge."""
        values = ((flow * laws).sum() for flow in self.flows(valuation, len(laws)))
        terms = self.black(valuation, *values)._asdict()
        return {f"_black_{name}": jnp.asarray(x, float) for name, x in terms.items()}

    def figures(self, computed: CountLaws, valuation: Valuation) -> Figures:
        """The option's value, its `forward`, and the figures that `implied_volatility` reads.

        The forward is the value of always buying the protection: the payer less the receiver. Both
        are present values for the notional, and only the value is signed by the side.
        """
        (value, always), notional = computed.options[self.row], self.trade.notional
        forward = always if self.trade.right == "payer" else -always
        figures = {"value": self.trade.position(value), "forward": notional * forward}
        assert computed.terms is not None
        terms = {name: column[self.row] for name, column in computed.terms.items()}
        return figures | terms | {"_premium": value, "_notional": notional}

    def _swap(
        self, valuation: Valuation, edges: int
    ) -> tuple[Table, Table, Float[Array, " edges"]]:
        """The protection leg and the annuity from the expiry on, and the expiry's indicator."""
        loss, outstanding, _ = valuation.tables(self.trade)
        weights = self.coupons.on_edges(valuation.discounting, edges)
        at_expiry = jax.nn.one_hot(self.coupons.edge[0], edges)
        return (
            jnp.outer(weights.protection, loss),
            jnp.outer(weights.annuity, outstanding),
            at_expiry,
        )


class ResolvedTrancheOption(ResolvedOption):
    """An option on a tranche. Its upfront is paid on the notional that is left at the expiry."""

    trade: TrancheOption

    def flows(self, valuation: Valuation, edges: int) -> ExerciseFlows:
        protection, annuity, at_expiry = self._swap(valuation, edges)
        loss, outstanding, _ = valuation.tables(self.trade)
        paid = at_expiry * self.coupons.discount_to_start(valuation.discounting)
        protection += self.trade.front_end * jnp.outer(paid, loss)
        return ExerciseFlows(protection, annuity, self.trade.upfront * jnp.outer(paid, outstanding))

    def black(
        self, valuation: Valuation, protection: Array, annuity: Array, cost: Array
    ) -> BlackTerms:
        """Black's terms for a lognormal forward spread that includes any front-end protection."""
        annuity = jnp.maximum(annuity, 1e-100 if annuity.dtype == jnp.float64 else 1e-15)
        strike, sign = self.trade.running + cost / annuity, 1 if self.trade.right == "payer" else -1
        return BlackTerms(
            protection / annuity, strike, annuity, self.coupons.schedule.times[0], sign
        )


class ResolvedIndexOption(ResolvedOption):
    """The index option as traded: exercise settles the losses so far, and pays the strike."""

    trade: IndexOption
    contracts: Contracts  # the standard one that starts at the expiry
    is_of_price: bool = eqx.field(static=True)  # whether its volatility is that of the price

    def converter(self, valuation: Valuation) -> Converter:
        """The conversion between a spread and an upfront, for the index at the expiry."""
        return Converter.of(self.contracts, valuation.discounting, 1 - valuation.local.recovery)

    def cost(self, valuation: Valuation) -> Float[Array, ""]:
        """The present value of the exercise payment, which later defaults do not reduce."""
        converter, size = self.converter(valuation), valuation.tables(self.trade)[2]
        return converter.discount * self.trade.cost(self.trade.payment(converter), size)

    def flows(self, valuation: Valuation, edges: int) -> ExerciseFlows:
        protection, annuity, at_expiry = self._swap(valuation, edges)
        loss, outstanding, _ = valuation.tables(self.trade)
        protection += jnp.outer(at_expiry * self.converter(valuation).discount, loss)
        if valuation.basis is not None:
            weights = valuation.basis.weights(self.coupons.schedule, valuation.discounting)
            protection += jnp.outer(
                jax.ops.segment_sum(weights, self.coupons.edge, edges), outstanding
            )
        cost = jnp.outer(at_expiry, jnp.full_like(loss, self.cost(valuation)))
        return ExerciseFlows(protection, annuity, cost)

    def black(
        self, valuation: Valuation, protection: Array, annuity: Array, cost: Array
    ) -> BlackTerms:
        return self._both_terms(valuation, protection - self.trade.running * annuity, cost)[
            self.is_of_price
        ]

    def _both_terms(
        self, valuation: Valuation, value: Array, cost: Array
    ) -> tuple[BlackTerms, BlackTerms]:
        """Black's terms for a lognormal spread, and for a lognormal price.

        `value` is that of the swap at its coupon with the front-end protection, and `cost` that of
        the exercise payment. Both are present values per unit of original notional.
        """
        converter, size = self.converter(valuation), valuation.tables(self.trade)[2]
        # `size` is the notional that is outstanding today, per unit of the original.
        same = (value / size, cost / size, self.contracts.start, self.trade.right == "payer")
        spread = spread_terms(converter, self.trade.running, *same)
        price = price_terms(converter.discount, *same)
        return spread._replace(scale=size * spread.scale), price._replace(scale=size * price.scale)

    def terms(self, valuation: Valuation, laws: Table) -> Figures:
        protection, annuity, cost = ((x * laws).sum() for x in self.flows(valuation, len(laws)))
        spread, price = self._both_terms(valuation, protection - self.trade.running * annuity, cost)
        terms = (price if self.is_of_price else spread)._asdict()
        terms = {f"_black_{name}": jnp.asarray(x, float) for name, x in terms.items()}
        return terms | {"_forward_spread": spread.forward, "_forward_price": price.forward}

    def figures(self, computed: CountLaws, valuation: Valuation) -> Figures:
        """Those of any option, with the "forward_spread" (a decimal) and the "forward_price"."""
        figures = super().figures(computed, valuation)
        return figures | {name: figures[f"_{name}"] for name in ("forward_spread", "forward_price")}


def resolve_option(
    option: TrancheOption | IndexOption,
    coupons: GridSchedule,
    row: int,
    local: LocalIntensity,
    market: Market,
) -> ResolvedOption:
    """The option on the grid, as number `row` among a book's options.

    An index option's volatility is of what `local.volatility_of` says. For "strike" that follows
    the strikes of the options that the model was fitted to, or else this option's.
    """
    trade = with_blank_fields(option, "maturity", "expiry")
    if not isinstance(option, IndexOption):
        assert not isinstance(trade, IndexOption)
        return ResolvedTrancheOption(trade, coupons, np.array(row))
    assert isinstance(trade, IndexOption)
    by_price = option.strike is None if local.options is None else local.options.strike is None
    is_of_price = by_price if local.volatility_of == "strike" else local.volatility_of == "price"
    return ResolvedIndexOption(trade, coupons, np.array(row), option.contract(market), is_of_price)


def implied_volatility(figures: Figures) -> Figures:
    """Black's implied volatility and vega, of one option or of each in a book of options.

    For any other product the result is empty. The vega is the holder's, for the notional, per 1.00
    of volatility.
    """
    if "_premium" not in figures:
        return {}
    *terms, premium, notional = (figures[name] for name in BLACK_FIGURES)
    black = BlackTerms(*terms)
    volatility = black.implied_volatility(premium).point
    return {"implied_volatility": volatility, "vega": notional * black.vega(volatility)}
