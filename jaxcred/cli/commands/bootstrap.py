"""`jaxcred bootstrap`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxcred.cli import options
from jaxcred.cli.runner import run


def command(
    context: typer.Context,
    spreads: Annotated[
        Path, typer.Argument(metavar="SPREADS", help="A name column, and one per tenor in bp.")
    ],
    recovery: Annotated[
        float | None,
        typer.Option(
            help="The recovery of every name, as a decimal. [default: the file's, or 0.4]"
        ),
    ] = None,
    trade_date: options.TradeDate = None,
    rate: options.Rate = None,
    curve: options.CurveFile = None,
    holiday: Annotated[
        list[str] | None,
        typer.Option(metavar="DATE", help="A weekday with no payments. Repeat it for more."),
    ] = None,
    out: options.Out = None,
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
    """Hazard curves from par CDS spreads, under the ISDA standard model."""

    def work() -> Any:
        from jaxcred.calibration.calibrate import calibrate
        from jaxcred.errors import located
        from jaxcred.io.saved import save
        from jaxcred.io.spreads import read_spreads
        from jaxcred.market.market import Market
        from jaxcred.models.single_name import Hazard
        from jaxcred.models.single_name.profile import bootstrap_profile
        from jaxcred.reports.bootstrap import describe_curves

        model, quoted = Hazard(recovery=recovery), read_spreads(spreads, **options.reading(context))
        market = Market(**options.market_keys(context), holidays=holiday or ())
        with located(str(spreads)):
            fit = calibrate(model, quoted, market)
        if out is not None:
            save(fit.model, out)
        return describe_curves(fit, market, str(spreads), lambda: bootstrap_profile(fit))

    run(work, as_json=as_json, report=report, reads=[spreads, curve], writes=[out])
