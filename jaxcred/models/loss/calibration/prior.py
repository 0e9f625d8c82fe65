"""Stage one of a fit: a smooth chain with few parameters, which nearly fits the quotes.

Stage two is the *tilt*, the change of measure that removes the remaining errors. `tilt.py` defines
it, and the *ridge* that softens each of its constraints. A *point* is a vector of the prior's
parameters.
"""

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
#: The weight of the constraints on the timing of defaults, unless the quotes leave no room for it.
SMOOTHING = 8.0
#: The prior is at its optimum once no entry of its gradient is above this.
PRIOR_TOLERANCE = 1e-6

#: The law of the default count at each edge of the grid.
Laws = Float[Array, "edges levels"]


class TimingRows(NamedTuple):
    """The tilt's constraints on the timing of defaults: payments whose means should be 0."""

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
        """The intensities a year, by regime or period, and the count's approximate laws."""

    @abc.abstractmethod
    def timing_rows(self, point: Vector, laws: Laws, smoothing: Float[Array, ""]) -> TimingRows:
        """The tilt's timing constraints, where `laws` are the prior's at `point`."""

    def tangent(self, point: Vector) -> Callable[[Vector], Array]:
        """A function that has the value and the slopes of `residuals` at this point."""
        return self.residuals

    def loss(self, point: Vector) -> Float[Array, ""]:
        return (self.residuals(point) ** 2).sum() / 2

    def hessian(self, point: Vector, tangent: Callable[[Vector], Array]) -> Array:
        """The Hessian of the loss at `point`. `tangent` is `self.tangent(point)`, for reuse."""
        return jax.hessian(self.loss)(point)

    def expand(self, point: Vector) -> Expansion:
        """The loss, its gradient and its curvature at `point`.

        The curvature is Gauss-Newton's far from the optimum. Near it that converges slowly, so the
        full Hessian takes over where it is positive definite.
        """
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
        """Minimise the loss from `start`."""
        return minimise(
            self.loss,
            start,
            expand=self.expand,
            tolerance=PRIOR_TOLERANCE,
            max_move=1.0,
            max_steps=150,
        )
