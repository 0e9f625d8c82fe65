"""`jaxcred curve`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxcred.cli import options
from jaxcred.cli.runner import run

if TYPE_CHECKING:
    from jaxcred.reports.outcome import Outcome


def command(
    context: typer.Context,
    rates: Annotated[
        Path, typer.Argument(metavar="RATES", help="A table of tenor, instrument and rate_pct.")
    ],
    trade_date: options.TradeDate = None,
    currency: options.Currency = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Save the discount factors.")
    ] = None,
    report: options.Report = None,
    as_json: options.Json = False,
    sheet: options.Sheet = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    unit: options.Unit = None,
    duplicates: options.Duplicates = None,
    columns: options.Columns = None,
    where: options.Where = None,
) -> None:
    """ISDA's discount curve from deposit, swap or OIS rates. It shows any other curve too."""

    def work() -> "Outcome":
        from jaxcred.errors import located
        from jaxcred.io.curves import read_curve, write_curve
        from jaxcred.market.market import Market
        from jaxcred.reports.curve import describe_curve

        curve = read_curve(rates, **options.reading(context))
        with located(str(rates)):
            market = Market(**options.market_keys(context), curve=curve)
            points = market.curve_points()
        if out is not None:
            write_curve(out, market.trade_date, points)
        return describe_curve(market, points, str(rates))

    run(work, as_json=as_json, report=report, reads=[rates], writes=[out])
