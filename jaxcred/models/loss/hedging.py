"""The hedge as a trader reads it: the notional to sell in each quoted instrument."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp

from jaxcred.engine.alerts import Alert
from jaxcred.engine.pricers import Pricer
from jaxcred.models.loss.model import parts_of
from jaxcred.models.loss.plan import LossPlan
from jaxcred.products.base import Figures

USE_BASIS = "Use the steady fit, which carries that gap as a basis: set basis = true (--basis)."
#: A hedge is ill-conditioned if it buys and sells more than this many times the trade.
_LARGE_WITHOUT_BASIS, _LARGE = 1.5, 5.0


class LossPricer(Pricer):
    """What the three methods share: the plan, and the hedge of a calibrated model."""

    plan: LossPlan

    def for_hedging(self) -> Self:
        if self.plan.intensity.solved is None:
            return self
        return eqx.tree_at(lambda x: x.plan.trades, self, self.plan.trades.for_hedging())

    def hedge(self, figures: Figures, slopes: Any) -> Figures:
        """A quoted instrument's own value moves with its own quote and with no other.

        So the notional to sell in it is the trade's Greek to that quote, over the instrument's.
        """
        if (solved := self.plan.intensity.solved) is None:
            return {}
        quotes = parts_of(slopes)[0].quotes
        assert quotes is not None
        hedge = {"value": quotes.quoted / solved.per_unit}
        if "_after_default" in figures:
            jump = figures["_after_default"] - figures["value"]
            hedge["jump_to_default"] = jump
            hedge["hedged_jump_to_default"] = jump - hedge["value"] @ solved.jump_to_default
        return hedge

    def hedge_alerts(self, hedge: Figures) -> list[Alert]:
        problem, size = self.plan.intensity.problem, self.plan.trades.notional()
        if problem is None or size is None:
            return []
        notionals = hedge["value"][: len(problem.coupons.edge)] / size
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
