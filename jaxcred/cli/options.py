"""The flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxcred.errors import InputError


def _text(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help, show_default=False)


TradeDate = Annotated[str | None, _text("DATE", "The trade date, as 2007-01-31.")]
Rate = Annotated[float | None, _text("R", "A flat, continuous discount rate, as a decimal.")]
CurveFile = Annotated[Path | None, _text("FILE", "A discount curve, in place of --rate.")]
Names = Annotated[int, typer.Option(help="The number of names in the index.")]
Recovery = Annotated[float, typer.Option(help="The recovery rate, as a decimal.")]
Out = Annotated[Path | None, _text("MODEL.json", "Save the fitted model.")]
Report = Annotated[Path | None, _text("FILE.html", "Write a self-contained HTML report.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of tables.")]

Sheet = Annotated[str | None, _text("NAME", "A workbook's sheet, by name or number from 1.")]
Encoding = Annotated[str | None, _text("NAME", "The text encoding, such as cp1252.")]
Decimal = Annotated[str | None, _text("point|comma", "The decimal mark.")]
DateOrder = Annotated[str | None, _text("dmy|mdy", "Whether the day or the month comes first.")]
Unit = Annotated[
    str | None, _text("UNIT", "decimal, percent or bp; for one quantity, as in upfront=percent.")
]
Duplicates = Annotated[str | None, _text("first|last", "Which of two rows for one entry to use.")]


def reading(context: typer.Context) -> Any:
    """The table reader's options, from a command's flags of the same names."""
    from jaxcred.io.tables.options import Reading

    return {name: context.params.get(name) for name in Reading.__annotations__}


def market_keys(context: typer.Context) -> dict[str, Any]:
    """The arguments of `Market` that a command's flags give."""
    from jaxcred.io.curves import read_curve

    keys = {name: context.params.get(name) for name in ("trade_date", "rate", "curve")}
    if keys["curve"] is not None:
        if keys["rate"] is not None:
            raise InputError("--rate and --curve are both given. Keep one of the two.")
        shared = {name: reading(context)[name] for name in ("date_order", "unit", "duplicates")}
        keys["curve"] = read_curve(keys["curve"], **shared)
    return {name: value for name, value in keys.items() if value is not None}
