"""When defaults happen under the steady fit: as the index curve says.

The index is nearly the sum of its tranches, and only the timing of defaults tells them apart. A fit
that matches both exactly reads their basis, which is noise, as news about that timing. So here the
timing is an input: a curve of hazards, whose shape the expected count follows between maturities.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcred.engine.alerts import without_labels
from jaxcred.errors import InputError
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.models.curves.bootstrap import bootstrap_steps
from jaxcred.models.curves.quoted import Bootstrapped, resolve_spreads
from jaxcred.models.loss.model import LocalIntensity
from jaxcred.models.single_name.model import Hazard
from jaxcred.numerics.times import SAME_TIME

#: The hazard that stands in where no index is quoted. Only the shape of the curve matters.
_USUAL_HAZARD = 0.01
_LEAST_HAZARD = 1e-6


class SteadyTiming(eqx.Module):
    """The dates of the steady fit, as positions among the coupon dates (the edges).

    A *segment* runs from one quoted index maturity to the next. An *anchor* is today, a maturity
    with tranches, or the last maturity: there the quotes fix the count's law.
    """

    index_rows: Int[np.ndarray, " segments"]  # the index's quotes, shortest first
    index_ends: Float[np.ndarray, " segments"]
    exposure: Float[np.ndarray, "edges segments"]  # the time spent in each segment
    rise: Float[np.ndarray, " edges"]  # what a slope of 1 adds to the time in the first segment
    anchors: Int[np.ndarray, " regimes+1"]
    regime: Int[np.ndarray, " periods"]  # the anchor at or before the start of each period
    between: Int[np.ndarray, " rows"]  # the edges that are not anchors
    times: Float[np.ndarray, " edges"]
    names: Bootstrapped | None  # the names' curves, if `spreads` set the timing

    def cumulative_hazard(
        self,
        model: LocalIntensity,
        legs: Any,
        discounting: DiscountCurve,
        left_out: Float[Array, " quotes"],
    ) -> tuple[Float[Array, " edges"], Bool[Array, ""]]:
        """The cumulative hazard that sets the timing, and whether its curve fits its quotes.

        It is that of the names' mean survival if there are `spreads`, and otherwise `index_hazard`.
        `legs` is the `QuoteLegs`, whose module imports this one.
        """
        if self.names is not None:
            curves = self.names.curves(Hazard(spreads=model.spreads), discounting)
            survival = jnp.exp(-curves.cumulative(self.times)).mean(0)
            return _LEAST_HAZARD * self.times - jnp.log(survival), ~curves.faults.any()
        return self.index_hazard(model, legs, left_out)

    def index_hazard(
        self, model: LocalIntensity, legs: Any, left_out: Float[Array, " quotes"]
    ) -> tuple[Float[Array, " edges"], Bool[Array, ""]]:
        """The cumulative hazard at each edge, bootstrapped from the index's quotes alone.

        Also returns whether positive hazards met those quotes. With no index quote, a usual hazard
        stands in.
        """
        slope = 0.0 if model.slope is None else model.slope
        exposure = jnp.asarray(self.exposure).at[:, 0].add(slope * self.rise)
        if not len(self.index_rows):
            return _USUAL_HAZARD * exposure[:, 0], jnp.array(True)
        rows, severity = self.index_rows, 1 - model.recovery
        running, upfront = legs.running[rows], legs.upfront[rows]
        on_loss, on_outstanding = legs.on_loss[rows], legs.on_outstanding[rows]

        def value(hazards: Array, quote: Array) -> Array:
            gone = -jnp.expm1(-exposure @ hazards)
            premium = running[quote] * on_outstanding[quote] @ (1 - gone)
            return severity * on_loss[quote] @ gone - premium - upfront[quote]

        hazards, faults = bootstrap_steps(value, running / severity, left_out[rows] == 0)
        holds = ((hazards > 0) & (faults == 0)).all()
        return exposure @ jnp.fmax(hazards, _LEAST_HAZARD), holds

    def rows(self, mean_count: Float[Array, " edges"]) -> Float[Array, "rows edges"]:
        """Weights on the expected count that give 0 if it accrues as `mean_count` does.

        Each row is the count at one edge, less its share of the way between the anchors on either
        side, in percent of the count at the later anchor.
        """
        regime, at = self.regime[self.between], jnp.eye(len(self.times))
        first, last = self.anchors[regime], self.anchors[regime + 1]
        start, end = mean_count[first], mean_count[last]
        share = ((mean_count[self.between] - start) / (end - start))[:, None]
        return 100 * (at[self.between] - (1 - share) * at[first] - share * at[last]) / end[:, None]


def resolve_timing(
    model: LocalIntensity,
    market: Market,
    coupon_times: Float[np.ndarray, " periods"],
    maturities: Float[np.ndarray, " quotes"],
    index_rows: tuple[int, ...],
) -> SteadyTiming:
    """The steady fit's dates, from the coupon times and each quote's maturity, in years."""
    times = np.append(0.0, coupon_times)
    rows = np.array(sorted(index_rows, key=lambda row: maturities[row]), int)
    if (np.diff(maturities[rows]) < SAME_TIME).any():
        raise InputError("hold two index quotes of one maturity. Keep one.", key="quotes")
    starts = np.append(0.0, maturities[rows][:-1])
    exposure = np.clip(times[:, None], starts, np.append(starts[1:], np.inf)) - starts
    first = maturities[rows[0]] if len(rows) else times[-1]
    early = np.minimum(times, first)
    edge = np.searchsorted(times, maturities - SAME_TIME)
    anchors = np.unique([0, *np.delete(edge, rows), len(times) - 1])
    names = None if model.spreads is None else resolve_spreads(model.spreads, market)
    return SteadyTiming(
        index_rows=rows,
        index_ends=maturities[rows],
        exposure=exposure,
        rise=early**2 / first - early,
        anchors=anchors,
        regime=np.searchsorted(anchors, np.arange(len(coupon_times)), side="right") - 1,
        between=np.delete(np.arange(len(times)), anchors),
        times=times,
        names=without_labels(names)[0],
    )
