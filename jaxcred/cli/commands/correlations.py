"""`jaxcred correlations`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxcred.cli import options
from jaxcred.cli.runner import run
from jaxcred.errors import InputError

if TYPE_CHECKING:
    from jaxcred.reports.outcome import Outcome


def command(
    context: typer.Context,
    quotes: Annotated[Path, typer.Argument(metavar="QUOTES", help="Index and tranche quotes.")],
    names: Annotated[
        int | None, typer.Option(help="The number of names. [default: those of --spreads, or 125]")
    ] = None,
    recovery: Annotated[
        float | None,
        typer.Option(help="The recovery, as a decimal. [default: that of --spreads, or 0.4]"),
    ] = None,
    spreads: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The names' own spreads, in place of the index's curve."),
    ] = None,
    adjust_to_index: Annotated[
        bool, typer.Option("--adjust-to-index", help="Scale --spreads to meet the index rows.")
    ] = False,
    recovery_levels: Annotated[
        str | None, typer.Option(metavar="R,R,...", help="A random recovery, as 0.7,0.4,0.1.")
    ] = None,
    recovery_chances: Annotated[
        str | None, typer.Option(metavar="P,P,...", help="Its chances, as 0.35,0.3,0.35.")
    ] = None,
    tranche: Annotated[
        list[str] | None,
        typer.Option(metavar="A-D", help="Price these strikes, in percent. Repeat it for more."),
    ] = None,
    large_pool: Annotated[
        bool, typer.Option("--large-pool", help="Use the large-pool formula, not the recursion.")
    ] = False,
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
    """Base correlations from tranche quotes, and off-market prices from them."""

    def work() -> "Outcome":
        from jaxcred.calibration.calibrate import calibrate
        from jaxcred.errors import located
        from jaxcred.io.quotes import read_quotes
        from jaxcred.io.saved import save
        from jaxcred.io.spreads import read_pool
        from jaxcred.io.tables.record import record_pool
        from jaxcred.market.market import Market
        from jaxcred.models.copula import BaseCorrelation, LargePoolFormula, Recursion
        from jaxcred.models.copula.profile import off_market_prices
        from jaxcred.models.single_name.fitting import warn_of_two_recoveries
        from jaxcred.reports.correlations import describe_correlations, parse_strikes

        strikes = [parse_strikes(text) for text in tranche or ()]
        quoted = read_quotes(quotes, **options.reading(context))
        market = Market(**options.market_keys(context)).on_date(quoted.trade_date, "the quotes")
        model = BaseCorrelation(
            names=125 if names is None and spreads is None else names,
            spreads=None if spreads is None else options.read_other(context, "spreads", read_pool),
            recovery=recovery,
            recovery_levels=_numbers(recovery_levels, "--recovery-levels"),
            recovery_chances=_numbers(recovery_chances, "--recovery-chances"),
            adjust_to_index=adjust_to_index or None,
        )
        warn_of_two_recoveries(model)
        method = LargePoolFormula() if large_pool else Recursion()
        with located(str(quotes)):
            fit = calibrate(model, quoted, market, method=method)
        record_pool(fit.model.size, fit.model.mean_recovery)
        priced = off_market_prices(fit, market, method, strikes) if strikes else None
        outcome = describe_correlations(fit, market, method, str(quotes), priced)
        if out is not None:
            save(fit.model, out)
        return outcome

    run(work, as_json=as_json, report=report, reads=[quotes, spreads, curve], writes=[out])


def _numbers(text: str | None, flag: str) -> list[float] | None:
    """The numbers in a flag's value such as "0.7,0.4,0.1", or None if it is not given."""
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"is '{text}'. Give decimals with commas between.", key=flag) from None
