"""Stage one of a fit: a smooth chain with few parameters, which nearly fits the quotes."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcred.models.loss.calibration.problem import QuoteDates, QuoteLegs
from jaxcred.numerics.optimise import Expansion, Minimum, Vector, minimise

#: An exact fit keeps this much ridge, for quotes that repeat one another. It costs about 1e-6bp.
EXACT_RIDGE = 1e-7
#: The weight of the timing rows, unless the quotes leave no room for it.
SMOOTHING = 8.0
#: The prior is at its optimum once no entry of its gradient is above this.
PRIOR_TOLERANCE = 1e-6

Laws = Float[Array, "edges levels"]


class TimingRows(NamedTuple):
    """The rows of the tilt that are no quotes."""

    payments: Float[Array, "rows edges levels"]
    ridge: Float[Array, " rows"]


class Prior(eqx.Module):
    """A family of chains, and how far each is from the quotes.

    The closer it comes, the less the tilt has to do. A large tilt is what piles defaults up before
    a maturity, and what hollows out the middle of the loss distribution.
    """

    #: How many parameters each regime has.
    width: ClassVar[int]

    dates: QuoteDates
    legs: QuoteLegs
    left_out: Float[Array, " quotes"]

    @abc.abstractmethod
    def residuals(self, point: Vector) -> Float[Array, " residuals"]:
        """The misfit of each quote, and then the roughness of the parameters."""

    @abc.abstractmethod
    def chain(self, point: Vector) -> tuple[Float[Array, "rows levels"], Laws]:
        """The intensities, and nearly the laws that they give."""

    @abc.abstractmethod
    def timing_rows(self, point: Vector, laws: Laws, smoothing: Float[Array, ""]) -> TimingRows: ...

    def tangent(self, point: Vector) -> Callable[[Vector], Array]:
        """A function that has the value and the slopes of `residuals` at this point."""
        return self.residuals

    def loss(self, point: Vector) -> Float[Array, ""]:
        return (self.residuals(point) ** 2).sum() / 2

    def hessian(self, point: Vector, tangent: Callable[[Vector], Array]) -> Array:
        """Of the loss. `tangent` is that at this point."""
        return jax.hessian(self.loss)(point)

    def expand(self, point: Vector) -> Expansion:
        """Gauss-Newton from afar. Near the optimum that slows down, and the Hessian takes over."""
        tangent = self.tangent(point)
        slopes, residuals = jax.jacfwd(lambda x: (tangent(x),) * 2, has_aux=True)(point)
        rough, gradient, squares = slopes.T @ slopes, slopes.T @ residuals, residuals @ residuals

        def full() -> Array:
            hessian = self.hessian(point, tangent)
            return jnp.where(jnp.isfinite(jnp.linalg.cholesky(hessian)).all(), hessian, rough)

        def curvature() -> Array:
            gain = gradient @ jnp.linalg.solve(rough, gradient)
            return lax.cond(gain < 1e-3 * (1 + squares / 100), full, lambda: rough)

        return Expansion(squares / 2, gradient, curvature)

    def fit(self, start: Vector) -> Minimum:
        return minimise(
            self.loss,
            start,
            expand=self.expand,
            tolerance=PRIOR_TOLERANCE,
            max_move=1.0,
            max_steps=150,
        )
