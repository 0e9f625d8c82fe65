"""Describe base correlations, and off-market prices from them."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxcred.calibration.fit import Fit
from jaxcred.engine.model import Method
from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.models.copula.fitting import Smile
from jaxcred.models.copula.profile import OffMarketPrice
from jaxcred.reports.outcome import Chart, Outcome, Sheet, describe_market

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Strikes = tuple[float, float]


def parse_strikes(text: str) -> Strikes:
    """From "4-8" to the decimals 0.04 and 0.08."""
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*%?\s*[-–:]\s*(\d+\.?\d*)\s*%?\s*", text)
    if not match or not float(match[1]) < float(match[2]) <= 100:
        raise InputError(
            f"is '{text}'. Give two rising strikes in percent, as 4-8.", key="--tranche"
        )
    return float(match[1]) / 100, float(match[2]) / 100


def _percent(strikes: ArrayLike) -> np.ndarray:
    """Decimal strikes in percent, rounded so that 0.07 reads 7."""
    return np.round(100 * np.asarray(strikes), 10)


def describe_correlations(
    fit: Fit, market: Market, method: Method, source: str, priced: Sequence[OffMarketPrice] | None
) -> Outcome:
    """The base correlations, the quotes that they miss, and any off-market tranches.

    `priced` is None where no off-market tranche was asked for.
    """
    smiles: list[Smile] = fit.details["smiles"]
    quotes, fitted, errors = fit.model.quotes, fit.details["fitted"], 1e4 * np.asarray(fit.errors)
    prices = [_price_data(tranche) for tranche in priced or ()]
    data = {
        "maturities": [
            {
                "maturity": smile.maturity,
                "detachment_pct": _percent(smile.detachment),
                "base_correlation": smile.base_correlation,
                "arbitrage_pct": _percent(smile.arbitrage),
            }
            for smile in smiles
        ],
        "unfitted": [quotes.label(row) for row in np.flatnonzero(~fitted)],
    } | ({} if priced is None else {"tranches": prices})
    rows = [
        [str(smile.maturity), f"{100 * strike:g}", f"{correlation:.4f}"]
        for smile in smiles
        for strike, correlation in zip(smile.detachment, smile.base_correlation, strict=True)
    ]
    sheets = [Sheet("Base correlations", ["maturity", "detachment, %", "correlation"], rows)]
    if missed := [row for row in range(len(quotes)) if not fitted[row] or abs(errors[row]) > 0.01]:
        rows = [
            [quotes.label(row), f"{errors[row]:+,.2f}" if fitted[row] else "no fit"]
            for row in missed
        ]
        sheets.append(Sheet("Quotes that no correlation fits", ["quote", "error, bp"], rows))
    if priced is not None:
        columns = ["maturity", "tranche", "par spread, bp", "annuity"]
        sheets.append(
            Sheet("Off-market tranches", columns, list(map(_price_row, prices)), labels=2)
        )
    recovery = float(fit.model.mean_recovery.mean())
    inputs = {
        "quotes": source,
        "market": describe_market(market),
        "pool": f"{fit.model.size} names, recovery {100 * recovery:.4g}%",
        "method": method.kind,
    }
    return Outcome("Base correlations", inputs, data, sheets, lambda: _charts(smiles))


def _price_data(tranche: OffMarketPrice) -> dict[str, object]:
    details = tranche.result.details
    return {
        "maturity": tranche.maturity,
        "attachment_pct": _percent(tranche.strikes[0]),
        "detachment_pct": _percent(tranche.strikes[1]),
        "par_spread_bp": 1e4 * details["par_spread"].value,
        "protection_leg": details["protection_leg"].value,
        "annuity": details["annuity"].value,
    }


def _price_row(row: dict[str, object]) -> list[str]:
    return [
        str(row["maturity"]),
        f"{row['attachment_pct']:g}-{row['detachment_pct']:g}%",
        f"{row['par_spread_bp']:,.2f}",
        f"{row['annuity']:.4f}",
    ]


def _charts(smiles: Sequence[Smile]) -> list[Chart]:
    """Charts of the base correlations, and of the expected losses of thin tranches."""

    def correlations(axes: "Axes") -> None:
        for smile in smiles:
            axes.plot(
                100 * smile.detachment, smile.base_correlation, "o-", label=str(smile.maturity)
            )
        axes.set(xlabel="detachment, %", ylabel="base correlation")
        axes.legend()

    def losses(axes: "Axes") -> None:
        for index, smile in enumerate(smiles):
            positive = np.where(smile.slice_loss > 0, 100 * smile.slice_loss, np.nan)
            ends = np.repeat(100 * smile.slices, 2)[1:-1]
            axes.plot(ends, np.repeat(positive, 2), color=f"C{index}")
            for low, high in smile.arbitrage:
                axes.axvspan(100 * low, 100 * high, color=f"C{index}", alpha=0.12, linewidth=0)
        axes.set(xlabel="strike, %", ylabel="expected loss at maturity, % of the slice")
        if any((smile.slice_loss > 0).any() for smile in smiles):
            axes.set_yscale("log")

    note = "Shading marks an arbitrage: the loss rises with the strike, or is negative."
    return [Chart("Base correlations", correlations), Chart("Thin tranches", losses, note)]
