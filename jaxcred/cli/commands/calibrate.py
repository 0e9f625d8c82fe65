"""`jaxcred calibrate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxcred.cli import options
from jaxcred.cli.runner import run


def command(
    context: typer.Context,
    quotes: Annotated[Path, typer.Argument(metavar="QUOTES", help="A table of quotes.")],
    names: options.Names = 125,
    recovery: options.Recovery = 0.4,
    trade_date: options.TradeDate = None,
    rate: options.Rate = None,
    curve: options.CurveFile = None,
    currency: options.Currency = None,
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
    """Fit a local intensity to index and tranche quotes."""

    def work() -> Any:
        import jaxcred as jc
        from jaxcred.errors import located
        from jaxcred.io.tables.record import record_pool
        from jaxcred.models.loss.profile import loss_profile
        from jaxcred.reports.calibrate import fit_outcome
        from jaxcred.reports.outcome import describe_market

        table = jc.read_quotes(quotes, **options.reading(context))
        model = jc.LocalIntensity(names=names, recovery=recovery)
        record_pool(names, recovery)
        market = jc.Market(**options.market_keys(context))
        with located(str(quotes)):
            fit = jc.calibrate(model, table, market)
        if out is not None:
            jc.save(fit.model, out)
        pool = f"{names} names, recovery {100 * recovery:g}%"
        dated = market.on_date(table.trade_date, "the quotes")
        inputs = {"quotes": str(quotes), "pool": pool, "market": describe_market(dated)}
        return fit_outcome(fit, inputs, lambda: loss_profile(fit.model, None, dated))

    run(work, as_json=as_json, report=report, reads=[quotes, curve], writes=[out])
