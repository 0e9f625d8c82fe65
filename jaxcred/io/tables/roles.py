"""What a column's title says, and the roles that columns can play."""

import dataclasses
import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple

from jaxcred.io.tables.units import Units
from jaxcred.market.dates import parse_tenor

#: A longer text is a remark, and no title.
LONGEST_TITLE = 60
UNIT_WORDS = {
    **dict.fromkeys(("pct", "percent", "percentage"), "percent"),
    **dict.fromkeys(("bp", "bps"), "bp"),
    "decimal": "decimal",
}
_SIDES = {"bid": "bid", "ask": "ask", "offer": "ask", "mid": "mid", "last": "last", "close": "last"}
_FILLER = "(?:cds|px|composite|market|mkt|tranche|eod|quote(?!d)|level)*"
_SIDE = "|".join(_SIDES)
_PARTS = re.compile(f"{_FILLER}({_SIDE})?{_FILLER}(.*?){_FILLER}({_SIDE})?{_FILLER}")
_TENOR = re.compile(
    r"(?<![\d.,])\d{1,3}(?:[.,]\d+)?[\s_-]*(?:years?|yrs?|y|months?|mths?|mos?|m|weeks?|wks?|w"
    r"|days?|d)(?=$|[^a-z]|bid|ask|mid|spread)"
)


class Title(NamedTuple):
    """A title taken apart. For "CDS Par Spread Bid (bp)", the fields are as shown."""

    words: tuple[str, ...]  # cds, par, spread, bid
    stem: str  # parspread: the words joined, less the side and fillers such as "cds"
    side: str | None  # bid
    unit: str | None  # bp

    @property
    def key(self) -> str:
        return "".join(self.words)


def spaced(text: str) -> str:
    """Lower case, with the words of "ParSpread" apart."""
    text = unicodedata.normalize("NFKD", text)
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", text).lower()


@functools.lru_cache(maxsize=4096)
def parse_title(text: str) -> Title:
    """Take a title apart into its words, its stem, its side and its unit."""
    text = re.sub(r"basis.?points?", " bp ", spaced(text[: 2 * LONGEST_TITLE]))
    tokens = re.findall(r"[a-z0-9]+", text.replace("%", " pct "))
    unit = next((UNIT_WORDS[word] for word in tokens if word in UNIT_WORDS), None)
    words = tuple(w for w in tokens if w not in UNIT_WORDS and not (unit and w == "in"))
    parts = _PARTS.fullmatch("".join(words))
    assert parts is not None
    before, stem, after = parts.groups()
    if before and after and _SIDES[before] != "last" != _SIDES[after]:
        return Title(words, "".join(words), None, unit)  # "bid ask" is neither side
    sides = sorted({_SIDES[side] for side in (before, after) if side}, key="last".__eq__)
    return Title(words, stem, sides[0] if sides else None, unit)


def split_tenor(text: str) -> tuple[str, str] | None:
    """The tenor in a title such as "5 Yr" or "Spread5y (bp)", and the rest of the title."""
    text = spaced(text)
    match = _TENOR.search(text) if len(text) < LONGEST_TITLE else None
    if match is None or (tenor := parse_tenor(match[0])) is None:
        return None
    return tenor, f"{text[: match.start()]} {text[match.end() :]}"


@dataclasses.dataclass(frozen=True, eq=False)
class Role:
    """A part that a column can play.

    Attributes:
        name: Its name in `--columns name=header`, which is also a title that it always has.
        titles: Its other titles, as regular expressions with spaces between them. Each is matched
            against a title's `key` and then its `stem`, so it leaves out units and sides.
        units: The units of its numbers, if they have any.
        holds: What its cells are. Two columns of numbers or dates for one role must agree. Labels
            change no figure, so of those the earlier title in `titles` is taken. The same goes for
            two forms of a maturity, such as a date and a tenor.
        hint: A regular expression that is found in the titles of columns that may be meant for this
            role. Such a column of numbers is never passed over in silence.
    """

    name: str
    titles: str = ""
    units: Units | None = None
    holds: Literal["numbers", "dates", "maturities", "labels"] = "numbers"
    hint: str = ""

    @functools.cached_property
    def _patterns(self) -> list[re.Pattern[str]]:
        return [re.compile(x) for x in (parse_title(self.name).key, *self.titles.split())]

    def rank(self, text: str) -> int | None:
        """The index of the first title that matches a key or a stem, or None. The name is 0."""
        return next((at for at, x in enumerate(self._patterns) if x.fullmatch(text)), None)


DATE = Role(
    "trade_date",
    "dates? datum asof(date)? cob(date)? closeofbusiness(date)? "
    "(quote|valuation|pricing|price|published|business|curve|observation|snapshot|report|data)date",
    holds="dates",
)
#: A figure whose title does not say what it is: "Bid", "PX_LAST", or just "5Y".
QUOTE = Role("quote")
#: A column that gives the unit of each row's figure.
UNIT = Role("unit", "units quoteunits?", holds="labels")
RECOVERY = Role(
    "recovery",
    "(real|assumed|expected|standard|isda|index)?(recover(y|ies)|recov|rec)(rates?)?"
    "(assumption|assumed|real|value)? rr",
    Units("recovery", {"decimal": (0, 1), "percent": (1.0001, 100)}, by_median=True),
    hint="recov|^r$|^rr|^rec(est|guess|used)|(assumed|real|model)(rr|rec)$",
)
CURRENCY = Role("currency", "ccy cur curr crncy", holds="labels")


def role_of(title: Title, roles: Sequence[Role], *, in_group: bool = False) -> Role | None:
    """The role that a title names, or None.

    A title with no stem names the `QUOTE` if it has a side ("Bid"), is a word such as "Level", or
    is in a group, as what is left of "5Y" is.
    """
    for role in roles:
        if role.rank(title.key) is not None:
            return role
    if title.stem:
        sided = (role for role in roles if role.holds == "numbers" or not title.side)
        return next((role for role in sided if role.rank(title.stem) is not None), None)
    is_quote = in_group or title.side or title.key in ("level", "px", "cds", "marketquote")
    return QUOTE if is_quote and QUOTE in roles else None


def count_roles(titles: Sequence[str], roles: Sequence[Role]) -> int:
    """How many roles a row names: a measure of how much it looks like the header."""
    short = (title for title in titles if title and len(title) < LONGEST_TITLE)
    return len({role_of(parse_title(title), roles) for title in short} - {None})
