"""The figures behind a report's pictures of hazard curves."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcred.calibration.fit import Fit
from jaxcred.engine.alerts import without_labels
from jaxcred.engine.charted import Charted
from jaxcred.engine.model import Method
from jaxcred.engine.resolve import undated
from jaxcred.market.discounting import RateQuotes
from jaxcred.market.market import Market
from jaxcred.models.curves.hazard import CurveSource, HazardCurves
from jaxcred.models.curves.pool import Pool
from jaxcred.models.curves.sources import resolve_curves
from jaxcred.products.base import Product, trades_of
from jaxcred.runtime.programs import compiled

_TIMES = 101


class CurveProfile(NamedTuple):
    """Hazard rates and survival up to a horizon: one row for all names, or one for each."""

    names: Sequence[str]
    edges: Float[np.ndarray, " steps+1"]
    hazards: Float[np.ndarray, "rows steps"]
    times: Float[np.ndarray, " times"]
    survival: Float[np.ndarray, "rows times"]


def hazard_profile(
    model: Pool,
    product: Product,
    market: Market,
    method: Method | None = None,
    charted: Charted | None = None,
    resolve: Callable[[Any, Any, Market], CurveSource] = resolve_curves,
) -> CurveProfile:
    """The curves up to the product's last maturity. `resolve` gives the model's `CurveSource`."""
    market = market.on_date(model.trade_date, "the model")
    longest = max(trades_of(product), key=lambda trade: market.time_of(trade.maturity))
    source, _ = without_labels(resolve(model, longest, market))
    curves = _solve(source, *undated(model, market))
    return _profile(model.labels, curves, market.time_of(longest.maturity))


def bootstrap_profile(fit: Fit) -> CurveProfile:
    """The curves of a fit to spreads, up to the last quoted maturity."""
    times, hazards = fit.details["times"], fit.details["hazards"]
    return _profile(fit.model.labels, HazardCurves(times, hazards, 0 * hazards), float(times[-1]))


@compiled
def _solve(source: CurveSource, model: Pool, rate_quotes: RateQuotes) -> HazardCurves:
    return source.curves(model, rate_quotes.curve())


def _profile(names: Sequence[str], curves: HazardCurves, horizon: float) -> CurveProfile:
    times, inner = np.linspace(0, horizon, _TIMES), np.asarray(curves.ends)[:-1]
    edges = np.concatenate([[0], inner[inner < horizon], [horizon]])
    hazards = np.asarray(curves.hazards)[:, : len(edges) - 1]
    return CurveProfile(names, edges, hazards, times, np.exp(-np.asarray(curves.cumulative(times))))
