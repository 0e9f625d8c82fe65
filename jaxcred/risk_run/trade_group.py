"""What a run asks of a group of trades that share a model."""

import abc
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcred.risk_run.factors import FactorList, Levels, RiskModel
from jaxcred.risk_run.rates import QuotedRates

#: Why each trade cannot be priced, by its place in the book.
Causes = dict[int, str]


class Slopes(NamedTuple):
    """Derivatives of trades' values to factors of one kind. Those that are left out are zero."""

    trades: Int[np.ndarray, " entries"]  # each one's place in the book
    factors: Int[np.ndarray, " entries"]  # each one's index in the group's `FactorList`
    amounts: Float[np.ndarray, " entries"]  # in money per unit of the factor


class GroupRisk(NamedTuple):
    """The figures of a group's trades, in money."""

    value: Float[np.ndarray, " trades"]
    cash_settlement: Float[np.ndarray, " trades"]
    carry: Float[np.ndarray, " trades"]  # the premium of one day
    rates: Float[np.ndarray, "trades points"]  # the derivative to each zero rate
    slopes: dict[str, Slopes]  # by kind of factor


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
        """Today's level of every factor, and the zero rates."""
        by_kind = {kind: factors.levels for kind, factors in self.factors.items()}
        return by_kind | {"rate": self.rates.zero_rates}

    @abc.abstractmethod
    def risk(self) -> GroupRisk:
        """Today's value of each trade, and its derivatives to every factor."""

    @abc.abstractmethod
    def value_later(self, days: int, *, rolls: bool = False) -> Float[np.ndarray, " trades"]:
        """The values in money some days on, at today's quotes. See `model_on` for `rolls`."""

    @abc.abstractmethod
    def values(self, levels: Levels, labels: list[str]) -> Float[np.ndarray, "scenarios trades"]:
        """Today's values at each row of the levels. A row's label prefixes any cause of failure.

        They are whole values in money, to the holder, and not changes in value.
        """

    def note(self, trades: np.ndarray, cause: str) -> None:
        """Record why the trades at these indices of the group fail. An earlier cause stays."""
        for place in self.places[trades].tolist():
            self.causes.setdefault(place, cause)
