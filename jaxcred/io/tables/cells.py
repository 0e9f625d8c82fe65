"""Numbers and dates as people spell them."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable

from dateutil import parser

from jaxcred.errors import InputError
from jaxcred.io.tables.sources import Cell

_MISSING = {
    *("", ".", "-", "--", "---", "–", "—", "na", "n/a", "n.a.", "n.a", "n/a n/a", "nan", "null"),
    *("none", "nd", "nil", "<na>", "nat"),
}
#: A spreadsheet's or a vendor's word that there is no figure: "#N/A Field Not Applicable".
_NOT_AVAILABLE = ("#n/a", "#na", "#nv", "#n/d", "#n/b", "$$er:")
#: The same, where there should have been one: a formula failed, or a download did not finish.
_FAILED = re.compile(
    r"#[¡¿]?(value|ref|div/0|name|num|null|spill|calc|error|wert|bezug|valeur|valor)[!?]?"
    r"|#n/a .*(request|limit|capacity|authori|connection|review|timeout).*|#getting_data"
    r"|retrieving\.*"
)
_NUMBER = re.compile(
    r"(?P<open>\()?(?P<sign>[+-])? ?(?P<digits>[.,]?\d[\d.,' ]{0,40}?)(?P<power>e[+-]?\d{1,3})?"
    r" ?(?P<unit>%|bps?|pct)?(?(open)\))"
)
_GROUPED = {
    "point": re.compile(r"[1-9]\d{0,2}([,' ]\d{3})+(\.\d*)?"),
    "comma": re.compile(r"[1-9]\d{0,2}([.' ]\d{3})+(,\d*)?"),
}
_PLAIN = {"point": re.compile(r"\d*\.?\d*"), "comma": re.compile(r"\d*,?\d*")}
#: Most cells are like this, and their point can be no thousands separator. They take a short cut.
_CLEAR_POINT = re.compile(r"(-?(?:0\.\d{1,30}|\d{1,30}\.(?:\d{1,2}|\d{4,30})))(%?)")
_TIME = r"(?:[ t]\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.m](\d{1,2})(?:[-/.](\d{1,2}))?|(\d\d)(\d\d))" + _TIME)
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d\d)" + _TIME)
_MONTH_NAME = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)")
_SERIALS = (10_000, 110_000)  # spreadsheet day numbers for 1927 to 2201


def _plain(text: str) -> str:
    """Lower case, with typographic signs and spaces in ASCII, and no leading apostrophe."""
    if not text.isascii():
        text = re.sub("[−–‐]", "-", unicodedata.normalize("NFKC", text)).replace("’", "'")
    return text.lower().removeprefix("'")


class AmbiguousMark(InputError):
    """A doubt about the decimal mark, which is the whole file's and not one cell's."""


def is_missing(cell: Cell) -> bool:
    """Whether a cell is empty, or says in some way that it has no figure."""
    if not isinstance(cell, str) or cell[:1].isdigit():
        return False
    return cell.lower() in _MISSING or cell.lower().startswith(_NOT_AVAILABLE) or has_failed(cell)


def has_failed(cell: Cell) -> bool:
    """Whether a cell shows a failed formula or download, such as #REF!."""
    return isinstance(cell, str) and _FAILED.fullmatch(cell.lower()) is not None


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def looks_numeric(cell: Cell) -> bool:
    return not isinstance(cell, str) or _NUMBER.fullmatch(_plain(cell)) is not None


def _readings(digits: str) -> set[str]:
    """The decimal marks, of "point" and "comma", under which these digits form a number."""
    return {m for m in _PLAIN if _PLAIN[m].fullmatch(digits) or _GROUPED[m].fullmatch(digits)}


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that some cell proves: "10,34" proves a comma, and "1,185" nothing."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    unclear = [text for text in texts if not _CLEAR_POINT.fullmatch(text)]
    matches = (_NUMBER.fullmatch(_plain(text)) for text in unclear)
    readings = (_readings(match["digits"].strip()) for match in matches if match)
    proved = {mark for marks in readings if len(marks) == 1 for mark in marks}
    return proved | {"point"} if len(unclear) < len(texts) else proved


def parse_number(cell: Cell, mark: str | None, *, point_is_usual: bool) -> tuple[float, str | None]:
    """A cell's number as typed, and the unit that it states: "percent", "bp" or None.

    Parentheses make it negative. `mark` is the decimal mark, if that is known. If it is not,
    "1,185" raises `AmbiguousMark`, and so does "1.185" unless `point_is_usual`.
    """
    if isinstance(cell, str) and mark != "comma" and (clear := _CLEAR_POINT.fullmatch(cell)):
        return float(clear[1]), "percent" if clear[2] else None
    match = _NUMBER.fullmatch(_plain(cell)) if isinstance(cell, str) else None
    if not isinstance(cell, str):
        value, unit = cell, None
    elif match is None or not (marks := _readings(digits := match["digits"].strip())):
        raise InputError(f"is '{cell[:60]}', which is no number. Correct it.")
    else:
        if len(marks) == 1:
            if mark and marks != {mark} and not match["power"]:
                raise InputError(f"is '{cell}', but the decimal mark is a {mark}. Correct it.")
            (mark,) = marks
        elif mark is None and ("," in digits or ("." in digits and not point_is_usual)):
            raise AmbiguousMark(
                f"is '{cell}', whose mark could be a decimal mark or a thousands separator. "
                "Set --decimal point or --decimal comma."
            )
        kept = re.sub(r"[^\d,]" if mark == "comma" else r"[^\d.]", "", digits).replace(",", ".")
        value = float(kept + (match["power"] or "")) * (
            -1 if match["sign"] == "-" or match["open"] else 1
        )
        unit = match["unit"] and ("bp" if match["unit"][0] == "b" else "percent")
    if not math.isfinite(value):
        raise InputError(f"is {cell}, which is not finite. Correct it.")
    return value, unit


def needs_order(cell: Cell) -> bool:
    """Whether a cell is a date with its year last, whose day and month could be swapped."""
    return isinstance(cell, str) and _YEAR_LAST.fullmatch(_plain(cell)) is not None


def date_orders(cells: Iterable[Cell]) -> set[str]:
    """The orders of day and month that some cell proves, by a number above 12."""
    matches = [m for c in cells if isinstance(c, str) and (m := _YEAR_LAST.fullmatch(_plain(c)))]
    return {o for m in matches for o, day in (("dmy", m[1]), ("mdy", m[3])) if int(day) > 12}


def looks_like_date(cell: Cell) -> bool:
    """Whether a cell is spelt as a date. Spreadsheet day numbers do not count."""
    if not isinstance(cell, str) or len(cell) > 40:
        return False
    try:
        return (
            parse_date(cell, "dmy" if "mdy" not in date_orders([cell]) else "mdy", serials=False)
            is not None
        )
    except InputError:
        return False


class _Names(parser.parserinfo):
    """dateutil's month names, with two-digit years read as 1950 to 2049."""

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        return year if century_specified else _full_year(year)


def _full_year(year: int) -> int:
    return year if year >= 100 else year + (2000 if year < 50 else 1900)


def parse_date(cell: Cell, order: str | None, *, serials: bool = True) -> datetime.date:
    """A cell's date. A month alone is its first day, and a two-digit year is from 1950 to 2049.

    `order` is "dmy" or "mdy", for a date such as 01/02/2007. Without it, 01.02.2007 has the day
    first. `serials` admits a spreadsheet's day numbers.
    """
    text = _plain(cell) if isinstance(cell, str) else f"{cell:.0f}"
    try:
        if match := _YEAR_FIRST.fullmatch(text):
            if match[2] and not match[3] and text[4] == ".":
                raise ValueError  # 1973.4 is a number
            return datetime.date(
                int(match[1]), int(match[2] or match[4]), int(match[3] or match[5] or 1)
            )
        if match := _YEAR_LAST.fullmatch(text):
            first, second = int(match[1]), int(match[3])
            order = order or ("dmy" if match[2] == "." or first == second else None)
            if order is None:
                raise InputError(
                    f"is '{cell}', which could have the day or the month first. "
                    "Set --date-order dmy or --date-order mdy."
                )
            day, month = (first, second) if order == "dmy" else (second, first)
            return datetime.date(_full_year(int(match[4])), month, day)
        if (
            serials
            and re.fullmatch(r"\d{5,6}(\.0*)?", text)
            and _SERIALS[0] < float(text) < _SERIALS[1]
        ):
            return datetime.date(1899, 12, 30) + datetime.timedelta(int(float(text)))
        if _MONTH_NAME.search(text) and re.search(r"\d{4}|\d\D+\d", text):
            start = datetime.datetime(1, 1, 1)
            date = parser.parse(text, _Names(dayfirst=True), default=start, ignoretz=True).date()
            if date.year > 1:
                return date
    except InputError:
        raise
    except (ValueError, OverflowError):
        pass
    raise InputError(f"is '{str(cell)[:60]}', which is no date. Write it as 2007-01-31.")
