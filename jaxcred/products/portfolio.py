"""A netting set of single-name CDS with one counterparty."""

from collections.abc import Iterable, Sequence
from typing import ClassVar, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcred.core.fields import Numbers, OptionalNumber, checked, choice, number
from jaxcred.errors import InputError, suggestion
from jaxcred.market.dates import When, as_when
from jaxcred.products.base import Product
from jaxcred.products.swaps import SPREAD_HINT

_SIDES = ("buy", "sell")


def _as_sides(value: str | Iterable[str]) -> str | tuple[str, ...]:
    """The word "buy" or "sell", or a list of them."""
    is_list = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    sides = list(value) if is_list else [value]
    if not sides:
        raise InputError('is empty. Give "buy" or "sell", or a list with one for each name.')
    for index, side in enumerate(sides):
        if not isinstance(side, str) or side not in _SIDES:
            item = f"item {index} (from 0) " if is_list else ""
            raise InputError(f"{item}is {side!r}. {suggestion(side, _SIDES)}")
    return tuple(map(str, sides)) if is_list else str(value)


def common_length(lengths: dict[str, int]) -> int | None:
    """The one length that some per-name lists share, or None if there are none."""
    first = next(iter(lengths), None)
    for key, length in lengths.items():
        if first is not None and length != lengths[first]:
            raise InputError(
                f"has {length} entries, but {first} gives {lengths[first]} names. "
                "Give one value for all names, or a list with one for each.",
                key=key,
            )
    return None if first is None else lengths[first]


class CDSPortfolio(Product):
    """One CDS on each name of a pool, all netted between an investor and a counterparty.

    The value is the investor's bilateral adjustment, `dva - cva`. It and every detail are per name:
    multiply by the number of names for the whole portfolio.

    Attributes:
        maturity: A date, a standard tenor or years.
        running: The running spread, as a decimal: one for all names, or one for each.
        side: Whether the investor buys or sells protection: one word, or one for each name.
        notional: The size of each contract: one number, or one for each name.
        premium: "quarterly", with accrued premium paid on default, or "continuous".
        threshold: Either party posts collateral, at once, for any exposure per name above this.
            None is no collateral.

    Details:
        cva: The investor's expected discounted loss if the counterparty defaults first.
        dva: The counterparty's expected discounted loss if the investor defaults first.
        portfolio_value: The contracts' value to the investor today, if neither party could default.
        exposure_times: The times of the exposures below, in years.
        positive_exposure: The mean of what the investor is owed, after collateral, undiscounted.
        negative_exposure: Likewise, the mean of what the investor owes.
        potential_exposure: By `Simulation` only: the quantile of what the investor is owed, at the
            method's `confidence`.

    Examples:
        >>> firm = jc.Obligor(
        ...     initial=0.02, drift=0.01, reversion=0.5, volatility=0.1, common_jump=0.1
        ... )
        >>> model = jc.JumpIntensities(
        ...     names=firm, investor=firm, counterparty=firm, common_rate=0.5
        ... )
        >>> trade, market = jc.CDSPortfolio(maturity=3.0, running=0.02), jc.Market(rate=0.03)
        >>> result = jc.price(model, trade, market, method=jc.LargePoolLimit(paths=4096))
        >>> print(f"{result.details['portfolio_value'].value:.3f}")
        0.045
    """

    kind: ClassVar[str] = "cds-portfolio"
    maturity: When = checked(as_when)
    running: Numbers = number(at_least=0, below=5, ndim=(0, 1), unit="bp", hint=SPREAD_HINT)
    side: Literal["buy", "sell"] | Sequence[str] = checked(_as_sides, default="buy")
    notional: Numbers = number(
        measure="in any currency",
        default=1.0,
        above=0,
        ndim=(0, 1),
        hint="Use side for the direction.",
    )
    premium: Literal["quarterly", "continuous"] = choice(default="quarterly")
    threshold: OptionalNumber = number(
        measure="in the unit of the notional", default=None, at_least=0
    )

    def check(self) -> None:
        common_length(self.lengths())

    def lengths(self) -> dict[str, int]:
        """The length of each term that is given name by name."""
        terms: dict[str, Array | Sequence[str]] = {
            "running": self.running,
            "side": self.side,
            "notional": self.notional,
        }
        return {key: len(term) for key, term in terms.items() if np.ndim(term)}

    def sold(self) -> Float[Array, "..."]:
        """The notional of the protection sold, which is negative where it is bought."""
        return self.notional * jnp.asarray(np.where(np.array(self.side) == "sell", 1.0, -1.0))
