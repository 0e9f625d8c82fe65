"""Describe a loss model's fit to quotes."""

from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import ArrayLike

from jaxcred.calibration.fit import Fit
from jaxcred.market.quotes import Quotes
from jaxcred.models.loss.model import parts_of
from jaxcred.models.loss.profile import LossProfile
from jaxcred.models.loss.summary import FitSummary
from jaxcred.reports.families.loss import fit_data, model_charts
from jaxcred.reports.hedge import basis_sheet
from jaxcred.reports.options import option_data, option_sheets, smile_charts
from jaxcred.reports.outcome import Outcome, Sheet


def _tidy(values: ArrayLike, per_unit: float) -> list[float]:
    """Decimals times `per_unit`, to 13 digits, so that they read as they did in the file."""
    return [float(f"{value:.13g}") for value in np.asarray(values) * per_unit]


def _rows(quotes: Quotes, errors: np.ndarray) -> list[dict[str, object]]:
    """A JSON record for each quote, in the units of a quotes file. `errors` are in bp."""
    columns = {
        "trade_date": [quotes.trade_date] * len(quotes),
        "maturity": quotes.maturity,
        "attachment_pct": _tidy(quotes.attachment, 1e2),
        "detachment_pct": _tidy(quotes.detachment, 1e2),
        "upfront_pct": _tidy(np.where(quotes.is_upfront, quotes.quoted, 0.0), 1e2),
        "running_bp": _tidy(np.where(quotes.is_upfront, quotes.coupon, quotes.quoted), 1e4),
        "error_bp": errors.tolist(),
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def fit_outcome(
    fit: Fit,
    summary: FitSummary | None,
    inputs: Mapping[str, str],
    profile: Callable[[], LossProfile],
) -> Outcome:
    """The quotes with their errors, any basis, and for an SLI model its fit to the options."""
    local, factor = parts_of(fit.model)
    quotes, errors = local.quotes, 1e4 * np.asarray(fit.errors)
    assert quotes is not None
    rows, largest = _rows(quotes, errors), float(np.abs(errors).max())
    sheet = Sheet(
        "Fit to the quotes",
        ["quote", "upfront %", "running bp", "error bp"],
        [
            [
                quotes.label(index),
                f"{row['upfront_pct']:.3f}",
                f"{row['running_bp']:.2f}",
                f"{row['error_bp']:z.4f}",
            ]
            for index, row in enumerate(rows)
        ],
        "Model minus market, in bp of the quoted figure and net of any basis. "
        f"The largest error is {largest:.2g}bp.",
    )
    kept = ("arbitrage_free", "left_out", "dates", "default_count")
    data = {"quotes": rows, "max_error_bp": largest} | {key: fit.details[key] for key in kept}
    sheets = [sheet]
    if summary is not None:
        data |= fit_data(summary)
        sheets.append(basis_sheet(summary))
    if factor is None:
        return Outcome("Local intensity", inputs, data, sheets, lambda: model_charts(profile()))
    return Outcome(
        "Stochastic local intensity",
        inputs,
        data | option_data(fit),
        [*sheets, *option_sheets(fit)],
        lambda: [*smile_charts(fit), *model_charts(profile())],
    )
