"""Base correlations as a calibration."""

import dataclasses
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcred.calibration.fit import Fit, FitOptions
from jaxcred.calibration.fitters import Fitter
from jaxcred.engine.alerts import without_labels
from jaxcred.engine.resolve import undated
from jaxcred.errors import InputError, JaxcredWarning
from jaxcred.market.dates import When
from jaxcred.market.discounting import RateQuotes
from jaxcred.market.market import Market
from jaxcred.market.quotes import Quotes
from jaxcred.models.copula.base_tranches import BaseTranches, overrun_alerts, resolve_base_tranches
from jaxcred.models.copula.defaults import loss_so_far
from jaxcred.models.copula.methods import LargePoolFormula, Recursion
from jaxcred.models.copula.model import MAX_CORRELATION, BaseCorrelation, loading_of
from jaxcred.models.copula.off_market import NEGLIGIBLE, quoted_strikes
from jaxcred.models.copula.smile import QuoteSequence, SolvedQuotes, order_quotes
from jaxcred.models.copula.traded import resolve_pool, strikes_label
from jaxcred.models.curves.hazard import CurveSource
from jaxcred.runtime.programs import compiled

_TOLERANCE = 1e-6
#: Each quoted tranche is cut into this many slices in the search for an arbitrage.
_SLICES = 4


class Smile(NamedTuple):
    """The base correlations of one maturity, as far up as they fit."""

    maturity: When
    detachment: Float[np.ndarray, " strikes"]
    base_correlation: Float[np.ndarray, " strikes"]
    slices: Float[np.ndarray, " slices+1"]  # the strikes of thin tranches
    slice_loss: Float[np.ndarray, " slices"]  # expected at maturity, per unit of each

    @property
    def arbitrage(self) -> list[tuple[float, float]]:
        """The ranges of strikes whose slices expect a negative loss, or more than the one below."""
        bad = (np.diff(self.slice_loss, prepend=1.0) > NEGLIGIBLE) | (self.slice_loss < -NEGLIGIBLE)
        edges = np.flatnonzero(np.diff(np.pad(bad, 1))).reshape(-1, 2)
        return [(float(low), float(high)) for low, high in self.slices[edges]]


def fit_quotes(model: BaseCorrelation, data: Quotes, market: Market, options: FitOptions) -> Fit:
    """Solve each tranche in turn. The details are `smiles` by maturity, and `fitted` by quote.

    A quote that no correlation fits raises no error: the result is then not `converged`.
    """
    method = options.method or Recursion()
    if not isinstance(method, Recursion | LargePoolFormula):
        raise InputError(f"is {method.kind}. Use recursion or large-pool.", key="method")
    model = dataclasses.replace(model, quotes=data, detachment=None, base_correlation=None)
    market = market.on_date(data.trade_date, "the quotes")
    source, sequence = resolve_pool(model, None, market), order_quotes(model, market)
    base_tranches = resolve_base_tranches(model, quoted_strikes(model), method)
    solved, faults, losses = jax.device_get(
        _solve(*undated(model, market), without_labels(source)[0], sequence, base_tranches)
    )
    for alert in (*source.alerts(faults), *overrun_alerts(solved.overruns)):
        alert.report()

    smiles = []
    for rows, lost in zip(sequence.smiles, losses, strict=True):
        kept = [row for row in rows if solved.fitted[row]]
        maturity = data.maturity[rows[0]]
        slices = _slices(model, rows)[
            : 1 + _SLICES * int(solved.fitted[list(rows)].cumprod().sum())
        ]
        smiles.append(
            Smile(
                market.date_of(maturity) or maturity,
                np.array([model.strikes[row][1] for row in kept]),
                solved.correlation[kept],
                slices,
                np.diff(lost[: len(slices)]) / np.diff(slices),
            )
        )
    _warn_of_whole_pool(model, sequence, solved, options.tolerance or _TOLERANCE)
    _warn_of_arbitrage(smiles)
    message = " ".join(_misfits(model, sequence, solved))
    details = {"smiles": smiles, "fitted": solved.fitted}
    return Fit(model, jnp.asarray(solved.errors), not message, message, details=details)


def _slices(model: BaseCorrelation, rows: tuple[int, ...]) -> Float[np.ndarray, " strikes"]:
    """The strikes from 0 that cut each of the quoted tranches at `rows` into equal slices."""
    knots = [0.0, *(model.strikes[row][1] for row in rows)]
    return np.interp(np.arange(_SLICES * len(rows) + 1) / _SLICES, np.arange(len(knots)), knots)


@compiled
def _solve(
    model: BaseCorrelation,
    rate_quotes: RateQuotes,
    source: CurveSource,
    sequence: QuoteSequence,
    base_tranches: BaseTranches,
) -> tuple[SolvedQuotes, Array, list[Array]]:
    """The solved quotes, the faults of the curves, and each smile's expected base losses.

    Those losses are at the smile's maturity and at the strikes of `_slices`, as fractions of the
    original pool. They include the loss so far.
    """
    discounting = rate_quotes.curve()
    curves = source.curves(model, discounting)
    solved = sequence.solve(model, discounting, curves, base_tranches)
    strikes, correlations, times = [], [], []
    for rows in sequence.smiles:
        strikes.append(_slices(model, rows))
        knots = strikes[-1][_SLICES::_SLICES]
        correlations.append(jnp.interp(strikes[-1], knots, solved.correlation[np.array(rows)]))
        times.append(jnp.full(len(strikes[-1]), sequence.quotes.schedules.times[rows[0], -1]))
    (lost,), _, _ = base_tranches.amounts(
        model,
        curves.cumulative(jnp.concatenate(times)),
        loading_of(jnp.concatenate(correlations))[None],
        jnp.concatenate(strikes)[None],
    )
    lost += jnp.minimum(jnp.concatenate(strikes), loss_so_far(model))
    return solved, curves.faults, jnp.split(lost, np.cumsum([len(x) for x in strikes])[:-1])


def _misfits(model: BaseCorrelation, sequence: QuoteSequence, solved: SolvedQuotes) -> list[str]:
    """A message for the lowest quote of each maturity that no correlation fits."""
    sound = np.append(solved.fitted, True)
    return [
        f"No correlation from 0 to {MAX_CORRELATION} fits {sequence.labels[row]}: at the nearest, "
        f"{solved.correlation[row]:.3g}, the model is off by {1e4 * solved.errors[row]:+,.2f}bp. "
        "It and the tranches above it are left out. Check the quote, the names and the recovery."
        for row in sequence.order
        if not sound[row] and sound[sequence.below[row]]
    ]


def _warn_of_whole_pool(
    model: BaseCorrelation, sequence: QuoteSequence, solved: SolvedQuotes, tolerance: float
) -> None:
    """Warn if a tranche that ends at 100% misses its quote: it has no correlation to solve."""
    for row, (_, high) in enumerate(model.strikes):
        if high == 1 and solved.fitted[row] and abs(solved.errors[row]) > tolerance:
            warnings.warn(
                f"No correlation can fit {sequence.labels[row]}, since the pool's curves and any "
                f"tranches below fix it. The model is off by {1e4 * solved.errors[row]:+,.2f}bp.",
                JaxcredWarning,
                stacklevel=2,
            )


def _warn_of_arbitrage(smiles: list[Smile]) -> None:
    flawed = [
        f"{smile.maturity}: {', '.join(map(strikes_label, smile.arbitrage))}"
        for smile in smiles
        if smile.arbitrage
    ]
    if flawed:
        warnings.warn(
            "Interpolating these correlations implies an arbitrage: some thin tranches expect a "
            f"negative loss, or more than the one below them ({'; '.join(flawed)}).",
            JaxcredWarning,
            stacklevel=5,
        )


FITTERS = (Fitter(BaseCorrelation, Quotes, fit_quotes, takes=("method", "tolerance")),)
