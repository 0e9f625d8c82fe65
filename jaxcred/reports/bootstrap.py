"""Describe the hazard curves that a bootstrap gives."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcred.calibration.fit import Fit
from jaxcred.market.market import Market
from jaxcred.models.single_name.profile import CurveProfile
from jaxcred.reports.outcome import Chart, Outcome, Sheet, describe_market

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELLED, _MOST_DRAWN = 8, 250


def describe_curves(
    fit: Fit,
    market: Market,
    source: str,
    profile: Callable[[], CurveProfile],
    skipped: Mapping[str, str],
) -> Outcome:
    """Each name's hazard rates and survival, at the maturities at which it is quoted.

    `source` names the spreads' file. `skipped` gives the reason for each name that was left out.
    """
    spreads, maturities = fit.model.spreads, fit.details["maturities"]
    hazards, survival = np.asarray(fit.details["hazards"]), np.asarray(fit.details["survival"])
    order = np.argsort([market.time_of(maturity) for maturity in spreads.maturities])
    is_quoted = spreads.is_quoted[:, order]
    recovery = np.broadcast_to(fit.model.recovery, len(spreads))
    curves = [
        {
            "name": name,
            "recovery": recovery[row],
            "maturities": [m for m, kept in zip(maturities, is_quoted[row], strict=True) if kept],
            "hazards": hazards[row, is_quoted[row]],
            "survival": survival[row, is_quoted[row]],
        }
        for row, name in enumerate(spreads.names)
    ]

    def sheet(title: str, figures: np.ndarray, note: str) -> Sheet:
        texts = np.where(is_quoted, np.char.mod("%.4f", 100 * figures), "")
        rows = [
            [name, f"{100 * name_recovery:.4g}", *map(str, row)]
            for name, name_recovery, row in zip(spreads.names, recovery, texts, strict=True)
        ]
        return Sheet(title, ["name", "recovery, %", *map(str, maturities)], rows, note)

    sheets = [
        sheet("Hazard rates, % a year", hazards, "Each holds from the name's previous maturity."),
        sheet("Survival, %", survival, "The chance of no default up to each maturity."),
    ]
    low, high = (f"{100 * x:g}%" for x in (recovery.min(), recovery.max()))
    inputs = {
        "spreads": source,
        "market": describe_market(market),
        "recovery": low if low == high else f"from {low} to {high}",
    }
    data: dict[str, object] = {"curves": curves}
    if skipped:
        data["skipped"] = [{"name": name, "reason": reason} for name, reason in skipped.items()]
    return Outcome("Hazard curves", inputs, data, sheets, lambda: curve_charts(profile()))


def curve_charts(profile: CurveProfile) -> list[Chart]:
    """Charts of the hazard rates and of survival. Of many names, the riskiest are in colour."""
    names, edges, hazards, times, survival = profile
    ranked = np.argsort(survival[:, -1], kind="stable")[:_MOST_DRAWN]
    labelled = len(ranked) if len(ranked) <= _MOST_LABELLED else 5

    def draw(axes: "Axes", x: np.ndarray, rows: np.ndarray, label: str, **style: Any) -> None:
        axes.plot(x, 100 * rows[ranked[labelled:]].T, color="0.7", linewidth=0.5, **style)
        lines = axes.plot(x, 100 * rows[ranked[:labelled]].T, **style)
        if len(rows) > 1:
            axes.legend(lines, [names[row][:30] for row in ranked[:labelled]], fontsize=8)
        axes.set(xlabel="years", ylabel=label)

    def draw_hazards(axes: "Axes") -> None:
        stairs = np.column_stack([hazards, hazards[:, -1]])
        draw(axes, edges, stairs, "% a year", drawstyle="steps-post")
        axes.set_ylim(0, 125 * hazards.max() or 1)

    note = f"The riskiest {labelled} names are in colour." if labelled < len(ranked) else ""
    return [
        Chart("Hazard rates", draw_hazards, note),
        Chart("Survival", lambda axes: draw(axes, times, survival, "%"), note),
    ]
