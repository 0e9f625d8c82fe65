"""Base correlations that are solved once and then held, as a desk holds them for its risks.

Left to follow their quotes, they would keep a quoted tranche at its price whatever the spreads
did, and it would show no CS01.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcred.engine.alerts import Alert
from jaxcred.engine.resolve import undated
from jaxcred.market.discounting import DiscountCurve, RateQuotes
from jaxcred.market.market import Market
from jaxcred.models.copula.base_tranches import overrun_alerts
from jaxcred.models.copula.methods import Recursion
from jaxcred.models.copula.model import MAX_CORRELATION, BaseCorrelation
from jaxcred.models.copula.off_market import OffMarketPricer, with_neighbours
from jaxcred.models.copula.skew import FourStrikes, Skew, resolve_skew
from jaxcred.models.curves.hazard import CurveSource, HazardCurves
from jaxcred.products.base import Figures
from jaxcred.products.swaps import Tranche
from jaxcred.runtime.programs import compiled


class HeldSkew(Skew):
    """A tranche's base correlations as plain numbers.

    Attributes:
        levels: The correlations at the attachment and at the detachment.
        gaps: How far those of the two neighbouring strikes lie from them.
        is_quoted: 1 if the tranche is one of the quotes, and otherwise 0.
    """

    levels: Float[Array, " 2"]
    gaps: Float[Array, " 2"]
    is_quoted: Float[Array, ""]

    def at(self, levels: Float[Array, " 2"]) -> "HeldSkew":
        """This skew at other `levels`. The neighbours' correlations move by as much."""
        return HeldSkew(levels, self.gaps, self.is_quoted)

    def correlations(
        self,
        model: BaseCorrelation,
        discounting: DiscountCurve,
        curves: HazardCurves,
        strikes: FourStrikes,
    ) -> tuple[FourStrikes, Figures]:
        """The held correlations in the order of `FourStrikes`, and the diagnostics of `Skew`.

        No argument is read, so the correlations follow neither the spreads nor the strikes.
        """
        outer = jnp.clip(self.levels + self.gaps, 0, MAX_CORRELATION)
        diagnostics = {"_quoted": self.is_quoted, "_overruns": jnp.zeros(2)}
        return jnp.array([outer[0], *self.levels, outer[1]]), diagnostics

    def alerts(self, figures: Figures) -> list[Alert]:
        return []


def held_skew(
    model: BaseCorrelation, tranche: Tranche, market: Market, pricer: OffMarketPricer
) -> tuple[HeldSkew, list[Alert]]:
    """The correlations that the tranche's pricer would use today, and any alerts about them."""
    skew = resolve_skew(model, tranche, market, Recursion(), pricer.base_tranches)
    strikes = tranche.attachment, tranche.detachment
    return _solve(skew, pricer.source, *undated(model, market), strikes)


@compiled
def _solve(
    skew: Skew,
    source: CurveSource,
    model: BaseCorrelation,
    rates: RateQuotes,
    strikes: tuple[Array, Array],
) -> tuple[HeldSkew, list[Alert]]:
    """`skew` held at the attachment and the detachment, and the alerts from solving it."""
    discounting = rates.curve()
    curves = source.curves(model, discounting)
    correlations, diagnostics = skew.correlations(
        model, discounting, curves, with_neighbours(*strikes)
    )
    held = HeldSkew(
        correlations[1:3], correlations[::3] - correlations[1:3], diagnostics["_quoted"]
    )
    alerts = (
        source.alerts(curves.faults),
        skew.alerts(diagnostics),
        overrun_alerts(diagnostics["_overruns"]),
    )
    return held, [alert for group in alerts for alert in group]
