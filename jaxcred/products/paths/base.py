"""What a contract on the path of the default count sees, and what it must supply."""

import abc
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Float, Int

from jaxcred.core.fields import checked
from jaxcred.market.dates import When, as_when
from jaxcred.market.market import Market
from jaxcred.products.base import Trade


class ObservedPaths(NamedTuple):
    """Each path of the default count, up to a trade's maturity.

    The last three are None unless some trade lists them in its `needs`.
    """

    maturity: Float[Array, ""]  # in years
    defaults: Int[Array, " paths"]  # the count at the maturity
    observed: Int[Array, "dates paths"]  # the count at each of the trade's `observation_times`
    time_sum: Float[Array, " paths"]  # the sum of the default times; needs "time_sum"
    last_default: Float[Array, " paths"]  # its time, or 0 if there was none; needs "gaps"
    longest_gap: Float[Array, " paths"]  # among gaps that ended in a default; needs "gaps"


class PathTrade(Trade):
    """A contract that pays a function of the count's path at its maturity.

    Attributes:
        maturity: When it pays. A tenor follows the standard roll.
    """

    #: What a simulation must record for this payoff, beside the count.
    needs: ClassVar[tuple[Literal["time_sum", "gaps"], ...]] = ()

    maturity: When = checked(as_when)

    @abc.abstractmethod
    def payoffs(self, paths: ObservedPaths) -> Float[Array, " paths"]:
        """What each path pays, per unit of notional."""

    def guarded(self, times: Float[np.ndarray, " dates"], levels: int) -> Self:
        """This trade, made to refuse any derivative in its numbers that would miss a jump or kink.

        The payoff observes the count at `times`, and the count can take `levels` values.
        """
        return self

    def observation_times(self, market: Market) -> Float[np.ndarray, " dates"]:
        """The times at which the payoff reads the count, beside the maturity."""
        return np.zeros(0)

    def shortest_interval(self) -> tuple[str, Float[Array, ""]] | None:
        """The name and the length of an interval that a time step must not exceed, if any."""
        return None
