"""Which of a table's rows are its header, its data and its remarks."""

import re
from typing import NamedTuple

from jaxcred.errors import InputError
from jaxcred.io.tables import cells
from jaxcred.io.tables.roles import parse_title
from jaxcred.io.tables.sources import HEADER_ROWS, HeaderScore, Row, header_score
from jaxcred.market.dates import parse_tenor

#: What a header's second line may say, beside sides and units.
_SUBTITLES = ("upfront", "spread", "running", "coupon", "price")


class Parts(NamedTuple):
    """A table's rows, sorted into its header, its data and the rest."""

    header: list[str]  # empty titles where the table has no header
    data: list[Row]
    skipped: list[Row]  # rows that hold no data, but might have


def split_rows(rows: list[Row], score: HeaderScore, *, worded: bool = False) -> Parts:
    """The header is the early row that `score` rates highest, if any rates above 0.

    In a `worded` table a row of data need hold no number.
    """
    scores = [header_score(row, score) for row in rows[:HEADER_ROWS]]
    at = scores.index(max(scores)) if any(scores) else -1
    if at < 0:
        header, heads = [""] * max((len(row.cells) for row in rows), default=0), []
    else:
        if at and _is_second_line(rows[at - 1], rows[at]) and _repeats_a_title(rows[at]):
            at -= 1
        has_two = at + 1 < len(rows) and _is_second_line(rows[at], rows[at + 1])
        heads = [row.cells for row in rows[at : at + 1 + has_two]]
        header = _joined(*(_titles(row) for row in rows[at : at + 1 + has_two]))
    data = []
    skipped = [row for row in rows[: max(at, 0)] if sum(map(cells.looks_numeric, row.cells)) > 1]
    for row in rows[max(at, 0) + len(heads) :]:
        if row.cells in heads or (_is_note(row, len(header)) and not (worded and _is_entry(row))):
            skipped.append(row)
        elif any(map(cells.looks_numeric, row.cells[len(header) :])):
            raise InputError(
                f"has {len(row.cells)} cells under {len(header)} titles. Quote any number that "
                "has a comma, or remove the extra cell.",
                place=f"row {row.line}",
            )
        else:
            data.append(row)
    if not data:
        raise InputError("has no data rows. Check the file, and its sheet.")
    return Parts(header, data, skipped)


def _titles(row: Row) -> list[str]:
    return [cell if isinstance(cell, str) else f"{cell:g}" for cell in row.cells]


def _repeats_a_title(row: Row) -> bool:
    titles = list(filter(None, _titles(row)))
    return len(set(titles)) < len(titles)


def _is_second_line(upper: Row, lower: Row) -> bool:
    """Whether a row only adds sides or units to the titles above it."""
    if any(map(cells.looks_numeric, lower.cells)) or lower.cells == upper.cells:
        return False
    pairs = zip(_titles(upper), _titles(lower), strict=False)
    added = [parse_title(below) for above, below in pairs if above and below]
    if not any(title.side or title.unit or title.stem in _SUBTITLES for title in added):
        return False
    first_is_free = len(added) > 1 and added[0].stem in ("date", "dates")
    return all(title.stem in ("", *_SUBTITLES) for title in added[first_is_free:])


def _joined(upper: list[str], lower: list[str] | None = None) -> list[str]:
    """One title per column, from a header of one or two lines.

    An upper title covers the blanks to its right, as a merged cell does.
    """
    if lower is None:
        return upper
    titles, above = [], ""
    for column in range(max(len(upper), len(lower))):
        top, below = (line[column] if column < len(line) else "" for line in (upper, lower))
        is_subtitle = below and parse_title(below).stem in ("", *_SUBTITLES)
        above = top or (above if is_subtitle else "")
        titles.append(f"{above} {below}".strip() if is_subtitle or not below else below)
    return titles


def _is_entry(row: Row) -> bool:
    """Whether a row is too full to be a remark. "#1001" is a label, and "#T1" a comment."""
    filled = [cell for cell in row.cells if cell != ""]
    return len(filled) > 1 and not re.match(r"#(?!\d)", str(filled[0]))


def _is_note(row: Row, width: int) -> bool:
    """Whether a row looks like a comment or a footnote, in a table of `width` columns."""
    first = next(cell for cell in row.cells if cell != "")
    if not isinstance(first, str) or cells.looks_numeric(first):
        return False
    if first[0].isdigit() and (parse_tenor(first) or cells.looks_like_date(first)):
        return False
    if first[0] == "#" and not cells.is_missing(first):
        return True
    if len(row.cells) < width and re.search(r"^\*|:", first):
        return True
    if len(row.cells) < width and len(first.split()) > 5:
        return True
    return not (
        any(map(cells.looks_numeric, row.cells)) or any(map(cells.looks_like_date, row.cells))
    )
