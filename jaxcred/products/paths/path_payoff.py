"""A user's own payoff on the default count."""

import functools
from collections.abc import Callable, Iterable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxcred.core.fields import checked, function
from jaxcred.errors import InputError
from jaxcred.market.dates import When, as_whens
from jaxcred.market.market import Market
from jaxcred.market.schedule import make_schedule
from jaxcred.numerics.continuity import JumpGuard, held_fixed, moves_a_jump
from jaxcred.products.paths.base import ObservedPaths, PathTrade
from jaxcred.runtime.programs import compiled
from jaxcred.runtime.tracing import is_traced

_JUMP = (
    "payoff has a jump that moves with one of its numbers, such as a threshold. The price then "
    "jumps too, and has no derivative in that number. Bump it, or make it a static field."
)


class PathPayoff(PathTrade):
    """Your own function of the default count on given dates.

    Attributes:
        payoff: From one path's counts, a float array with an entry per date, to the amount paid.
            It may jump: the Greeks to the model do not differentiate it. The derivative to a
            number of its own is refused if a move of a few percent would meet a jump.
        dates: When the count is observed, up to the maturity. The default is the coupon dates.

    Examples:
        >>> model, market = jc.LocalIntensity(names=20, rate=1.0), jc.Market(rate=0.03)
        >>> trade = jc.PathPayoff(maturity=2.0, dates=[1.0, 2.0], payoff=lambda x: x[1] - x[0])
        >>> print(f"{jc.price(model, trade, market).value:.1f}")
        0.9
    """

    kind: ClassVar[str] = "path-payoff"
    payoff: Callable[[Float[Array, " dates"]], Float[Array, ""]] = function(
        called_with=lambda trade, market: (trade.observation_times(market),)
    )
    dates: Iterable[When] | None = checked(as_whens, default=None)

    def observation_times(self, market: Market) -> Float[np.ndarray, " dates"]:
        if self.dates is None:
            return make_schedule(market, self.maturity).times[1:]
        times = np.array([market.time_of(date, "dates", today=True) for date in self.dates])
        if not len(times) or times.max() > market.time_of(self.maturity):
            raise InputError("Give at least one date, and none after the maturity.", key="dates")
        return times

    def guarded(self, times: Float[np.ndarray, " dates"], levels: int) -> Self:
        if not is_traced(self.payoff):
            return self
        notional = self.notional
        fixed, counts = held_fixed(self.payoff), _all_kinds_of_paths(times, levels)
        for at, leaf in enumerate(jax.tree.leaves(self.payoff)):
            if is_traced(leaf) and eqx.is_inexact_array(leaf):
                search = functools.partial(_jumps, fixed, counts, at)
                if guard := JumpGuard.search(search, leaf, _JUMP, "payoff"):
                    # No derivative flows through a comparison, so the notional carries the refusal.
                    notional += 0 * guard(leaf).sum()
        return eqx.tree_at(lambda x: x.notional, self, notional)

    def payoffs(self, paths: ObservedPaths) -> Float[Array, " paths"]:
        payoffs = jax.vmap(self.payoff, 1)(paths.observed.astype(float))
        if jnp.ndim(payoffs) != 1:
            raise InputError(
                f"returns shape {jnp.shape(payoffs)[1:]}. Return one number.", key="payoff"
            )
        return jnp.asarray(payoffs, float)


def _all_kinds_of_paths(
    times: Float[np.ndarray, " dates"], levels: int
) -> Float[np.ndarray, "paths dates"]:
    """Trial paths of the count at `times`, on which to search a payoff for jumps.

    They are Poisson paths from a fixed seed, and range from no default to the loss of every name.
    """
    means, order = np.geomspace(0.1, 2 * levels, 2048)[:, None], np.argsort(times)
    shares = np.diff(times[order], prepend=0) / max(times.max(), 1e-9)
    counts = np.random.default_rng(0).poisson(means * shares).cumsum(1)
    return np.minimum(counts, levels - 1)[:, np.argsort(order)].astype(float)


@compiled
def _jumps(
    payoff: PyTree, counts: Float[np.ndarray, "paths dates"], leaf: int, order: int
) -> Bool[Array, ""]:
    """Whether the payoff on these paths jumps as its leaf number `leaf` moves by a few percent.

    With `order` 1, whether its slope does.
    """
    leaves, structure = jax.tree.flatten(payoff)

    def probe(number: Array) -> Array:
        moved = jax.tree.unflatten(structure, [*leaves[:leaf], number, *leaves[leaf + 1 :]])
        return jax.vmap(moved)(counts)

    return moves_a_jump(leaves[leaf], probe, order)
