"""`jaxcred calibrate`."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from jaxcred.cli import options as flags
from jaxcred.cli.runner import run

if TYPE_CHECKING:
    from jaxcred.reports.outcome import Outcome


def command(
    context: typer.Context,
    quotes: Annotated[Path, typer.Argument(metavar="QUOTES", help="A table of quotes.")],
    names: flags.Names = 125,
    recovery: flags.Recovery = 0.4,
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
    options: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Index option volatilities: fit an SLI model to both."),
    ] = None,
    option_coupon_bp: Annotated[
        float | None, typer.Option(help="The coupon of the options' index. [default: the quotes']")
    ] = None,
    volatility_of: Annotated[
        str, typer.Option(help="What the volatilities are of: spread, price, or as the strike.")
    ] = "strike",
    trade_date: flags.TradeDate = None,
    rate: flags.Rate = None,
    curve: flags.CurveFile = None,
    currency: flags.Currency = None,
    out: flags.Out = None,
    report: flags.Report = None,
    as_json: flags.Json = False,
    sheet: flags.Sheet = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    date_order: flags.DateOrder = None,
    unit: flags.Unit = None,
    duplicates: flags.Duplicates = None,
    columns: flags.Columns = None,
    where: flags.Where = None,
) -> None:
    """Fit a local intensity to index and tranche quotes; with --options, an SLI model."""

    def work() -> "Outcome":
        import jaxcred as jc
        from jaxcred.errors import located
        from jaxcred.io.tables.record import record_pool
        from jaxcred.models.loss.model import parts_of
        from jaxcred.models.loss.profile import loss_profile
        from jaxcred.models.loss.summary import summarise_fit
        from jaxcred.reports.calibrate import fit_outcome
        from jaxcred.reports.outcome import describe_market
        from jaxcred.runtime.tuning import expect_short_run

        table = jc.read_quotes(quotes, **flags.reading(context))
        record_pool(names, recovery)
        market = jc.Market(**flags.market_keys(context))
        dated = market.on_date(table.trade_date, "the quotes")
        model = jc.LocalIntensity(
            names=names,
            recovery=recovery,
            basis=basis or options is not None,
            slope=slope,
            spreads=None
            if spreads is None
            else flags.read_other(context, "spreads", jc.read_spreads),
            tail_recovery=tail_recovery,
            defaults=defaults,
            loss=None if loss_pct is None else loss_pct / 100,
            option_coupon=None if option_coupon_bp is None else option_coupon_bp / 1e4,
            volatility_of=cast(Any, volatility_of),
        )
        fit: jc.Fit[jc.LocalIntensity] | jc.Fit[jc.SLI]
        if options is None:
            if option_coupon_bp is not None or volatility_of != "strike":
                raise jc.InputError("--option-coupon-bp and --volatility-of need --options FILE.")
            expect_short_run()  # as `price` does, which can then use the fit's programs
            with located(str(quotes)):
                fit = jc.calibrate(model, table, market)
        else:
            surface = flags.read_other(context, "options", jc.read_volatilities)
            start = jc.SLI(dataclasses.replace(model, quotes=table), jc.JumpDiffusion())
            with located(f"{quotes} and {options}"):
                fit = jc.calibrate(start, surface, market)
        local = parts_of(fit.model)[0]
        if out is not None:
            jc.save(fit.model, out)
        pool = f"{names} names, recovery {100 * recovery:g}%"
        pool += "" if tail_recovery is None else f", falling to {100 * tail_recovery:g}%"
        pool += f", {local.gone} of them gone" if local.gone else ""
        inputs = {"quotes": str(quotes), "pool": pool, "market": describe_market(dated)}
        inputs |= {} if options is None else {"options": str(options)}
        summary = summarise_fit(local, dated)
        return fit_outcome(fit, summary, inputs, lambda: loss_profile(local, None, dated))

    run(
        work,
        as_json=as_json,
        report=report,
        reads=[quotes, spreads, options, curve],
        writes=[out],
    )
