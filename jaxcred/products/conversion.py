"""ISDA's conversion between a conventional spread and an upfront, on a flat hazard rate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxcred.market.discounting import DiscountCurve
from jaxcred.numerics.roots import find_root
from jaxcred.products.isda import Contracts, DiscountedFlows

MAX_HAZARD = 1000.0
Scalar = Float[Array, ""]


class Converter(NamedTuple):
    """One standard contract on a flat hazard rate, seen from the day on which it is entered.

    Amounts are per unit of notional, clean, and paid at cash settlement. Every method is traceable
    and takes single numbers: `vmap` it for many.
    """

    flows: DiscountedFlows
    elapsed: Float[Array, " pieces+1"]  # years from the contract's start to each edge
    accrued: Scalar  # per unit of running spread
    discount: Scalar  # the discount factor to the cash settlement
    severity: Scalar  # the loss on default: 1 less the recovery

    @classmethod
    def of(
        cls,
        contracts: Contracts,
        discounting: DiscountCurve,
        severity: ArrayLike,
        which: ArrayLike = 0,
    ) -> "Converter":
        """The converter of contract number `which`, where a default costs `severity`."""
        accrued, settlement = jnp.array([contracts.accrued, contracts.settlement])[:, which]
        edges = jnp.asarray(contracts.edges)
        return cls(
            contracts.discounted(discounting).of(which),
            jnp.maximum(edges - edges[contracts.first], 0),
            accrued,
            discounting.discount(settlement),
            jnp.asarray(severity),
        )

    def legs(self, hazard: Scalar) -> tuple[Scalar, Scalar]:
        """The protection leg and the clean annuity at a flat hazard rate, valued at settlement."""
        on_default, annuity = self.flows.legs(hazard * self.elapsed)
        return self.severity * on_default / self.discount, annuity / self.discount - self.accrued

    def hazard(self, upfront: ArrayLike, coupon: ArrayLike) -> Scalar:
        """The flat hazard rate at which this upfront and coupon are fair.

        If no rate from 0 to `MAX_HAZARD` is, this gives the nearer limit, with no derivative.
        """

        def value(hazard: Scalar) -> Scalar:
            protection, annuity = self.legs(hazard)
            return protection - coupon * annuity - upfront

        guess = (coupon * 365 / 360 + upfront / self.elapsed[-1]) / self.severity
        hazard, has_root = find_root(value, guess, 0.0, MAX_HAZARD)
        return jnp.where(has_root, hazard, lax.stop_gradient(hazard))

    def upfront(self, spread: ArrayLike, coupon: ArrayLike) -> Scalar:
        """The upfront of a contract that pays `coupon`, from its conventional spread.

        The buyer pays it, so it is negative where the spread is below the coupon.
        """
        return jnp.subtract(spread, coupon) * self.legs(self.hazard(0.0, spread))[1]

    def spread(self, upfront: ArrayLike, coupon: ArrayLike) -> Scalar:
        """The conventional spread of a contract that pays `coupon`, from its upfront.

        An upfront that no flat hazard gives raises no error: see `hazard` for the limit used.
        """
        return jnp.divide(*self.legs(self.hazard(upfront, coupon)))
