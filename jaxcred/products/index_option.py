"""Options on an index or on one name, as they are traded."""

import datetime
from collections.abc import Iterable
from typing import Any, ClassVar, Literal

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcred.core.fields import Number, OptionalNumber, checked, choice, flag, number
from jaxcred.errors import InputError
from jaxcred.market.dates import When
from jaxcred.market.expiries import as_expiry
from jaxcred.market.market import Market
from jaxcred.market.schedule import Schedule, make_schedule
from jaxcred.market.volatilities import PRICE_STRIKES, SPREAD_STRIKES, Volatilities
from jaxcred.products.cds import as_name, start_before
from jaxcred.products.conversion import Converter
from jaxcred.products.isda import Calendar, Contracts, make_contracts
from jaxcred.products.swaps import SPREAD_HINT, CreditTrade


class SwapOption(CreditTrade):
    """A European option to enter a standard CDS.

    Attributes:
        expiry: When it can be exercised. A period counts plainly from today, with no roll.
        right: A "payer" may buy protection, and a "receiver" may sell it.

    Details:
        implied_volatility: The Black volatility of the value.
        forward_spread: The strike at which a payer and a receiver are worth the same. Its JSON key
            is `forward_bp`.
        forward: The value of buying the protection at the expiry whatever the spread is then. It
            equals the payer less the receiver.
        vega: The slope of the holder's value to `implied_volatility`.
    """

    expiry: When = checked(as_expiry)
    right: Literal["payer", "receiver"] = choice(default="payer")

    def expires(self, market: Market) -> datetime.date | float:
        """The expiry as a date, or in years where it has none. It comes before the maturity."""
        return start_before(market, self.expiry, self.ends(market), "expiry")

    def resolved_dates(self, market: Market) -> dict[str, datetime.date | None]:
        return {"expiry": market.date_of(self.expires(market))} | super().resolved_dates(market)

    def schedule(self, market: Market) -> Schedule:
        """The coupon periods from the expiry, for models that put defaults at mid-period."""
        return make_schedule(market, self.ends(market), self.expires(market))

    def contract(self, market: Market, hazard_steps: tuple[float, ...] = ()) -> Contracts:
        """The standard CDS that exercise enters, for a hazard that may step at these times."""
        calendar, ends = Calendar.of(market), (self.ends(market),)
        return make_contracts(calendar, ends, hazard_steps, self.expires(market))


class IndexOption(SwapOption):
    """An option to buy or sell protection on an index, at the index's fixed coupon.

    Exercise enters the index on the names that are left, settles the losses up to the expiry (the
    front-end protection), and costs the buyer of protection the exercise payment. The notional is
    that of the original index.

    Attributes:
        running: The index's coupon.
        strike: The strike as a spread. The exercise payment is then the upfront that a flat curve
            at this spread gives on the day of the expiry.
        strike_price: Or instead, as a clean price. The exercise payment is then 1 less this.
        index_factor: Where names have defaulted since the option was traded, the share of the
            original index that was left on that day. The exercise payment is on that share.
        front_end_loss: What those defaults cost, as a fraction of the original index. Exercise
            settles it.

    Details:
        forward_price: The price strike at which a payer and a receiver are worth the same.
        exercise_payment: What the buyer of protection pays on exercise, clean.
        front_end_protection: The present value of the losses that exercise settles.

    Examples:
        >>> market = jc.Market(trade_date="2025-02-10", rate=0.04)
        >>> option = jc.IndexOption(expiry="May25", maturity="5Y", running=0.01, strike=0.005)
        >>> model = jc.Black(quoted_spread=0.0048, volatility=0.37)
        >>> print(f"{1e4 * jc.price(model, option, market).value:.0f}bp")
        19bp
    """

    kind: ClassVar[str] = "index-option"
    running: Number = number(at_least=0, below=5, unit="bp", hint=SPREAD_HINT)
    strike: OptionalNumber = number(
        default=None, unit="bp", above=0, below=SPREAD_STRIKES.below, hint=SPREAD_STRIKES.hint
    )
    strike_price: OptionalNumber = number(
        default=None,
        unit="pct",
        above=PRICE_STRIKES.above,
        below=PRICE_STRIKES.below,
        hint=PRICE_STRIKES.hint,
    )
    index_factor: OptionalNumber = number(default=None, above=0, at_most=1, measure="as a decimal")
    front_end_loss: OptionalNumber = number(default=None, at_least=0, below=1, unit="pct")

    def check(self) -> None:
        if (self.strike is None) == (self.strike_price is None):
            cause = "is missing" if self.strike is None else "is given together with a price strike"
            raise InputError(f"{cause}. Give the strike as a spread or as a price.", key="strike")
        if (self.index_factor is None) != (self.front_end_loss is None):
            raise InputError(
                "is missing. An option that was traded before a default needs both index_factor "
                "and front_end_loss.",
                key="index_factor" if self.index_factor is None else "front_end_loss",
            )

    def exercise_payment(self, market: Market, recovery: ArrayLike) -> Float[Array, ""]:
        """What the buyer of protection pays per unit of notional. It is traceable."""
        discounting, severity = market.undated().curve(), 1 - jnp.asarray(recovery)
        return self.payment(Converter.of(self.contract(market), discounting, severity))

    def payment(self, converter: Converter) -> Float[Array, ""]:
        """The exercise payment per unit of notional, given the `Converter` of `self.contract`.

        It reads no date, so compiled code can call it.
        """
        if self.strike is not None:
            return converter.upfront(self.strike, self.running)
        assert self.strike_price is not None
        return 1 - self.strike_price

    def cost(self, payment: Float[Array, ""], outstanding: ArrayLike = 1.0) -> Float[Array, ""]:
        """The exercise payment less the losses known today, per unit of the original index.

        `outstanding` is the share of that index that is left today.
        """
        if self.index_factor is None or self.front_end_loss is None:
            return payment * outstanding
        return self.index_factor * payment - self.front_end_loss


class CDSOption(SwapOption):
    """An option to buy or sell protection on one name, at a running spread and no upfront.

    Attributes:
        strike: The running spread of the CDS that exercise enters.
        name: Which name, where the model holds several: its label, or its row from 0.
        knock_out: Whether a default before the expiry cancels the option. If not, a payer
            collects the loss at the expiry.

    Examples:
        >>> option = jc.CDSOption(expiry=0.5, maturity=5.0, strike=0.012)
        >>> result = jc.price(jc.Black(hazard=0.02, volatility=0.5), option, jc.Market(rate=0.03))
        >>> print(f"{1e4 * result.value:.0f}bp")
        67bp
    """

    kind: ClassVar[str] = "cds-option"
    is_on_one_name: ClassVar[bool] = True
    strike: Number = number(above=0, below=5, unit="bp", hint=SPREAD_HINT)
    name: str | int | None = checked(as_name, default=None)
    knock_out: bool = flag(default=True)

    @property
    def running(self) -> Float[Array, ""]:
        """The running spread of the CDS that exercise enters, which is the strike."""
        return self.strike


def quoted_options(
    table: Volatilities,
    running: ArrayLike,
    maturity: When | None = None,
    rows: Iterable[int] | None = None,
) -> list[IndexOption]:
    """The payer option that each row of a table stands for, on an index with coupon `running`.

    `maturity` replaces the index maturities in the table. `rows` picks some of the rows.
    """
    key = "strike" if table.strike else "strike_price"
    strikes: list[dict[str, Any]] = [{key: strike} for strike in table.strikes]
    return [
        IndexOption(
            expiry=table.expiry[row],
            maturity=maturity or table.maturities[row],
            running=running,
            **strikes[row],
        )
        for row in (range(len(table)) if rows is None else rows)
    ]
