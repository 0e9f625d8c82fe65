"""Control variates: a mean over paths, less the noise that quantities of known mean explain."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


class Controls(NamedTuple):
    """A regression on the controls and a constant, ready for any payoff.

    Each path is corrected with coefficients that the other paths give, so there is no bias. That
    holds for the derivatives too.
    """

    design: Float[Array, "paths terms"]  # a constant, and the centred controls
    solver: Float[Array, "paths terms"]  # a payoff times this gives the coefficients
    stretch: Float[Array, " paths"]  # 1/(1 − leverage), to leave-one-out residuals
    means: Float[Array, " terms"]  # the exact means of the design's columns

    @classmethod
    def of(
        cls, controls: Float[Array, "paths controls"], means: Float[Array, " controls"]
    ) -> "Controls":
        """The regression on each path's `controls`, whose exact expectations are `means`.

        The controls must lie between 0 and 1. Derivatives flow only through `means`.
        """
        centre = lax.stop_gradient(means)
        design = jnp.hstack([jnp.ones((len(controls), 1)), lax.stop_gradient(controls) - centre])
        # A ridge as heavy as one path holds the coefficient of a control that hardly varies.
        ridge = jnp.diag(jnp.ones(design.shape[1]).at[0].set(0))
        solver = design @ jnp.linalg.inv(design.T @ design + ridge)
        stretch = 1 / (1 - (solver * design).sum(1))
        return cls(design, solver, stretch, jnp.append(1.0, means - centre))

    def mean(
        self, values: Float[Array, " paths"], weights: Float[Array, " paths"]
    ) -> Float[Array, ""]:
        """The controlled estimate of the mean of `values`, given likelihood-ratio `weights`.

        It is like `weighted_mean`, with the leave-one-out regression as each path's baseline.
        """
        coefficients = values @ self.solver
        residuals = (values - self.design @ coefficients) * self.stretch
        # The mean over paths of the coefficients that are fitted without that path.
        left_out = coefficients - residuals @ self.solver / len(values)
        return (weights * residuals).mean() + left_out @ self.means
