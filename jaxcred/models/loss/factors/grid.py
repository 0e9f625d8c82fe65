"""A diffusion on a grid: it moves as in a simulation, and lands on nodes by cubic interpolation.

Cubic weights keep the first three moments of every move, so the grid adds no diffusion of its own,
however many steps are taken.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from jaxcred.numerics.quadrature import unit_rule

Map = Callable[[Array], Array]


def _cubic(distance: Float[Array, "..."]) -> Float[Array, "..."]:
    """The weight of a node at this distance, in four-point Lagrange interpolation."""
    d = jnp.abs(distance)
    far = jnp.where(d < 2, (1 - d) * (2 - d) * (3 - d) / 6, 0.0)
    return jnp.where(d < 1, (1 - d * d) * (2 - d) / 2, far)


def averaged_ramp(value: Float[Array, "..."], slope: Float[Array, "..."]) -> Float[Array, "..."]:
    """max(`value`, 0), averaged over a node's cubic weights so that its kink costs no accuracy.

    `value` is taken to be linear nearby, changing by the positive `slope` from node to node.
    """
    d = jnp.minimum(jnp.abs(value) / slope, 2)
    near = 11 / 90 - d / 2 + d**2 / 2 - d**3 / 12 - d**4 / 12 + d**5 / 40
    far = -((2 - d) ** 3) / 36 + (2 - d) ** 5 / 120
    return jnp.maximum(value, 0) + slope * jnp.where(d < 1, near, far)


class Axis(NamedTuple):
    """`size` states that are evenly spaced after the map `flatten`, whose inverse is `restore`."""

    low: Float[Array, ""]
    high: Float[Array, ""]
    size: int
    flatten: Map
    restore: Map

    def _at(self, index: Array | np.ndarray) -> Float[Array, "..."]:
        """The state at a node number, which may be fractional."""
        low, high = self.flatten(self.low), self.flatten(self.high)
        return self.restore(low + (high - low) * index / (self.size - 1))

    def states(self) -> Float[Array, " nodes"]:
        return self._at(np.arange(self.size))

    def node_weights(self, states: Float[Array, "..."]) -> Float[Array, "... nodes"]:
        """Each state's cubic interpolation weights on the nodes, which sum to 1.

        Some weights are negative. A state beyond the grid goes to the node at that end.
        """
        low, high = self.flatten(self.low), self.flatten(self.high)
        place = (self.flatten(states) - low) / (high - low)
        # Unlike `clip`, this leaves a state on the first node, such as Y = 0, its whole slope.
        index = jnp.where(place < 0, 0, jnp.minimum(place, 1)) * (self.size - 1)
        # On a node, rounding must not pick the cell: a parameter at 0 can only move states up.
        first = jnp.clip(jnp.floor(lax.stop_gradient(index) + 1e-9) - 1, 0, self.size - 4)
        t, offset = (index - first)[..., None], np.arange(self.size) - first[..., None]
        weights = [
            (1 - t) * (2 - t) * (3 - t) / 6,
            t * (2 - t) * (3 - t) / 2,
            t * (t - 1) * (3 - t) / 2,
            t * (t - 1) * (t - 2) / 6,
        ]
        return sum(((offset == node) * weights[node] for node in range(4)), jnp.zeros(()))

    def normal_weights(
        self, means: Float[Array, " rows"], deviation: Float[Array, ""], degree: int
    ) -> Float[Array, "rows nodes"]:
        """Normal laws as weights on the nodes. What lies beyond the grid stays at its end.

        Each cell's polynomial is integrated exactly, so the weights are smooth in every input. A
        fit needs that: a quadrature would leave ripples in its loss. The weights keep the moments
        up to the odd `degree`. The error in the next one comes again with every step.
        """
        states, cells = self.states(), np.arange(self.size - 1)
        terms = np.arange(degree + 1)
        near = np.clip(cells - degree // 2, 0, self.size - len(terms))[:, None] + terms
        deviation, gaps = jnp.maximum(deviation, 1e-9), jnp.diff(states)
        z = jnp.clip((states - means[:, None]) / deviation, -30, 30)
        below, density = norm.cdf(z), norm.pdf(z)
        # The moments over each cell of t, which runs from 0 to 1 across it, follow by parts.
        mean, scale = (means[:, None] - states[:-1]) / gaps, deviation / gaps
        moments = [jnp.where(z[:, :-1] > 0, -jnp.diff(norm.cdf(-z)), jnp.diff(below))]
        moments.append(mean * moments[0] - scale * jnp.diff(density))
        for k in range(1, degree):
            moments.append(
                mean * moments[k] + k * scale**2 * moments[k - 1] - scale * density[:, 1:]
            )
        t = (states[near] - states[:-1, None]) / gaps[:, None]
        others = t[:, (terms[:, None] + terms[1:]) % len(terms)]
        powers = jnp.zeros((len(terms), *t.shape)).at[0].set(1)
        for root in jnp.moveaxis(others, -1, 0):
            powers = jnp.roll(powers, 1, 0) - root * powers
        lagrange = powers / (t[..., None] - others).prod(-1)  # by the powers of t
        shares = sum(moment[..., None] * x for moment, x in zip(moments, lagrange, strict=True))
        inside = jnp.zeros_like(z).at[:, near].add(shares)
        return inside.at[:, 0].add(below[:, 0]).at[:, -1].add(norm.cdf(-z[:, -1]))

    def average(self, function: Map) -> Float[Array, " nodes"]:
        """A positive function, averaged around each node so that its kinks cost no accuracy.

        The cubic weights can be negative, so the result is kept above half the value at the node.
        """
        points, weights = unit_rule(12)
        offsets = (np.arange(-2, 2)[:, None] + points).ravel()
        values = function(self._at(np.arange(self.size)[:, None] + offsets))
        return jnp.maximum(
            values @ (_cubic(jnp.asarray(offsets)) * np.tile(weights, 4)),
            function(self.states()) / 2,
        )
