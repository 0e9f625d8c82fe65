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
    basis: Annotated[
        bool,
        typer.Option("--basis", help="The steady fit, for hedging: the index keeps a basis."),
    ] = False,
    slope: Annotated[
        float | None,
        typer.Option(help="With --basis: how the default rate rises, from -1 to 1. [default: 0]"),
    ] = None,
    spreads: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="With --basis: the names' spreads, to give the timing."),
    ] = None,
    tail_recovery: Annotated[
        float | None, typer.Option(help="The recovery once 40% of the names have gone.")
    ] = None,
    defaults: Annotated[int | None, typer.Option(help="How many names have gone already.")] = None,
    loss_pct: Annotated[
        float | None, typer.Option(help="What they cost, in percent of the original pool.")
    ] = None,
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
        from jaxcred.models.loss.summary import summarise_fit
        from jaxcred.reports.calibrate import fit_outcome
        from jaxcred.reports.outcome import describe_market

        table = jc.read_quotes(quotes, **options.reading(context))
        record_pool(names, recovery)
        market = jc.Market(**options.market_keys(context))
        dated = market.on_date(table.trade_date, "the quotes")
        model = jc.LocalIntensity(
            names=names,
            recovery=recovery,
            basis=basis,
            slope=slope,
            spreads=None
            if spreads is None
            else options.read_other(context, "spreads", jc.read_spreads),
            tail_recovery=tail_recovery,
            defaults=defaults,
            loss=None if loss_pct is None else loss_pct / 100,
        )
        with located(str(quotes)):
            fit = jc.calibrate(model, table, market)
        if out is not None:
            jc.save(fit.model, out)
        pool = f"{names} names, recovery {100 * recovery:g}%"
        pool += "" if tail_recovery is None else f", falling to {100 * tail_recovery:g}%"
        pool += f", {fit.model.gone} of them gone" if fit.model.gone else ""
        inputs = {"quotes": str(quotes), "pool": pool, "market": describe_market(dated)}
        return fit_outcome(
            fit,
            summarise_fit(fit.model, dated),
            inputs,
            lambda: loss_profile(fit.model, None, dated),
        )

    run(work, as_json=as_json, report=report, reads=[quotes, spreads, curve], writes=[out])
