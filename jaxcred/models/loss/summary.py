"""What a trader must know of the fit behind a price: the basis, and what was assumed."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxcred.core.result import Result
from jaxcred.engine.greeks import Greeks
from jaxcred.engine.model import Method, Model
from jaxcred.engine.price import price
from jaxcred.market.market import Market
from jaxcred.models.loss.calibration.intensity import resolve_intensity
from jaxcred.models.loss.calibration.problem import index_rows
from jaxcred.models.loss.model import LocalIntensity, parts_of, with_local
from jaxcred.products.base import Product

#: With an index quote shorter than this many years, the timing of defaults counts as known.
_SHORT_END = 1.6
#: The price is also given for a slope that differs by this much.
_OTHER_SLOPE = 0.5


class IndexRow(NamedTuple):
    """One index quote and its basis to the tranches, both as decimals."""

    label: str
    quoted: float  # as a par spread
    basis: float


class FitSummary(NamedTuple):
    """A steady fit's index quotes, and a sentence on where its timing of defaults came from.

    `change` is the move in a price if the slope were `other_slope`. Both are None where the timing
    is not assumed, or where there is no price.
    """

    index_rows: list[IndexRow]
    timing: str
    other_slope: float | None = None
    change: Result | None = None


def describe_timing(model: LocalIntensity, market: Market) -> tuple[str, bool]:
    """Where the steady fit took the timing of defaults from, and whether it is an assumption."""
    assert model.quotes is not None
    if model.spreads is not None:
        return f"Defaults accrue as the curves of the {len(model.spreads)} names say.", False
    ends = sorted(market.time_of(model.quotes.maturity[row]) for row in index_rows(model))
    if ends and ends[0] < _SHORT_END:
        return f"Defaults accrue as the index curve of {len(ends)} quote(s) says.", False
    slope = float(model.slope or 0.0)
    shape = f"to run from {1 - slope:.0%} to {1 + slope:.0%} of its average" if slope else "flat"
    span = f" up to year {ends[0]:.1f}" if ends else ""
    return (
        f"No quote tells when defaults happen{span}, so their rate is assumed {shape}. To replace "
        "that, give shorter index quotes, the names' spreads, or a slope."
    ), True


def summarise_fit(model: LocalIntensity, market: Market) -> FitSummary | None:
    """The basis of each index quote and the source of the timing; None unless a steady fit."""
    if model.quotes is None or not model.basis:
        return None
    solved = resolve_intensity(model, market, 0.0)[0].solved
    assert solved is not None
    spreads, basis = np.asarray(solved.par_spreads), np.asarray(solved.basis)
    rows = [IndexRow(model.quotes.label(i), spreads[i], basis[i]) for i in index_rows(model)]
    return FitSummary(rows, describe_timing(model, market)[0])


def summarise_price(
    model: Model,
    product: Product,
    market: Market,
    method: Method,
    seed: int,
    priced: Result | Greeks,
) -> FitSummary | None:
    """`summarise_fit`, with the change in the price if an assumed timing had another slope.

    The change comes from the Greek to `slope` if `priced` has one, and otherwise from a new fit and
    a new price with the same seed.
    """
    local = parts_of(model)[0]
    summary = summarise_fit(local, market)
    if summary is None or not describe_timing(local, market)[1]:
        return summary
    slope = float(local.slope or 0.0)
    step = _OTHER_SLOPE if slope + _OTHER_SLOPE <= 1 else -_OTHER_SLOPE
    greek: Any = parts_of(priced.model)[0].slope if isinstance(priced, Greeks) else None
    if isinstance(priced, Greeks) and priced.hedge is not None and greek is not None:
        change = greek.mapped(lambda x: step * x)
    else:
        now = priced.price if isinstance(priced, Greeks) else priced
        other = with_local(model, dataclasses.replace(local, slope=slope + step))
        then = price(other, product, market, method=method, key=seed)
        values, errors = np.array([(x.value, x.stderr) for x in (then, now)]).T
        change = Result(values[0] - values[1], np.hypot(*errors))
    return summary._replace(other_slope=slope + step, change=change)
