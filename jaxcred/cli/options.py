"""The flags that several commands share."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer
from typer.models import OptionInfo

from jaxcred.errors import InputError

Value = TypeVar("Value")


def _text(metavar: str, help: str) -> OptionInfo:
    """An option whose help shows no default."""
    return typer.Option(metavar=metavar, help=help, show_default=False)


TradeDate = Annotated[
    str | None, _text("DATE", "The trade date, as 2007-01-31. It picks the rows of dated tables.")
]
Rate = Annotated[float | None, _text("R", "A flat, continuous discount rate, as a decimal.")]
CurveFile = Annotated[Path | None, _text("FILE", "A discount curve, in place of --rate.")]
Currency = Annotated[
    str | None,
    _text("CCY", "Whose ISDA conventions a curve of deposit, swap or OIS rates follows."),
]
Centres = Annotated[
    str | None, _text("NAME", "Whose holidays CDS observe, as in tokyo or london+new-york.")
]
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
Columns = Annotated[
    list[str] | None,
    _text("ROLE=HEADER", "Which column plays a role, as in recovery=RR or unused=Price."),
]
Where = Annotated[
    list[str] | None, _text("HEADER=VALUE", "Keep only such rows, as in Tier=SNRFOR.")
]

#: The flags that name a further table, and the quantities that `--unit` can name in each.
_OTHER_TABLES = {
    "curve": ("zero_rate", "discount_factor", "rate", "par_rate"),
    "spreads": ("spreads", "recovery"),
    "options": ("strike", "strike_price", "volatility"),
}


def reading(context: typer.Context, table: str = "") -> dict[str, Any]:
    """The reader's options for the command's main table, or for the one after the flag `table`.

    An entry of `--columns` or `--where` is for a further table if it starts with that table's flag,
    as in curve.zero_rate=Mid. `--sheet`, `--encoding` and `--decimal` are the main table's alone.
    """
    from jaxcred.io.tables.options import Reading, stated_pairs, stated_units
    from jaxcred.io.tables.record import date_read
    from jaxcred.io.tables.units import IF_IN_DOUBT

    flags = {name: context.params.get(name) for name in Reading.__annotations__}
    given = [
        param.name
        for param in context.command.params
        if param.opts[0][0] == "-" and context.params.get(param.name or "")
    ]
    others = {name: quantities for name, quantities in _OTHER_TABLES.items() if name in given}
    for name in ("columns", "where"):
        pairs: dict[str, list[str]] = {}
        for key, value in stated_pairs({name: ",".join(flags[name] or ())}, name):
            owner = next((other for other in others if key.startswith(f"{other}.")), "")
            if owner == table:
                pairs.setdefault(key.removeprefix(f"{owner}."), []).append(value)
        flags[name] = pairs or None
    units = []
    for quantity, unit in stated_units(flags["unit"]).items():
        owner = next((other for other in others if quantity in others[other]), "")
        if owner == table or not quantity:
            units.append(f"{quantity or (IF_IN_DOUBT if table else '')}={unit}")
    flags["unit"] = ",".join(units) or None
    if not table:
        return flags
    flags["trade_date"] = flags["trade_date"] or date_read()
    return flags | {"sheet": None, "encoding": None, "decimal": None}


def read_other(context: typer.Context, table: str, reader: Callable[..., Value]) -> Value:
    """The table after the flag `table`. Remedies in its errors are spelt for that table."""
    try:
        return reader(context.params[table], **reading(context, table))
    except InputError as error:
        if "columns" in context.params:
            error.message = re.sub("(--(columns|where) '?)", rf"\1{table}.", error.message)
        elif re.search("--(columns|where|unit|date-order|duplicates)", error.message):
            error.message += f' In a job, these are keys of {table} = {{file = "..."}}.'
        raise


def market_keys(context: typer.Context) -> dict[str, Any]:
    """The arguments of `Market` that a command's flags give, or else the tables read so far."""
    from jaxcred.io.curves import read_curve
    from jaxcred.io.tables.record import date_read

    names = ("trade_date", "rate", "curve", "currency", "calendar")
    keys = {name: context.params.get(name) for name in names}
    keys["trade_date"] = keys["trade_date"] or date_read()
    if keys["curve"] is not None:
        if keys["rate"] is not None:
            raise InputError("--rate and --curve are both given. Keep one of the two.")
        keys["curve"] = read_other(context, "curve", read_curve)
    return {name: value for name, value in keys.items() if value is not None}
