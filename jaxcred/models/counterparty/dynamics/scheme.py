"""One time step of all the intensities, in a form whose derivatives are right in expectation.

Each part of a step has the mean and the variance of the true one, and none can turn an intensity
negative. Discrete choices carry likelihood ratios. A choice that is too rare to be seen, such as a
jump at a rate of 0, is drawn with a least probability, its *floor*, and weighted down, so that its
Greek is not lost. An *own* jump is one that hits a single obligor.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxcred.engine.alerts import Alert
from jaxcred.models.counterparty.dynamics.shift import Shift
from jaxcred.models.counterparty.model import JumpIntensities
from jaxcred.models.counterparty.obligor import Intensity
from jaxcred.numerics import draws
from jaxcred.numerics.gradients import likelihood_ratio
from jaxcred.numerics.scan import TimeStep
from jaxcred.numerics.special import mean_decay
from jaxcred.runtime.tracing import concrete

PerObligor = Float[Array, "paths obligors"]

_STEPS_PER_YEAR = 12
#: Limits on the model's fastest rate times the step. The default step stays under the first. Above
#: the second there is a warning, and above the third an error.
_FINE, _COARSE, _UNSOUND = 0.15, 0.3, 1.0
#: About how many events a path has, of each kind, only because of the floors.
_EXTRA_EVENTS = 0.05
_MOST_JUMPS_A_STEP = 14
#: The logs of the exponential sizes at which the gamma quantiles are tabulated.
_PLACES = np.linspace(-17, 3.2, 2048)


class ObligorState(NamedTuple):
    """The state of the names, or of the two parties, on every path."""

    level: PerObligor  # the intensity, per year
    integral: PerObligor  # of the intensity, from time 0
    weight: PerObligor  # the likelihood ratio of each obligor's own jumps and diffusion


class IntensityState(NamedTuple):
    """The state of all the obligors, and of the common jumps, on every path."""

    names: ObligorState
    parties: ObligorState
    jumps: Float[Array, " paths"]  # the common jumps so far
    weight: Float[Array, " paths"]  # their likelihood ratio


def default_steps(model: JumpIntensities, fewest: int = _STEPS_PER_YEAR) -> int | None:
    """Steps a year that resolve the model, or None where `jit` hides its numbers."""
    known = [concrete(leaf) for leaf in jax.tree.leaves(model)]
    if any(leaf is None for leaf in known):
        return None
    fastest = jax.tree.unflatten(jax.tree.structure(model), known).fastest_rate(np)
    return fewest * 2 ** math.ceil(math.log2(max(fastest / fewest / _FINE, 1)))


def choose_steps(
    model: JumpIntensities, given: int | None, fewest: int = _STEPS_PER_YEAR
) -> tuple[int, bool]:
    """The steps a year, and whether they were guessed.

    They are guessed where none are `given` and `jit` hides the model's numbers. Only compiled code
    can then check them, by `step_alerts`.
    """
    steps = given or default_steps(model, fewest)
    return steps or _STEPS_PER_YEAR, steps is None


def step_alerts(change: Float[Array, ""], *, guessed: bool = False) -> list[Alert]:
    """An error and a warning for a step that is too long.

    `change` is the model's fastest rate times the step. If the steps were `guessed`, what would be
    a warning is an error.
    """
    message = (
        "steps_per_year: is too few for intensities that move this fast, which biases the "
        "figures. Multiply it by {amount:.0f} or more."
    )
    factor = jnp.ceil(change / _FINE)
    return [
        Alert(change > (_COARSE if guessed else _UNSOUND), message, factor, fatal=True),
        Alert(change > _COARSE, message, factor),
    ]


def start(model: JumpIntensities, paths: int, names: int) -> IntensityState:
    """The state today, with every weight at 1."""

    def group(initial: Array, size: int) -> ObligorState:
        zeros = jnp.zeros((paths, size))
        return ObligorState(zeros + initial, zeros, zeros + 1)

    both = group(model.names.intensity().initial, names), group(model.parties().initial, 2)
    return IntensityState(*both, jnp.zeros(paths), jnp.ones(paths))


def shifts_at(shifts: Sequence[Shift | None], times: Float[Array, " times"]) -> list[Array | None]:
    """For each shift, φ and ∫φ at `times`, with shape (times, 2, obligors). None stays None."""
    return [
        None if x is None else jnp.stack([x.rate(times).T, x.integral(times).T], 1) for x in shifts
    ]


def shifted(state: IntensityState, shifts: Sequence[Array | None]) -> IntensityState:
    """The state of ξ + φ, from that of ξ and one time's entry of `shifts_at`."""
    names, parties = (
        group
        if x is None
        else group._replace(level=group.level + x[0], integral=group.integral + x[1])
        for group, x in zip((state.names, state.parties), shifts, strict=True)
    )
    return state._replace(names=names, parties=parties)


def event_floor(chances: int | None) -> float:
    """The least probability with which to draw an event of which a path has so many `chances`.

    It is a power of two, so that a uniform draw falls below it with exactly that probability. None
    gives 0, which is no floor.
    """
    return 0.0 if chances is None else 2.0 ** max(-23, round(math.log2(_EXTRA_EVENTS / chances)))


def _floored(x: Array, least: ArrayLike) -> Array:
    """max(x, least), with the derivatives of x."""
    return x + lax.stop_gradient(jnp.maximum(x, least) - x)


def _least(floor: float | Array) -> Array:
    """A chance too small to matter, which keeps weights off 0 so that they can be divided by."""
    return jnp.maximum(floor * float(jnp.finfo(jnp.result_type(float)).eps) ** 0.5, 1e-15)


def _event_weight(happened: Bool[Array, "..."], chance: Array, drawn: ArrayLike) -> Array:
    """The likelihood ratio of an event that has this `chance`, but was `drawn` with another."""
    return likelihood_ratio(
        jnp.where(happened, chance, 1 - chance), jnp.where(happened, drawn, 1 - jnp.asarray(drawn))
    )


@functools.cache
def _gamma_quantiles(shape: float) -> Float[np.ndarray, " places"]:
    """Gamma sizes of mean 1, at the quantiles of exponentials whose logarithms are `_PLACES`."""
    from scipy.special import gammainccinv

    return gammainccinv(shape, np.exp(-np.exp(_PLACES))) / shape


def jump_size(uniform: Array, shape: float | None) -> Array:
    """A jump size of mean 1 from a uniform, in float32: exponential, or gamma with a `shape`."""
    size = -jnp.log(uniform.astype(jnp.float32))
    if shape is None:
        return size
    place = (jnp.log(jnp.maximum(size, 1e-12)) - float(_PLACES[0])) / float(np.diff(_PLACES)[0])
    cell = jnp.clip(place.astype(jnp.int32), 0, len(_PLACES) - 2)
    table = jnp.asarray(_gamma_quantiles(shape), jnp.float32)
    return table[cell] + jnp.clip(place - cell, 0, 1) * (table[cell + 1] - table[cell])


def summed_sizes(count: Array, size: Array) -> Array:
    """A stand-in for the sum of `count` independent sizes of mean 1, made from a single `size`.

    It is exact for a count of 0 or 1, and has the right mean and variance for more.
    """
    return count + jnp.sqrt(count) * (size - 1)


def own_jumps(
    one: Intensity, shape: float | None, length: Array, uniform: Array, floor: float
) -> tuple[Array, Array]:
    """The rise in each intensity from its own jumps in a step, and its likelihood ratio.

    At most one jump is drawn. Its chance and size give the mean and the variance of the true
    compound Poisson sum.
    """
    stretch = 1 + one.own_rate * length / (1 + 1 / (shape or 1))
    chance = _floored(one.own_rate * length / stretch, _least(floor))
    drawn = lax.stop_gradient(jnp.clip(chance, floor, 1 - 1e-6))
    happened = uniform < drawn
    size = jnp.where(happened, jump_size(uniform / drawn, shape), 0)
    return one.own_jump * stretch * size, _event_weight(happened, chance, drawn)


def _diffuse(
    mean: Array, relative_deviation: Array, uniform: Array, floor: Array
) -> tuple[Array, Array]:
    """The next intensity, of this mean and relative standard deviation, and its likelihood ratio.

    Its law is uniform. Where that would reach below 0, it is a uniform from 0 beside an atom at 0.
    The two laws join smoothly, so the derivative along a path has no jump to miss.
    """
    top = 1.5 * mean * (1 + relative_deviation**2)
    rare = 2 * mean < floor * top
    # Where leaving 0 is rare, too few paths do so to carry a derivative of the uniform's upper end.
    # Holding that end fixed puts the whole derivative of the mean into the chance, and so into the
    # weight.
    top = jnp.where(rare, lax.stop_gradient(top), top)
    chance = _floored(2 * mean / top, _least(floor))
    drawn = jnp.where(rare, floor, chance)
    height = 1 - uniform / drawn
    near_zero = jnp.where(height > 0, top * height, 0)
    level = jnp.where(
        chance < 1, near_zero, mean * (1 + 3**0.5 * relative_deviation * (1 - 2 * uniform))
    )
    weight = jnp.where(rare, _event_weight(height > 0, chance, jnp.maximum(floor, 1e-15)), 1)
    return level, weight


def _advance(
    dynamics: Intensity,
    shape: float | None,
    group: ObligorState,
    common_sizes: PerObligor,
    time_step: TimeStep,
    uniforms: Array,
    steps: int | None,
) -> ObligorState:
    """One step of the names or of the parties, given the summed sizes of its common jumps.

    `shape` is the jumps' gamma shape. The rows of `uniforms` drive the own jumps and the diffusion.
    """
    length, size = time_step.length, group.level.shape[1]
    floor = event_floor(steps and steps * size)
    own_rise, own_weight = own_jumps(dynamics, shape, length, uniforms[0], floor)
    exponent = dynamics.reversion * length
    added = dynamics.drift * length + own_rise + dynamics.common_jump * common_sizes
    mean = _floored(group.level * jnp.exp(-exponent) + added * mean_decay(exponent), 1e-12)
    middle = (group.level + mean) / 2
    local = (
        jnp.sqrt(middle)
        if dynamics.elasticity is None
        else jnp.exp(dynamics.elasticity * jnp.log(middle))
    )
    relative_deviation = (
        dynamics.volatility * jnp.sqrt(length * mean_decay(2 * exponent)) * local / mean
    )
    # The whole Greek to an initial intensity near 0 hangs on leaving 0 in the first step.
    leaving = jnp.where(time_step.number == 0, event_floor(steps and size), floor)
    level, weight = _diffuse(mean, relative_deviation, uniforms[1], leaving)
    integral = group.integral + (group.level + level) * length / 2
    return ObligorState(level, integral, group.weight * own_weight * weight)


def common_count(mean: Array, uniform: Array, floor: float) -> tuple[Array, Array]:
    """The Poisson number of common jumps in a step, capped at 14, and its likelihood ratio.

    It is drawn with a mean of at least `floor`.
    """
    mean = _floored(mean, _least(floor))
    drawn = lax.stop_gradient(jnp.maximum(mean, floor))
    counts = jnp.arange(1.0, _MOST_JUMPS_A_STEP + 1)
    tails = lax.cumsum(jnp.exp(counts * jnp.log(drawn) - drawn - gammaln(counts + 1)), reverse=True)
    count = (uniform[:, None] < tails).sum(1).astype(float)
    return count, jnp.exp(count * jnp.log(mean / drawn) + drawn - mean)


def _party_sizes(model: JumpIntensities, uniforms: Array, floor: float) -> tuple[PerObligor, Array]:
    """The two parties' sizes at a common jump, each of mean 1, and their likelihood ratio."""

    def happens(chance: Array, uniform: Array) -> tuple[Array, Array]:
        drawn = lax.stop_gradient(jnp.clip(chance, floor, 1 - floor))
        return uniform < drawn, _event_weight(
            uniform < drawn, chance, drawn
        ) if floor else jnp.ones(())

    equal, weight = happens(model.jump_correlation, uniforms[0])
    shape = model.investor.jump_shape
    first, second = (jump_size(uniforms[row], shape).astype(float) for row in (3, 1))
    if shape is not None:
        return jnp.stack([first, jnp.where(equal, first, second)], 1), weight
    is_investors = uniforms[2] < 0.5
    if model.jump_asymmetry is not None:
        is_investors, of_side = happens((1 - model.jump_asymmetry) / 2, uniforms[2])
        weight *= jnp.where(equal, 1, of_side)
    whose = is_investors[:, None] == jnp.array([True, False])
    further = jnp.where(equal, 0, second)[:, None]
    return (1 - model.further_chances()) * first[:, None] + whose * further, weight


def step(
    model: JumpIntensities, steps: int | None, state: IntensityState, time_step: TimeStep
) -> IntensityState:
    """Advance every intensity by one time step.

    `steps`, the number of steps in a path, sets the floors. With None, every weight stays 1.
    """
    paths, size = state.names.level.shape
    keys: PRNGKeyArray = draws.split(time_step.key, 3)
    common = draws.uniform(keys[0], (5, paths))
    for_names = draws.uniform(keys[1], (3, paths, size))
    for_parties = draws.uniform(keys[2], (2, paths, 2))
    count, weight = common_count(
        model.common_rate * time_step.length, common[4], event_floor(steps)
    )
    pair, pair_weight = _party_sizes(model, common, 2**-6 if steps else 0.0)

    shape = model.names.jump_shape
    sizes = summed_sizes(count[:, None], jump_size(for_names[2], shape).astype(float))
    names = _advance(
        model.names.intensity(), shape, state.names, sizes, time_step, for_names, steps
    )
    shape, sizes = model.investor.jump_shape, summed_sizes(count[:, None], pair)
    parties = _advance(model.parties(), shape, state.parties, sizes, time_step, for_parties, steps)
    weight *= jnp.where(count > 0, pair_weight, 1)
    return IntensityState(names, parties, state.jumps + count, state.weight * weight)
