"""Index and tranche quotes."""

from collections.abc import Iterator
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcred.core.fields import Numbers, OptionalNumbers, checked, count, number, setting
from jaxcred.core.node import Node, unchecked_copy
from jaxcred.core.ranges import brief
from jaxcred.errors import InputError
from jaxcred.market.dates import OptionalDate, When, as_date, as_whens
from jaxcred.numerics.stacking import take_rows
from jaxcred.runtime.tracing import concrete

MAX_QUOTES = 200
_COLUMNS = (
    *("attachment", "detachment", "quoted", "is_upfront"),
    *("coupon", "bid_ask", "is_conventional"),
)


def _as_flags(values: object) -> tuple[bool, ...]:
    """A list of True or False."""
    flags = None if isinstance(values, str) or not np.iterable(values) else tuple(values)
    if flags is None or not all(np.ndim(x) == 0 and x in (0, 1) for x in flags):
        raise InputError(f"is {brief(values)}. Give a list of True or False, not of text.")
    return tuple(map(bool, flags))


class Quotes(Node):
    """Index and tranche quotes, one entry per row, in decimals. The 0 to 1 row is the index.

    `read_quotes` makes these from a file, a DataFrame or a dictionary of columns. On an index that
    has had defaults, the strikes are the original ones, and spreads and upfronts are on the
    notional that is left.

    Attributes:
        maturity: When each ends. A tenor follows the standard roll.
        attachment: The lower strike, as a fraction of the pool.
        detachment: The upper strike.
        quoted: The quoted figure: the upfront where `is_upfront`, and otherwise the spread.
        is_upfront: Which rows are quoted as an upfront. An index's price is 1 less its upfront.
        coupon: The running spread that goes with an upfront or a conventional spread. Other rows
            ignore it.
        bid_ask: The width of each quoted figure, or 0 where it is unknown. It shares out the error
            where no model fits.
        trade_date: The date of the quotes, if they state one.
        is_conventional: Which index rows are quoted as a conventional spread: the contract pays
            the `coupon`, and its upfront is what a flat curve at that spread gives.
        defaults: How many names had defaulted by the trade date, if the quotes say.
        index_factor: Or instead, the share of the names that is left.
        loss: What those defaults cost, as a fraction of the original pool.
    """

    kind: ClassVar[str] = "quotes"
    maturity: tuple[When, ...] = checked(as_whens)
    attachment: Numbers = number(at_least=0, below=1, ndim=(1,), greek=False)
    detachment: Numbers = number(above=0, at_most=1, ndim=(1,), greek=False)
    quoted: Numbers = number(above=-2, below=5, ndim=(1,), unit="bp", greek="")
    is_upfront: tuple[bool, ...] = checked(_as_flags)
    coupon: Numbers = number(at_least=0, below=5, ndim=(1,), greek=False, measure="as a decimal")
    bid_ask: OptionalNumbers = number(
        default=None, at_least=0, ndim=(1,), greek=False, measure="as a decimal"
    )
    trade_date: OptionalDate = checked(as_date, default=None)
    is_conventional: tuple[bool, ...] | None = checked(_as_flags, default=None)
    defaults: int | None = count(default=None, at_least=0, at_most=10_000)
    index_factor: float | None = setting(default=None, above=0, at_most=1)
    loss: float | None = setting(default=None, at_least=0, below=1)

    def check(self) -> None:
        if len(self.maturity) > MAX_QUOTES:
            raise InputError(
                f"has {len(self.maturity)} rows. The limit is {MAX_QUOTES}.", key="quotes"
            )
        for name in _COLUMNS:
            column = getattr(self, name)
            if column is not None and len(column) != len(self.maturity):
                raise InputError(
                    f"has {len(column)} entries for {len(self.maturity)} maturities. "
                    "Give one per row.",
                    key=name,
                )
        low, high = concrete(self.attachment), concrete(self.detachment)
        if low is not None and high is not None and (low >= high).any():
            row = int(np.argmax(low >= high))
            raise InputError(f"of {self.label(row)} is not below its detachment.", key="attachment")
        for row in np.flatnonzero(self.is_conventional or ()).tolist():
            is_index = low is None or high is None or (low[row], high[row]) == (0, 1)
            if self.is_upfront[row] or not is_index:
                raise InputError(
                    f"marks row {row} (from 0), but only an index's spread can be conventional.",
                    key="is_conventional",
                )

    def traced_checks(self) -> Iterator[Bool[Array, "..."]]:
        yield self.attachment < self.detachment
        if self.is_conventional is not None:
            is_index = (self.attachment == 0) & (self.detachment == 1)
            yield is_index | ~np.array(self.is_conventional)

    def _for_compiling(self) -> dict[str, object]:
        return {"trade_date": None}

    def __len__(self) -> int:
        return len(self.maturity)

    def _padded(self, rows: Int[np.ndarray, " padded"]) -> Self:
        """A copy for compiled code with these `rows`, which may repeat, and only numeric columns.

        The maturities and the flags are dropped: the resolved fit knows what kind of quote each row
        is.
        """
        columns = {name: getattr(self, name) for name in _COLUMNS}
        numbers = {x: take_rows(y, rows) if eqx.is_array(y) else None for x, y in columns.items()}
        return unchecked_copy(self, maturity=(None,) * len(rows), **numbers)

    @property
    def upfront(self) -> Float[Array, " rows"]:
        """Each row's upfront: the quoted one, or 0 where a spread is quoted."""
        return jnp.where(np.array(self.is_upfront), self.quoted, 0.0)

    @property
    def running(self) -> Float[Array, " rows"]:
        """Each row's running spread: the coupon beside an upfront, or else the quoted spread."""
        return jnp.where(np.array(self.is_upfront), self.coupon, self.quoted)

    def defaults_among(self, names: int) -> int | None:
        """How many of the index's original `names` have defaulted, if the quotes say."""
        if self.index_factor is None:
            return self.defaults
        implied = (1 - self.index_factor) * names
        if abs(implied - round(implied)) > 0.1 or self.defaults not in (None, round(implied)):
            raise InputError(
                f"is {self.index_factor:g}, which is {implied:.2f} defaults among {names} names. "
                "Give the index's original number of names, and defaults that agree.",
                key="index_factor",
            )
        return round(implied)

    def label(self, row: int) -> str:
        """A row's name on the desk, such as "5Y 3-7%"."""
        low, high = (100 * np.asarray(concrete(x))[row] for x in (self.attachment, self.detachment))
        maturity = self.maturity[row]
        term = f"{maturity:g}y" if isinstance(maturity, float) else maturity
        return f"{term} index" if (low, high) == (0, 100) else f"{term} {low:g}-{high:g}%"
