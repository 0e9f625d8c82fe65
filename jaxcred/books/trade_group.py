"""What a run asks of a group of trades that share a model."""

import abc
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcred.books.discounting import QuotedRates
from jaxcred.books.factors import FactorList, Levels, RiskModel

#: Why each trade cannot be priced, by its place in the book.
Causes = dict[int, str]


class Slopes(NamedTuple):
    """Derivatives of trades' values to factors of one kind. Those that are left out are zero."""

    trades: Int[np.ndarray, " entries"]  # each one's place in the book
    factors: Int[np.ndarray, " entries"]
    amounts: Float[np.ndarray, " entries"]


class GroupRisk(NamedTuple):
    """The figures of a group's trades, in money."""

    value: Float[np.ndarray, " trades"]
    cash_settlement: Float[np.ndarray, " trades"]
    carry: Float[np.ndarray, " trades"]  # the premium of one day
    forwards: Float[np.ndarray, "trades points"]  # the derivative to each forward rate
    slopes: dict[str, Slopes]


class TradeGroup(abc.ABC):
    """The trades of a book that one model prices in one way.

    Each method notes in `causes` the trades that it cannot price, whose figures then mean nothing.

    Attributes:
        places: Where each trade stands in the book.
        size: Each trade's notional, which is negative if it is sold.
        factors: Those of the model, and any that belong to these trades.
    """

    size: Float[np.ndarray, " trades"]

    def __init__(self, source: RiskModel, rates: QuotedRates, places: list[int]) -> None:
        self.source, self.rates, self.places = source, rates, np.array(places, int)
        self.factors: dict[str, FactorList] = dict(source.factors)
        self.causes: Causes = {}

    @property
    def levels(self) -> Levels:
        own = {kind: factors.levels for kind, factors in self.factors.items()}
        return own | {"forward": self.rates.curve.forwards}

    @abc.abstractmethod
    def risk(self) -> GroupRisk: ...

    @abc.abstractmethod
    def value_later(self, days: int, *, rolls: bool = False) -> Float[np.ndarray, " trades"]:
        """The values some days on, at today's quotes. See `model_on` for `rolls`."""

    @abc.abstractmethod
    def values(self, levels: Levels, labels: list[str]) -> Float[np.ndarray, "scenarios trades"]:
        """The values today at each row of the levels. A label says which, in any cause."""

    def note(self, trades: np.ndarray, cause: str) -> None:
        """Say why the trades at these indices cannot be priced, unless that is known."""
        for place in self.places[trades].tolist():
            self.causes.setdefault(place, cause)


def terms_of(trade: Any) -> dict[str, Any]:
    """A trade's fields. Equinox's own access to attributes is slow enough to count in a book."""
    return object.__getattribute__(trade, "__dict__")


def in_blocks(rows: Int[np.ndarray, " rows"], size: int) -> list[tuple[np.ndarray, int]]:
    """Blocks of one size, so that they share a compilation, and how much of each is not padding."""
    starts = range(0, len(rows), size)
    return [(np.resize(rows[at : at + size], size), min(size, len(rows) - at)) for at in starts]
