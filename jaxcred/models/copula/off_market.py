"""Any tranche from base correlations, with a warning where they imply an arbitrage."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcred.engine.alerts import Alert
from jaxcred.engine.pricers import Formula
from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.models.copula.base_tranches import BaseTranches, resolve_base_tranches
from jaxcred.models.copula.legs import IndexPricer
from jaxcred.models.copula.model import BaseCorrelation, loading_of
from jaxcred.models.copula.smile import QuoteSequence, order_quotes, quote_times, resolve_pool
from jaxcred.models.copula.swaps import CopulaPricer
from jaxcred.models.single_name.curves import HazardCurves
from jaxcred.numerics.gradients import safe_divide
from jaxcred.numerics.stacking import with_blank_fields
from jaxcred.products.base import Figures
from jaxcred.products.swaps import Index, Tranche

#: The width of the neighbouring tranches that a price is compared with.
_NEIGHBOUR = 0.01
#: Expected losses, per unit of a tranche, that differ by less than this count as equal.
NEGLIGIBLE = 1e-5
_ADVICE = "Treat the price with care, or use a model that fits all quotes, such as local-intensity."


class _OffMarketPricer(CopulaPricer):
    """A tranche as the difference of two base tranches, each at its own correlation."""

    base_tranches: BaseTranches
    sequence: QuoteSequence | None
    weights: Float[np.ndarray, " smiles"]  # of each quoted maturity

    def _interpolate(
        self, model: Any, market: Market, curves: HazardCurves, strikes: Array
    ) -> tuple[Array, Figures]:
        """The correlation at each strike, and what the alerts need to know of it."""
        if self.sequence is None:
            correlations = jnp.interp(strikes, model.detachment, model.base_correlation)
            return correlations, {"_quoted": jnp.zeros(()), "_overruns": jnp.zeros(2)}
        solved = self.sequence.solve(model, market, curves, self.base_tranches)
        inner = (strikes[1:3] > 0) & (strikes[1:3] < 1)
        correlations, unfitted, quoted = jnp.zeros_like(strikes), jnp.array(-1), jnp.array(False)
        for weight, smile in zip(self.weights, self.sequence.smiles, strict=True):
            rows = np.array(smile)
            knots = np.array(model.strikes)[rows, 1]
            correlations += weight * jnp.interp(strikes, knots, solved.correlation[rows])
            failed = 1.0 - solved.fitted[rows]
            depends = weight * (inner * jnp.interp(strikes[1:3], knots, failed)).max() > 1e-9
            unfitted = jnp.where(depends, jnp.asarray(rows)[failed.argmax()], unfitted)
            on_knot = (jnp.abs(strikes[1:3, None] - knots) < 1e-9).any(1)
            quoted |= (weight > 1 - 1e-9) & (on_knot | ~inner).all()
        return correlations, {
            "_quoted": 1.0 * quoted,
            "_unfitted": 1.0 * unfitted,
            "_overruns": solved.overruns,
        }

    def figures(self, model: BaseCorrelation, market: Market) -> Figures:
        curves, low, high = (
            self.source.curves(model, market),
            self.swap.attachment,
            self.swap.detachment,
        )
        outer = lax.stop_gradient(jnp.clip(jnp.array([low - _NEIGHBOUR, high + _NEIGHBOUR]), 0, 1))
        strikes = jnp.array([outer[0], low, high, outer[1]])
        correlations, notes = self._interpolate(model, market, curves, strikes)

        # The tranche's own strikes take a column per date, and its neighbours' only the last.
        dates = len(self.schedule.times)
        strike_of = np.repeat(np.arange(4), [1, dates, dates, 1])
        times = jnp.concatenate(
            [self.schedule.times[-1:], *[self.schedule.times] * 2, self.schedule.times[-1:]]
        )
        loadings = loading_of(correlations)[None, strike_of]
        (lost,), (repaid,), overruns = self.base_tranches.amounts(
            model, curves.cumulative(times), loadings, strikes[None, strike_of]
        )
        figures = self.tranche_figures(
            market, lost[1:-1].reshape(2, -1), repaid[1:-1].reshape(2, -1)
        )
        slices = safe_divide(jnp.diff(lost[np.array([0, dates, -2, -1])]), jnp.diff(strikes))
        return (
            figures
            | notes
            | {
                "attachment_correlation": correlations[1],
                "detachment_correlation": correlations[2],
                "_inversion": jnp.where(
                    jnp.array([low > 0, high < 1]), jnp.diff(slices), 0.0
                ).max(),
                "_faults": curves.faults,
                "_overruns": jnp.maximum(overruns, notes["_overruns"]),
            }
        )

    def alerts(self, figures: Figures) -> list[Alert]:
        alerts, loss = super().alerts(figures), figures["_loss"]
        if self.sequence is not None:
            message = (
                "No correlation fits the {label} quote, and this tranche depends on it. "
                "Correct the quote, or price below it."
            )
            row = figures["_unfitted"]
            alerts.append(Alert(row >= 0, message, row, fatal=True, labels=self.sequence.labels))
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
    return [high for _, high in model.strikes]


def resolve_off_market(
    model: BaseCorrelation, tranche: Tranche, market: Market, method: Any
) -> Formula:
    if model.quotes is None and model.base_correlation is None:
        raise InputError(
            "is missing. Give quotes or base correlations, or calibrate first.", key="quotes"
        )
    source, schedule = resolve_pool(model, tranche, market), tranche.schedule(market)
    strikes = [tranche.attachment, tranche.detachment, *quoted_strikes(model)]
    base_tranches = resolve_base_tranches(model, strikes, method, margin=_NEIGHBOUR)
    sequence, weights = None, np.ones(1)
    if model.quotes is not None:
        sequence = order_quotes(model, market)
        ends = quote_times(model, market)[[smile[0] for smile in sequence.smiles]]
        weights = np.array([np.interp(schedule.times[-1], ends, one) for one in np.eye(len(ends))])
        # All maturities then share a compilation, and a book solves the quotes once.
        schedule = schedule.padded(sequence.schedules.accruals.shape[1])
    return _OffMarketPricer(
        with_blank_fields(tranche, "maturity"), source, schedule, base_tranches, sequence, weights
    )


def resolve_whole_pool(
    model: BaseCorrelation, index: Index, market: Market, method: Any
) -> Formula:
    return IndexPricer(index, resolve_pool(model, index, market), index.schedule(market))
