"""The law of a sum over defaulted names, by adding the names one at a time.

Each name moves the sum by a whole number of levels and a remainder. Beside the chance of each level
runs the mean of the remainders in it, so every level knows its exact mean. A payoff is then exact
wherever it is linear over a level, and has the right slope to each name's recovery.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy.special import gammaln

from jaxcred.errors import InputError
from jaxcred.models.copula.factor import Latent, integrate, make_rule, most_nodes
from jaxcred.numerics.branches import in_memory
from jaxcred.numerics.gradients import safe_divide

#: What the recursion scans over: for each outcome of a default, its chance; the levels that it
#: adds; and its remainder.
_Names = tuple[list[Array], Array | None, Array | None]

#: A remainder is from -1/8 to 7/8 of a level, so that no round recovery lies near a boundary.
_SLACK = 0.125
#: The most names times levels, and the most numbers that a gradient stores without recomputing.
_MAX_WORK, _STORED = 100_000_000, 600_000
#: Where only the count matters, this many names are added in one pass over the law.
_GROUP = 4


class LossGrid(NamedTuple):
    """The levels of the sum that are tracked, from 0 to `levels` - 1.

    One name's notional spans `per_name` levels. Where that is None, every default adds one level.
    """

    names: int
    levels: int
    per_name: float | None = None
    largest: int = 1  # no default adds more than this many names' notionals


def _round_up(size: float) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, 16, 24, ..., so that few sizes are ever compiled."""
    power = 2 ** math.ceil(math.log2(max(size, 1)))
    return 3 * power // 4 if size <= 3 * power // 4 else power


def make_loss_grid(
    names: int, reach: float, amounts: np.ndarray | None, per_name: float | None, largest: int = 1
) -> LossGrid:
    """A grid for sums up to `reach`, which is a fraction of the pool.

    `amounts` is what each default adds, in names' notionals, or None if `jit` hides it. Equal
    amounts need only a count of defaults. Otherwise `per_name`, unless it is given, is as fine as
    the size of the pool affords.
    """
    if amounts is not None and np.ptp(amounts) == 0:
        amount = amounts.max()
        defaults = math.floor(reach * names / amount + 1.001) if amount > 0 else names
        return within_limits(LossGrid(names, min(names, _round_up(max(defaults, 16)))))
    span = min(names, _round_up(reach * names / (1 - _SLACK)))
    if per_name is None:
        affordable = (n for n in (1000, 200, 100, 40) if names * span * n <= 60_000)
        per_name = next(affordable, 20 if names * span * 20 <= 1_000_000 else 5)
        # The market's usual recoveries (40% with 30%, 20% or 25%, and the levels 70%, 40% and
        # 10%) lie exactly on fewer levels.
        for fewer in (10, 5, 20 / 3, 10 / 3) if 5 < per_name <= 100 else ():
            if (
                amounts is not None
                and np.abs(amounts - np.round(amounts * fewer) / fewer).sum() < 2e-3
            ):
                per_name = fewer
    return within_limits(LossGrid(names, math.ceil(span * per_name) + 1, per_name, largest))


def within_limits(grid: LossGrid) -> LossGrid:
    """The grid itself, or an `InputError` if the recursion on it would be too much work."""
    if grid.names * grid.levels > _MAX_WORK or grid.levels > 100_000:
        raise InputError(
            f"would track {grid.levels:,} levels for {grid.names:,} names: too many. "
            "Use the large-pool method, or fewer levels_per_name.",
            key="method",
        )
    return grid


def _moved(law: Array, by: int | Int[Array, ""], most: int) -> Array:
    """The law shifted up `by` levels, which is at most `most`. What passes the top is dropped."""
    if isinstance(by, int):
        return jnp.pad(law, ((by, 0), (0, 0)))[: len(law)]
    padded = jnp.pad(law, ((most, 0), (0, 0)))
    return lax.dynamic_slice_in_dim(padded, jnp.maximum(most - by, 0), len(law))


def _on_every_level(row: Float[Array, " batch"], levels: int) -> Float[Array, "levels batch"]:
    """`row` repeated on every level. As a matrix product, its gradient avoids XLA's slow sum."""
    return jnp.ones((levels, 1)) @ row[None]


def _in_groups(chance: Float[Array, "names batch"]) -> list[Float[Array, "groups batch"]]:
    """The chances of exactly 1, 2, ..., `_GROUP` defaults, in each group of `_GROUP` names."""
    padded = in_memory(lambda: jnp.pad(chance, ((0, -len(chance) % _GROUP), (0, 0))))
    law: list[Any] = [1.0]  # arrays, once the first name is added
    for name_chance in jnp.split(padded, _GROUP):
        law = [
            x + name_chance * (fewer - x) for x, fewer in zip([*law, 0.0], [0.0, *law], strict=True)
        ]
    return law[1:]


def _add_names(
    grid: LossGrid,
    chances: list[Float[Array, "names batch"]],
    moves: Int[Array, "names outcomes"] | None,
    remainders: Float[Array, "names outcomes"] | None,
) -> Float[Array, "moments levels batch"]:
    """The law of the sum over independent names, for each entry of the batch.

    `chances` has an entry for each outcome of a default, which adds `moves` levels (by default one)
    and `remainders`. The first moment returned is P(level). With `remainders` there is a second:
    E[sum of the remainders; level].
    """
    most = min(math.ceil(grid.largest * (grid.per_name or 1)), grid.levels)
    steps = [1] * len(chances)
    if moves is None and remainders is None and len(chances) == 1:
        chances, steps = _in_groups(chances[0]), list(range(1, _GROUP + 1))

    def add(state: tuple[Array, ...], name: _Names) -> tuple[tuple[Array, ...], None]:
        outcomes, move, remainder = name
        added = list(state)
        for at, chance in enumerate(outcomes):
            hit = [_moved(x, steps[at] if move is None else move[at], most) for x in state]
            wide = _on_every_level(chance, grid.levels)
            added = [total + wide * (y - x) for total, x, y in zip(added, state, hit, strict=True)]
            if remainder is not None:
                added[1] += _on_every_level(chance * remainder[at], grid.levels) * hit[0]
        return tuple(added), None

    def add_all(state: tuple[Array, ...], names: _Names) -> tuple[tuple[Array, ...], None]:
        return lax.scan(jax.checkpoint(add, prevent_cse=False), state, names)[0], None

    empty = jnp.zeros((grid.levels, chances[0].shape[1]))
    state = (empty.at[0].set(1),) + (() if remainders is None else (empty,))
    names = (chances, moves, remainders)
    if len(chances[0]) * empty.size <= _STORED:
        return jnp.stack(add_all(state, names)[0])
    # In blocks, a gradient stores about 2√names laws. The names that pad them never default.
    size = math.isqrt(len(chances[0]))
    blocks = jax.tree.map(
        lambda x: jnp.pad(x, [(0, -len(x) % size)] + [(0, 0)] * (x.ndim - 1)).reshape(
            -1, size, *x.shape[1:]
        ),
        names,
    )
    return jnp.stack(lax.scan(jax.checkpoint(add_all, prevent_cse=False), state, blocks)[0])


def _binomial(grid: LossGrid, latent: Latent, factor: Array) -> Float[Array, "1 levels batch"]:
    """The law of the default count given the factor, in closed form, for names that are alike.

    Only the first name can jump to default, so it is added to the binomial law of the others.
    """
    others, count = grid.names - 1, np.arange(grid.levels)[:, None]
    ways = gammaln(others + 1) - gammaln(count + 1) - gammaln(others - count + 1)
    dead, alive = latent.log_sides(latent.distance(factor).ravel())
    law = jnp.exp(ways + count * dead + (others - count) * alive)
    return (law + latent.chances(factor).ravel() * (_moved(law, 1, 1) - law))[None]


def level_law(
    grid: LossGrid,
    latent: Latent,
    wanted: Array | bool = True,
    moves: Array | None = None,
    remainders: Array | None = None,
) -> tuple[Float[Array, "moments levels columns"], Float[Array, ""]]:
    """The moments of `_add_names` integrated over the factor, and the usage of nodes.

    The usage is the number of nodes needed as a multiple of `most_nodes`. Where `wanted` is false,
    the law is zero and costs nothing.
    """

    def conditional(factor: Float[Array, "nodes columns"]) -> Array:
        shape = len(factor), latent.threshold.shape[1]
        if len(latent.threshold) == len(latent.jump) < grid.names and moves is None:
            law = _binomial(grid, latent, factor)
        else:
            each = (jnp.broadcast_to(x, (grid.names, *shape)) for x in latent.outcomes(factor))
            law = _add_names(grid, [x.reshape(grid.names, -1) for x in each], moves, remainders)
        return law.reshape(*law.shape[:2], *shape)

    sizes = jnp.ones(1) if moves is None else moves.min(1).astype(float)
    rule = make_rule(latent, grid.names, sizes, grid.levels)
    rule = rule._replace(needed=jnp.where(wanted, rule.needed, 0.0))
    chunk = 8 if grid.levels * latent.threshold.shape[1] <= 4096 else 2
    return integrate(conditional, rule, grid.names, chunk), rule.needed / most_nodes(grid.names)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _law_of_equals(
    grid: LossGrid, latent: Latent, wanted: Array, remainders: Array
) -> tuple[Array, Array]:
    """`level_law` where the remainders are all zero, so that only a derivative needs them."""
    law, node_usage = level_law(grid, latent, wanted)
    return jnp.concatenate([law, jnp.zeros_like(law)]), node_usage


@_law_of_equals.defjvp
def _with_remainders(
    grid: LossGrid, primals: tuple[Latent, Array, Array], tangents: tuple[Latent, Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The derivative of `_law_of_equals`, from the recursion that does track the remainders."""

    def in_full(latent: Latent, remainders: Array) -> tuple[Array, Array]:
        return level_law(grid, latent, primals[1], None, remainders)

    return jax.jvp(in_full, primals[::2], tangents[::2])


def shortfall(
    grid: LossGrid,
    latent: Latent,
    amounts: Float[Array, "#names outcomes"],
    strikes: Float[Array, "k #columns"],
) -> tuple[Float[Array, "k columns"], Float[Array, ""], Float[Array, ""]]:
    """The put E[(strike - sum)⁺] on the sum of `amounts` over defaults, in names' notionals.

    Also returns the highest strike for which the grid gives it, which is infinite if the grid holds
    every sum, and the usage of nodes as in `level_law`. If all strikes are negative, the integral
    is skipped.
    """
    wanted = (strikes >= 0).any()
    if grid.per_name is not None:
        unit = jnp.asarray(1 / grid.per_name)
        amounts = jnp.broadcast_to(amounts, (grid.names, amounts.shape[1]))
        moves = jnp.floor(amounts * grid.per_name + _SLACK).astype(int)
        law, node_usage = level_law(grid, latent, wanted, moves, amounts - unit * moves)
        whole, limit = grid.levels > moves.max(1).sum(), unit * grid.levels * (1 - _SLACK)
    else:
        unit = amounts[0, 0]
        if len(amounts) > 1:
            law, node_usage = _law_of_equals(grid, latent, wanted, amounts - unit)
        else:
            law, node_usage = level_law(grid, latent, wanted)
        whole, limit = jnp.asarray(grid.levels >= grid.names), unit * grid.levels
    chance, remainder = law[0], law[1:].sum(0)
    level, strikes = unit * np.arange(grid.levels)[:, None], strikes[:, None]
    gap = lax.stop_gradient(strikes - level - safe_divide(remainder, chance))
    # At a strike that falls on a level the slope to recovery jumps: take the mean of both sides.
    share = jnp.where(jnp.abs(gap) < 1e-10, jnp.where(strikes > 0, 0.5, 1.0), gap > 0)
    put = (share * ((strikes - level) * chance - remainder)).sum(1)
    return put, jnp.where(whole, jnp.inf, limit), node_usage
