"""Survival probabilities for any elasticity, from the Feynman-Kac equation on a grid.

The grid is even in log(ξ + 0.02), with differences of fourth order. In one dimension there is no
time step: the generator is exponentiated by squaring.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcred.models.counterparty.dynamics.shift import Shift
from jaxcred.models.counterparty.obligor import Intensity
from jaxcred.numerics.scan import Grid, scan_steps

_SCALE, _TOP, _COUNT = 0.02, 1000.0, 64
_SPACING = float(np.log1p(_TOP / _SCALE)) / (_COUNT - 1)
_SQUARINGS = 26
_DRIFTS = 32

Matrix = Float[Array, "levels levels"]


def levels() -> Float[np.ndarray, " levels"]:
    """The intensities of the grid."""
    return _SCALE * np.expm1(_SPACING * np.arange(_COUNT))


def _exponential_rule() -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for a unit exponential. Unlike Gauss-Laguerre, they suit any scale."""
    steps = np.linspace(-2.4, 3.0, 19)
    points = np.exp(steps - np.exp(-steps))
    weights = points * (1 + np.exp(-steps)) * np.exp(-points)
    return points, weights / weights.sum()


@cache
def _differences() -> Float[np.ndarray, "2 levels levels"]:
    """The finite-difference matrices of the first and the second derivative in ξ."""
    matrices, grid = np.zeros((2, _COUNT, _COUNT)), levels()
    for row in range(_COUNT - 1):
        half = min(2, _COUNT - 1 - row)
        near = max(row - half, 0) + np.arange(2 * half + 1)
        unit = grid[row + 1] - grid[row]
        taylor = np.linalg.inv(np.vander((grid[near] - grid[row]) / unit, increasing=True))
        matrices[:, row, near] = taylor[1] / unit, 2 * taylor[2] / unit**2
    return matrices


def cubic(place: Array, count: int) -> tuple[Int[Array, "..."], list[Array]]:
    """Cubic interpolation at the fractional index `place`, in a table of `count` entries.

    Returns the index of the first of the four entries that are used, and their four weights.
    """
    first = jnp.clip(lax.stop_gradient(place).astype(jnp.int32) - 1, 0, count - 4)
    a, b, c, d = (place - first - n for n in range(4))
    return first, [-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6]


def _basis(place: Array, count: int) -> Float[Array, "... count"]:
    """The weights of `cubic`, as a dense row over all `count` entries."""
    first, weights = cubic(place, count)
    offsets = jnp.arange(count) - first[..., None]
    return sum(
        (jnp.where(offsets == n, w[..., None], 0) for n, w in enumerate(weights)), jnp.zeros(())
    )


def _place(level: ArrayLike) -> Array:
    """The fractional index of an intensity on the grid, capped at the top."""
    return jnp.log1p(jnp.minimum(level, _TOP) / _SCALE) / _SPACING


def level_weights(level: Float[Array, "*shape"]) -> Float[Array, "*shape levels"]:
    """The weights on a function's values on the grid that give its value at each intensity."""
    return _basis(_place(level), _COUNT)


def look_up(
    table: Float[Array, "#names levels"], level: Float[Array, "*paths names"]
) -> Float[Array, "*paths names"]:
    """Each name's function, tabulated on the grid, interpolated at that name's intensity."""
    # This is the inner loop of a simulation, where a float32 logarithm is ample and much faster.
    ratio = (1 + jnp.minimum(level, _TOP) / _SCALE).astype(jnp.float32)
    place = jnp.log(ratio).astype(float) / _SPACING
    cell = jnp.clip(lax.stop_gradient(place).astype(jnp.int32) - 1, 0, _COUNT - 4)
    runs = table[:, np.arange(_COUNT - 3)[:, None] + np.arange(4)]
    powers = (runs @ np.linalg.inv(np.vander(np.arange(4.0))).T).reshape(-1, 4)
    rows = cell + (_COUNT - 3) * jnp.arange(len(table), dtype=jnp.int32)
    a, b, c, d = jnp.unstack(powers.at[rows].get(mode="promise_in_bounds"), axis=-1)
    x = place - cell
    return ((a * x + b) * x + c) * x + d


def _shifts(mean: Float[Array, ""]) -> Float[Array, "sizes levels levels"]:
    """For each point Y of `_exponential_rule`, the matrix from f(ξ) to f(ξ + mean·Y)."""
    return _basis(_place(levels() + mean * _exponential_rule()[0][:, None]), _COUNT)


def _jump(mean: Float[Array, ""]) -> Matrix:
    """The matrix from f(ξ) to E[f(ξ + mean·Y)], for a unit exponential Y."""
    first, weights = cubic(_place(levels() + mean * _exponential_rule()[0][:, None]), _COUNT)
    shares = jnp.stack(weights, -1) * _exponential_rule()[1][:, None, None]
    rows, columns = np.arange(_COUNT)[:, None], first[..., None] + np.arange(4)
    return jnp.zeros((_COUNT, _COUNT)).at[rows, columns].add(shares)


def _generator(one: Intensity, common_rate: ArrayLike | None) -> Matrix:
    """The generator of one intensity ξ, killed at the rate ξ.

    A `common_rate` of None leaves out all jumps, the obligor's own too.
    """
    slope, curvature = jnp.asarray(_differences(), float)
    elasticity = 0.5 if one.elasticity is None else one.elasticity
    power = jnp.append(0.0, jnp.exp(2 * elasticity * np.log(levels()[1:])))
    matrix = (one.drift - one.reversion * levels())[:, None] * slope - np.diag(levels())
    matrix += (one.volatility**2 / 2 * power)[:, None] * curvature
    if common_rate is not None:
        for rate, mean in ((one.own_rate, one.own_jump), (common_rate, one.common_jump)):
            matrix += rate * (_jump(mean) - np.eye(_COUNT))
    return matrix


def _evolve(
    generator: Matrix, start: Float[Array, "levels columns"], times: Float[Array, " columns"]
) -> Float[Array, "levels columns"]:
    """exp(time·generator) applied to each column of `start`, with that column's time.

    The propagator is squared repeatedly, and applied where the time has a binary digit of 1.
    """
    unit = times.max() / 2 ** (_SQUARINGS - 1)
    multiples = jnp.round(times / unit).astype(jnp.int32)

    # The propagator is held less the identity, which would swamp a short step.
    def square(state: tuple[Array, Matrix], digit: Array) -> tuple[tuple[Array, Matrix], None]:
        columns, change = state
        columns += jnp.where((multiples >> digit) & 1, change @ columns, 0)
        return (columns, 2 * change + change @ change), None

    step = unit * generator
    state = (start, step + step @ step / 2)
    return lax.scan(square, state, jnp.arange(_SQUARINGS, dtype=jnp.int32))[0][0]


def _survival(
    one: Intensity, common_rate: ArrayLike | None, times: Float[Array, " times"]
) -> Float[Array, "times levels"]:
    """One obligor's chance of surviving each time, from each intensity of the grid."""
    return _evolve(_generator(one, common_rate), jnp.ones((_COUNT, len(times))), times).T


def survival_table(
    names: Intensity, common_rate: Float[Array, ""], times: Float[Array, " times"]
) -> Float[Array, "names times levels"]:
    """Each name's chance of surviving each time, from each intensity of the grid."""
    return lax.map(jax.checkpoint(lambda one: _survival(one, common_rate, times)), names)


def averaged_survival(
    names: Intensity, rises: Float[Array, "sources names"], times: Float[Array, " times"]
) -> Float[Array, "times names"]:
    """Each name's survival probability in the paper's formula, where jumps become a drift.

    There are no jumps. Instead each row of `rises`, times an independent unit exponential, is added
    to the drift, and the survival is averaged over those exponentials.
    """
    points, weights = _exponential_rule()

    def survival(inputs: tuple[Intensity, Array]) -> Array:
        one, rise = inputs
        extra, chance = jnp.zeros(1), np.ones(1)
        for mean in rise:
            extra, chance = (
                (extra[:, None] + mean * points).ravel(),
                np.outer(chance, weights).ravel(),
            )
        spacing = lax.stop_gradient(jnp.log1p(extra.max() / _SCALE + 1)) / (_DRIFTS - 1)
        drifts = one.drift + _SCALE * jnp.expm1(spacing * np.arange(_DRIFTS))
        tables = jax.vmap(lambda drift: _survival(one._replace(drift=drift), None, times))(drifts)
        mixture = jnp.asarray(chance) @ _basis(jnp.log1p(extra / _SCALE) / spacing, _DRIFTS)
        return mixture @ (tables @ level_weights(one.initial))

    return lax.map(jax.checkpoint(survival), (names, rises.T)).T


def first_default_densities(
    parties: Intensity,
    common_rate: Float[Array, ""],
    further: Float[Array, "2"],
    times: Float[Array, "*times"],
    grid: Grid,
    shift: Shift | None = None,
) -> Float[Array, "*times 2"]:
    """The density of each party's default while the other lives, on an even `grid` of times.

    The joint law of the two intensities moves forward by Strang splitting. Each party's marginal
    motion, its common jumps included, is exact in time. Only the coupling, which makes those jumps
    simultaneous, is stepped. `further` is `JumpIntensities.further_chances`.

    The investor comes first, and then the counterparty.
    """
    length = jnp.asarray(grid.edges[1], float)
    identity = jnp.eye(_COUNT)
    halves = jax.vmap(
        lambda one: _evolve(_generator(one, common_rate), identity, jnp.full(_COUNT, length / 2))
    )(parties)
    alone = jax.vmap(_jump)(parties.common_jump)
    shifts = jax.vmap(_shifts)(parties.common_jump * (1 - further))
    chances = _exponential_rule()[1][:, None, None]

    def coupling(law: Matrix) -> Matrix:
        first, second = alone[0].T @ law, law @ alone[1]
        rest = (1 - further.sum()) * law + further[0] * first + further[1] * second
        joint = (chances * (shifts[0].mT @ rest @ shifts[1])).sum(0)
        return common_rate * length * (joint - first - second + law)

    def half_step(law: Matrix) -> Matrix:
        return halves[0].T @ law @ halves[1]

    def step(law: Matrix, _: object) -> Matrix:
        law = half_step(law)
        return half_step(law + coupling(law + coupling(law) / 2))

    def densities(law: Matrix, _: object) -> tuple[Matrix, Array]:
        by_party = (jnp.stack([law.sum(1), law.sum(0)]) * levels()).sum(1)
        return law, jnp.append(by_party, law.sum())  # and the chance that both live

    start = jnp.outer(*level_weights(parties.initial))
    later = scan_steps(step, start, grid, close=densities)[1]
    table = jnp.vstack([jnp.append(parties.initial, 1.0), later])
    first, weights = cubic(times / length, len(table))
    at_times = sum((w[..., None] * table[first + n] for n, w in enumerate(weights)), jnp.zeros(()))
    if shift is None:
        return at_times[..., :2]
    shifted = at_times[..., :2] + at_times[..., 2:] * jnp.moveaxis(shift.rate(times), 0, -1)
    return shifted * jnp.exp(-shift.integral(times).sum(0))[..., None]
