"""Which column plays which role. Every column is accounted for."""

import dataclasses
import re
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from jaxcred.errors import InputError, suggestion
from jaxcred.io.tables import cells
from jaxcred.io.tables.body import Body
from jaxcred.io.tables.options import flag, stated_pairs
from jaxcred.io.tables.record import listed
from jaxcred.io.tables.roles import Role, Title, parse_title, role_of
from jaxcred.market.dates import parse_tenor

#: Words that make a column a figure about some quantity, and not the quantity itself.
_ABOUT = re.compile(
    r"chang.*|chg|diff.*|err(or)?|.*01|delta|gamma|duration|rating|depth|score|count|volume|rank"
    r"|prob.*|correl.*|expected|std.*|sens.*|return|z|basis|skew|value"
)
#: Words that mark another version of a quantity, which is harmless beside the quantity itself.
_VERSION = re.compile(
    r"model|theo.*|fair|fit(ted)?|implied|prev.*|prior|high|low|avg|average|ref.*"
)


@dataclasses.dataclass
class Column:
    """What is known of one column."""

    index: int
    text: str  # its title, or the one that `--columns` gave it
    title: Title
    role: Role | None = None
    group: Hashable = None  # what its title adds to its role, such as a tenor
    is_stated: bool = False  # whether `--columns` named it
    is_dismissed: bool = False  # whether it is to be left unread, as by `--columns unused=...`
    use: str | None = None  # what it was read as
    unit: str | None = None  # the unit that it was read in


class Columns:
    """The roles of a table's columns. Asking for a role marks its columns as used.

    Attributes:
        all: Every column, in order.
        dismissed: The roles that `--columns ROLE=none` rules out.
    """

    def __init__(self, body: Body, roles: Sequence[Role]) -> None:
        self.body, self.roles = body, roles
        self.all = [Column(at, text, parse_title(text)) for at, text in enumerate(body.header)]
        self.dismissed: set[Role] = set()
        # The entries of `--columns` that name no whole title, by their header's key. `split` may
        # yet match them, as spread=ConvSpread matches "ConvSpread5y".
        self._pending: dict[str, tuple[str, str]] = {}
        self._matched: set[str] = set()
        for name, header in stated_pairs(body.options, "columns"):
            self._state(name, header)
        for column in self.all:
            column.role = role_of(column.title, roles)

    def named(self, header: str) -> Column | None:
        """The column with this title, however it is spelt, or with this number from 1."""
        spellings: list[Callable[[str], str]] = [str, str.casefold, lambda x: parse_title(x).key]
        for spell in spellings:
            wanted = spell(header)
            matches = [c for c in self.all if wanted and spell(self.body.header[c.index]) == wanted]
            if len(matches) > 1:
                numbers = " or ".join(str(column.index + 1) for column in matches)
                raise InputError(f"has {len(matches)} columns '{header}'. Name one as {numbers}.")
            if matches:
                return matches[0]
        is_number = header.isdecimal() and 1 <= int(header) <= len(self.all)
        return self.all[int(header) - 1] if is_number else None

    def _state(self, name: str, header: str) -> None:
        """Apply one `--columns name=header`.

        `header` is "none", a column's title or number, a figure for every row, or else a part of
        some titles, which is kept for `split`.
        """
        if header.lower() == "none":
            if (role := role_of(parse_title(name), self.roles)) is None:
                raise self._no_role(name)
            self.dismissed.add(role)
            return
        is_figure = (
            cells.looks_numeric(header) and parse_title(header).words and not header.isdecimal()
        )
        column = None if is_figure and header not in self.body.header else self.named(header)
        if column is None and (is_figure or parse_tenor(header) or cells.looks_like_date(header)):
            column = Column(self.body.add_constant(header), header, parse_title(""))
            self.all.append(column)
        if column is None:
            self._pending[parse_title(header).key] = name, header
        else:
            self._retitle(column, name)

    def _retitle(self, column: Column, name: str) -> None:
        """Read a column as if its title were `name`, or dismiss it if `name` is "unused"."""
        if name.lower() == "unused":
            column.is_dismissed = True
            return
        title = parse_title(name)
        column.title = title._replace(unit=title.unit or column.title.unit)
        column.text, column.is_stated = name, True

    def _no_role(self, name: str) -> InputError:
        names = [*(role.name for role in self.roles), "unused"]
        return InputError(f"'{name}' is no role here. {suggestion(name, names)}", key="columns")

    def split(self, label_of: Callable[[str], tuple[Hashable, str] | None]) -> list[Hashable]:
        """Sort columns into groups, and return the groups' labels in order.

        `label_of` takes a title to a group's label and the rest of the title, or else to None.
        """
        for column in self.all:
            if column.is_dismissed or column.use or column.group is not None:
                continue
            if (labelled := label_of(column.text)) is None:
                continue
            # A column that `--columns` retitled keeps the unit of its title in the file.
            original = label_of(self.body.header[column.index]) if column.is_stated else None
            title = parse_title(labelled[1])
            unit = title.unit or (parse_title(original[1]).unit if original else None)
            unit = unit or (column.title.unit if column.is_stated and not original else None)
            column.group, column.title = labelled[0], title._replace(unit=unit)
            if title.key in self._pending:
                self._matched.add(title.key)
                self._retitle(column, self._pending[title.key][0])
            column.role = role_of(column.title, self.roles, in_group=True)
        return list(dict.fromkeys(c.group for c in self.all if c.group is not None))

    def candidates(self, role: Role, group: Hashable = None) -> list[Column]:
        """The columns whose titles claim a role. This marks none as used."""
        if role in self.dismissed:
            return []
        return [c for c in self.all if c.role is role and c.group == group and not c.is_dismissed]

    def sides(self, role: Role, group: Hashable = None) -> dict[str, int]:
        """The indices of a role's columns, by "mid", "bid", "ask" and "last". Marks them as used.

        A title with no side is the mid. A bid without an ask, or the reverse, is left out if there
        is a mid or a last, and is otherwise an error.
        """
        claims = self.candidates(role, group)
        if stated := {column.title.side for column in claims if column.is_stated}:
            # A stated bid settles the bid, and leaves the ask to be found.
            is_sided = stated <= {"bid", "ask"}
            rest = ("bid", "ask") if is_sided else ()
            claims = [
                c
                for c in claims
                if c.is_stated or (c.title.side in rest and c.title.side not in stated)
            ]
        by_side: dict[str, list[Column]] = {}
        for column in claims:
            side = column.title.side if role.holds == "numbers" else None
            by_side.setdefault(side or "mid", []).append(column)
        chosen = {side: self._only(role, rivals) for side, rivals in by_side.items()}
        if not {"bid", "ask"} <= chosen.keys():
            whole = {side: x for side, x in chosen.items() if side in ("mid", "last")}
            for column in () if whole else chosen.values():
                raise InputError(
                    f"has only one side of the {role.name}. Add the other, or take it as it is "
                    f"with {self.remedy(role, column)}.",
                    key=self.body.title(column.index),
                )
            chosen = whole
        for side, column in chosen.items():
            column.use = role.name if side == "mid" else f"{role.name} ({side})"
        return {side: column.index for side, column in chosen.items()}

    def _only(self, role: Role, rivals: list[Column]) -> Column:
        """The one column for a role, of those that claim it.

        The best-ranked title wins. A rival with different cells is an error, unless it ranks lower
        and is another label, or another form of the maturity.
        """
        if len(rivals) > 1:
            rivals = [column for column in rivals if self._could_be(role, column)] or rivals[:1]

        def rank(column: Column) -> int:
            return role.rank(column.title.key) or role.rank(column.title.stem) or 0

        first, *others = sorted(rivals, key=rank)
        for other in others:
            is_another_form = role.holds == "labels" or (
                role.holds == "maturities" and self._form(first) != self._form(other)
            )
            if is_another_form and rank(first) != rank(other):
                continue
            if self.body.cells(first.index) != self.body.cells(other.index):
                both = " and ".join(f"'{self.body.title(c.index)}'" for c in (first, other))
                raise InputError(
                    f"has two columns that could be the {role.name}: {both}. Keep one, or set "
                    f"{self.remedy(role, first)} or {self.remedy(role, other)}."
                )
        return first

    def _form(self, column: Column) -> tuple[bool, bool]:
        """Whether a column's first filled cell looks like a date, and whether like a number."""
        first = next(iter(self.body.sample(column.index)), "")
        return cells.looks_like_date(first), cells.looks_numeric(first)

    def _could_be(self, role: Role, column: Column) -> bool:
        """Whether a column's cells suit a role."""
        sample = self.body.sample(column.index)
        if role.holds != "numbers" or not sample:
            return bool(sample)
        if not self.body.mostly(column.index, cells.looks_numeric):
            return False
        digits = (re.search(r"\d+", x) if isinstance(x, str) else [abs(x)] for x in sample)
        size = np.median([float(match[0]) for match in digits if match])
        return role.units is None or role.units.admits(float(size))

    def header(self, column: Column) -> str:
        """How `--columns` can name a column: by its title if that is unique, or else its number."""
        text = self.body.header[column.index]
        return text if text and self.body.header.count(text) == 1 else str(column.index + 1)

    def remedy(self, role: Role, column: Column) -> str:
        """The `--columns` flag that gives a column a role, or both flags for a bid and its ask."""
        name = role.name if column.group is None else f"{column.group} {role.name}"
        peers = self.candidates(column.role, column.group) if column.role else []
        pair = {c.title.side: c for c in peers if c.title.side in ("bid", "ask")}
        if len(pair) == 2 and column.title.side in pair and column.role is not role:
            return " ".join(flag("columns", f"{name}_{x}", self.header(c)) for x, c in pair.items())
        side = f"_{column.title.side}" if len(pair) == 2 and column.title.side in pair else ""
        return flag("columns", name + side, self.header(column))

    def check_stated(self) -> None:
        """Refuse a `--columns` that names no column."""
        for key, (_, header) in self._pending.items():
            if key not in self._matched:
                titles = suggestion(header, filter(None, self.body.header))[:300]
                raise InputError(
                    f"names '{header}', which is no column. {titles} A figure for every row needs "
                    "its unit or a point, as in coupon=100bp.",
                    key="columns",
                )

    def unused(self) -> list[Column]:
        """The columns that hold something, and that nothing has read."""
        return [c for c in self.all if c.use is None and self.body.sample(c.index)]

    def account(self) -> list[str]:
        """Phrases for a `Record`: what each column was read as, and which were left unused.

        A `--columns` that matched nothing is refused, and so is an unread column that may hold a
        role.
        """
        self.check_stated()
        for column in self.all:
            if column.is_stated and column.role is None and column.use is None:
                raise self._no_role(column.text)
        unused = self.unused()
        for column in unused:
            if column.role is None and not column.is_dismissed:
                self._look_into(column)
        uses: dict[tuple[str, str | None], list[str]] = {}
        for column in self.all:
            if column.use and self.body.sample(column.index):
                uses.setdefault((column.use, column.unit), []).append(self.body.title(column.index))
        read = ", ".join(_phrase(titles, *use) for use, titles in uses.items())
        left = listed([self.body.title(column.index) for column in unused], 40)
        return [read, f"unused: {left}"] if unused else [read]

    def _look_into(self, column: Column) -> None:
        """Check an unread column whose title matches a role's `hint`.

        It is an error if no column was read for such a role. Beside one that was, it gets a
        warning, unless it is plainly a copy or another version, or `--columns` made the choice.
        """
        hinted = (r for r in self.roles if r.hint and re.search(r.hint, column.title.key))
        role = next((r for r in hinted if self._could_be(r, column)), None)
        if role is None or role in self.dismissed:
            return
        words = [w for w in column.title.words if not (w == "value" and role.name == "recovery")]
        if any(map(_ABOUT.fullmatch, words)):
            return
        served = [c for c in self.all if c.use and c.role and c.role.hint == role.hint]
        beside = [other for other in served if other.group == column.group]
        title, leave = self.body.title(column.index), flag("columns", "unused", self.header(column))
        if not beside and (column.group is not None or not served):
            raise InputError(
                f"may hold the {role.name}. If so, set {self.remedy(role, column)}. If not, set "
                f"{leave}.",
                key=title,
            )
        is_harmless = any(map(_VERSION.fullmatch, words)) or any(
            other.is_stated or self.body.cells(other.index) == self.body.cells(column.index)
            for other in beside
        )
        if beside and not is_harmless:
            self.body.warn(
                f"column '{title}' is left unused, beside '{self.body.title(beside[0].index)}'. "
                f"Set {self.remedy(role, column)} to use it, or {leave}."
            )


def _phrase(titles: list[str], use: str, unit: str | None) -> str:
    """Such as "1Y to 10Y (6 columns) as spread in bp". A title that names its use stands alone."""
    text = f"{titles[0]} to {titles[-1]} ({len(titles)} columns)"
    if len(titles) < 3:
        text = " and ".join(titles)
    if parse_title(text).key != parse_title(use).key:
        text += f" as {use}"
    return f"{text} in {unit}" if unit else text
