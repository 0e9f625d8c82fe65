"""`jaxcred bootstrap`."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxcred.cli import options
from jaxcred.cli.runner import run
from jaxcred.errors import FitWarning

if TYPE_CHECKING:
    from jaxcred.calibration.fit import Fit
    from jaxcred.market.market import Market
    from jaxcred.market.spreads import Spreads
    from jaxcred.models.single_name import Hazard
    from jaxcred.reports.outcome import Outcome


def command(
    context: typer.Context,
    spreads: Annotated[
        Path, typer.Argument(metavar="SPREADS", help="A table of par spreads by name and tenor.")
    ],
    recovery: Annotated[
        float | None,
        typer.Option(
            help="The recovery of every name, as a decimal. [default: the file's, or 0.4]"
        ),
    ] = None,
    coupon_bp: Annotated[
        float | None,
        typer.Option(help="The coupon for which the spreads are conventional quotes, if they are."),
    ] = None,
    trade_date: options.TradeDate = None,
    rate: options.Rate = None,
    curve: options.CurveFile = None,
    currency: options.Currency = None,
    calendar: options.Centres = None,
    holiday: Annotated[
        list[str] | None,
        typer.Option(metavar="DATE", help="A weekday with no payments. Repeat it for more."),
    ] = None,
    skip_bad: Annotated[
        bool,
        typer.Option("--skip-bad", help="Leave out bad names, list them, and exit with 3."),
    ] = False,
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
    """Hazard curves from par or conventional CDS spreads, under the ISDA standard model."""

    def work() -> "Outcome":
        from jaxcred.errors import located
        from jaxcred.io.saved import save
        from jaxcred.io.spreads import read_good_spreads
        from jaxcred.io.tables.record import record_pool
        from jaxcred.market.market import Market
        from jaxcred.models.single_name import Hazard
        from jaxcred.models.single_name.profile import bootstrap_profile
        from jaxcred.reports.bootstrap import describe_curves

        model = Hazard(recovery=recovery, quoted_coupon=coupon_bp and coupon_bp / 1e4)
        quoted, unread = read_good_spreads(spreads, **options.reading(context))
        market = Market(**options.market_keys(context), holidays=holiday or ())
        with located(str(spreads)):
            fit, skipped = _fit(model, quoted, market, unread, skip_bad=skip_bad)
        assert fit.model.recovery is not None
        record_pool(fit.model.size, fit.model.recovery)
        if out is not None:
            save(fit.model, out)
        return describe_curves(fit, market, str(spreads), lambda: bootstrap_profile(fit), skipped)

    run(work, as_json=as_json, report=report, reads=[spreads, curve], writes=[out])


def _fit(
    model: "Hazard", quoted: "Spreads", market: "Market", unread: dict[str, str], *, skip_bad: bool
) -> tuple["Fit[Hazard]", dict[str, str]]:
    """The fit, and what is wrong with each name that could not be read or cannot be fitted."""
    from jaxcred.calibration.calibrate import calibrate
    from jaxcred.market.spreads import BadNames, part_of

    faults = dict(unread)
    try:
        fit = calibrate(model, quoted, market)
    except BadNames as error:
        faults |= error.faults
        good = [name not in faults for name in quoted.names]
        if not (skip_bad and any(good)):
            raise BadNames(faults) from None
        fit = calibrate(model, part_of(quoted, good, [True] * len(quoted.maturities)), market)
    if faults and not skip_bad:
        raise BadNames(faults)
    if faults:
        warnings.warn(BadNames(faults).as_skipped(), FitWarning, stacklevel=2)
    return fit, faults
