"""What a method computes, and what every trade is valued under."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcred.market.discounting import DiscountCurve
from jaxcred.models.loss.chain.basis import IndexBasis
from jaxcred.models.loss.chain.losses import after_default, tranche_tables
from jaxcred.models.loss.model import LocalIntensity
from jaxcred.numerics.controls import Controls
from jaxcred.products.base import Figures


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
    since the start of a forward tranche whose strikes reset. `SinceStart` says what a cell is.
    """

    laws: Float[Array, "1+resets edges cells"]
    options: Float[Array, "options 2"]  # each option's value, and that of always exercising
    paths: CountPaths | None = None
    terms: Figures | None = None  # each option's terms in Black's formula
    controls: Controls | None = None  # for trades on the paths


class Valuation(NamedTuple):
    """What every trade is valued under."""

    local: LocalIntensity
    discounting: DiscountCurve
    basis: IndexBasis | None
    defaulted: bool = False  # whether one more name defaults now

    def tables(self, trade: Any) -> tuple[Array, Array, Array]:
        """At each count, a trade's new loss and its notional; and its notional today."""
        strikes = getattr(trade, "attachment", 0.0), getattr(trade, "detachment", 1.0)
        loss, outstanding = tranche_tables(self.local, *strikes)
        if self.defaulted:
            return after_default(loss) - loss[0], after_default(outstanding), outstanding[0]
        return loss - loss[0], outstanding, outstanding[0]
