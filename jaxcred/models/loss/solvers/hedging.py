"""The hedge as a trader reads it: the notional to sell in each quoted instrument."""

import dataclasses
from typing import Self

import jax.numpy as jnp

from jaxcred.engine.alerts import Alert
from jaxcred.engine.model import Model
from jaxcred.engine.pricers import Pricer
from jaxcred.market.market import Market
from jaxcred.models.loss.model import parts_of
from jaxcred.models.loss.solvers.plan import LossPlan
from jaxcred.models.loss.trades.options import implied_volatility
from jaxcred.numerics.gradients import safe_divide
from jaxcred.products.base import Figures

USE_BASIS = "Use the steady fit, which carries that gap as a basis: set basis = true (--basis)."
#: A hedge is ill-conditioned if it buys and sells more than this many times the trade.
_LARGE_WITHOUT_BASIS, _LARGE = 1.5, 5.0


class LossPricer(Pricer):
    """What the three methods share: the plan, and the hedge of a calibrated model."""

    plan: LossPlan

    def derive(self, figures: Figures) -> Figures:
        return super().derive(figures) | implied_volatility(figures)

    def without_greeks(self) -> Self:
        if self.plan.intensity.solved is None:
            return self
        plan = dataclasses.replace(self.plan, intensity=self.plan.intensity.fixed())
        return dataclasses.replace(self, plan=plan)

    def for_greeks(self, model: Model, market: Market, hedging: bool) -> Self:
        if self.plan.intensity.solved is None:
            return self
        intensity = self.plan.intensity.differentiable(parts_of(model)[0], market)
        trades = self.plan.trades.for_hedging() if hedging else self.plan.trades
        plan = dataclasses.replace(self.plan, intensity=intensity, trades=trades)
        return dataclasses.replace(self, plan=plan)

    def hedge(self, figures: Figures, slopes: Model) -> Figures:
        """The notional to sell in each quoted swap, and then in each option that was fitted.

        A quoted swap's value moves with its own quote and with no other. So the notional is the
        trade's Greek to that quote, over the swap's. An option is sized by its volatility in that
        way, and the index then takes up its delta.

        `slopes` holds the trade's Greeks, shaped like the model. Where the book was also valued
        after a default, the result has its jump to default, with and without the hedge. It is empty
        for a model that was not fitted to quotes.
        """
        solved, sensitivities = self.plan.intensity.solved, self.plan.intensity.sensitivities
        if solved is None:
            return {}
        local = parts_of(slopes)[0]
        assert local.quotes is not None
        if sensitivities is None:
            notionals = safe_divide(local.quotes.quoted, solved.per_unit)
            jumps = solved.jump_to_default
        else:
            assert local.options is not None
            payers = safe_divide(local.options.volatility, sensitivities.vega)
            swaps = (local.quotes.quoted - payers @ sensitivities.deltas) / solved.per_unit
            notionals = jnp.concatenate([swaps, payers])
            jumps = jnp.concatenate([solved.jump_to_default, sensitivities.jump_to_default])
        hedge = {"value": notionals}
        if "_after_default" in figures:
            jump = figures["_after_default"] - figures["value"]
            hedge |= {"jump_to_default": jump, "hedged_jump_to_default": jump - notionals @ jumps}
        return hedge

    @property
    def hedge_padding(self) -> int:
        problem = self.plan.intensity.problem
        return 0 if problem is None else len(problem.rows) - problem.quotes

    def hedge_alerts(self, hedge: Figures) -> list[Alert]:
        """A warning if the hedge both buys and sells several times the trade's notional."""
        problem, size = self.plan.intensity.problem, self.plan.trades.notional()
        if problem is None or size is None:
            return []
        notionals = hedge["value"][: len(problem.rows)] / size
        offsetting = jnp.minimum(notionals.max(), -notionals.min())
        message = "The hedge is ill-conditioned: it holds up to {amount:,.0f} times the trade, in "
        if problem.steady is None:
            message += (
                "positions that offset each other. The fit reads the gap between the index and its "
                f"tranches as news about when defaults happen. {USE_BASIS}"
            )
        else:
            message += "positions that offset each other. These quotes barely admit a model."
        limit = _LARGE_WITHOUT_BASIS if problem.steady is None else _LARGE
        return [Alert(offsetting > limit, message, jnp.abs(notionals).max())]
