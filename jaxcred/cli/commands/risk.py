"""`jaxcred risk`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxcred.cli import options
from jaxcred.cli.runner import run

if TYPE_CHECKING:
    from jaxcred.reports.outcome import Outcome


def command(
    context: typer.Context,
    job: Annotated[
        Path, typer.Argument(metavar="JOB.toml", help="The market, the models and the trades.")
    ],
    scenarios: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Price again under a table of scenarios.")
    ] = None,
    yesterday: Annotated[
        Path | None,
        typer.Option(metavar="JOB.toml", help="Explain the P&L since the market of this job."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.xlsx", help="Save every figure, as xlsx or CSV.")
    ] = None,
    trade_date: options.TradeDate = None,
    rate: options.Rate = None,
    curve: options.CurveFile = None,
    currency: options.Currency = None,
    calendar: options.Centres = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """The value and the risks of a book of CDS, indices, tranches, baskets and options."""

    def work() -> "Outcome":
        from jaxcred.core.progress import announce
        from jaxcred.errors import located
        from jaxcred.io.files import write_bytes
        from jaxcred.io.risk_jobs import read_earlier_day, read_risk_job
        from jaxcred.io.scenarios import read_scenarios
        from jaxcred.reports.outcome import describe_market
        from jaxcred.reports.risk import describe_risk, with_totals
        from jaxcred.reports.spreadsheets import check_suffix, render_tables
        from jaxcred.risk_run.run import run_risk

        if out is not None:
            check_suffix(out)
        read = read_risk_job(job, options.market_keys(context))
        shifts = read.scenarios
        if scenarios is not None:
            shifts = options.read_other(context, "scenarios", read_scenarios)
        earlier = None if yesterday is None else read_earlier_day(yesterday)
        with located(str(job)):
            risk = run_risk(read.models, read.book, read.market, shifts, earlier, read.unread)
        if out is not None:
            announce(f"Writing {out}")
            write_bytes(out, render_tables(with_totals(risk), out))
        inputs = {"market": describe_market(read.market), str(job): read.text}
        if earlier is not None:
            inputs["yesterday"] = f"{yesterday}: {describe_market(earlier[1])}"
        return describe_risk(risk, read.market.trade_date, inputs)

    reads = [job, curve, scenarios, yesterday]
    run(work, as_json=as_json, report=report, reads=reads, writes=[out])
