"""Which tranche and which maturity each figure of a table belongs to.

A table has a row per quote, a row per maturity and columns for each tranche, or a row per tranche
and columns for each tenor.
"""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcred.errors import InputError
from jaxcred.io.quotes import roles
from jaxcred.io.tables import cells
from jaxcred.io.tables.roles import QUOTE, count_roles, parse_title, role_of, spaced, split_tenor
from jaxcred.io.tables.table import Table
from jaxcred.market.dates import When, as_when

_STRIKE = r"(\d{1,3}(?:[.,]\d+)?)\s*(%?)"
_BAND = re.compile(
    rf"(?<![\d.,/-]){_STRIKE}\s*(?:[-–—−_/,;]|to)\s*{_STRIKE}(?![\d/-]|[.,]\d|[ym]\b)"
)
_RANKS = re.compile(r"(?<![a-z])(index|equity|eq|mezz(anine)?|junior|super|senior|jr|sr)(?![a-z])")
#: The roles that a quote's premium can come from.
FIGURES = (roles.UPFRONT, roles.PRICE, roles.SPREAD, roles.RUNNING, roles.CONVENTIONAL, QUOTE)


class Band(NamedTuple):
    """Two strikes, in percent."""

    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.low:g}-{self.high:g}"


_WHOLE = Band(0, 100)


class QuoteLayout(NamedTuple):
    """The maturity and the strikes, as decimals, of each group of columns in each row."""

    groups: list[Hashable]  # bands or tenors, or just None for a row per quote
    maturity: list[list[When]]  # by group and row
    attachment: Float[np.ndarray, "groups rows"]
    detachment: Float[np.ndarray, "groups rows"]


def split_band(text: str) -> tuple[Band, str] | None:
    """The strikes in "0-3%", "Mezz_3_7_Spread" or "Index bid", and what else it says."""
    text = spaced(text)
    if match := _BAND.search(text):
        low, high = (float(match[at].replace(",", ".")) for at in (1, 3))
        if high <= 1 and not (match[2] or match[4]) and (low % 1 or high % 1):
            low, high = round(100 * low, 10), round(100 * high, 10)
        rest = f"{text[: match.start()]} {text[match.end() :]}"
        return (Band(low, high), _RANKS.sub(" ", rest)) if low < high <= 100 else None
    return (_WHOLE, _RANKS.sub(" ", text)) if "index" in parse_title(text).words else None


def header_score(titles: list[str]) -> int:
    """How much a row looks like the header: its roles, and its titles with strikes or tenors."""
    if sum(map(bool, titles)) < 2:
        return 0
    named = count_roles(titles, roles.ROLES)
    if not named and any(map(cells.looks_numeric, titles)):
        return 0
    grouped = sum(bool(_BAND.search(title) or split_tenor(title)) for title in titles)
    return named + (0 if any(map(cells.looks_numeric, titles)) else grouped)


def find_layout(table: Table) -> QuoteLayout:
    """Tell which of the three layouts a table has, and group its columns to match."""
    rows = len(table.rows)
    strikes = _strikes_by_row(table)
    if strikes is None and any(_BAND.search(spaced(c.text)) for c in table.columns.all):
        bands = _with_figures(table, table.columns.split(_band_of))
        if bands:
            low, high = np.repeat(np.array(bands).T[:, :, None] / 100, rows, 2)
            return QuoteLayout(bands, [_maturities(table)] * len(bands), low, high)
    if strikes is None:
        strikes = _index_alone(table)
    if not table.has(roles.MATURITY) and (
        tenors := _with_figures(table, table.columns.split(split_tenor))
    ):
        low, high = np.repeat(strikes[:, None], len(tenors), 1)
        return QuoteLayout(tenors, [[as_when(tenor)] * rows for tenor in tenors], low, high)
    return QuoteLayout([None], [_maturities(table)], strikes[:1], strikes[1:])


def _maturities(table: Table) -> list[When]:
    title = "maturity (for one maturity throughout, set --columns maturity=5Y)"
    return table.maturities(table.require(roles.MATURITY, title))


def _band_of(text: str) -> tuple[Band, str] | None:
    """A title's band and the rest of the title, or None if it is no tranche's column.

    Beside the tranches' columns, a bare "Bid" or "Spread" is the index's.
    """
    split = split_band(text)
    if split is None:
        return (_WHOLE, text) if role_of(parse_title(text), roles.ROLES) in FIGURES else None
    role = role_of(parse_title(split[1]), roles.ROLES, in_group=True)
    is_of_band = role in (*FIGURES, roles.COUPON, roles.WIDTH) or _BAND.search(spaced(text))
    return split if is_of_band else None


def _with_figures(table: Table, groups: list[Hashable]) -> list[Hashable]:
    """The groups that have a column of quotes."""
    for column in table.columns.all:  # "Index" may head the index's name, and not its spread
        is_worded = table.sample(column.index) and not table.mostly(
            column.index, cells.looks_numeric
        )
        if column.group == _WHOLE and column.role is QUOTE and is_worded:
            column.group, column.role = None, roles.INDEX
    return [group for group in groups if any(table.has(role, group) for role in FIGURES)]


def _strikes_by_row(table: Table) -> Float[np.ndarray, "2 rows"] | None:
    """Each row's attachment and detachment as decimals, or None if no column gives them."""
    if table.has(roles.ATTACHMENT) or table.has(roles.DETACHMENT):
        return _from_two_columns(table)
    column = table.find(roles.TRANCHE)
    for other in table.columns.all if column is None else ():
        could_be = other.role in (None, roles.INSTRUMENT, roles.INDEX) and not other.is_dismissed
        if could_be and table.mostly(other.index, _is_band):
            column, other.use = other.index, roles.TRANCHE.name
            break
    return None if column is None else np.array(table.parsed(column, _band)).T / 100


def _is_band(cell: cells.Cell) -> bool:
    is_text = isinstance(cell, str) and not (
        cells.looks_numeric(cell) or cells.looks_like_date(cell)
    )
    return is_text and _BAND.search(str(cell)) is not None


def _band(cell: cells.Cell) -> Band:
    """The strikes in a cell such as "3-7%" or "Index"."""
    if (
        cells.looks_numeric(cell)
        or cells.looks_like_date(cell)
        or not (split := split_band(str(cell)))
    ):
        raise InputError(
            f"is '{cells.as_text(cell)}'. Give the strikes as 3-7%, or the word index. "
            "A spreadsheet turns a bare 3-7 into a date."
        )
    return split[0]


def _from_two_columns(table: Table) -> Float[np.ndarray, "2 rows"]:
    """The strikes from a column of each. A row labelled "index" may leave them empty."""
    lower = table.require(roles.ATTACHMENT, "attachment_pct")
    upper = table.require(roles.DETACHMENT, "detachment_pct")
    low, high = table.decimals([lower, upper], roles.STRIKES)
    for role in (roles.INSTRUMENT, roles.TRANCHE):
        if (column := table.find(role)) is not None:
            is_index = np.array([text.lower() == "index" for text in table.texts(column)])
            low, high = (np.where(is_index & np.isnan(x), at, x) for x, at in ((low, 0), (high, 1)))
            odd = is_index & ((low != 0) | (high != 1))
            table.refuse(column, odd, "but the strikes are not 0 and 100%. Correct one of them.")
    table.refuse(lower, ~((low >= 0) & (low <= 1)), "but must be from 0 to 100%.")
    table.refuse(upper, ~((high >= 0) & (high <= 1)), "but must be from 0 to 100%.")
    table.refuse(
        lower, low >= high, "which is not below the detachment. Put the lower strike first."
    )
    return np.array([low, high])


def _index_alone(table: Table) -> Float[np.ndarray, "2 rows"]:
    """Strikes of 0 and 1 for every row, if a table without strikes shows that it is an index's.

    A price, an index factor, a series or the instrument "index" shows it. Otherwise it is refused.
    """
    kinds = [] if (column := table.find(roles.INSTRUMENT)) is None else table.texts(column)
    says_so = any(map(table.has, (roles.PRICE, roles.FACTOR, roles.SERIES)))
    if table.has(roles.MATURITY) and (says_so or {kind.lower() for kind in kinds} == {"index"}):
        table.record.parts.append("every row as the index")
        return np.array([[0.0], [1.0]]).repeat(len(table.rows), 1)
    if table.has(roles.MATURITY) or any(map(split_tenor, table.header)):
        raise InputError(
            "has no column attachment_pct or tranche. If it holds single names' spreads, use "
            "`jaxcred bootstrap` (in Python, read_spreads). If not, add the strikes, or name "
            "their column with --columns tranche=HEADER."
        )
    raise table.lacks(roles.ATTACHMENT, "attachment_pct")
