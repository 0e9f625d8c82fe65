"""What a command found, in a form that JSON, the terminal and the report all render."""

import dataclasses
import datetime
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcred.core.result import Result
from jaxcred.market.market import Market

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A table of plain text. The first `labels` columns are set left, and the rest right."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    labels: int = 1
    is_wide: bool = False  # whether it needs the whole width of a report


@dataclasses.dataclass(frozen=True)
class Chart:
    """A picture: `draw` fills one Matplotlib `Axes`."""

    title: str
    draw: Callable[["Axes"], object]
    note: str = ""


@dataclasses.dataclass(frozen=True)
class Outcome:
    """Everything that a command shows.

    Attributes:
        title: The heading.
        inputs: What was run, as text by name, for the report.
        data: What `--json` prints.
        sheets: The tables that the terminal shows.
        charts: Makes the pictures. It is called only for a report.
        full_sheets: Makes the report's tables, where the terminal has room only for a part of them.
    """

    title: str
    inputs: Mapping[str, str]
    data: Mapping[str, Any]
    sheets: Sequence[Sheet]
    charts: Callable[[], Sequence[Chart]]
    full_sheets: Callable[[], Sequence[Sheet]] | None = None


def plain(value: object) -> Any:
    """A value in JSON's types, for `json.dumps(default=...)`.

    A `Result` becomes its value, its standard error and any bias, a date ISO text, and an array a
    list.
    """
    if isinstance(value, Result):
        bias = {} if value.bias is None else {"bias": value.bias}
        return {"value": value.value, "stderr": value.stderr} | bias
    return value.isoformat() if isinstance(value, datetime.date) else np.asarray(value).tolist()


def with_error(value: float, stderr: float) -> tuple[str, str]:
    """A value and its standard error as text, to two significant digits of the error.

    Where the error is negligible, its text is empty.
    """
    if stderr <= 1e-10 * abs(value) or stderr < 1e-15:
        return f"{value + 0.0:,.2f}" if abs(value) >= 1e5 else f"{value + 0.0:,.7g}", ""
    places = max(0, 1 - math.floor(math.log10(stderr)))
    if places > 9:
        return f"{value:.3e}", f"{stderr:.1e}"
    return f"{value:,.{places}f}", f"{stderr:,.{places}f}"


def figure_sheet(
    title: str,
    figures: Mapping[str, Result],
    note: str = "",
    item_names: Mapping[str, Sequence[str]] | None = None,
) -> Sheet:
    """A table with a row per number, and columns of standard errors and biases if any has one.

    `item_names` labels the entries of figures that are lists. Other entries show their index.
    """
    rows = []
    for name, figure in figures.items():
        values, errors = np.asarray(figure.value), np.asarray(figure.stderr)
        labels = (item_names or {}).get(name)
        for index in np.ndindex(values.shape):
            item = labels[index[0]] if labels and len(index) == 1 else ", ".join(map(str, index))
            rows.append(
                [
                    f"{name} [{item}]" if index else name,
                    *with_error(values.item(index), errors.item(index)),
                    bias_text(figure, index),
                ]
            )
    return Sheet(
        title, *without_empty_columns(["figure", "value", "std. error", "bias"], rows), note
    )


def without_empty_columns(
    columns: list[str], rows: list[list[str]]
) -> tuple[list[str], list[list[str]]]:
    """The headings and the rows, less each column that is blank in every row."""
    kept = [at for at in range(len(columns)) if not rows or any(row[at] for row in rows)]
    return [columns[at] for at in kept], [[row[at] for at in kept] for row in rows]


def bias_text(figure: Result, index: int | tuple[int, ...]) -> str:
    """The bias of one entry of a figure, with its own standard error; or nothing."""
    if figure.bias is None:
        return ""
    bias, stderr = (np.asarray(x).item(index) for x in (figure.bias.value, figure.bias.stderr))
    return " ± ".join(with_error(bias, stderr)) if stderr else f"{bias:z.2g}"


def describe_market(market: Market) -> str:
    """A market in one line of text, or "none" if it is empty."""
    parts = [f"trade date {market.trade_date}"] if market.trade_date else []
    parts += [] if market.rate is None else [f"flat rate {100 * float(market.rate):g}%"]
    parts += [] if market.curve is None else [f"a curve of {len(market.curve.maturities)} points"]
    parts += [f"{market.currency} conventions"] if market.currency else []
    parts += [f"the holidays of {' and '.join(market.calendar)}"] if market.calendar else []
    return ", ".join(parts) or "none"
