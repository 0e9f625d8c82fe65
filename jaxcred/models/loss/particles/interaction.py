"""One step's defaults in the particle system.

A particle leaves its level with a chance that grows with its factor, scaled so that the level as a
whole leaves exactly as often as under the local intensity. Where it lands is drawn from the local
intensity's own kernel. So the count has its exact law, at any step and any number of particles.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcred.models.loss.chain.transitions import Transitions
from jaxcred.models.loss.factors.base import Factor, State
from jaxcred.numerics.branches import in_memory, is_branchless
from jaxcred.numerics.gradients import safe_divide
from jaxcred.numerics.replicas import Batch
from jaxcred.numerics.scan import kept

#: A smaller chance of leaving is never drawn, and dividing by it could overflow a derivative.
NEGLIGIBLE = 1e-12
_LANES = 4


def lookup(table: Array, index: Int[Array, "..."]) -> Array:
    """`table[index]`, for indices that are known to be in range."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _in_lanes(index: Int[Array, " paths"], bins: int) -> Int[Array, " paths"]:
    """Indices into `_LANES` copies of the bins, with neighbours in different copies.

    Most particles are at the same few counts, and a CPU waits for one addition to a bin before it
    starts the next.
    """
    return index + bins * (jnp.arange(len(index), dtype=index.dtype) % _LANES)


def sum_by(values: Array, index: Int[Array, " paths"], bins: int) -> Array:
    """`segment_sum`, for indices that are known to be in range."""
    lanes = _in_lanes(index, bins)
    sums = jax.ops.segment_sum(values, lanes, _LANES * bins, mode="promise_in_bounds")
    return functools.reduce(jnp.add, jnp.split(sums, _LANES))


def spread(table: Array, index: Int[Array, " paths"]) -> Array:
    """`lookup` in a small table, whose transpose is then `sum_by`."""
    return lookup(jnp.tile(table, _LANES), _in_lanes(index, len(table)))


def _largest(values: Array) -> Float[Array, ""]:
    """The maximum, in float32. XLA does not vectorise its own, so most is taken entry by entry."""
    values = lax.stop_gradient(values).astype(jnp.float32).ravel()
    parts = jnp.split(values, math.gcd(len(values), 16))
    return functools.reduce(jnp.maximum, parts).max()


@jax.custom_jvp
def _saturate(exposure: Array) -> Array:
    """1 − exp(−exposure) to second order, below 1 always, and cheaper."""
    growth = exposure + exposure**2 / 2
    return growth / (1 + growth)


_saturate.defjvps(lambda change, chance, exposure: change * ((1 + exposure) * (1 - chance) ** 2))


def _exposure(chance: Array) -> Array:
    """The inverse of `_saturate`."""
    odds = 2 * chance / jnp.maximum(1 - chance, 1e-6)
    return odds / (1 + jnp.sqrt(1 + odds))


class ParticleCounts(NamedTuple):
    """The part of the particles' state through which they interact."""

    count: Int[Array, " paths"]  # type: ignore[assignment]
    just_defaulted: Bool[Array, " paths"]  # whether it defaulted in the last step
    weight: Float[Array, " paths"] | None
    mean_strength: Float[Array, " levels"]  # E[f | count], as the last step found it


def leave_chances(
    counts: ParticleCounts,
    factor: Factor,
    state: State,
    leave: Float[Array, " levels"],
    batch: Batch,
) -> tuple[Float[Array, "... paths"], Float[Array, " levels"]]:
    """Each particle's chance of a default over `leave`, in the strength's shape; E[f | count]."""
    levels, strength = len(leave), factor.strength(state)
    read = spread if batch.scored else lookup
    active = leave > NEGLIGIBLE
    leave = jnp.where(active, leave, NEGLIGIBLE)
    target = _exposure(leave)
    # A default's own step passes at the local rate, on average for half its length. The next step
    # makes up the difference, which is what makes the scheme second order.
    owed = jnp.concatenate([jnp.zeros(levels), (1 - leave) / 2])
    slope, offset = (
        jnp.tile(target / counts.mean_strength, 2) * (1 + owed),
        jnp.tile(target, 2) * owed,
    )
    slot = counts.count + levels * counts.just_defaulted.astype(counts.count.dtype)
    raw = _saturate(jnp.maximum(read(slope, slot) * strength - read(offset, slot), 0))

    weight = jnp.ones(len(slot)) if counts.weight is None else counts.weight
    sums = sum_by(lax.complex(weight * factor.mix(state, raw), weight), counts.count, levels)
    sums = batch.total(sums)
    if batch.scored:  # or else each particle would work out the derivative of its level's ratio
        sums = in_memory(lambda: lax.complex(kept(sums.real), kept(sums.imag)))
    mean = jnp.where(sums.imag > 0, safe_divide(sums.real, sums.imag), leave)

    # Scale the chances to the right mean. Where that could carry one past 1, shrink the chances of
    # staying instead.
    strongest = kept(batch.total(_largest(strength) * (1 + 1e-6)))
    scale = jnp.minimum(safe_divide(leave, mean), 1 / _saturate(slope[levels:] * strongest))
    added = safe_divide(jnp.maximum(leave - scale * mean, 0), 1 - scale * mean)
    added = jnp.where(leave - scale * mean > 1e-6 * leave, added, 0.0)
    added, scale = active / leave * added, active / leave * (1 - added) * scale
    relative = in_memory(lambda: read(added, counts.count) + read(scale, counts.count) * raw)
    low, high = factor.bounds()
    mean_strength = counts.mean_strength * jnp.clip(_exposure(mean) / target, 0.25, 4.0)
    return relative, jnp.clip(mean_strength, *lax.stop_gradient((low / 2, 2 * high)))


def misplaced_defaults(
    counts: ParticleCounts, factor: Factor, state: State, hazards: Float[Array, " levels"]
) -> Float[Array, " 2"]:
    """How many defaults in a step would be followed by another too seldom or too often; and all.

    Where a particle lands is drawn at the local intensity, whose `hazards` over a step are given.
    The particle's own is higher or lower, by the ratio of its strength to the mean at its count.
    """
    ratio = factor.strength(state) / lookup(counts.mean_strength, counts.count)
    here, after = (lookup(x, counts.count) for x in (hazards, jnp.append(hazards[1:], 0.0)))
    leaves, missed = _saturate(here * ratio), _saturate(after * ratio / 2) - _saturate(after / 2)
    return jnp.stack([factor.mix(state, x).mean() for x in (leaves * jnp.abs(missed), leaves)])


class DefaultsInStep(NamedTuple):
    """Tables to draw the number of defaults in a step, given that there is one."""

    tails: Float[
        Array, "tables levels*(levels+1)"
    ]  # P(lands at y or above | leaves x), by rows of x
    reach: Float[Array, "tables levels"]  # the greatest chance, from any x, of 2, 3, ... or more

    def draw(
        self, table: Int[Array, ""], count: Int[Array, " paths"], share: Float[Array, " paths"]
    ) -> Int[Array, " paths"]:
        """Where a particle lands, for a uniform `share`. A CPU searches only as deep as needed."""
        levels, tails, share = self.reach.shape[1], self.tails.ravel(), share.astype(jnp.float32)
        row = (table.astype(count.dtype) * levels + count) * (levels + 1)

        def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            landed, span = carry
            beyond = lookup(tails, row + jnp.minimum(landed + span, levels)) > share
            return jnp.where(beyond, landed + span, landed), span // 2

        if is_branchless():
            spans = 2 ** np.arange((levels - 1).bit_length(), dtype=np.int32)[::-1]
            return functools.reduce(lambda landed, span: halve((landed, span))[0], spans, count + 1)
        further = (self.reach[table] > -_largest(-share)).sum(dtype=jnp.int32)
        span = (1 << (32 - lax.clz(further))) // 2
        return lax.while_loop(lambda carry: carry[1] > 0, halve, (count + 1, span))[0]


def tabulate_defaults(
    transitions: Transitions, tilted: bool
) -> tuple[DefaultsInStep, Int[Array, "blocks substeps"]]:
    """The tables, and which one each step uses. Without a tilt, equal steps share one."""
    bases, kernel, after = lax.stop_gradient(
        (transitions.bases, transitions.kernel, transitions.steps.after)
    )
    blocks, substeps, levels = after.shape
    onward = np.tril(np.ones((levels, levels + 1), np.float32))
    ahead = np.minimum(np.arange(levels)[:, None] + np.arange(2, levels + 2), levels)

    def tables(moves: Array, weights: Array) -> DefaultsInStep:
        """For moves that are tilted by each row of weights."""
        whole = jnp.tensordot(weights, moves, (-1, -1)).reshape(-1, levels, 1)
        shares = moves * weights[:, None] * (1 / jnp.maximum(whole, jnp.finfo(whole.dtype).tiny))
        tails = shares.astype(jnp.float32) @ onward
        reach = jnp.take_along_axis(tails, ahead[None], 2).max(1)
        return DefaultsInStep(tails.reshape(len(tails), -1), reach)

    moves = jnp.triu(bases, 1)
    if not tilted:
        each = jnp.broadcast_to(kernel[:, None], (blocks, substeps))
        return tables(moves, jnp.ones((1, levels))), each
    stacked = lax.map(lambda block: tables(moves[block[0]], block[1]), (kernel, after))
    merged = jax.tree.map(lambda table: table.reshape(blocks * substeps, -1), stacked)
    return merged, jnp.arange(blocks * substeps).reshape(blocks, substeps)
