"""Stage two: the chain nearest to the prior, in relative entropy, that prices every quote at zero.

After Cont and Minca (2013). It weights each path by exp(Σ μᵢ·Hᵢ), where Hᵢ is the path's value in
quote i. The multipliers μ minimise the convex function log E[exp(Σ μᵢ·Hᵢ)] + Σ ridgeᵢ·μᵢ²/2, whose
gradient is each E[Hᵢ] plus ridgeᵢ·μᵢ. A ridge makes a row a soft wish instead of a constraint.

A row may also have a limit on μᵢ. Its μᵢ²/2 is then limit²·(cosh(μᵢ/limit) − 1), which is the same
while μᵢ is small, and gives up on the row once the tilt would distort the law.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcred.numerics.optimise import Minimum, minimise

#: Weights stay within this many e-folds of 1, so that their cubes, in a Hessian, are still floats.
_LOG_RANGE = 230.0
#: The tilt is at its optimum once no row is missed by more than this.
TILT_TOLERANCE = 1e-7


class Tilt(NamedTuple):
    bases: Float[Array, "kernels levels levels"]
    kernel: Int[Array, " periods"]
    payments: Float[Array, "rows edges levels"]  # H is their sum along the path
    ridge: Float[Array, " rows"]
    limit: Float[Array, " rows"] | None = None  # infinite for a row that has none

    def penalties(self, multipliers: Float[Array, " rows"]) -> tuple[Array, Array, Array]:
        """Each row's term in the dual, and its first and second derivatives."""
        plain = multipliers**2 / 2, multipliers, jnp.ones_like(multipliers)
        if self.limit is not None:
            has_limit = jnp.isfinite(self.limit)
            limit = jnp.where(has_limit, self.limit, 1.0)
            share = jnp.where(has_limit, multipliers, 0.0) / limit
            bent = 2 * (limit * jnp.sinh(share / 2)) ** 2, limit * jnp.sinh(share), jnp.cosh(share)
            plain = jax.tree.map(lambda x, y: jnp.where(has_limit, x, y), bent, plain)
        return self.ridge * plain[0], self.ridge * plain[1], self.ridge * plain[2]

    def weights(
        self, multipliers: Float[Array, " rows"]
    ) -> tuple[Array, Float[Array, "periods levels"]]:
        """log E[exp(Σ μ·H)], and the weight on the count at the end of each period."""
        exponents = jnp.tensordot(multipliers, self.payments, 1)

        def back(later: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            kernel, exponent = inputs
            logs = later + exponent
            top, bottom = lax.stop_gradient((logs.max(), logs.min()))
            centre = top - jnp.minimum((top - bottom) / 2, _LOG_RANGE)
            weight = jnp.exp(jnp.maximum(logs - centre, -_LOG_RANGE))
            return centre + jnp.log(self.bases[kernel] @ weight), weight

        start = jnp.zeros_like(exponents[0])
        first, weights = lax.scan(back, start, (self.kernel, exponents[1:]), reverse=True)
        return first[0] + exponents[0, 0], weights

    def dual(self, multipliers: Float[Array, " rows"]) -> Float[Array, ""]:
        return self.weights(multipliers)[0] + self.penalties(multipliers)[0].sum()

    def laws(self, weights: Float[Array, "periods levels"]) -> tuple[Array, Array]:
        """The tilted law at each edge, and each period's mean weight from each count."""

        def forward(law: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            base, weight = self.bases[inputs[0]], inputs[1]
            total = base @ weight
            law = (law / total) @ base * weight
            return law, (law, total)

        start = jnp.zeros_like(weights[0]).at[0].set(1)
        laws, totals = lax.scan(forward, start, (self.kernel, weights))[1]
        return jnp.vstack([start, laws]), totals

    def means(self, laws: Float[Array, "edges levels"]) -> Float[Array, " rows"]:
        """Each E[H], which is the gradient of the dual without its penalties."""
        return jnp.tensordot(self.payments, laws)

    def curvature(self, multipliers: Float[Array, " rows"]) -> Float[Array, "rows rows"]:
        """The Hessian of the dual: the covariance of each payment with itself and those after."""
        weights = self.weights(multipliers)[1]
        laws, totals = self.laws(weights)
        payments = (self.payments - (self.payments * laws).sum(2, keepdims=True))[:, 1:]

        def back(later: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            kernel, weight, total, payment = inputs
            earlier = self.bases[kernel] @ (weight[:, None] * (later + payment)) / total[:, None]
            return earlier, later + payment / 2

        inputs = (self.kernel, weights, totals, payments.transpose(1, 2, 0))
        onward = lax.scan(back, jnp.zeros_like(inputs[3][0]), inputs, reverse=True)[1]
        half = jnp.tensordot(payments * laws[1:], onward)
        return half + half.T + jnp.diag(self.penalties(multipliers)[2])

    def fit(self, start: Float[Array, " rows"]) -> Minimum:
        return minimise(
            self.dual, start, curvature=self.curvature, tolerance=TILT_TOLERANCE, max_steps=80
        )
