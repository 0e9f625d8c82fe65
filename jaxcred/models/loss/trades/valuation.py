"""The laws and paths that a method computes, and the model and curve that value trades on them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcred.market.discounting import DiscountCurve
from jaxcred.models.loss.chain.basis import IndexBasis
from jaxcred.models.loss.chain.losses import after_default, tranche_tables
from jaxcred.models.loss.model import LocalIntensity
from jaxcred.numerics.controls import Controls
from jaxcred.products.base import Figures
from jaxcred.products.swaps import CreditTrade


class CountPaths(NamedTuple):
    """Each path at each edge of the grid. What no trade needs is None."""

    count: Int[Array, "edges paths"]  # type: ignore[assignment]
    weight: Float[Array, "edges paths"] | None = None  # likelihood ratios
    factor: Float[Array, "edges paths"] | None = None
    time_sum: Float[Array, "edges paths"] | None = None  # the sum of the default times
    last: Float[Array, "edges paths"] | None = None  # the time of the last default
    longest: Float[Array, "edges paths"] | None = None  # the longest gap that ended in a default

    def weight_at(self, edge: Int[Array, ""]) -> Float[Array, " paths"]:
        """Each path's likelihood-ratio weight at an edge, or ones if none were kept."""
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
    """The pool, the discount curve and the index basis, with which every trade is valued."""

    local: LocalIntensity
    discounting: DiscountCurve
    basis: IndexBasis | None
    defaulted: bool = False  # whether one more name defaults now

    def tables(self, trade: CreditTrade | None) -> tuple[Array, Array, Array]:
        """By count, a trade's loss from today and its outstanding notional; then today's notional.

        All are per unit of original notional. None, or a trade with no strikes, stands for the
        whole pool. If `defaulted`, the first two include one more default now.
        """
        strikes = getattr(trade, "attachment", 0.0), getattr(trade, "detachment", 1.0)
        loss, outstanding = tranche_tables(self.local, *strikes)
        if self.defaulted:
            return after_default(loss) - loss[0], after_default(outstanding), outstanding[0]
        return loss - loss[0], outstanding, outstanding[0]
