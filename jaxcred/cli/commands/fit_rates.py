"""`jaxcred fit-rates`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxcred.cli import options
from jaxcred.cli.runner import run
from jaxcred.errors import InputError

if TYPE_CHECKING:
    from jaxcred.reports.outcome import Outcome

#: The arguments that an error should name as flags.
_FLAGS = ("family", "drift_power", "delay", "regimes", "per_regime", "per_year", "displacement")


def command(
    context: typer.Context,
    history: Annotated[Path, typer.Argument(metavar="HISTORY", help="A table of rates by date.")],
    family: Annotated[
        str, typer.Option(metavar="NAME", help="ait-sahalia, ckls, cir or brennan-schwartz.")
    ] = "ait-sahalia",
    column: Annotated[
        str | None, typer.Option(metavar="C", help="The rate's column: a name, or a number from 1.")
    ] = None,
    per_year: Annotated[
        float | None,
        typer.Option(metavar="N", help="Observations a year. By default the dates settle it."),
    ] = None,
    start: Annotated[
        str | None, typer.Option("--from", metavar="DATE", help="The first date to use.")
    ] = None,
    end: Annotated[
        str | None, typer.Option("--to", metavar="DATE", help="The last date to use.")
    ] = None,
    drift_power: Annotated[float, typer.Option(help="The drift's power, which is held.")] = 2.0,
    delay: Annotated[
        float | None,
        typer.Option(metavar="YEARS", help="Let the rate this long ago move the volatility."),
    ] = None,
    jumps: Annotated[bool, typer.Option("--jumps", help="Fit jumps too.")] = False,
    regimes: Annotated[int, typer.Option(help="How many Markov regimes to fit.")] = 1,
    per_regime: Annotated[
        str,
        typer.Option(metavar="NAMES", help="What differs by regime, as in volatility,constant."),
    ] = "volatility",
    displacement: Annotated[
        float | None,
        typer.Option(metavar="D", help="Let rates fall to -D, a decimal: 0.01 is 1%. It is held."),
    ] = None,
    out: options.Out = None,
    unit: options.Unit = None,
    sheet: options.Sheet = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    duplicates: options.Duplicates = None,
    columns: options.Columns = None,
    where: options.Where = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Fit a short-rate model to a rate history, by maximum likelihood."""

    def work() -> "Outcome":
        from jaxcred.io.history import read_rates
        from jaxcred.io.saved import save
        from jaxcred.models.short_rate.presets import Specification
        from jaxcred.reports.fit_rates import describe_fit

        try:
            names = per_regime.replace("-", "_").replace(",", " ").split()
            wanted = Specification(
                family.lower(), drift_power, delay, jumps, regimes, names, displacement
            )
            rates = read_rates(
                history, column, per_year=per_year, start=start, end=end, **options.reading(context)
            )
            fit = wanted.fit(rates)
        except InputError as error:
            error.key = f"--{error.key.replace('_', '-')}" if error.key in _FLAGS else error.key
            raise
        if out is not None:
            save(fit.model, out)
        source = f"{history}, column {column}" if column else str(history)
        return describe_fit(fit, rates, wanted, source)

    run(work, as_json=as_json, report=report, reads=[history], writes=[out])
