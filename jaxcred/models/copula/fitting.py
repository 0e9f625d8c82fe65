"""Base correlations as a calibration."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcred.calibration.fit import Fit, FitOptions
from jaxcred.errors import InputError, JaxcredWarning
from jaxcred.market.market import Market
from jaxcred.market.quotes import Quotes
from jaxcred.models.copula.engines import Engine, doubt_alerts, resolve_engine
from jaxcred.models.copula.model import (
    MAX_CORRELATION,
    BaseCorrelation,
    LargePoolFormula,
    Recursion,
    loading_of,
)
from jaxcred.models.copula.off_market import NEGLIGIBLE, quoted_strikes
from jaxcred.models.copula.smile import Ladder, Solved, make_ladder, resolve_pool
from jaxcred.models.single_name.curves import Curves
from jaxcred.models.single_name.fitting import fit_spreads

_TOLERANCE = 1e-6
#: Each quoted tranche is cut into this many slices in the search for an arbitrage.
_SLICES = 4


class Smile(NamedTuple):
    """The base correlations of one maturity, as far up as they fit."""

    maturity: Any
    detachment: Float[np.ndarray, " strikes"]
    base_correlation: Float[np.ndarray, " strikes"]
    slices: Float[np.ndarray, " slices+1"]  # the strikes of thin tranches
    slice_loss: Float[np.ndarray, " slices"]  # expected at maturity, per unit of each

    @property
    def arbitrage(self) -> list[tuple[float, float]]:
        """The slices that expect a negative loss, or more than the slice below them."""
        bad = (np.diff(self.slice_loss, prepend=1.0) > NEGLIGIBLE) | (self.slice_loss < -NEGLIGIBLE)
        edges = np.flatnonzero(np.diff(np.pad(bad, 1))).reshape(-1, 2)
        return [(float(low), float(high)) for low, high in self.slices[edges]]


def fit_quotes(model: BaseCorrelation, data: Any, market: Market, options: FitOptions) -> Fit:
    """Solve each tranche in turn. The details are `smiles` by maturity, and `fitted` by quote."""
    if not isinstance(data, Quotes):
        return fit_spreads(model, data, market, options)
    if options.free is not None:
        raise InputError("has no use here: quotes fix the correlations. Leave it out.", key="free")
    method = options.method or Recursion()
    if not isinstance(method, Recursion | LargePoolFormula):
        raise InputError(f"is {method.kind}. Use recursion or large-pool.", key="method")
    model = dataclasses.replace(model, quotes=data, detachment=None, base_correlation=None)
    market = market.on_date(data.trade_date, "the quotes")
    curves, ladder = resolve_pool(model, None, market), make_ladder(model, market)
    engine = resolve_engine(model, quoted_strikes(model), method)
    solved, faults, losses = jax.device_get(_solve(model, market, curves, ladder, engine))
    for alert in (*curves.alerts(faults), *doubt_alerts(solved.doubts)):
        alert.report()

    smiles = []
    for rows, lost in zip(ladder.smiles, losses, strict=True):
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
    _warn_of_whole_pool(model, ladder, solved, options.tolerance or _TOLERANCE)
    message = " ".join(_misfits(model, ladder, solved))
    details = {"smiles": smiles, "fitted": solved.fitted}
    return Fit(model, jnp.asarray(solved.errors), not message, message, details=details)


def _slices(model: BaseCorrelation, rows: tuple[int, ...]) -> Float[np.ndarray, " strikes"]:
    knots = [0.0, *(model.strikes[row][1] for row in rows)]
    return np.interp(np.arange(_SLICES * len(rows) + 1) / _SLICES, np.arange(len(knots)), knots)


@eqx.filter_jit
def _solve(
    model: BaseCorrelation, market: Market, curves: Curves, ladder: Ladder, engine: Engine
) -> tuple[Solved, Array, list[Array]]:
    steps = curves.steps(model, market)
    solved = ladder.solve(model, market, steps, engine)
    strikes, correlations, times = [], [], []
    for rows in ladder.smiles:
        strikes.append(_slices(model, rows))
        knots = strikes[-1][_SLICES::_SLICES]
        correlations.append(jnp.interp(strikes[-1], knots, solved.correlation[np.array(rows)]))
        times.append(jnp.full(len(strikes[-1]), ladder.schedules.times[rows[0], -1]))
    (lost,), _, _ = engine.base(
        model,
        steps.cumulative(jnp.concatenate(times)),
        loading_of(jnp.concatenate(correlations))[None],
        jnp.concatenate(strikes)[None],
    )
    return solved, steps.faults, jnp.split(lost, np.cumsum([len(x) for x in strikes])[:-1])


def _misfits(model: BaseCorrelation, ladder: Ladder, solved: Solved) -> list[str]:
    """What to say of the lowest quote in each ladder that no correlation fits."""
    sound = np.append(solved.fitted, True)
    return [
        f"No correlation from 0 to {MAX_CORRELATION} fits {ladder.labels[row]}: at the nearest, "
        f"{solved.correlation[row]:.3g}, the model is off by {1e4 * solved.errors[row]:+,.2f}bp. "
        "It and the tranches above it are left out. Check the quote, the names and the recovery."
        for row in ladder.order
        if not sound[row] and sound[ladder.below[row]]
    ]


def _warn_of_whole_pool(
    model: BaseCorrelation, ladder: Ladder, solved: Solved, tolerance: float
) -> None:
    """A tranche that ends at 100% has no correlation of its own, and so may miss its quote."""
    for row, (_, high) in enumerate(model.strikes):
        if high == 1 and solved.fitted[row] and abs(solved.errors[row]) > tolerance:
            warnings.warn(
                f"No correlation can fit {ladder.labels[row]}, since the pool's curves and any "
                f"tranches below fix it. The model is off by {1e4 * solved.errors[row]:+,.2f}bp.",
                JaxcredWarning,
                stacklevel=2,
            )
