"""The hedge, the basis and the timing of a loss model, in a desk's words."""

from collections.abc import Sequence

import numpy as np

from jaxcred.core.result import Result
from jaxcred.models.loss.summary import FitSummary
from jaxcred.reports.charts import bar_chart
from jaxcred.reports.outcome import (
    Chart,
    Sheet,
    bias_text,
    figure_sheet,
    with_error,
    without_empty_columns,
)


def hedge_sheet(hedge: Result, labels: Sequence[str], deltas: Result, options: int = 0) -> Sheet:
    """The notional to buy or sell in each quoted instrument.

    `deltas` are the trade's Greeks per tick of each quote. The last `options` rows are payer
    options.
    """
    rows = []
    for row, label in enumerate(labels):
        notional, error = (np.asarray(x).item(row) for x in (hedge.value, hedge.stderr))
        size, noise = with_error(abs(notional), error)
        delta = f"{float(deltas.value[row]):+,.4g}"
        bias = bias_text(hedge if notional > 0 else hedge.mapped(np.negative), row)
        action = "sell" if notional > 0 else "buy"
        rows.append([label, action, size if noise else f"{abs(notional):,.4f}", noise, bias, delta])
    columns = ["quote", "trade", "notional", "std. error", "bias", "per tick"]
    columns, rows = without_empty_columns(columns, rows)
    tick = "1bp of the quote" + ", or per volatility point" * bool(options)
    what = "protection" + ", or payer options," * bool(options)
    note = f"The {what} to trade. The last column is the trade's change in value per {tick}."
    return Sheet("Hedge", columns, rows, note, labels=2)


def hedge_chart(hedge: Result, labels: Sequence[str]) -> Chart:
    return bar_chart("Hedge", labels, hedge.value, hedge.stderr, "notional to sell (+) or buy (−)")


def default_sheet(hedge: Result) -> Sheet:
    """The change in the trade's value if one name defaults now, without and with its hedge."""
    figures = {
        "unhedged": hedge.details["jump_to_default"],
        "hedged": hedge.details["hedged_jump_to_default"],
    }
    note = "The change in value if one name defaults now and the other names' spreads stay."
    return figure_sheet("One more default", figures, note)


def basis_sheet(summary: FitSummary) -> Sheet:
    """Each index quote against the spread that its tranches imply, and the timing of defaults."""
    rows = [
        [row.label, *(f"{1e4 * x:z.2f}" for x in (row.quoted, row.quoted - row.basis, row.basis))]
        for row in summary.index_rows
    ]
    note = summary.timing
    if summary.change is not None and summary.other_slope is not None:
        slope, (value, error) = (
            summary.other_slope,
            np.array([summary.change.value, summary.change.stderr]),
        )
        noise = f" ± {error:,.2g}" if error else ""
        note += (
            f" If the rate ran from {1 - slope:.0%} to {1 + slope:.0%} of its average (slope = "
            f"{slope:g}), the value would change by {value:+z,.3g}{noise}."
        )
    columns = ["index", "quoted, bp", "from the tranches, bp", "basis, bp"]
    return Sheet("Basis and timing", columns, rows or [["not quoted", "", "", ""]], note)
