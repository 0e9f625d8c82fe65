"""Hazard curves, and the market's model of options on them."""

import datetime
from typing import Any, ClassVar, Literal

from jaxtyping import Array, Float

from jaxcred.core.fields import OptionalNumber, OptionalNumbers, choice, number, part
from jaxcred.errors import InputError
from jaxcred.market.spreads import MAX_CURVES
from jaxcred.market.volatilities import MAX_VOLATILITY, VOLATILITY_HINT, Volatilities
from jaxcred.models.curves.pool import Pool


class Hazard(Pool):
    """One name or many, each defaulting at a piecewise-constant hazard rate.

    Give one of `hazard`, `quoted_spread`, `quoted_upfront` and `spreads`, or none and then
    `calibrate` to `Spreads`. A per-name figure is a list, or one number for all.

    Attributes:
        quoted_upfront: Per name, the clean upfront of a standard CDS with the maturity and the
            running spread of the product, which fixes a flat hazard. With `maturities` and
            `quoted_coupon`, the upfront at each maturity: one list, or a row per name.

    Examples:
        >>> model = jc.Hazard(hazard=0.02, recovery=0.4)
        >>> result = jc.price(model, jc.Index(maturity=5.0), jc.Market(rate=0.03))
        >>> print(f"{1e4 * result.details['par_spread'].value:.0f}bp")
        120bp
    """

    kind: ClassVar[str] = "hazard"
    sources: ClassVar[tuple[str, ...]] = (*Pool.sources, "quoted_upfront")
    per_name: ClassVar[tuple[str, ...]] = (*Pool.per_name, "quoted_upfront")
    most_names: ClassVar[int] = MAX_CURVES
    by_maturity: ClassVar[tuple[str, ...]] = ("hazard", "quoted_upfront")
    quoted_upfront: OptionalNumbers = number(
        default=None,
        above=-2,
        below=1,
        ndim=(0, 1, 2),
        unit="pct",
        hint="An upfront is a decimal: 0.2 is 20%.",
    )

    @property
    def _upfronts(self) -> Float[Array, "..."] | None:
        return self.quoted_upfront

    def check(self) -> None:
        super().check()
        is_curve = self.quoted_upfront is not None and self.maturities is not None
        if is_curve and self.quoted_coupon is None:
            raise InputError("is missing, and a curve of upfronts needs it.", key="quoted_coupon")


class Black(Hazard):
    """Hazard curves, and a spread or a price that is lognormal at an option's expiry.

    The curves are given as for `Hazard`, and price its swaps too. Under an index or an index
    option, `spreads` of one row are the index's own quotes. The market states those as conventional
    spreads, so they are read as such for the product's coupon.

    Attributes:
        volatility: One volatility for every option. A `Volatilities` table given here is moved to
            `volatilities`.
        volatilities: Or instead, a table. It is linear in the strike, and linear in the variance
            between expiries. It is flat beyond its rows.
        premium: Or instead, the option's premium per unit of notional, which fixes the volatility.
            The Greeks of the value then hold that volatility fixed.
        volatility_of: Whether the "spread" or the "price" of an index is lognormal.

    Examples:
        >>> option = jc.CDSOption(expiry=0.5, maturity=5.0, strike=0.012)
        >>> result = jc.price(jc.Black(hazard=0.02, premium=0.0067), option, jc.Market(rate=0.03))
        >>> print(f"{result.details['implied_volatility'].value:.2f}")
        0.50
    """

    kind: ClassVar[str] = "black"
    volatility: Any = number(
        default=None,
        at_least=0,
        at_most=MAX_VOLATILITY,
        measure="as a decimal",
        hint=VOLATILITY_HINT,
    )
    volatilities: Volatilities | None = part(Volatilities, default=None, greek="volatility")
    premium: OptionalNumber = number(
        default=None, above=0, below=2, unit="bp", hint="A premium is a decimal: 0.0035 is 35bp."
    )
    volatility_of: Literal["spread", "price"] = choice(default="spread")

    def __post_init__(self) -> None:
        if isinstance(self.volatility, Volatilities) and self.volatilities is None:
            object.__setattr__(self, "volatilities", self.volatility)
            object.__setattr__(self, "volatility", None)
        super().__post_init__()

    def check(self) -> None:
        super().check()
        names = ("volatility", "volatilities", "premium")
        given = [name for name in names if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"is given together with {given[0]}. Keep one.", key=given[1])

    @property
    def has_index_quotes(self) -> bool:
        return self.spreads is not None and len(self.spreads) == 1

    @property
    def trade_date(self) -> datetime.date | None:
        return None if self.volatilities is None else self.volatilities.trade_date
