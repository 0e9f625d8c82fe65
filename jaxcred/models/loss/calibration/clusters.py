"""The prior of the steady fit: defaults that come in clusters, at the pace of the index curve.

Shocks arrive as a Poisson process on a *clock*: time, measured by the index's cumulative hazard.
A shock of size m hits m names, drawn with replacement, and a name defaults at its first hit. So
every name follows the index curve whatever the sizes are, and the sizes are free to fit the
tranches. The number of hits is compound Poisson, and its Fourier transform gives the law of the
count in closed form.

Each regime has two *streams* of shocks: the average rate of each size, and the trend in that rate.
The log of the transform is linear in how long each stream has run.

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
#: The knots of the log rate of clusters, evenly spaced in the log of their size.
_KNOTS = 8
#: With all parameters at this value, the pool defaults at about the pace of the index curve.
START = -0.7
#: Up to the first tranche maturity, the rate of each size runs from 1 − g to 1 + g times its
#: average. Here is g for a single default, a pair, 5% to 15% of the pool, and half of it or more.
#: Short mezzanine tranches are quoted as if mid-sized clusters came late and the largest did not.
_GROWTH = (-0.6, -0.3, 0.6, 0.6, -0.3)
#: What counts as one unit of misfit: in a quote's legs, in the index's, and between maturities.
_QUOTE_SCALE, _INDEX_SCALE, _TIME_SCALE = 0.02, 0.05, 0.5
#: The same for the first and second differences of the log rate across knots. Small sizes are held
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
    growth: Float[np.ndarray, " sizes"]  # the trend g in each rate: see `_GROWTH`
    reach: Float[np.ndarray, " sizes"]  # the chance that it hits a given name
    to_laws: Float[np.ndarray, "parts levels"]  # from a transform's real and imaginary parts


@functools.lru_cache(maxsize=4)
def shock_sizes(names: int) -> ShockSizes:
    """The constants for a pool with this many surviving names."""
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
        """The prior on this clock, with the quotes' legs restated on the Fourier transform."""
        sizes = shock_sizes(legs.loss.shape[1] - 1)
        loss, outstanding = (table @ sizes.to_laws.T for table in (legs.loss, legs.outstanding))
        by_transform = legs._replace(loss=loss, outstanding=outstanding)
        return cls(dates, legs, left_out, clock, sizes, by_transform)

    @property
    def timing(self) -> SteadyTiming:
        assert self.dates.steady is not None
        return self.dates.steady

    def _streams(self, point: Vector) -> tuple[Float[Array, "edges streams"], Parts]:
        """How long each stream has run by each edge, and its log transform per unit of that.

        Their matrix product is the log of the transform of the number of hits up to each edge.
        """
        timing = self.timing
        sizes, regime, clock = self.sizes, timing.regime, self.clock
        steady = jnp.exp(point.reshape(-1, self.width) @ sizes.spline) * sizes.usual
        rates = jnp.stack([steady, steady * sizes.growth])
        generators = jnp.concatenate([-rates.sum(-1, keepdims=True), rates], -1)
        transforms = jnp.fft.rfft(generators.reshape(2 * len(steady), -1), len(sizes.to_laws) - 2)
        # `age` runs from −1 today to 1 at the end of the first regime, and stays there. It changes
        # the mix of sizes, and `weights` is scaled so that the pace of defaults does not change.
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
        """Each quote's protection leg and annuity, from the log transform at each edge."""
        return self.by_transform.legs(_exp(exponents))

    def tangent(self, point: Vector) -> Callable[[Vector], Array]:
        """`residuals`, with the legs linearised in the two outputs of `_streams` at `point`.

        The legs' derivatives to those are taken once, so that no parameter needs a pass through
        every edge.
        """
        (so_far, logs), legs = self._streams(point), self.by_transform
        transform = _exp(so_far @ logs)
        weights = jnp.vstack([legs.on_loss, legs.on_outstanding])[:, None]
        tables = jnp.vstack([legs.loss, legs.outstanding])
        to_logs = _times(_conjugate((weights * so_far.T) @ transform), tables[:, None])
        by_stream = _times(logs[:, None], transform).reshape(-1, tables.shape[1])
        to_so_far = weights * (tables @ by_stream.T).reshape(len(tables), len(logs), -1)
        known = jnp.concatenate(legs.legs(transform))

        def residuals(near: Vector) -> Array:
            near_so_far, near_logs = self._streams(near)
            change = jnp.tensordot(to_logs, near_logs - logs)
            change += jnp.tensordot(to_so_far, (near_so_far - so_far).T)
            return self._residuals(near, *jnp.split(known + change, 2))

        return residuals

    def hessian(self, point: Vector, tangent: Callable[[Vector], Array]) -> Array:
        """The exact Hessian of the loss, in three parts.

        They are the Hessian of the `tangent`'s loss, and the two curvatures that the tangent leaves
        out: of `exp`, and of the product of the two outputs of `_streams`.
        """
        so_far, logs = self._streams(point)
        slopes = jax.vmap(lambda way: jax.jvp(self._streams, (point,), (way,))[1])
        in_so_far, in_logs = slopes(jnp.eye(len(point)))
        pull = jax.grad(lambda x: (self._residuals(point, *self._legs(x)) ** 2).sum() / 2)(
            so_far @ logs
        )
        by_parameter = len(point), -1
        cross = (in_so_far.mT @ pull).reshape(by_parameter) @ in_logs.reshape(by_parameter).T
        # The rest is most of the work, and Newton's method needs few of its digits.
        so_far, logs, in_so_far, in_logs, pull = (
            x.astype(jnp.float32) for x in (so_far, logs, in_so_far, in_logs, pull)
        )
        changes = jax.vmap(lambda s, x: jnp.hstack([s, so_far]) @ jnp.vstack([logs, x]))(
            in_so_far, in_logs
        )
        square = (
            _times(_conjugate(changes), pull).reshape(by_parameter)
            @ changes.reshape(by_parameter).T
        )
        of_tangent = jax.hessian(lambda near: (tangent(near) ** 2).sum() / 2)(point)
        return of_tangent + square + cross + cross.T

    def _residuals(self, point: Vector, protection: Array, annuity: Array) -> Array:
        """The scaled misfits of the quotes with these legs, then the penalties on roughness."""
        prior = point.reshape(-1, self.width)
        misfits = self.legs.log_misfits(protection, annuity, _SPREAD_FLOOR)
        scales = jnp.full_like(misfits, _QUOTE_SCALE).at[self.timing.index_rows].set(_INDEX_SCALE)
        root_regimes = np.sqrt(len(prior))
        return jnp.concatenate(
            [
                (1 - self.left_out) * misfits / scales,
                (jnp.diff(prior, axis=1) / _STEP_SCALE).ravel() / root_regimes,
                (jnp.diff(prior[:, 1:], 2, axis=1) / _BEND_SCALE).ravel() / root_regimes,
                jnp.diff(prior, axis=0).ravel() / _TIME_SCALE,
                (prior[:1, 0] - START) / 3,  # holds the level where no quote does
            ]
        )

    def timing_rows(self, point: Vector, laws: Laws, smoothing: Float[Array, ""]) -> TimingRows:
        """Constraints that the expected count accrues between maturities as the prior's does."""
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
    """The complex product, entry by entry."""
    (a, b), (c, d) = jnp.split(one, 2, -1), jnp.split(other, 2, -1)
    return jnp.concatenate([a * c - b * d, a * d + b * c], -1)


def _conjugate(values: Parts) -> Parts:
    return values * np.repeat([1, -1], values.shape[-1] // 2).astype(values.dtype)


def flow_rates(flow: Float[Array, "... levels"], law: Float[Array, "... levels"]) -> Array:
    """The flow from each count to the next, per unit of probability at that count."""
    return (jnp.maximum(flow, 0) + _UNSEEN) / (jnp.maximum(law, 0) + _UNSEEN)


def capped(per_period: Float[Array, "periods levels"], times: np.ndarray) -> Array:
    """Rates per period as intensities a year, held smoothly below `CLUSTER_CEILING`.

    `times` are the edges of the periods. The intensity is 0 once every name has defaulted.
    """
    rates = per_period.at[:, -1].set(0) / jnp.diff(jnp.asarray(times))[:, None]
    return rates / (1 + rates / CLUSTER_CEILING)


def timing_ridge(smoothing: Float[Array, ""]) -> Float[Array, ""]:
    """The ridge of a timing constraint: an exact quote's at `SMOOTHING`, and larger below it."""
    return EXACT_RIDGE + 10 * (1 / smoothing - 1 / SMOOTHING)
