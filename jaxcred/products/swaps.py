"""Credit swaps on a pool: the index, tranches and baskets."""

import datetime
from collections.abc import Iterator
from typing import ClassVar, Literal

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcred.core.fields import Number, checked, choice, count, flag, number
from jaxcred.errors import InputError
from jaxcred.market.dates import When, as_when
from jaxcred.market.market import Market
from jaxcred.market.schedule import Schedule, make_schedule
from jaxcred.products.base import Figures, Trade
from jaxcred.products.legs import Legs
from jaxcred.runtime.tracing import concrete

STRIKE_HINT = "Strikes are decimals: 0.03 is 3%."
SPREAD_HINT = "Spreads are decimals: 0.01 is 100bp."


class CreditTrade(Trade):
    """A contract on protection up to a maturity.

    Attributes:
        maturity: When the protection ends. A tenor follows the standard roll.
    """

    #: Whether a tenor follows the roll of single names, and not that of the indices.
    is_on_one_name: ClassVar[bool] = False
    maturity: When = checked(as_when)

    def ends(self, market: Market) -> When:
        """The maturity, in a form that `Market.date_of` takes to the right day."""
        return market.single_name_maturity(self.maturity) if self.is_on_one_name else self.maturity

    def resolved_dates(self, market: Market) -> dict[str, datetime.date | None]:
        """The day that each of its dates stands for, or None where it is given in years."""
        return {"maturity": market.date_of(self.ends(market))}


class Swap(CreditTrade):
    """Protection against a running premium and an upfront.

    Attributes:
        running: The running spread that the buyer pays each year.
        upfront: What the buyer pays at the start, clean, per unit of the notional.

    Details:
        par_spread: The running spread at which the swap is worth nothing with no upfront.
        protection_leg: The present value of the payments on default.
        annuity: The present value of a running spread of 1, with the premium accrued on default.
        expected_loss: The expected payments on default up to the maturity, undiscounted.
    """

    running: Number = number(default=0.0, at_least=0, below=5, unit="bp", hint=SPREAD_HINT)
    upfront: Number = number(
        default=0.0, above=-2, at_most=1, unit="pct", hint="An upfront is a decimal: 0.2 is 20%."
    )

    def schedule(self, market: Market) -> Schedule:
        return make_schedule(market, self.ends(market))

    def figures(self, legs: Legs, upfront_weight: Float[Array, ""] | float = 1.0) -> Figures:
        """The value and the legs, for this notional. Only the value is signed by the side.

        `upfront_weight` is the present value of an upfront of 1: the discount factor to its
        payment, times the share of the notional on which it is paid.
        """
        value = legs.protection - self.running * legs.annuity - self.upfront * upfront_weight
        return {
            "value": self.position(value),
            "protection_leg": self.notional * legs.protection,
            "annuity": self.notional * legs.annuity,
            "expected_loss": self.notional * legs.expected_loss,
        }


class Index(Swap):
    """Protection on every name of the pool. The premium is paid on the surviving names.

    Under `Hazard` and `Black` it has the legs of the standard CDS, and these further details.

    Details:
        upfront: The clean upfront that makes the contract fair, paid at settlement.
        price: 1 less that upfront, per unit of the notional that is left.
        accrued: The premium accrued since the last coupon date, which the seller hands back.
        cash_settlement: What the buyer pays at settlement: `upfront` less `accrued`.
        dirty_value: The value with the accrued premium included.
        quoted_spread: The par spread of the flat hazard rate that gives the same upfront.

    Examples:
        >>> model, market = jc.LocalIntensity(names=20, rate=1.0), jc.Market(rate=0.03)
        >>> trade = jc.Index(maturity=2.0, running=0.01)
        >>> print(f"{jc.price(model, trade, market).details['par_spread'].value:.3f}")
        0.030
    """

    kind: ClassVar[str] = "index"

    @property
    def attachment(self) -> Float[Array, ""]:
        return jnp.zeros(())

    @property
    def detachment(self) -> Float[Array, ""]:
        return jnp.ones(())


class Slice(Swap):
    """A swap on the losses between two strikes.

    Attributes:
        attachment: The lower strike, as a fraction of the original pool.
        detachment: The upper strike.
    """

    attachment: Number = number(at_least=0, below=1, unit="pct", hint=STRIKE_HINT)
    detachment: Number = number(above=0, at_most=1, unit="pct", hint=STRIKE_HINT)

    def check(self) -> None:
        check_strikes(self.attachment, self.detachment)

    def traced_checks(self) -> Iterator[Bool[Array, "..."]]:
        yield self.attachment < self.detachment


def check_strikes(attachment: Float[Array, ""], detachment: Float[Array, ""]) -> None:
    """Refuse an attachment that is not below its detachment, unless `jit` or `vmap` hides them."""
    low, high = concrete(attachment), concrete(detachment)
    if low is not None and high is not None and low >= high:
        raise InputError(
            f"is {100 * low:g}%, which is not below the detachment of {100 * high:g}%. "
            "Give the lower strike as the attachment.",
            key="attachment",
        )


class Tranche(Slice):
    """Protection on the pool's losses between `attachment` and `detachment`.

    Losses eat tranches from the bottom, and recoveries from the top. `notional` is the size of
    the tranche itself, and not of the pool.

    Details:
        attachment_correlation: Under `BaseCorrelation`, that of the lower base tranche.
        detachment_correlation: Likewise, that of the upper one.

    Examples:
        >>> model, market = jc.LocalIntensity(names=20, rate=1.0), jc.Market(rate=0.03)
        >>> trade = jc.Tranche(maturity=2.0, attachment=0.0, detachment=0.03)
        >>> print(f"{jc.price(model, trade, market).details['expected_loss'].value:.4f}")
        0.8647
    """

    kind: ClassVar[str] = "tranche"


class ForwardTranche(Slice):
    """A tranche whose protection and premium begin at `start`.

    Attributes:
        start: When it begins. Any upfront is paid then, on what is outstanding.
        strikes: With "reset", the strikes apply, as fractions of the original pool, to the losses
            after `start`. With "fixed", they apply to all losses, so earlier ones erode the tranche
            and are not paid.

    Examples:
        >>> model, market = jc.LocalIntensity(names=20, rate=1.0), jc.Market(rate=0.03)
        >>> trade = jc.ForwardTranche(start=1.0, maturity=2.0, attachment=0.0, detachment=0.03)
        >>> print(f"{jc.price(model, trade, market).details['expected_loss'].value:.2f}")
        0.61
    """

    kind: ClassVar[str] = "forward-tranche"
    start: When = checked(as_when)
    strikes: Literal["reset", "fixed"] = choice(default="reset")

    def schedule(self, market: Market) -> Schedule:
        return make_schedule(market, self.maturity, self.start)

    def resolved_dates(self, market: Market) -> dict[str, datetime.date | None]:
        return {"start": market.date_of(self.start, "start")} | super().resolved_dates(market)


class Basket(Swap):
    """An n-th-to-default swap. Its `notional` is that of one name.

    Attributes:
        order: The default that triggers it, from 1.
        accrued: Whether the premium accrued since the last coupon is paid on that default.

    Details:
        trigger_probability: Under `Contagion`, the chance that the n-th default comes in time.
        safe_value: Under `Contagion` with a writer, the value if that writer could not default.
        safe_spread: Likewise, the par spread.
        writer_cost_spread: `safe_spread` less `par_spread`: the cost of the writer's risk.

    Examples:
        >>> model = jc.GaussianCopula(names=10, hazard=0.01, correlation=0.3)
        >>> result = jc.price(model, jc.Basket(maturity=5.0, order=2), jc.Market(rate=0.05))
        >>> print(f"{1e4 * result.details['par_spread'].value:.0f}bp")
        139bp
    """

    kind: ClassVar[str] = "basket"
    order: int = count(at_most=10_000)
    accrued: bool = flag(default=True)
