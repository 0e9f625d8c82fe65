"""From a text file, a workbook or a DataFrame to rows of cells."""

import csv
import datetime
import functools
import io
import itertools
import numbers
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcred.errors import InputError, suggestion
from jaxcred.io.files import MAX_FILE_BYTES, FilePath, decode, read_bytes
from jaxcred.io.tables.options import Reading

MAX_ROWS = 1_000_000
MAX_COLUMNS = 2_000
#: The header must be among this many first rows.
HEADER_ROWS = 60

#: Text as it was typed, or a number that a workbook or an array already holds. Empty is "".
Cell = str | float
#: A file's path, or a table in memory: a DataFrame, a dictionary of columns, an array or its rows.
TableSource = FilePath | Iterable[object]
#: Rates a row of titles by how much it looks like the header. 0 is not at all.
HeaderScore = Callable[[list[str]], int]


class Row(NamedTuple):
    line: int  # as an editor or a spreadsheet shows it
    cells: list[Cell]


class Rows(NamedTuple):
    """A table's rows, and for a text file its delimiter and any encoding that was guessed."""

    rows: list[Row]
    delimiter: str | None = None
    guessed_encoding: str | None = None


def header_score(row: Row, score: HeaderScore) -> int:
    return score([cell if isinstance(cell, str) else f"{cell:g}" for cell in row.cells])


def _best_score(rows: Iterable[Row], score: HeaderScore) -> int:
    return max((header_score(row, score) for row in itertools.islice(rows, HEADER_ROWS)), default=0)


def load_rows(source: TableSource, score: HeaderScore, options: Reading) -> Rows:
    """The rows that are not blank. The delimiter and the sheet are those that `score` best."""
    if not isinstance(source, str | os.PathLike):
        return Rows(_tidy(_in_memory(source)))
    content = read_bytes(source)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return Rows(_workbook(content, score, options.get("sheet")))
    text, guess = decode(content, options.get("encoding"))
    delimiter = _delimiter(text, score)
    return Rows(_tidy(_split(text, delimiter)), delimiter, guess)


def _tidy(rows: Iterable[tuple[int, Iterable[object]]]) -> list[Row]:
    """Numbered rows of raw values as rows of cells, without the blank ones."""
    kept: list[Row] = []
    for seen, (line, values) in enumerate(rows):
        cells = [_cell(value) for value in itertools.islice(values, MAX_COLUMNS + 1)]
        if (
            seen >= 2 * MAX_ROWS
            or len(kept) >= MAX_ROWS
            or any(c != "" for c in cells[MAX_COLUMNS:])
        ):
            raise InputError(f"is above the limit of {MAX_ROWS:,} rows or {MAX_COLUMNS:,} columns.")
        if any(cell != "" for cell in cells):
            kept.append(Row(line, cells))
    return kept


def _cell(value: object) -> Cell:
    """A raw value as a cell: stripped text, a float, a date as ISO text, or "" if missing."""
    if isinstance(value, str):
        return value.strip(" \t\r\n\xa0\u202f\u200b\ufeff\x1a")
    if value is None or str(value) in ("nan", "NaT", "<NA>"):
        return ""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(value)
    return str(value)[:10] if isinstance(value, datetime.date | np.datetime64) else str(value)


def _in_memory(source: Any) -> Iterator[tuple[int, Iterable[object]]]:
    """The header and the rows of a table in memory, numbered from 1 as if it were saved."""
    if hasattr(source, "reset_index"):  # a DataFrame or a Series; its index may be a column
        frame = source.to_frame() if source.ndim == 1 else source
        numbered = frame.index.name is None and frame.index.dtype.kind == "i"
        frame = frame if numbered else frame.reset_index(allow_duplicates=True)
        rows = [list(map(str, frame.columns)), *frame.itertuples(index=False)]
    elif isinstance(source, Mapping) or getattr(getattr(source, "dtype", None), "names", None):
        names = list(source) if isinstance(source, Mapping) else source.dtype.names
        columns = [
            np.atleast_1d(
                np.asarray(source[name], object if isinstance(source[name], list) else None)
            )
            for name in names
        ]
        lengths = {len(column) for column in columns}
        if len(lengths - {1}) > 1 or not columns:
            raise InputError("has columns of unequal length. Give one entry per row in each.")
        rows = [names, *zip(*(np.resize(column, max(lengths)) for column in columns), strict=True)]
    elif np.iterable(source) and not isinstance(source, bytes):
        source = np.asarray(source) if hasattr(source, "shape") else source
        rows = [row if np.iterable(row) and not isinstance(row, str) else [row] for row in source]
    else:
        raise InputError("is no table. Give a path, a DataFrame, a dictionary or an array.")
    return enumerate(rows, 1)


#: As a delimiter, this stands for any run of two or more spaces.
_WIDE_SPACE = "  "


def _split(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and cells. A quote left open over later rows is an error."""
    lines = io.StringIO(text, newline=None)
    if delimiter == _WIDE_SPACE:
        yield from ((n, re.split(r"\s{2,}", line.strip())) for n, line in enumerate(lines, 1))
        return
    stripped = (line.strip() + "\n" for line in lines) if delimiter == " " else lines
    reader = csv.reader(stripped, delimiter=delimiter, skipinitialspace=True)
    try:
        last = 0
        for cells in reader:
            if reader.line_num > last + 1 and any(
                cell.count(delimiter) > 1 and "\n" in cell for cell in cells
            ):
                raise InputError(
                    "opens a quote that runs over later rows. Close it.", place=f"row {last + 1}"
                )
            last = reader.line_num
            yield last, cells
    except csv.Error as error:
        raise InputError(f"cannot be split: {error}.", place=f"row {reader.line_num}") from None


def _delimiter(text: str, score: HeaderScore) -> str:
    """The delimiter that gives the best header, and on a tie one that splits most of the rows.

    Spaces also part the words of a title, so they count only where nothing else will do.
    """
    start = text[:100_000]

    def merit(delimiter: str) -> tuple[bool, int, bool]:
        try:
            rows = _tidy(itertools.islice(_split(start, delimiter), 200))
        except InputError:
            return False, -1, False
        split = [row for row in rows if len(row.cells) > 1]
        splits_most = 2 * len(split) > len(rows)
        is_clear = delimiter[0] != " " and splits_most and _best_score(split, score) > 1
        return is_clear, _best_score(rows, score), splits_most

    return max(("\t", ";", ",", "|", _WIDE_SPACE, " "), key=merit)


def _workbook(content: bytes, score: HeaderScore, sheet: str | int | None) -> list[Row]:
    """The rows of the chosen sheet of an xlsx or xls file. A damaged file raises `InputError`."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of styles that openpyxl leaves out
            sheets = _xlsx(content) if content.startswith(b"PK") else _xls(content)
            return _tidy(enumerate(sheets[_choose_sheet(sheets, score, sheet)](), 1))
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in too many ways to list
        raise InputError(f"is no readable workbook ({error!r}). Save it as xlsx or CSV.") from None


#: For each sheet's name, a function that reads its rows.
Sheets = dict[str, Callable[[], Iterator[list[object]]]]


def _choose_sheet(sheets: Sheets, score: HeaderScore, sheet: str | int | None) -> str:
    """The name of the sheet that `--sheet` picks, or else of the one with the best header."""
    names = list(sheets)
    if sheet is not None:
        for index, name in enumerate(names, 1):
            if str(sheet).lower() == name.lower() or (
                str(sheet) == str(index) and str(sheet) not in names
            ):
                return name
        raise InputError(f"has no sheet '{sheet}'. {suggestion(sheet, names)}")
    starts = {n: _tidy(enumerate(itertools.islice(sheets[n](), HEADER_ROWS))) for n in names}
    merits = {name: (_best_score(rows, score), bool(rows)) for name, rows in starts.items()}
    best = [name for name in names if merits[name] == max(merits.values())]
    if len(best) > 1:
        raise InputError(f"has several sheets that could be meant: {', '.join(best)}. Set --sheet.")
    return best[0]


def _as_shown(value: object, number_format: str | None) -> object:
    """A cell formatted as a percentage holds 0.03 and shows 3%. Keep what it shows."""
    is_percent = "%" in re.sub(r'"[^"]*"|\\.', "", number_format or "")
    return f"{value * 100:.14e}%" if is_percent and isinstance(value, int | float) else value


def _xlsx(content: bytes) -> Sheets:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(item.file_size for item in archive.infolist()) > 4 * MAX_FILE_BYTES:
            raise InputError(f"unpacks to over {4 * MAX_FILE_BYTES // 10**6} MB. Cut it down.")
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=cached)
        for cached in (True, False)
    )

    def rows(name: str) -> Iterator[list[object]]:
        for book in (values, formulas):
            book[name].reset_dimensions()  # some writers state a wrong size
        for shown, typed in zip(values[name].rows, formulas[name].rows, strict=True):
            # A formula that was never calculated stays as text, rather than pass for a blank.
            yield [
                raw.value
                if cell.value is None and cell.data_type == "n"
                else _as_shown(cell.value, cell.number_format)
                for cell, raw in zip(shown, typed, strict=True)
            ]

    return {sheet.title: functools.partial(rows, sheet.title) for sheet in values.worksheets}


def _xls(content: bytes) -> Sheets:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())

    def shown(cell: xlrd.sheet.Cell) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype != xlrd.XL_CELL_NUMBER:
            return str(cell.value)
        return _as_shown(
            cell.value, book.format_map[book.xf_list[cell.xf_index].format_key].format_str
        )

    def rows(sheet: xlrd.sheet.Sheet) -> Iterator[list[object]]:
        return ([shown(cell) for cell in row] for row in sheet.get_rows())

    return {sheet.name: functools.partial(rows, sheet) for sheet in book.sheets()}
