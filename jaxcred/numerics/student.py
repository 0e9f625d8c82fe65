"""Student's t distribution, with derivatives to its degrees of freedom ν.

JAX's incomplete beta function has no derivative to its parameters. With c = |x|/√(ν + x²), the tail
beyond x is (1 − c²)^(ν/2)·g(c), where g is proportional to ₂F₁(ν, 1; ν/2 + 1; (1 − c)/2). The
logarithm of g is smooth from 0 to 1, so a short Chebyshev series holds it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxcred.numerics.roots import find_root

MAX_DEGREES = 100.0
_ORDER, _TERMS = 20, 200
#: The number of quadrature nodes in `quantile_of_sum`.
_NODES = 161


class StudentLaw(NamedTuple):
    """The standard t law, whose variance is ν/(ν − 2)."""

    degrees: Float[Array, ""]
    series: Float[Array, " order+1"]  # Chebyshev coefficients of log g, in 2c − 1

    @classmethod
    def of(cls, degrees: Float[Array, ""]) -> "StudentLaw":
        """The law with ν = `degrees`, with log g interpolated at the Chebyshev points."""
        points, term = -np.cos(np.pi * np.arange(_ORDER + 1) / _ORDER), np.arange(_TERMS)
        sizes = jnp.cumsum(jnp.log((degrees + term) / (degrees + 2 + 2 * term)))
        sums = 1 + ((1 - points[:, None]) / 2) ** (term + 1) @ jnp.exp(sizes)
        to_series = np.linalg.inv(np.polynomial.chebyshev.chebvander(points, _ORDER))
        return cls(degrees, to_series @ jnp.log(sums / sums[0] / 2))  # half lies beyond 0

    def _log_tail(self, x: Array) -> Array:
        """log P(X > |x|)."""
        point = 2 * jnp.where(x < 0, -x, x) * lax.rsqrt(self.degrees + x**2) - 1
        this, last = jnp.zeros_like(point), jnp.zeros_like(point)
        for order in range(_ORDER, 0, -1):  # Clenshaw's recurrence
            this, last = self.series[order] + 2 * point * this - last, this
        log_g = self.series[0] + point * this - last
        return log_g - self.degrees / 2 * jnp.log1p(x**2 / self.degrees)

    def cdf(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        tail = jnp.exp(self._log_tail(x))
        return jnp.where(x < 0, tail, 1 - tail)

    def log_sides(self, x: Float[Array, "*shape"]) -> tuple[Array, Array]:
        """log P(X < x) and log P(X > x)."""
        tail = self._log_tail(x)
        rest = jnp.log1p(-jnp.exp(tail))
        return jnp.where(x < 0, tail, rest), jnp.where(x < 0, rest, tail)

    @property
    def reach(self) -> Float[Array, ""]:
        """The v at which x = sinh(v) leaves a tail of about 1e-8."""
        degrees = lax.stop_gradient(self.degrees)
        return jnp.arcsinh(jnp.sqrt(degrees * jnp.expm1(32 / degrees)))

    def rule(self, node: Array, last: Array | int) -> tuple[Array, Array]:
        """The points x and the weights of a quadrature for E[f(X)], at the indices `node`.

        The whole rule has nodes 0 to `last`. It is the trapezoid rule in v from −`reach` to
        `reach`, where x = sinh(v). Each end node also carries the probability of its tail.
        """
        degrees, step = self.degrees, 2 * self.reach / last
        v = node * step - self.reach
        x = jnp.sinh(v)
        scale = gammaln((degrees + 1) / 2) - gammaln(degrees / 2) - jnp.log(jnp.pi * degrees) / 2
        weight = step * jnp.cosh(v) * jnp.exp(scale - (degrees + 1) / 2 * jnp.log1p(x**2 / degrees))
        tail = self.cdf(-jnp.sinh(self.reach - step / 2))
        return x, jnp.where((node == 0) | (node == last), tail, weight)

    def quantile_of_sum(
        self, chance: Float[Array, "*shape"], share: Array
    ) -> Float[Array, "*shape"]:
        """The quantile of share·X + √(1 − share²)·Y, where X and Y are independent of this law."""
        other = jnp.sqrt(1 - share**2)
        # The integral is over the variable with the smaller share, in which it is the smoother.
        is_less = share < other
        small, large = (
            jnp.where(is_less, *pair)[..., None] for pair in ((share, other), (other, share))
        )
        points, weights = self.rule(jnp.arange(_NODES), _NODES - 1)
        weights, is_low = weights / weights.sum(), chance < 0.5
        target = jnp.log(jnp.where(is_low, chance, 1 - chance))

        def log_error(v: Array) -> Array:
            return (
                jnp.log(self.cdf((jnp.sinh(v)[..., None] - small * points) / large) @ weights)
                - target
            )

        start = -jnp.arcsinh(jnp.sqrt(self.degrees * jnp.expm1(-1.4 * target / self.degrees)))
        start = jnp.broadcast_to(start, jnp.broadcast_shapes(chance.shape, share.shape))
        return jnp.where(is_low, 1, -1) * jnp.sinh(find_root(log_error, start, -20.0, 1.0).point)
