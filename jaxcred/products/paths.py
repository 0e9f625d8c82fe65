"""Contracts on the whole path of the default count. Each pays at its maturity."""

from collections.abc import Callable
from typing import Any, ClassVar

from jaxtyping import Array, Float

from jaxcred.market.dates import When, as_whens, when
from jaxcred.numerics.fields import Number, checked, flag, function, number
from jaxcred.products.base import Trade


class PathTrade(Trade):
    maturity: When = when()


class Asian(PathTrade):
    """A call on the time average of the default count X: (∫X dt / T − strike)⁺.

    Attributes:
        strike: In defaults.
    """

    kind: ClassVar[str] = "asian"
    strike: Number = number(at_least=0)


class LongestGap(PathTrade):
    """Pays 1 if the longest stretch without a default is short enough.

    Attributes:
        at_most: The longest gap allowed, in years.
        closed_only: Count only gaps that end in a default, and give a path with no default a gap
            of the whole term. By default the stretch from the last default to the maturity counts.
    """

    kind: ClassVar[str] = "longest-gap"
    at_most: Number = number(above=0)
    closed_only: bool = flag(default=False)


class PathPayoff(PathTrade):
    """Your own function of the default count on given dates.

    Attributes:
        payoff: From one path's counts, a float array with an entry per date, to the amount paid.
            It may jump: the Greeks to the model do not differentiate it.
        dates: When the count is observed, up to the maturity. The default is the coupon dates.
    """

    kind: ClassVar[str] = "path-payoff"
    payoff: Callable[[Float[Array, " dates"]], Float[Array, ""]] = function()
    dates: Any = checked(as_whens, default=None)
