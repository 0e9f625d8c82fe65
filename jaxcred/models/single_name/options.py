"""Index and single-name options under `Black`."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcred.engine.alerts import Alert
from jaxcred.engine.pricers import Formula
from jaxcred.errors import InputError
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.models.curves.sources import resolve_curves
from jaxcred.models.single_name.black_formula import BlackTerms, price_terms, spread_terms
from jaxcred.models.single_name.model import Black
from jaxcred.models.single_name.surface import Smiles, smiles_for
from jaxcred.models.single_name.swaps import StandardPricer, row_of
from jaxcred.numerics.gradients import safe_divide
from jaxcred.numerics.stacking import with_blank_fields
from jaxcred.products.base import Figures
from jaxcred.products.conversion import Converter
from jaxcred.products.index_option import CDSOption, IndexOption, SwapOption


class _BlackPricer(StandardPricer):
    """What the two options share: where the volatility comes from, and what can go wrong."""

    option: Any  # the subclass's `SwapOption`, with dates, name, right and side blank so it stacks
    is_payer: Bool[np.ndarray, ""]
    is_bought: Bool[np.ndarray, ""]
    smiles: Smiles | None

    def position(self, unit_value: Float[Array, ""]) -> Float[Array, ""]:
        """The value of the trade, from the premium per unit of notional."""
        return jnp.where(self.is_bought, unit_value, -unit_value) * self.option.notional

    def volatility(self, model: Black, terms: BlackTerms, strike: Array) -> tuple[Array, Figures]:
        """The volatility to price at, and the figures for `implied_volatility` and the alerts.

        It is implied by the model's premium, read from its table, or given outright. `strike` is a
        spread or a price, as the strikes of the table are.
        """
        figures: Figures = {}
        if model.premium is not None:
            implied, is_reached = terms.implied_volatility(model.premium)
            # The Greeks to the curves are those that a desk hedges with, at a fixed volatility.
            fixed = lax.stop_gradient(terms).implied_volatility(model.premium).point
            figures = {"_unreached": 1.0 - is_reached, "_intrinsic": terms.intrinsic}
            return fixed, figures | {"implied_volatility": implied}
        volatility = model.volatility
        if self.smiles is not None and model.volatilities is not None:
            volatility = self.smiles.volatility(model.volatilities, self.contracts.start, strike)
            figures = {"_far": 1.0 * self.smiles.is_far(strike)}
        assert volatility is not None
        return volatility, figures | {"implied_volatility": volatility}

    def alerts(self, figures: Figures) -> list[Alert]:
        alerts = self.source.alerts(figures["_faults"])
        if "_far" in figures:
            message = (
                "The strike lies far beyond those of the volatilities, so it takes that of the "
                "nearest. Check whether the table's strikes are spreads or prices, or add rows."
            )
            alerts.append(Alert(figures["_far"] > 0, message))
        if "_unreached" in figures:
            unreached, low = figures["_unreached"] > 0, figures["implied_volatility"] < 1e-3
            under = (
                "The premium is not above the option's intrinsic value of {amount:.6g}bp, so no "
                "volatility gives it. Check its unit, the right and the curve."
            )
            over = "No volatility gives a premium this high. Check its unit."
            alerts.append(Alert(unreached & low, under, 1e4 * figures["_intrinsic"], fatal=True))
            alerts.append(Alert(unreached & ~low, over, fatal=True))
        return alerts


class _IndexOptionPricer(_BlackPricer):
    """An index option, by Black's formula on its spread, or on its price if `is_of_price`."""

    is_of_price: bool = eqx.field(static=True)

    def figures(self, model: Black, discounting: DiscountCurve) -> Figures:
        """The value and the details. Amounts are for the notional of the original index.

        Only the value is signed by the side. "forward" and "front_end_protection" are present
        values, "exercise_payment" is undiscounted, and "vega" is per 1.00 of volatility.
        """
        option, curves = self.option, self.source.curves(model, discounting)
        legs = self.contracts.legs(discounting, curves.cumulative(self.contracts.edges))
        converter = Converter.of(self.contracts, discounting, model.mean(model.severity))
        discount, left = converter.discount, model.outstanding
        on_default = discount * model.severity
        front_end = on_default * (1 - legs.alive_at_start)
        # The present value of protection from the expiry, with the front end, per unit of a name.
        by_name = model.severity * legs.on_default - option.running * legs.annuity + front_end
        payment = option.payment(converter)
        value, cost = model.mean(by_name), discount * option.cost(payment, left) / left

        shared_terms = (value, cost, self.contracts.start, self.is_payer)
        in_spread = spread_terms(converter, option.running, *shared_terms)
        in_price = price_terms(discount, *shared_terms)
        terms = in_price if self.is_of_price else in_spread
        by_price = model.volatilities is not None and model.volatilities.strike is None
        strike = option.strike_price if by_price else option.strike
        if strike is None or option.index_factor is not None:
            strike = (in_price if by_price else in_spread).strike
        volatility, volatility_figures = self.volatility(model, terms, strike)

        def premium(gone: Array, lighter: Array, gained: Array) -> Array:
            """The premium per unit of today's notional, after some names default today.

            They take the share `gone` of the notional out of the lognormal variable. `lighter` is
            how far their forward value exceeded that of an average name, and `gained` is what their
            defaults add to the forward value of the index.
            """
            scale = -terms.scale if self.is_of_price else terms.scale
            forward = (1 - gone) * terms.forward - lighter / scale
            strike = forward - (value + gained - cost) / scale
            return terms._replace(forward=forward, strike=strike).premium(volatility)

        effects = jnp.broadcast_arrays(1.0, by_name - value, on_default - by_name)
        gained, known_cost = model.mean(model.jumps * effects[2]), option.cost(0.0, left)
        size = option.notional * left
        return volatility_figures | {
            "value": self.position(left * _with_jumps(premium, model, effects)),
            "forward": size * (value + gained - cost),
            "forward_spread": in_spread.forward,
            "forward_price": in_price.forward,
            "vega": size * terms.vega(volatility),
            "exercise_payment": option.notional * (option.cost(payment, left) - known_cost),
            "front_end_protection": size
            * model.mean(front_end + model.jumps * (on_default - front_end))
            - option.notional * discount * known_cost,
            "_strike": in_spread.strike,
            "_cost": cost,
            "_outstanding": jnp.asarray(left),
            "_faults": curves.faults,
        }

    def alerts(self, figures: Figures) -> list[Alert]:
        option, alerts = self.option, super().alerts(figures)
        forward, volatility = figures["forward_spread"], figures["implied_volatility"]
        if option.strike is not None:
            like_a_price = (option.running >= 0.03) & (jnp.abs(option.strike - 0.0095) <= 0.003)
            message = (
                "The strike looks like a price, since as a spread it is far below the forward of "
                "{amount:.0f}bp. Give a price as strike_price (strike_price_pct in a job)."
            )
            wrong = like_a_price & (forward > 1.75 * option.strike)
            alerts.append(Alert(wrong, message, 1e4 * forward, fatal=True))
        else:
            message = (
                "The price strike stands for a spread of {amount:,.0f}bp, far above the forward. "
                "If it is a spread, give it as strike (strike_bp in a job)."
            )
            strike = figures["_strike"]
            alerts.append(Alert(strike > 12 * forward, message, 1e4 * strike))
        if option.strike is None and not self.is_of_price:
            message = (
                'A spread volatility of {amount:.1%} is very low. Set volatility_of = "price"?'
            )
            alerts.append(Alert((volatility > 0) & (volatility < 0.15), message, volatility))
        if option.strike is not None and self.is_of_price:
            message = "A price volatility of {amount:.1%} is very high. Is it that of the spread?"
            alerts.append(Alert(volatility > 0.25, message, volatility))
        if option.index_factor is not None:
            message = (
                "The option's index_factor is below the {amount:g} of the index that is left now. "
                "Give the model the defaults so far."
            )
            left = figures["_outstanding"]
            alerts.append(Alert(option.index_factor < left - 1e-9, message, left, fatal=True))
        return alerts


def _with_jumps(
    premium: Callable[[Array, Array, Array], Array], model: Black, effects: Sequence[Array]
) -> Float[Array, ""]:
    """The mean premium over the jumps to default, exact and linear in any one of them.

    `effects` holds the arguments of `premium` per unit of each name's notional. The premium at the
    mean effect is corrected, name by name, for the name's two outcomes: default and survival.
    """
    names = 1 if model.alike else model.size
    jumps = model.jumps[:names]
    by_name = jnp.stack([model.shares[:names] * effect for effect in effects])
    mean = (by_name * jumps).sum(1, keepdims=True)
    at_mean = premium(*mean)[0]
    after, without = premium(*(mean + (1 - jumps) * by_name)), premium(*(mean - jumps * by_name))
    return at_mean + (jumps * after + (1 - jumps) * without - at_mean).sum()


class _CDSOptionPricer(_BlackPricer):
    """An option on the name at `row`: the forward annuity times Black's formula on the spread."""

    row: Int[np.ndarray, ""]

    def figures(self, model: Black, discounting: DiscountCurve) -> Figures:
        """The "value", "forward" and "vega" for the notional, and the "forward_spread".

        The volatility's figures come with them. A payer that does not knock out also holds the
        protection up to the expiry.
        """
        option, curves = self.option, self.source.curves(model, discounting)
        cumulative, severity, jump = model.of_name(
            self.row, curves.cumulative(self.contracts.edges)
        )
        legs = jax.tree.map(lambda x: x[0], self.contracts.legs(discounting, cumulative[None]))
        forward = safe_divide(severity * legs.on_default, legs.annuity)
        sign = jnp.where(self.is_payer, 1.0, -1.0)
        terms = BlackTerms(
            forward, option.strike, (1 - jump) * legs.annuity, self.contracts.start, sign
        )
        lost = severity * (1 - (1 - jump) * legs.alive_at_start)
        front_end = (
            (not option.knock_out) * lost * discounting.discount(self.contracts.settlement[0])
        )
        certain = front_end * self.is_payer
        if model.premium is not None:
            model = eqx.tree_at(lambda m: m.premium, model, model.premium - certain)
        volatility, volatility_figures = self.volatility(model, terms, option.strike)
        if "_intrinsic" in volatility_figures:
            volatility_figures["_intrinsic"] += certain
        return volatility_figures | {
            "value": self.position(terms.premium(volatility) + certain),
            "forward": option.notional * (terms.scale * (forward - option.strike) + front_end),
            "forward_spread": forward,
            "vega": option.notional * terms.vega(volatility),
            "_faults": curves.faults,
        }


def resolve_option(model: Black, option: SwapOption, market: Market) -> Formula:
    """Black's formula for an option on an index or on one name, with its dates resolved."""
    assert isinstance(option, IndexOption | CDSOption)
    source, table = resolve_curves(model, option, market, whole=True), model.volatilities
    shared = (
        source,
        option.contract(market, tuple(source.steps)),
        with_blank_fields(option, "expiry", "maturity", "name", "right", "side"),
        np.array(option.right == "payer"),
        np.array(option.side == "buy"),
        None if table is None else smiles_for(table, market, option.ends(market)),
    )
    if isinstance(option, IndexOption):
        return _IndexOptionPricer(*shared, model.volatility_of == "price")
    if model.volatility_of == "price" or (table is not None and table.strike is None):
        raise InputError(
            "is of the price, or by price strikes, but an option on one name needs spreads.",
            key="volatility",
        )
    return _CDSOptionPricer(*shared, np.array(row_of(model, option.name)))
