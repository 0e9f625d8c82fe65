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
    elapsed: Float[Array, " pieces+1"]  # at each edge, since the contract was entered
    accrued: Scalar
    discount: Scalar  # from the cash settlement to today
    severity: Scalar

    @classmethod
    def of(
        cls,
        contracts: Contracts,
        discounting: DiscountCurve,
        severity: ArrayLike,
        which: ArrayLike = 0,
    ) -> "Converter":
        """The converter of one of these contracts, where a default costs `severity`."""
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
        """The protection leg and the clean annuity."""
        on_default, annuity = self.flows.legs(hazard * self.elapsed)
        return self.severity * on_default / self.discount, annuity / self.discount - self.accrued

    def hazard(self, upfront: ArrayLike, coupon: ArrayLike) -> Scalar:
        """The flat rate at which this upfront and coupon are fair, or the nearer of its limits."""

        def value(hazard: Scalar) -> Scalar:
            protection, annuity = self.legs(hazard)
            return protection - coupon * annuity - upfront

        guess = (coupon * 365 / 360 + upfront / self.elapsed[-1]) / self.severity
        hazard, found = find_root(value, guess, 0.0, MAX_HAZARD)
        return jnp.where(found, hazard, lax.stop_gradient(hazard))

    def upfront(self, spread: ArrayLike, coupon: ArrayLike) -> Scalar:
        """The upfront of a contract that pays `coupon`, from its conventional spread."""
        return jnp.subtract(spread, coupon) * self.legs(self.hazard(0.0, spread))[1]

    def spread(self, upfront: ArrayLike, coupon: ArrayLike) -> Scalar:
        """The conventional spread of a contract that pays `coupon`, from its upfront."""
        return jnp.divide(*self.legs(self.hazard(upfront, coupon)))
