"""Any tranche from base correlations, with a warning where they imply an arbitrage."""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxcred.core.node import unchecked_copy
from jaxcred.engine.alerts import Alert
from jaxcred.engine.pricers import Formula
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.models.copula.base_tranches import BaseTranches, resolve_base_tranches
from jaxcred.models.copula.defaults import loss_so_far
from jaxcred.models.copula.legs import IndexPricer
from jaxcred.models.copula.methods import LargePoolFormula, Recursion
from jaxcred.models.copula.model import BaseCorrelation, guarded_correlation, loading_of
from jaxcred.models.copula.skew import FourStrikes, InterpolatedSkew, Skew, resolve_skew
from jaxcred.models.copula.swaps import CopulaPricer, strikes_of
from jaxcred.models.copula.traded import resolve_pool
from jaxcred.models.curves.pool import Pool
from jaxcred.numerics.gradients import safe_divide
from jaxcred.numerics.stacking import with_blank_fields
from jaxcred.products.base import Figures
from jaxcred.products.swaps import Index, Tranche

#: The width of the neighbouring tranches that a price is compared with.
NEIGHBOUR = 0.01
#: Expected losses, per unit of a tranche, that differ by less than this count as equal.
NEGLIGIBLE = 1e-5
_ADVICE = "Treat the price with care, or use a model that fits all quotes, such as local-intensity."


def with_neighbours(low: Float[Array, ""], high: Float[Array, ""]) -> FourStrikes:
    """A tranche's two strikes, between those `NEIGHBOUR` below and above, kept within 0 to 1."""
    outer = lax.stop_gradient(jnp.clip(jnp.array([low - NEIGHBOUR, high + NEIGHBOUR]), 0, 1))
    return jnp.array([outer[0], low, high, outer[1]])


class OffMarketPricer(CopulaPricer):
    """A tranche as the difference of two base tranches, each at its own correlation."""

    base_tranches: BaseTranches
    skew: Skew

    @classmethod
    def of_one_shape(cls, pricers: Sequence[Self], model: Pool) -> list[Self]:
        """Also give all pricers one loss grid, whose levels follow the model's recoveries."""
        assert isinstance(model, BaseCorrelation)
        strikes: list[ArrayLike] = [*strikes_of([x.swap for x in pricers]), *quoted_strikes(model)]
        grid = resolve_base_tranches(model, strikes, Recursion(), NEIGHBOUR)
        return [unchecked_copy(x, base_tranches=grid) for x in super().of_one_shape(pricers, model)]

    def with_skew(self, skew: Skew) -> Self:
        """The same tranche, with its correlations from elsewhere."""
        return unchecked_copy(self, skew=skew)

    def figures(self, model: BaseCorrelation, discounting: DiscountCurve) -> Figures:
        """The tranche's figures, the base correlation at each of its strikes, and checks.

        "_inversion" is positive if, per unit of width, a slice expects more loss by the maturity
        than the one below it. The slices are the tranche and its two neighbours.
        """
        curves, low, high = (
            self.curves(model, discounting),
            self.swap.attachment,
            self.swap.detachment,
        )
        strikes = with_neighbours(low, high)
        correlations, diagnostics = self.skew.correlations(model, discounting, curves, strikes)

        # The tranche's own strikes take a column per date, and its neighbours' only the last.
        dates = len(self.schedule.times)
        strike_of = np.repeat(np.arange(4), [1, dates, dates, 1])
        times = jnp.concatenate(
            [self.schedule.times[-1:], *[self.schedule.times] * 2, self.schedule.times[-1:]]
        )
        loadings = loading_of(guarded_correlation(correlations))[None, strike_of]
        (lost,), (repaid,), overruns = self.base_tranches.amounts(
            model, curves.cumulative(times), loadings, strikes[None, strike_of]
        )
        figures = self.tranche_figures(
            model, discounting, lost[1:-1].reshape(2, -1), repaid[1:-1].reshape(2, -1)
        )
        # The expected loss at maturity per unit of the lower neighbour, the tranche and the upper
        # neighbour must fall in that order. "_inversion" is its largest rise.
        in_all = lost[np.array([0, dates, -2, -1])] + jnp.minimum(strikes, loss_so_far(model))
        slices = safe_divide(jnp.diff(in_all), jnp.diff(strikes))
        return (
            figures
            | diagnostics
            | {
                "attachment_correlation": correlations[1],
                "detachment_correlation": correlations[2],
                "_inversion": jnp.where(
                    jnp.array([low > 0, high < 1]), jnp.diff(slices), 0.0
                ).max(),
                "_faults": curves.faults,
                "_overruns": jnp.maximum(overruns, diagnostics["_overruns"]),
            }
        )

    def alerts(self, figures: Figures) -> list[Alert]:
        alerts, loss = super().alerts(figures), figures["_loss"]
        alerts += self.skew.alerts(figures)
        # A quoted tranche is at its market price, whatever is interpolated around it.
        interpolated = figures["_quoted"] == 0
        impossible = (loss[-1] < -NEGLIGIBLE) | (loss[-1] > 1 + NEGLIGIBLE)
        fall = (lax.cummax(loss) - loss).max()
        causes = (
            (impossible, "expects to lose {amount:.2%} of its notional", loss[-1]),
            (
                ~impossible & interpolated & (fall > 10 * NEGLIGIBLE),
                "has an expected loss that falls with time, by {amount:.2%} of its notional",
                fall,
            ),
            (
                ~impossible & interpolated & (figures["_inversion"] > NEGLIGIBLE),
                "and a neighbour are out of order: the senior one expects to lose more, by "
                "{amount:.3%} of its notional",
                figures["_inversion"],
            ),
        )
        opening = "These base correlations imply an arbitrage: the tranche"
        return alerts + [Alert(on, f"{opening} {cause}. {_ADVICE}", x) for on, cause, x in causes]


def quoted_strikes(model: BaseCorrelation) -> list[float]:
    """The detachment of each quote."""
    return [high for _, high in model.strikes]


def resolve_off_market(
    model: BaseCorrelation, tranche: Tranche, market: Market, method: Recursion | LargePoolFormula
) -> Formula:
    """The formula for a tranche with any strikes, from the base correlations at those strikes."""
    source, schedule = resolve_pool(model, tranche, market), tranche.schedule(market)
    strikes: list[ArrayLike] = [tranche.attachment, tranche.detachment, *quoted_strikes(model)]
    base_tranches = resolve_base_tranches(model, strikes, method, margin=NEIGHBOUR)
    skew = resolve_skew(model, tranche, market, method, base_tranches)
    if isinstance(skew, InterpolatedSkew) and skew.sequence is not None:
        # All maturities then share a compilation, and a book solves the quotes once.
        schedule = schedule.padded(skew.sequence.quotes.schedules.accruals.shape[1])
    undated = with_blank_fields(tranche, "maturity")
    return OffMarketPricer(undated, source, schedule, base_tranches, skew)


def resolve_whole_pool(
    model: BaseCorrelation, index: Index, market: Market, method: Recursion | LargePoolFormula
) -> Formula:
    """The index under base correlations, which depends on the curves alone."""
    return IndexPricer(index, resolve_pool(model, index, market), index.schedule(market))
