"""Describe a discount curve."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from jaxcred.market.market import CurvePoint, Market
from jaxcred.reports.outcome import Chart, Outcome, Sheet, describe_market

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NOTE = "Rates are continuous, ACT/365F. Each forward rate holds from the maturity before."


def describe_curve(market: Market, points: Sequence[CurvePoint], source: str) -> Outcome:
    """The curve's discount factors, zero rates and forward rates, beside any par rates."""
    curve = market.curve
    assert curve is not None

    def quote(row: int) -> dict[str, Any]:
        if curve.par_rates is None or curve.instruments is None:
            return {}
        return {
            "tenor": curve.maturities[row],
            "instrument": curve.instruments[row],
            "rate_pct": round(100 * float(curve.par_rates[row]), 10),
        }

    rows: list[dict[str, Any]] = [
        quote(point.row)
        | {
            "maturity": point.maturity,
            "discount_factor": point.discount_factor,
            "zero_rate_pct": 100 * point.zero_rate,
            "forward_rate_pct": 100 * point.forward_rate,
        }
        for point in points
    ]

    def shown(key: str, value: object) -> str:
        places = 10 if key == "discount_factor" else 4
        return f"{value:.{places}f}" if isinstance(value, float) else str(value)

    titles = [key.replace("_pct", ", %").replace("_", " ") for key in rows[0]]
    cells = [[shown(*item) for item in row.items()] for row in rows]

    def draw(axes: "Axes") -> None:
        times = [point.time for point in points]
        axes.plot(times, [row["zero_rate_pct"] for row in rows], "o-", label="zero")
        axes.stairs(
            [x["forward_rate_pct"] for x in rows],
            [0, *times],
            baseline=None,
            label="forward",
            color="C1",
        )
        axes.set(xlabel="years", ylabel="% a year")
        axes.legend()

    sheet = Sheet("Points", titles, cells, _NOTE, labels=1 if curve.par_rates is None else 2)
    inputs = {"rates": source, "market": describe_market(market)}
    return Outcome(
        "Discount curve", inputs, {"points": rows}, [sheet], lambda: [Chart("Rates", draw)]
    )
