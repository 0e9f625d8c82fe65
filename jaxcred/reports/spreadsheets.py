"""Tables as a workbook or as one CSV, in which users' text never becomes a formula."""

import csv
import io
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxcred.errors import InputError

#: Tables by name, each a dictionary of columns. Text has the dtype `object`.
Tables = Mapping[str, Mapping[str, np.ndarray]]

_MOST_ROWS = 1_048_575
_CONTROL = re.compile("[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]")


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in (".xlsx", ".csv"):
        raise InputError("must end in .xlsx or .csv.", place=str(path))


def render_tables(tables: Tables, path: Path) -> bytes:
    """The content of the file that the path's suffix calls for."""
    return _workbook(tables) if path.suffix.lower() == ".xlsx" else _csv(tables)


def _rows(columns: Mapping[str, np.ndarray]) -> Iterator[tuple[Any, ...]]:
    return zip(*(column.tolist() for column in columns.values()), strict=True)


def _workbook(tables: Tables) -> bytes:
    """A sheet for each table that has rows."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    sizes = {title: len(next(iter(columns.values()))) for title, columns in tables.items()}
    for title in (title for title, size in sizes.items() if size > _MOST_ROWS):
        raise InputError(f"The table {title} has more rows than a sheet holds. Write a .csv.")
    book = Workbook(write_only=True)

    def cell(sheet: object, value: Any, font: object = None) -> object:
        is_text = isinstance(value, str)
        written = WriteOnlyCell(sheet, _CONTROL.sub("?", value) if is_text else value + 0.0)
        if is_text:
            written.data_type = "s"  # or else a leading "=" makes it a formula
        written.number_format = "@" if is_text else "#,##0.00"
        if font is not None:
            written.font = font
        return written

    for title, columns in tables.items():
        if not sizes[title]:
            continue
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "B2"
        for at, (name, column) in enumerate(columns.items(), 1):
            widest = (
                max(map(len, column))
                if column.dtype == object
                else len(f"{-abs(column).max():,.2f}")
            )
            sheet.column_dimensions[get_column_letter(at)].width = (
                min(max(widest, len(name)), 50) + 3
            )
        sheet.append([cell(sheet, name, Font(bold=True)) for name in columns])
        for row in _rows(columns):
            sheet.append([cell(sheet, value) for value in row])
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _as_text(text: str) -> str:
    """Text for a CSV cell, with an apostrophe before a leading =, +, - or @.

    A spreadsheet would take such a cell for a formula, even in quotes. Control characters become
    "?".
    """
    text = _CONTROL.sub("?", text)
    return f"'{text}" if text.lstrip()[:1] in ("=", "+", "-", "@") else text


def _csv(tables: Tables) -> bytes:
    """A row for each figure: its table, its labels, its name and its amount."""
    every = (name for table in tables.values() for name, x in table.items() if x.dtype == object)
    labels = [name for name in dict.fromkeys(every) if name != "figure"]
    content = io.StringIO()
    writer = csv.writer(content, lineterminator="\n")
    writer.writerow(["table", *labels, "figure", "amount"])
    for title, columns in tables.items():
        figures = [name for name, x in columns.items() if x.dtype != object]
        for values in _rows(columns):
            row = dict(zip(columns, values, strict=True))
            start = [title, *(_as_text(row.get(name, "")) for name in labels)]
            writer.writerows([*start, row.get("figure", name), row[name] + 0.0] for name in figures)
    return content.getvalue().encode("utf-8-sig")  # the mark tells Excel that it is UTF-8
