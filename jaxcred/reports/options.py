"""Describe an SLI model's fit to the volatilities of index options."""

from typing import TYPE_CHECKING

import numpy as np

from jaxcred.calibration.fit import Fit
from jaxcred.market.dates import When
from jaxcred.market.volatilities import Volatilities
from jaxcred.reports.outcome import Chart, Sheet, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def option_data(fit: Fit) -> dict[str, object]:
    """The JSON keys of the fit: each option with its error, and the factor's parameters."""
    table, errors = fit.model.local.options, fit.details["volatility_errors"]
    key, unit = _strike_column(table)
    rows = [
        {
            "expiry": table.expiry[row],
            "maturity": table.maturities[row],
            key: round(unit * table.strikes[row], 9),
            "volatility": float(table.volatility[row]),
            "error_volatility_pct": 100 * float(errors[row]),
        }
        for row in range(len(table))
    ]
    return {
        "options": rows,
        "rms_error_volatility_pct": 100 * fit.details["rms_volatility_error"],
        "parameters": {f"model.{name}": x for name, x in fit.parameters.items()},
        "unidentified": [f"model.{name}" for name in fit.details["unidentified"]],
    }


def _strike_column(table: Volatilities) -> tuple[str, float]:
    """The JSON key of the table's strikes, and the multiplier from decimals to its unit."""
    return ("strike_bp", 1e4) if table.strike else ("strike_price_pct", 1e2)


def option_sheets(fit: Fit) -> list[Sheet]:
    """Tables of the market's and the model's volatilities, and of the factor's parameters."""
    local, details = fit.model.local, fit.details
    table = local.options
    columns = 100 * np.c_[table.volatility, details["volatilities"], details["volatility_errors"]]
    options = Sheet(
        "Fit to the options",
        ["option", "market %", "model %", "error"],
        [
            [table.label(row), *(f"{x:z.2f}" for x in percents)]
            for row, percents in enumerate(columns)
        ],
        f"Implied volatilities, for an index coupon of {1e4 * local.option_coupon:g}bp. The rms "
        f"error is {100 * details['rms_volatility_error']:.2f} points.",
    )
    rows = []
    for name, figure in fit.parameters.items():
        value, error = float(figure.value), float(figure.stderr)
        shown = (f"{value:.3g}", "not identified")
        shown = shown if name in details["unidentified"] else with_error(value, error)
        rows.append([name.removeprefix("factor.").replace("_", " "), *shown])
    note = "One that is not identified could double unnoticed, and stays near a usual value."
    return [options, Sheet("The factor", ["parameter", "value", "std. error"], rows, note)]


def smile_charts(fit: Fit) -> list[Chart]:
    """The fitted smile against the market's, for each expiry of each index."""
    table = fit.model.local.options
    strikes = _strike_column(table)[1] * np.array(table.strikes)
    terms = list(zip(table.expiry, table.maturities, strict=True))

    def chart(term: tuple[When, When]) -> Chart:
        rows = [row for row in np.argsort(strikes) if terms[row] == term]

        def draw(axes: "Axes") -> None:
            axes.plot(strikes[rows], 100 * fit.details["volatilities"][rows], ".-", label="model")
            axes.plot(strikes[rows], 100 * np.asarray(table.volatility)[rows], "o", label="market")
            unit = "bp" if table.strike else "price"
            axes.set(xlabel=f"strike, {unit}", ylabel="implied volatility, %", ylim=(0, None))
            axes.legend(loc="lower right")

        return Chart(f"Smile: {term[0]} into {term[1]}", draw)

    return [chart(term) for term in dict.fromkeys(terms)]
