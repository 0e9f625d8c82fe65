"""The two time-stepping schemes. Each moves a firm's gap to its barrier by one normal draw."""

import abc
import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcred.engine.model import MonteCarlo
from jaxcred.models.contagion.dynamics import FirmDynamics, PerFirm

_TINY = 1e-24


class FirmStep(NamedTuple):
    """What a scheme may know of a step."""

    time: Float[Array, ""]
    length: Float[Array, ""]
    growth: PerFirm  # over the step: any drift at the short rate, less the barrier's growth
    defaults: Float[Array, " paths"]
    earlier_defaults: Float[Array, " paths"]  # a step before
    earlier_length: Float[Array, ""]
    values: PerFirm | None  # at its start, where a function sees them


class NormalMove(NamedTuple):
    """The next gap is `centre` + `deviation` × a standard normal."""

    centre: PerFirm
    deviation: PerFirm


class FirmScheme(MonteCarlo):
    """A way to step the firm values. A gap is positive while its firm is above the barrier."""

    #: Where in its step a default is taken to fall.
    default_at: ClassVar[float]
    #: Within this many standard deviations of the barrier, Greeks go through the density alone.
    near: ClassVar[float]

    @staticmethod
    @abc.abstractmethod
    def usual_steps(maturity: float, order: int = 1) -> int:
        """The default steps a year, for a trade of `maturity` years on the `order`-th default."""

    @staticmethod
    @abc.abstractmethod
    def gap(distance: PerFirm) -> PerFirm:
        """The gap of a firm, from log(value / barrier)."""

    @staticmethod
    @abc.abstractmethod
    def value_to_barrier(gap: PerFirm) -> PerFirm:
        """value / barrier, from the gap."""

    @staticmethod
    @abc.abstractmethod
    def move(dynamics: FirmDynamics, gap: PerFirm, step: FirmStep) -> NormalMove:
        """The normal law of the gap at the end of the step."""

    @staticmethod
    @abc.abstractmethod
    def crossing(before: PerFirm, after: PerFirm, deviation: PerFirm) -> PerFirm:
        """The chance of a default within a step, given its two gaps and its standard deviation."""


class Bridge(FirmScheme):
    """Lognormal steps, with the Brownian bridge's chance of a crossing between their ends.

    A default falls at mid-step, and the variance that it should have added over the rest of that
    step is added to the next. Several defaults in one step, the writer's included, come in each
    order with equal chance. By default a year has 12 steps for each default up to the trigger,
    from 24 to 120, and the whole trade has at least 64.
    """

    kind: ClassVar[str] = "bridge"
    default_at: ClassVar[float] = 0.5
    near: ClassVar[float] = 3.5

    @staticmethod
    def usual_steps(maturity: float, order: int = 1) -> int:
        # The later the trigger, the faster the defaults that lead up to it follow one another.
        return max(min(12 * order, 120), 24, math.ceil(64 / maturity))

    @staticmethod
    def gap(distance: PerFirm) -> PerFirm:
        return distance

    @staticmethod
    def value_to_barrier(gap: PerFirm) -> PerFirm:
        return jnp.exp(gap)

    @staticmethod
    def move(dynamics: FirmDynamics, gap: PerFirm, step: FirmStep) -> NormalMove:
        middle, late = step.time + step.length / 2, step.earlier_length / 2
        now = dynamics.coefficients(middle, step.defaults, step.values)
        earlier = dynamics.coefficients(middle, step.earlier_defaults, step.values)
        drift = now.drift * step.length + (now.drift - earlier.drift) * late
        variance = now.volatility**2 * step.length
        # A volatility that falls on a default may owe more variance than one step holds.
        variance += jnp.maximum(
            (now.volatility**2 - earlier.volatility**2) * late, -0.75 * variance
        )
        return NormalMove(gap + step.growth + drift - variance / 2, jnp.sqrt(variance + _TINY))

    @staticmethod
    def crossing(before: PerFirm, after: PerFirm, deviation: PerFirm) -> PerFirm:
        return jnp.exp(-2 * before * jnp.maximum(after, 0) / deviation**2)


class Euler(FirmScheme):
    """The paper's scheme (6): Euler steps in the firm values, looked at only on the grid.

    It misses the crossings between grid times, so spreads are too low by a multiple of the root of
    the step. A trigger in the same step as the writer's default is not paid. By default there are
    252 steps a year.
    """

    kind: ClassVar[str] = "euler"
    order: ClassVar[float] = 0.5
    default_at: ClassVar[float] = 1.0
    near: ClassVar[float] = 5.0

    @staticmethod
    def usual_steps(maturity: float, order: int = 1) -> int:
        return 252

    @staticmethod
    def gap(distance: PerFirm) -> PerFirm:
        return jnp.expm1(distance)

    @staticmethod
    def value_to_barrier(gap: PerFirm) -> PerFirm:
        return 1 + gap

    @staticmethod
    def move(dynamics: FirmDynamics, gap: PerFirm, step: FirmStep) -> NormalMove:
        drift, volatility = dynamics.coefficients(step.time, step.defaults, step.values)
        barrier = dynamics.barrier_growth * step.length
        value_to_barrier = (1 + gap) * jnp.exp(-barrier)
        centre = value_to_barrier * (1 + step.growth + barrier + drift * step.length) - 1
        return NormalMove(
            centre, value_to_barrier * volatility * jnp.sqrt(step.length) + _TINY**0.5
        )

    @staticmethod
    def crossing(before: PerFirm, after: PerFirm, deviation: PerFirm) -> PerFirm:
        return (after <= 0).astype(float)
