"""Stage two: the chain nearest to the prior, in relative entropy, that prices every quote at zero.

After Cont and Minca (2013). This change of measure, the *tilt*, weights each path by exp(Σ μᵢ·Hᵢ).
Hᵢ is the path's value in *row* i, which is a quote or a constraint on the timing of defaults.

The multipliers μ minimise the convex *dual*, log E[exp(Σ μᵢ·Hᵢ)] + Σ ridgeᵢ·μᵢ²/2. Its gradient is
each tilted E[Hᵢ] plus ridgeᵢ·μᵢ. So a *ridge* softens a row: missing it by e costs e²/(2·ridgeᵢ).

A row may also have a limit on μᵢ. Its μᵢ²/2 is then limit²·(cosh(μᵢ/limit) − 1), which is the same
while μᵢ is small, and gives up on the row once the tilt would distort the law.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcred.numerics.optimise import Expansion, Minimum, minimise
from jaxcred.numerics.recurrence import linear_steps

#: Weights stay within this many e-folds of 1, so that their cubes, in a Hessian, are still floats.
_LOG_RANGE = 230.0
#: The tilt is at its optimum once no row is missed by more than this.
TILT_TOLERANCE = 1e-7


class Weights(NamedTuple):
    """A tilt, period by period. A period's `at_end` and `expected` share an arbitrary scale."""

    log_mean: Float[Array, ""]  # log E[exp(Σ μ·H)]
    at_end: Float[Array, "periods levels"]  # the weight on the count at the period's end
    expected: Float[Array, "periods levels"]  # its mean, from each count at the period's start


class Tilt(NamedTuple):
    """The dual problem: the prior's transition matrices, and each row's payments and penalty."""

    bases: Float[Array, "kernels levels levels"]
    kernel: Int[Array, " periods"]  # which of the `bases` each period uses
    payments: Float[Array, "edges levels rows"]  # H is their sum along the path
    ridge: Float[Array, " rows"]
    limit: Float[Array, " rows"] | None = None  # infinite for a row that has none
    pieces: int = 1  # how many steps of its base make a period

    def _carried(self, kernel: Array, vectors: Array, back: bool) -> Array:
        """Cross one period under the prior: values backwards if `back`, or else a law forwards."""
        base = self.bases[kernel]
        if self.pieces == 1:
            return base @ vectors if back else vectors @ base
        nothing = jnp.zeros((self.pieces, *vectors.T.shape))
        return linear_steps(vectors.T, base.T if back else base, nothing)[-1].T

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

    def weights(self, multipliers: Float[Array, " rows"]) -> Weights:
        """The tilt at these multipliers, by a backward pass that rescales against overflow."""
        exponents = self.payments @ multipliers

        def back(later: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            kernel, exponent = inputs
            logs = later + exponent
            top, bottom = lax.stop_gradient((logs.max(), logs.min()))
            centre = top - jnp.minimum((top - bottom) / 2, _LOG_RANGE)
            weight = jnp.exp(jnp.maximum(logs - centre, -_LOG_RANGE))
            expected = self._carried(kernel, weight, back=True)
            return centre + jnp.log(expected), (weight, expected)

        start = jnp.zeros_like(exponents[0])
        first, by_period = lax.scan(back, start, (self.kernel, exponents[1:]), reverse=True)
        return Weights(first[0] + exponents[0, 0], *by_period)

    def dual(self, multipliers: Float[Array, " rows"]) -> Float[Array, ""]:
        return self.weights(multipliers).log_mean + self.penalties(multipliers)[0].sum()

    def laws(self, weights: Weights) -> Float[Array, "edges levels"]:
        """The tilted law of the count."""

        def forward(law: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            kernel, at_end, expected = inputs
            return (self._carried(kernel, law / expected, back=False) * at_end,) * 2

        start = jnp.zeros_like(weights.at_end[0]).at[0].set(1)
        return jnp.vstack([start, lax.scan(forward, start, (self.kernel, *weights[1:]))[1]])

    def means(self, laws: Float[Array, "edges levels"]) -> Float[Array, " rows"]:
        """Each E[H], which is the gradient of the dual without its penalties."""
        return jnp.tensordot(laws, self.payments)

    def gradient(self, multipliers: Float[Array, " rows"]) -> Float[Array, " rows"]:
        """The gradient of the dual."""
        return self.means(self.laws(self.weights(multipliers))) + self.penalties(multipliers)[1]

    def expand(self, multipliers: Float[Array, " rows"]) -> Expansion:
        """The dual, its gradient and its Hessian.

        The Hessian is the tilted covariance of the H, plus the penalties' curvature. A backward
        pass sums the covariance of each payment with itself and with those after it.
        """
        weights, (penalty, pull, ridge) = self.weights(multipliers), self.penalties(multipliers)
        laws = self.laws(weights)

        def back(
            state: tuple[Array, Array], inputs: tuple[Array, ...]
        ) -> tuple[tuple[Array, Array], None]:
            (later, half), (kernel, at_end, expected, law, payment) = state, inputs
            payment -= law @ payment
            half += (payment.T * law) @ (later + payment / 2)
            later = self._carried(kernel, at_end[:, None] * (later + payment), back=True)
            later /= expected[:, None]
            return (later, half), None

        def curvature() -> Array:
            start = jnp.zeros_like(self.payments[0]), jnp.diag(ridge) / 2
            inputs = (self.kernel, *weights[1:], laws[1:], self.payments[1:])
            half = lax.scan(back, start, inputs, reverse=True)[0][1]
            return half + half.T

        return Expansion(weights.log_mean + penalty.sum(), self.means(laws) + pull, curvature)

    def fit(self, start: Float[Array, " rows"]) -> Minimum:
        """Minimise the dual from the multipliers `start`."""
        return minimise(
            self.dual, start, expand=self.expand, tolerance=TILT_TOLERANCE, max_steps=80
        )
