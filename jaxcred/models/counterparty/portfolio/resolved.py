"""What the three methods share: the portfolio resolved against the pool, and its figures."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.market.schedule import Schedule, make_schedule
from jaxcred.models.counterparty.dynamics.legs import RemainingLegs
from jaxcred.models.counterparty.dynamics.shift import Shift
from jaxcred.models.counterparty.model import JumpIntensities
from jaxcred.numerics.gradients import ramp
from jaxcred.products.base import Figures
from jaxcred.products.portfolio import CDSPortfolio, common_length

_MAX_PROFILE_TIMES = 24


class NettingTerms(eqx.Module):
    """What a portfolio's contracts pay.

    Attributes:
        sold: The notional of the protection sold, which is negative where it is bought.
        running: The running spread, as a decimal.
        threshold: The exposure per name above which collateral is posted. None is no collateral.
    """

    sold: Float[Array, "..."]
    running: Float[Array, "..."]
    threshold: Float[Array, "..."] | float | None

    def multipliers(self, model: JumpIntensities) -> Float[Array, "2 #names"]:
        """What each contract's annuity and protection leg are multiplied by, for the investor."""
        sold = jnp.atleast_1d(self.sold)
        premium, loss = sold * self.running, sold * (1 - model.names.recovery)
        return jnp.stack(jnp.broadcast_arrays(premium, -loss))

    def per_name(self, model: JumpIntensities) -> Float[Array, "2 kinds"]:
        """The `multipliers` scaled so that a sum over the columns gives a mean over the names.

        There is a column for each name, or a single one if all the intensities are alike.
        """
        both, kinds = self.multipliers(model), len(model.names.intensity().initial)
        both = both.mean(1, keepdims=True) if kinds == 1 else both / kinds
        return jnp.broadcast_to(both, (2, kinds))

    def exposure(self, value: Array, width: ArrayLike | None = None) -> Array:
        """What a party that is owed `value` stands to lose, after collateral.

        With a bandwidth `width`, second derivatives include the density at the kinks: see `ramp`.
        """

        def positive(x: Array) -> Array:
            return jnp.maximum(x, 0) if width is None else ramp(x, width)

        return positive(value) - (0 if self.threshold is None else positive(value - self.threshold))


class ResolvedPortfolio(NettingTerms):
    """A portfolio on its schedule.

    Attributes:
        profile_times: When exposures are reported.
        names: The size of the pool, if the model or the portfolio states it.
    """

    legs: RemainingLegs
    profile_times: Float[np.ndarray, " dates"]
    names: int | None = eqx.field(static=True)

    def __init__(
        self, model: JumpIntensities, portfolio: CDSPortfolio, market: Market, *, fine: bool = True
    ) -> None:
        self.names = pool_names(model, [portfolio])
        self.sold, self.running = portfolio.sold(), portfolio.running
        self.threshold = portfolio.threshold
        schedule = make_schedule(market, portfolio.maturity)
        self.legs = RemainingLegs(
            schedule, market, continuous=portfolio.premium == "continuous", fine=fine
        )
        self.profile_times = exposure_times(schedule)

    @property
    def coupon_times(self) -> Float[np.ndarray, " periods+1"]:
        return self.legs.schedule.times

    @property
    def lags(self) -> Float[np.ndarray, " lags"]:
        return self.legs.lags

    @property
    def continuous(self) -> bool:
        return self.legs.continuous

    def leg_weights(
        self, discounting: DiscountCurve, times: Array, shift: Shift | None
    ) -> Float[Array, "times 2 #names lags"]:
        """`RemainingLegs.weights`: those of the annuity, and then of the protection leg."""
        return self.legs.weights(discounting, times, shift)

    def figures(
        self,
        model: JumpIntensities,
        today: Float[Array, ""],
        claims: Float[Array, "2"],
        profiles: Float[Array, "2 dates"],
    ) -> Figures:
        """The reported figures, per name.

        `today` is the portfolio's value, `claims` is as in `adjustments`, and `profiles` holds the
        expected exposures at `profile_times`. Each pair is what the investor owes, then what it is
        owed.
        """
        return adjustments(model, claims) | {
            "portfolio_value": today,
            "exposure_times": jnp.asarray(self.profile_times, float),
            "negative_exposure": profiles[0],
            "positive_exposure": profiles[1],
        }


def exposure_times(schedule: Schedule) -> Float[np.ndarray, " dates"]:
    """The middle of each coupon period, or of every second or third in a long trade."""
    middles = (schedule.times[1:] + schedule.times[:-1]) / 2
    return middles[:: -(-len(middles) // _MAX_PROFILE_TIMES)]


def pool_names(model: JumpIntensities, portfolios: Sequence[CDSPortfolio]) -> int | None:
    """The size of the pool, on which every list must agree. None if nothing states it."""
    lengths = model.lengths()
    for row, portfolio in enumerate(portfolios):
        prefix = f"trades[{row}]." if len(portfolios) > 1 else ""
        lengths |= {prefix + key: length for key, length in portfolio.lengths().items()}
    return common_length(lengths)


def adjustments(model: JumpIntensities, claims: Float[Array, "2 *trades"]) -> Figures:
    """The CVA, the DVA and the value, which is DVA − CVA.

    `claims` holds the expected discounted amount that the investor owes if it defaults first, and
    then the amount that it is owed if the counterparty does. Both are before recovery.
    """
    dva = (1 - model.investor.recovery) * claims[0]
    cva = (1 - model.counterparty.recovery) * claims[1]
    return {"value": dva - cva, "cva": cva, "dva": dva}


def kink_width(values: Array) -> Float[Array, ""]:
    """A bandwidth for the density of simulated values at a kink."""
    return lax.stop_gradient(0.1 * jnp.abs(values).mean() + 1e-12)
