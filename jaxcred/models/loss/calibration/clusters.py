"""The prior of the steady fit: defaults that come in clusters, at the pace of the index curve.

Shocks arrive as a Poisson process on the clock of the index's cumulative hazard. A shock of size m
hits m names, drawn with replacement, and a name defaults at its first hit. So every name follows
the index curve whatever the sizes are, and the sizes are free to fit the tranches. The number of
hits is compound Poisson, and its Fourier transform gives the law of the count in closed form.

The prior chain is the one with those laws: its intensity at a count is the flow of probability
through that count, over the probability of being there.

Saved models hold values of these parameters, so the constants here can never change.
"""

import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcred.models.loss.calibration.prior import EXACT_RIDGE, SMOOTHING, Laws, Prior, TimingRows
from jaxcred.models.loss.calibration.problem import CLUSTER_CEILING, QuoteDates, QuoteLegs
from jaxcred.models.loss.calibration.timing import SteadyTiming
from jaxcred.numerics.optimise import Vector
from jaxcred.numerics.quadrature import unit_rule

#: The largest shock hits each name this many times on average, and so spares 2% of them.
_LARGEST = 4
_KNOTS = 8
#: With all parameters at this value, the pool defaults at about the pace of the index curve.
START = -0.7
#: Up to the first tranche maturity, the rate of each size runs from 1 − g to 1 + g times its
#: average. Here is g for a single default, a pair, 5% to 15% of the pool, and half of it or more.
#: Short mezzanine tranches are quoted as if mid-sized clusters came late and the largest did not.
_GROWTH = (-0.6, -0.3, 0.6, 0.6, -0.3)
#: What counts as one unit of misfit: in a quote's legs, in the index's, and between maturities.
_QUOTE_SCALE, _INDEX_SCALE, _TIME_SCALE = 0.02, 0.05, 0.5
#: The same for the step and the bend of the log rate from knot to knot. Small sizes are held
#: smooth, which keeps a mezzanine's hedge in its neighbours. Large ones are free to fit the tail.
_STEP_SCALE = np.array([0.3, 0.3, 0.4, 0.8, 1.5, 2.0, 2.0, 2.0])
_BEND_SCALE = np.array([0.3, 0.5, 1.0, 1.5, 1.5, 1.5])
#: Spreads well below this count by their error in basis points, not by their relative error.
_SPREAD_FLOOR = 3e-3
#: Probabilities below this are lost in the rounding of the transform.
_UNSEEN = 1e-11

#: Complex numbers as their real parts and then their imaginary ones, which XLA multiplies faster.
Parts = Float[Array, "... parts"]


class ShockSizes(NamedTuple):
    """Constants for one size of pool. Entry i of a row is for the shock of size i + 1."""

    spline: Float[np.ndarray, "width sizes"]  # from the parameters to the log of each rate
    usual: Float[np.ndarray, " sizes"]  # each rate where that log is 0
    growth: Float[np.ndarray, " sizes"]
    reach: Float[np.ndarray, " sizes"]  # the chance that it hits a given name
    to_laws: Float[np.ndarray, "parts levels"]  # from a transform's real and imaginary parts


@functools.lru_cache(maxsize=4)
def shock_sizes(names: int) -> ShockSizes:
    sizes = np.arange(1, _LARGEST * names + 1)
    logs, knots = np.log(sizes), np.linspace(np.log(2), np.log(sizes[-1]), _KNOTS)
    spline = [sizes == 1, *(np.interp(logs, knots, row) * (sizes > 1) for row in np.eye(_KNOTS))]
    growth = np.interp(logs, np.log([1, 2, *max(names, 60) * np.array([0.05, 0.15, 0.5])]), _GROWTH)
    # The law of the count after each number of hits. Three of the largest shocks would wrap round.
    length = 2 ** math.ceil(math.log2(2 * sizes[-1] + 1))
    after_hits, alive = np.zeros((length, names + 1)), np.linspace(1, 0, names + 1)
    after_hits[0, 0] = 1
    for hits in range(1, length):
        moving = after_hits[hits - 1] * alive
        after_hits[hits] = after_hits[hits - 1] - moving + np.roll(moving, 1)
    spectrum = np.fft.rfft(after_hits, axis=0) / length
    spectrum[1:-1] *= 2
    return ShockSizes(
        np.stack(spline).astype(float),
        names * np.where(sizes > 1, 0.2 / sizes**2, 1.0),
        growth,
        1 - (1 - 1 / names) ** sizes,
        np.vstack([spectrum.real, spectrum.imag]),
    )


class ClusterPrior(Prior):
    """Each regime has the log rate of single defaults, and of clusters at each knot in size."""

    width: ClassVar[int] = 1 + _KNOTS
    clock: Float[Array, " edges"]  # the index's cumulative hazard
    sizes: ShockSizes
    #: The legs are linear in the transform too, and there are fewer quotes than counts.
    by_transform: QuoteLegs

    @classmethod
    def of(cls, dates: QuoteDates, legs: QuoteLegs, left_out: Array, clock: Array) -> Self:
        sizes = shock_sizes(legs.loss.shape[1] - 1)
        loss, outstanding = (table @ sizes.to_laws.T for table in (legs.loss, legs.outstanding))
        by_transform = legs._replace(loss=loss, outstanding=outstanding)
        return cls(dates, legs, left_out, clock, sizes, by_transform)

    @property
    def timing(self) -> SteadyTiming:
        assert self.dates.steady is not None
        return self.dates.steady

    def _streams(self, point: Vector) -> tuple[Float[Array, "edges streams"], Parts]:
        """How long each stream of shocks has run by each edge, and the log of its transform.

        Their product is the log of the transform of the hits up to each edge.
        """
        timing = self.timing
        sizes, regime, clock = self.sizes, timing.regime, self.clock
        steady = jnp.exp(point.reshape(-1, self.width) @ sizes.spline) * sizes.usual
        rates = jnp.stack([steady, steady * sizes.growth])
        generators = jnp.concatenate([-rates.sum(-1, keepdims=True), rates], -1)
        transforms = jnp.fft.rfft(generators.reshape(2 * len(steady), -1), len(sizes.to_laws) - 2)
        # From −1 today to 1 at the first anchor. The mix of sizes changes, and the pace does not.
        age = jnp.where(regime == 0, (clock[1:] + clock[:-1]) / clock[timing.anchors[1]] - 1, 1.0)
        pace = (rates @ sizes.reach)[:, regime]
        weights = jnp.diff(clock) * pace[0] / (pace[0] + age * pace[1]) * jnp.stack([age**0, age])
        by_regime = weights[:, None] * (regime == np.arange(len(steady))[:, None])
        so_far = np.tri(len(clock), len(regime), -1) @ by_regime.reshape(len(transforms), -1).T
        return so_far, _parts(transforms)

    def chain(self, point: Vector) -> tuple[Float[Array, "periods levels"], Laws]:
        exponents, (nodes, weights) = jnp.matmul(*self._streams(point)), unit_rule(2)
        steps = jnp.diff(exponents, axis=0)
        transforms = _exp(exponents[:-1] + nodes[:, None, None] * steps)
        laws, changes = (x @ self.sizes.to_laws for x in (transforms, _times(transforms, steps)))
        rates = flow_rates(changes @ np.tri(laws.shape[-1], k=-1), laws)
        rates = capped(jnp.tensordot(weights, rates, 1), self.dates.timeline.grid.edges)
        return rates, _exp(exponents) @ self.sizes.to_laws

    def residuals(self, point: Vector) -> Float[Array, " residuals"]:
        return self._residuals(point, *self._legs(jnp.matmul(*self._streams(point))))

    def _legs(self, exponents: Parts) -> tuple[Array, Array]:
        return self.by_transform.legs(_exp(exponents))

    def tangent(self, point: Vector) -> Callable[[Vector], Array]:
        """The legs' slopes to the streams come first, so no parameter goes through every edge."""
        (so_far, logs), legs = self._streams(point), self.by_transform
        transform = _exp(so_far @ logs)
        weights = jnp.vstack([legs.on_loss, legs.on_outstanding])[:, None]
        tables = jnp.vstack([legs.loss, legs.outstanding])
        to_logs = _times(_conjugate((weights * so_far.T) @ transform), tables[:, None])
        by_stream = _times(logs[:, None], transform).reshape(-1, tables.shape[1])
        to_so_far = weights * (tables @ by_stream.T).reshape(len(tables), len(logs), -1)
        known = jnp.concatenate(legs.legs(transform))

        def residuals(near: Vector) -> Array:
            own_so_far, own_logs = self._streams(near)
            change = jnp.tensordot(to_logs, own_logs - logs)
            change += jnp.tensordot(to_so_far, (own_so_far - so_far).T)
            return self._residuals(near, *jnp.split(known + change, 2))

        return residuals

    def hessian(self, point: Vector, tangent: Callable[[Vector], Array]) -> Array:
        """That of the tangent's loss, and what the exponents' product and `exp` add to it."""
        so_far, logs = self._streams(point)
        slopes = jax.vmap(lambda way: jax.jvp(self._streams, (point,), (way,))[1])
        in_so_far, in_logs = slopes(jnp.eye(len(point)))
        pull = jax.grad(lambda x: (self._residuals(point, *self._legs(x)) ** 2).sum() / 2)(
            so_far @ logs
        )
        each = len(point), -1
        cross = (in_so_far.mT @ pull).reshape(each) @ in_logs.reshape(each).T
        # The rest is most of the work, and Newton's method needs few of its digits.
        so_far, logs, in_so_far, in_logs, pull = (
            x.astype(jnp.float32) for x in (so_far, logs, in_so_far, in_logs, pull)
        )
        changes = jax.vmap(lambda s, x: jnp.hstack([s, so_far]) @ jnp.vstack([logs, x]))(
            in_so_far, in_logs
        )
        square = _times(_conjugate(changes), pull).reshape(each) @ changes.reshape(each).T
        own = jax.hessian(lambda near: (tangent(near) ** 2).sum() / 2)(point)
        return own + square + cross + cross.T

    def _residuals(self, point: Vector, protection: Array, annuity: Array) -> Array:
        prior = point.reshape(-1, self.width)
        misfits = self.legs.log_misfits(protection, annuity, _SPREAD_FLOOR)
        scales = jnp.full_like(misfits, _QUOTE_SCALE).at[self.timing.index_rows].set(_INDEX_SCALE)
        spread_over = np.sqrt(len(prior))
        return jnp.concatenate(
            [
                (1 - self.left_out) * misfits / scales,
                (jnp.diff(prior, axis=1) / _STEP_SCALE).ravel() / spread_over,
                (jnp.diff(prior[:, 1:], 2, axis=1) / _BEND_SCALE).ravel() / spread_over,
                jnp.diff(prior, axis=0).ravel() / _TIME_SCALE,
                (prior[:1, 0] - START) / 3,  # holds the level where no quote does
            ]
        )

    def timing_rows(self, point: Vector, laws: Laws, smoothing: Float[Array, ""]) -> TimingRows:
        """The expected count at each date between anchors, which must accrue as the prior's."""
        timing = self.timing
        counts = jnp.arange(laws.shape[1], dtype=float)
        rows = timing.rows(laws @ counts)
        return TimingRows(rows[:, :, None] * counts, jnp.full(len(rows), timing_ridge(smoothing)))


def _parts(transform: Complex[Array, "... frequencies"]) -> Parts:
    return jnp.concatenate([transform.real, transform.imag], -1)


def _exp(exponents: Parts) -> Parts:
    real, imaginary = jnp.split(exponents, 2, -1)
    size = jnp.exp(real)
    return jnp.concatenate([size * jnp.cos(imaginary), size * jnp.sin(imaginary)], -1)


def _times(one: Parts, other: Parts) -> Parts:
    (a, b), (c, d) = jnp.split(one, 2, -1), jnp.split(other, 2, -1)
    return jnp.concatenate([a * c - b * d, a * d + b * c], -1)


def _conjugate(values: Parts) -> Parts:
    return values * np.repeat([1, -1], values.shape[-1] // 2).astype(values.dtype)


def flow_rates(flow: Float[Array, "... levels"], law: Float[Array, "... levels"]) -> Array:
    """The flow from each count to the next, per unit of probability at that count."""
    return (jnp.maximum(flow, 0) + _UNSEEN) / (jnp.maximum(law, 0) + _UNSEEN)


def capped(per_period: Float[Array, "periods levels"], times: np.ndarray) -> Array:
    """Rates per period as intensities, below the ceiling, and 0 once every name has gone."""
    rates = per_period.at[:, -1].set(0) / jnp.diff(jnp.asarray(times))[:, None]
    return rates / (1 + rates / CLUSTER_CEILING)


def timing_ridge(smoothing: Float[Array, ""]) -> Float[Array, ""]:
    """At the usual smoothing the timing is as stiff as a quote. With less, it gives way."""
    return EXACT_RIDGE + 10 * (1 / smoothing - 1 / SMOOTHING)
