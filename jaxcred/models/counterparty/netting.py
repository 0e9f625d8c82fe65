"""What the three methods share: the portfolio resolved against the pool, and its figures."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxcred.market.market import Market
from jaxcred.market.schedule import make_schedule
from jaxcred.models.counterparty.legs import RemainingLegs
from jaxcred.models.counterparty.model import JumpIntensities
from jaxcred.numerics.gradients import ramp
from jaxcred.products.base import Figures
from jaxcred.products.portfolio import CDSPortfolio, common_length

_MAX_PROFILE_TIMES = 24


class NettingSet(eqx.Module):
    """A portfolio on its schedule.

    Attributes:
        sold: The notional of the protection sold, which is negative where it is bought.
        profile_times: When exposures are reported: the middle of each coupon period, or of every
            second or third in a long trade.
        names: The size of the pool, if the model or the portfolio states it.
    """

    sold: Float[Array, "..."]
    running: Float[Array, "..."]
    threshold: Float[Array, ""] | None
    legs: RemainingLegs
    profile_times: Float[np.ndarray, " dates"]
    names: int | None = eqx.field(static=True)

    def __init__(
        self, model: JumpIntensities, portfolio: CDSPortfolio, market: Market, *, fine: bool = True
    ) -> None:
        lengths = {f"names.{key}": length for key, length in model.names.lengths().items()}
        self.names = common_length(lengths | portfolio.lengths())
        self.sold, self.running = portfolio.sold(), portfolio.running
        self.threshold = portfolio.threshold
        schedule = make_schedule(market, portfolio.maturity)
        self.legs = RemainingLegs(schedule, continuous=portfolio.premium == "continuous", fine=fine)
        middles = (schedule.times[1:] + schedule.times[:-1]) / 2
        self.profile_times = middles[:: -(-len(middles) // _MAX_PROFILE_TIMES)]

    @property
    def coupon_times(self) -> Float[np.ndarray, " periods+1"]:
        return self.legs.schedule.times

    def terms(self, model: JumpIntensities) -> Float[Array, "2 #names"]:
        """What each contract's annuity and protection leg are multiplied by, for the investor."""
        sold = jnp.atleast_1d(self.sold)
        premium, loss = sold * self.running, sold * (1 - model.names.recovery)
        return jnp.stack(jnp.broadcast_arrays(premium, -loss))

    def value_weights(
        self, model: JumpIntensities, market: Market, times: Float[Array, " times"]
    ) -> Float[Array, "lags times #names"]:
        """Weights on each name's survival to each lag, whose sum is the pool's value per name."""
        terms, kinds = self.terms(model), len(model.names.intensity().initial)
        terms = terms.mean(1, keepdims=True) if kinds == 1 else terms / kinds
        annuity, protection = self.legs.weights(market, times)
        return annuity.T[..., None] * terms[0] + protection.T[..., None] * terms[1]

    def exposure(self, value: Array, width: ArrayLike | None = None) -> Array:
        """What a party that is owed `value` stands to lose, after collateral.

        With a `width`, second derivatives see the kinks.
        """

        def positive(x: Array) -> Array:
            return jnp.maximum(x, 0) if width is None else ramp(x, width)

        return positive(value) - (0 if self.threshold is None else positive(value - self.threshold))

    def figures(
        self,
        model: JumpIntensities,
        today: Float[Array, ""],
        claims: Float[Array, "2"],
        profiles: Float[Array, "2 dates"],
    ) -> Figures:
        """The reported figures. Pairs hold what the investor owes, then what it is owed.

        `claims` are the discounted exposures at each party's default, if it comes first.
        """
        dva = (1 - model.investor.recovery) * claims[0]
        cva = (1 - model.counterparty.recovery) * claims[1]
        return {
            "value": dva - cva,
            "cva": cva,
            "dva": dva,
            "portfolio_value": today,
            "exposure_times": jnp.asarray(self.profile_times, float),
            "negative_exposure": profiles[0],
            "positive_exposure": profiles[1],
        }


def kink_width(values: Array) -> Float[Array, ""]:
    """A bandwidth for the density of simulated values at a kink."""
    return lax.stop_gradient(0.1 * jnp.abs(values).mean() + 1e-12)
