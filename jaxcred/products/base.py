"""What all contracts share."""

import operator
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Literal, SupportsIndex

from jaxtyping import Array, Float

from jaxcred.core.fields import Number, checked, choice, number
from jaxcred.core.node import Node
from jaxcred.errors import InputError

#: Named figures of one run. "value" is the price, and a name that starts with "_" is not reported.
Figures = dict[str, Float[Array, "..."]]

MAX_TRADES = 100_000


class Product(Node):
    """Anything that can be priced."""


class Trade(Product):
    """One contract.

    Attributes:
        notional: The size. Values and legs are in this unit.
        side: "buy" for the protection buyer or the option's holder, or "sell". It signs the value
            and leaves the details alone.
    """

    notional: Number = number(
        default=1.0, above=0, measure="in money", hint="Use side for the direction."
    )
    side: Literal["buy", "sell"] = choice(default="buy")

    def position(self, unit_value: Float[Array, "..."]) -> Float[Array, "..."]:
        """The value of this trade, from the value of a unit to the buyer."""
        return unit_value * (self.notional if self.side == "buy" else -self.notional)


def _as_trades(trades: object) -> tuple[Product, ...]:
    """A list of 1 to 100,000 single products."""
    if not isinstance(trades, Sequence) or not 1 <= len(trades) <= MAX_TRADES:
        raise InputError(f"Give a list of 1 to {MAX_TRADES:,} products.")
    for index, trade in enumerate(trades):
        if not isinstance(trade, Product) or isinstance(trade, Book):
            raise InputError(
                f"item {index} is of type {type(trade).__name__}. Give single products."
            )
    return tuple(trades)


def as_ids(ids: object) -> tuple[str, ...]:
    """A list of labels that all differ."""
    if isinstance(ids, str) or not isinstance(ids, Iterable):
        raise InputError(f"is {ids!r}. Give a list with a label for each trade.")
    labels = tuple(map(str, ids))
    for label, times in Counter(labels).most_common(1):
        if times > 1:
            raise InputError(f"holds '{label}' {times} times. Give each trade its own.")
    return labels


def _as_models(labels: object) -> tuple[str | None, ...]:
    """A list of labels, any of which may be None."""
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise InputError(f"is {labels!r}. Give a list with a label, or None, for each trade.")
    return tuple(None if label is None else str(label) for label in labels)


def _as_rows(rows: Iterable[SupportsIndex]) -> tuple[int, ...]:
    """A list of whole numbers."""
    try:
        return tuple(map(operator.index, rows))
    except TypeError:
        raise InputError("must list a whole number for each trade.") from None


def check_ids(ids: Sequence[object] | None, trades: Sequence[Product], key: str = "ids") -> None:
    """Refuse a list that does not have one entry for each trade. `key` names it in the error."""
    if ids is not None and len(ids) != len(trades):
        raise InputError(
            f"has {len(ids):,} labels for {len(trades):,} trades. Give one each.", key=key
        )


class Book(Product):
    """Many trades, priced in one compilation on the same paths. The value is their sum.

    Attributes:
        trades: The trades. One method must price them all.
        ids: A label for each trade, such as the `id` column of a table of trades.
        models: For `risk` under several models, the label of each trade's model. None leaves
            the choice to `risk`.
        rows: The line of each trade in its table, which an error names.

    Details:
        trades: The value of each trade, in order.
        implied_volatility: Each trade's Black volatility, in a book of options under a loss model.
        vega: In such a book, the slope of each trade's value to its `implied_volatility`.

    Examples:
        >>> model, market = jc.LocalIntensity(names=20, rate=1.0), jc.Market(rate=0.03)
        >>> book = jc.Book([jc.Index(maturity=2.0), jc.Index(maturity=1.0, side="sell")])
        >>> print(jc.price(model, book, market).details["trades"].value.round(4))
        [ 0.0554 -0.0288]
    """

    kind: ClassVar[str] = "book"
    trades: Sequence[Product] = checked(_as_trades, static=False, kw_only=False, parts=Product)
    ids: Sequence[str] | None = checked(as_ids, default=None)
    models: Sequence[str | None] | None = checked(_as_models, default=None)
    rows: Sequence[int] | None = checked(_as_rows, default=None)

    def check(self) -> None:
        for key in ("ids", "models", "rows"):
            check_ids(getattr(self, key), self.trades, key)


def trades_of(product: Product) -> Sequence[Any]:
    """The trades of a book, or a single product as a list of one."""
    return product.trades if isinstance(product, Book) else [product]


def book_figures(values: Float[Array, " trades"]) -> Figures:
    """A book's figures from its trades' values: their sum as the value, and the list of them."""
    return {"value": values.sum(), "trades": values}
