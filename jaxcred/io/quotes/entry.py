"""What one quote pays: an upfront with a coupon, a par spread, or a conventional spread."""

import dataclasses
import math
import re
from typing import NamedTuple

import numpy as np

from jaxcred.errors import InputError
from jaxcred.io.quotes.roles import CONVENTIONAL, COUPON, PRICE, RUNNING, SPREAD, UPFRONT
from jaxcred.io.tables import cells
from jaxcred.io.tables.columns import Column
from jaxcred.io.tables.options import PER_UNIT
from jaxcred.io.tables.roles import QUOTE, UNIT, Role, parse_title
from jaxcred.io.tables.table import Figures, Table

_STANDARD_COUPONS_BP = (0, 25, 100, 300, 500, 1000)
#: A price and an upfront that differ by no more than this are the same quote, rounded.
_ROUNDING = 1e-4


class Premium(NamedTuple):
    """One quote and its place in the table. Its numbers are decimals."""

    group: int
    row: int
    role: Role  # UPFRONT, SPREAD or CONVENTIONAL
    figure: float  # the quoted figure
    coupon: float  # 0 for a par spread
    width: float  # from the bid to the ask, or NaN


def is_round(running: float) -> bool:
    """Whether a running spread could be a contract's coupon. Those are multiples of 5bp."""
    return abs(running * 2e3 - np.round(running * 2e3)) < 1e-6


@dataclasses.dataclass
class Entry:
    """The cells of one tranche at one maturity."""

    table: Table
    figures: dict[Role, Figures]
    group: int
    row: int
    strikes: tuple[float, float]  # as decimals: (0, 1) is the index
    stated: Role | None  # what the table says that the quote is
    coupon_is_alone: bool  # whether no column holds spreads, so that the coupon's may

    def value(self, role: Role) -> float:
        """A role's figure as a decimal, or NaN if there is none."""
        return float(self.figures[role].value[self.group, self.row])

    def has(self, role: Role) -> bool:
        return not math.isnan(self.value(role))

    def column(self, role: Role) -> int | None:
        return self.figures[role].columns[self.group]

    def described(self, role: Role) -> Column:
        """What is known of the column of a role that has a figure here."""
        return self.table.columns.all[self.column(role) or 0]

    def cell(self, role: Role) -> cells.Cell:
        column = self.column(role)
        return "" if column is None else self.table.cells(column)[self.row]

    def error(self, among: tuple[Role, ...], message: str) -> InputError:
        """An error about the cell of the first of these roles that has a column."""
        column = next(c for role in (*among, *self.figures) if (c := self.column(role)) is not None)
        return self.table.error(
            self.row, column, f"is {self.table.shown(self.row, column)}, {message}"
        )

    def made(self, role: Role, figure: float, coupon: float, source: Role) -> Premium:
        """A premium that is quoted as `role`, with the bid-ask width of the role `source`."""
        width = float(self.figures[source].width[self.group, self.row])
        return Premium(self.group, self.row, role, figure, coupon, width)

    def premium(self) -> Premium | None:
        """The quote, or None. An upfront comes first, then a par or a conventional spread."""
        for role in (RUNNING, SPREAD, COUPON, CONVENTIONAL):
            if self.value(role) < 0 or self.value(role) >= 5:
                raise self.error((role,), "but must be from 0 to 50,000bp.")
        if (source := self._source_of_upfront()) is not None:
            upfront = self.value(UPFRONT) if source is UPFRONT else round(1 - self.value(PRICE), 14)
            if abs(upfront) > 1:
                raise self.error((source,), "which is more than the notional. Check its unit.")
            return self.made(UPFRONT, upfront, self._coupon(), source)
        if self.stated is CONVENTIONAL or (self.has(CONVENTIONAL) and not self.has(SPREAD)):
            return self._conventional()
        return self._spread()

    def _source_of_upfront(self) -> Role | None:
        """UPFRONT or PRICE, whichever gives the upfront, or None if the quote is no upfront.

        Unless the type is stated, an upfront of 0 counts only with a coupon and no spread.
        """
        upfront, price = self.value(UPFRONT), self.value(PRICE)
        if self.stated in (UPFRONT, PRICE):
            if not self.has(self.stated) and any(map(self.has, self.figures.keys() - {COUPON})):
                raise self.error(
                    (self.stated,),
                    f"but the row is quoted by its {self.stated.name}. Give that, or name its "
                    "column with --columns quote=HEADER.",
                )
            return self.stated if self.has(self.stated) else None
        if self.stated is not None:
            return None
        if abs(upfront) > 0:
            if abs(1 - price - upfront) > _ROUNDING:
                raise self.error(
                    (PRICE,),
                    f"which is not 100% less the upfront of {100 * upfront:g}%. Set "
                    "--columns price=none or --columns upfront=none.",
                )
            return UPFRONT
        has_coupon = self.has(COUPON) or any(is_round(self.value(r)) for r in (RUNNING, SPREAD))
        has_spread = any(map(self.has, (SPREAD, RUNNING, CONVENTIONAL)))
        if self.has(PRICE) and not (has_spread and (price == 1 or not has_coupon)):
            return PRICE
        is_exactly_zero = upfront == 0 and self.has(COUPON) and not self.coupon_is_alone
        return UPFRONT if is_exactly_zero and not has_spread else None

    def _coupon(self) -> float:
        """The running spread that is paid with an upfront. A par spread beside it is not that."""
        coupon, running = self.value(COUPON), self.value(RUNNING)
        if self.has(COUPON):
            if running > 0 and is_round(running) and not math.isclose(running, coupon):
                raise self.error(
                    (RUNNING,),
                    f"but the coupon is {1e4 * coupon:g}bp. Set --columns running=none or "
                    "--columns coupon=none.",
                )
            return coupon
        for role in filter(self.has, (RUNNING, SPREAD, CONVENTIONAL)):
            column = self.described(role)
            # The plain layout's `running` is what the contract pays, whatever its size.
            is_paid = role is RUNNING and (column.is_stated or column.group is None)
            if is_paid or (role is not CONVENTIONAL and is_round(self.value(role))):
                return self.value(role)
            raise self.error(
                (role,),
                "which looks like a par spread, and not the coupon that goes with the upfront. "
                "Give the coupon, as with --columns coupon=100bp. If the contract does pay this, "
                f"set {self.table.columns.remedy(RUNNING, column)}.",
            )
        raise self.error(
            (COUPON, RUNNING, SPREAD),
            "but an upfront needs its running spread. Give 0 if it is all upfront, or set one for "
            "all, as with --columns coupon=500bp.",
        )

    def _conventional(self) -> Premium | None:
        """The index's conventional spread with its coupon. A tranche's is read as a par spread."""
        source = next(filter(self.has, (CONVENTIONAL, SPREAD, RUNNING)), None)
        if source is None:
            return None
        if self.strikes != (0, 1):  # a tranche has no conventional spread
            return self.made(SPREAD, self.value(source), 0.0, source)
        paid = next((r for r in (COUPON, RUNNING) if r is not source and self.has(r)), None)
        if paid is None:
            raise self.error(
                (source,),
                "but a conventional spread needs its coupon. Give it, as with --columns "
                "coupon=100bp, or take it as a par spread with --columns spread=HEADER.",
            )
        return self.made(CONVENTIONAL, self.value(source), self.value(paid), source)

    def _spread(self) -> Premium | None:
        """The quote as a par spread, or None. A `running` within its bid and ask replaces it."""
        sources = (SPREAD, RUNNING, COUPON) if self.coupon_is_alone else (SPREAD, RUNNING)
        if (source := next(filter(self.has, sources), None)) is None:
            return None
        spread, running = self.value(source), self.value(RUNNING)
        width = np.nan_to_num(self.figures[source].width[self.group, self.row])
        if abs(running - spread) <= width / 2 + 1e-12:
            spread = running
        elif self.has(RUNNING) and not is_round(running):
            raise self.error(
                (RUNNING,),
                f"but the spread beside it is {1e4 * spread:g}bp. Leave one of the two out, "
                "with --columns unused=HEADER.",
            )
        if spread == 0:
            raise self.error((source,), "and so is the upfront. Give a quote, or remove the row.")
        if self.stated is None:
            self._check_that_it_is_a_spread(source, round(1e4 * spread, 6))
        return self.made(SPREAD, spread, 0.0, source)

    def _check_that_it_is_a_spread(self, source: Role, spread_bp: float) -> None:
        """Refuse a figure with no stated type that may not be a par spread in bp.

        It may be a coupon whose upfront is missing, an upfront or a price under a bare title, or a
        spread in percent.
        """
        low, high = self.strikes
        is_equity, may_be_coupon = low == 0 and high < 1, spread_bp in _STANDARD_COUPONS_BP
        for role in (UPFRONT, PRICE):
            is_lost = not self.has(role) and any(map(str.isalpha, str(self.cell(role))))
            # Older coupons were any multiple of 5bp, so only a clear word rules those out.
            is_clear = self.has(COUPON) or "applicable" in str(self.cell(role)).lower()
            hides = (
                may_be_coupon or source is COUPON or (is_round(spread_bp / 1e4) and not is_clear)
            )
            if is_lost and hides and not self.has(UPFRONT):
                raise self.error(
                    (role,), "which may hide a quote. Give it, or leave the cell empty for 0."
                )
        if source is COUPON and may_be_coupon and not self.has(UPFRONT):
            raise self.error(
                (UPFRONT, PRICE), "but a coupon is no quote. Give the upfront, even if it is 0."
            )
        column = self.described(source)
        has_no_upfront = self.column(UPFRONT) is None and self.column(PRICE) is None
        if is_equity and has_no_upfront and UPFRONT not in self.table.columns.dismissed:
            raise self.error(
                (source,),
                "but an equity tranche is usually quoted upfront, and there is no column "
                "upfront_pct or quote_type. Add one, or set --columns upfront=none if all "
                "are spreads.",
            )
        # A bare "Mid" beside a coupon may be the index's price, or a tranche's upfront.
        coupon = self.value(COUPON if self.has(COUPON) else RUNNING)
        is_bare = column.role is QUOTE and not column.title.unit and not self.has(UPFRONT)
        if self.strikes == (0, 1):
            other, is_doubtful = PRICE, coupon >= 0.03 and 60 < spread_bp < 125
        else:
            is_beside = coupon >= 0 and round(1e4 * coupon, 6) != spread_bp
            other = UPFRONT
            is_doubtful = is_beside and spread_bp < 100 and (is_equity or column.group is None)
        is_marked = str(self.cell(source))[-1:].isalpha() or self.table.has(UNIT)
        if is_bare and is_doubtful and not is_marked and other not in self.table.columns.dismissed:
            raise self.error(
                (source,),
                f"which could be the {other.name} or the spread. Add a column quote_type, or say "
                f"which, as with {self.table.columns.remedy(other, column)} or "
                f"{self.table.columns.remedy(SPREAD, column)}.",
            )
        if self.strikes == (0, 1) and spread_bp < 1 and not self.table.options.get("unit"):
            raise self.error(
                (source,),
                "which is under 1bp for the index. Correct it, or set --unit running=percent.",
            )

    def excuse_absence(self) -> None:
        """Refuse a row that has no quote, unless a vendor's error cell stands in its place."""
        if not any(str(self.cell(role))[:1] in ("#", "$") for role in self.figures):
            raise self.error(
                (RUNNING, SPREAD), "but every row needs a quote. Give one, or remove the row."
            )

    def with_width(self, premium: Premium, widths: Figures) -> Premium:
        """The premium with the width from a column `bid_ask`, if that has one for it.

        A width that states no unit is in that of the quoted figure's column. If it would then be
        above the spread, or 20% for an upfront, it is in bp for a spread and percent for an
        upfront.
        """
        width, column = widths.value[self.group, self.row], widths.columns[self.group]
        if column is None or math.isnan(width):
            return premium
        if width < 0:
            raise self.table.error(self.row, column, "is negative. Give the ask less the bid.")
        width_column, cell = self.table.columns.all[column], self.table.cells(column)[self.row]
        has_unit = width_column.title.unit or parse_title(re.sub(r"[\d.,]", " ", str(cell))).unit
        if not has_unit and "bid_ask=" not in (self.table.options.get("unit") or ""):
            is_upfront = premium.role is UPFRONT
            sources = (UPFRONT, PRICE) if is_upfront else (SPREAD, CONVENTIONAL, RUNNING, COUPON)
            unit = self.described(next(filter(self.has, sources))).unit
            usual = width / PER_UNIT["percent" if is_upfront else "bp"]
            width = width / PER_UNIT[unit] if unit in PER_UNIT else usual
            if width > (0.2 if is_upfront else premium.figure):
                width = usual
        return premium._replace(width=float(width))
