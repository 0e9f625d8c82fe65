"""The prior of the exact fit, which matches the index as it does the tranches.

The hazard of a surviving name is log-linear in the count between fixed knots, and constant in time
between quoted maturities.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcred.models.loss.calibration.prior import Laws, Prior, TimingRows
from jaxcred.models.loss.calibration.problem import PRIOR_CEILING, QuoteDates, QuoteLegs
from jaxcred.numerics.optimise import Vector

#: As shares of the pool. Saved models hold values at these knots, so they can never change.
_KNOTS = np.array([0.0, 0.024, 0.056, 0.104, 0.168, 0.26, 0.42, 0.65])
#: Where the quotes say nothing, the log hazard rises like this from knot to knot.
_CONTAGION = np.array([0.0, 0.6, 1.3, 2.2, 3.2, 4.2, 5.0, 5.5])
#: What counts as one unit of misfit: in a quote's legs, between knots, and between maturities.
_QUOTE_SCALE, _COUNT_SCALE, _TIME_SCALE = 0.01, 0.7, 0.5
#: Enough that no level loses more than its whole mass in one step of the longest coupon period.
_EULER_STEPS = 48

#: Junior defaults are those within the first share of the pool, and the rest are senior. The scale
#: of either kind is its expected number, plus the second share of all defaults. The timing
#: constraints on senior defaults have the third number times the ridge of the junior ones.
_JUNIOR_SHARE, _LEAST_SHARE, _SENIOR_RIDGE = 0.1, 0.05, 4.0

LogHazards = Float[Array, "regimes knots"]


def contagious_guess(problem: QuoteDates, targets: QuoteLegs) -> LogHazards:
    """A start for the fit: the usual rise of the log hazard, at a level set by the quotes."""
    flat = jnp.zeros((problem.timeline.grid.blocks + 1, targets.loss.shape[1])).at[:, 0].set(1)
    annuity = targets.legs(flat)[1]
    spread = jnp.clip(targets.running + targets.upfront / annuity, 1e-4, 1.0)
    names = targets.loss.shape[1] - 1
    # The share of the pool that must default to cause half of each tranche's greatest loss.
    reach = jnp.argmax(targets.loss >= targets.loss[:, -1:] / 2, axis=1) / names
    return jnp.tile(
        jnp.log(jnp.clip((spread * reach).max() / 3, 1e-4, 0.1)) + _CONTAGION, (problem.regimes, 1)
    )


def prior_rates(prior: LogHazards, names: int) -> Float[Array, "regimes levels"]:
    """The pool's intensity a year at each count, held smoothly below `PRIOR_CEILING`."""
    defaulted = np.arange(names + 1) / names
    basis = np.stack([np.interp(defaulted, _KNOTS, row) for row in np.eye(len(_KNOTS))])
    uncapped = jnp.exp(prior @ basis) * names * (1 - defaulted)
    return uncapped / (1 + uncapped / PRIOR_CEILING)


def rough_laws(
    problem: QuoteDates, rates: Float[Array, "regimes levels"]
) -> Float[Array, "edges levels"]:
    """The count's law at each edge by Euler steps, which is cheap and enough for a prior."""
    timeline = problem.timeline
    kernel = jnp.asarray(timeline.kernel[:-1])
    lengths = jnp.asarray(timeline.kernel_length)[kernel] / _EULER_STEPS
    chances = rates[jnp.asarray(timeline.kernel_regime)[kernel]] * lengths[:, None]

    @jax.checkpoint
    def period(law: Array, chance: Array) -> tuple[Array, Array]:
        def step(law: Array, _: None) -> tuple[Array, None]:
            leaving = law * chance
            return law - leaving + jnp.pad(leaving[:-1], (1, 0)), None

        return (lax.scan(step, law, length=_EULER_STEPS)[0],) * 2

    start = jnp.zeros(rates.shape[1]).at[0].set(1)
    return jnp.vstack([start, lax.scan(period, start, chances)[1]])


class ContagiousPrior(Prior):
    """Each regime has the log of a surviving name's hazard at each knot in the count."""

    width: ClassVar[int] = len(_KNOTS)

    def chain(self, point: Vector) -> tuple[Float[Array, "regimes levels"], Laws]:
        rates = prior_rates(point.reshape(-1, self.width), self.legs.loss.shape[1] - 1)
        return rates, rough_laws(self.dates, rates)

    def residuals(self, point: Vector) -> Float[Array, " residuals"]:
        prior = point.reshape(-1, self.width)
        shape, legs = prior - _CONTAGION, self.legs.legs(self.chain(point)[1])
        return jnp.concatenate(
            [
                (1 - self.left_out) * self.legs.log_misfits(*legs) / _QUOTE_SCALE,
                jnp.diff(shape, axis=1).ravel() / (_COUNT_SCALE * np.sqrt(len(prior))),
                jnp.diff(prior, axis=0).ravel() / _TIME_SCALE,
                (shape[:1, 0] + 5) / 10,  # holds the level where no quote does
            ]
        )

    def timing_rows(self, point: Vector, laws: Laws, smoothing: Float[Array, ""]) -> TimingRows:
        """The changes, from period to period, in the rates of junior and of senior defaults.

        Each is relative to about the average rate of its kind. The second stage pays smoothing/2
        times the squares of the junior ones, and 1/`_SENIOR_RIDGE` of that for the senior ones.
        """
        every, changes = jnp.arange(laws.shape[1]), self.dates.rate_changes
        junior = jnp.minimum(every, _JUNIOR_SHARE * (laws.shape[1] - 1))
        counts = jnp.stack([junior, every - junior])
        totals = counts @ laws[-1] + _LEAST_SHARE * every @ laws[-1]
        counts /= (totals / self.dates.timeline.grid.edges[-1])[:, None]
        return TimingRows(
            jnp.einsum("ce,sl->scel", changes, counts).reshape(-1, *laws.shape),
            jnp.repeat(jnp.array([1.0, _SENIOR_RIDGE]), len(changes)) / smoothing,
        )
