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


def lookup_in_lanes(table: Array, index: Int[Array, " paths"]) -> Array:
    """`lookup` in a small table, arranged so that its gradient is the fast `sum_by`."""
    return lookup(jnp.tile(table, _LANES), _in_lanes(index, len(table)))


def _largest(values: Array) -> Float[Array, ""]:
    """The maximum, in float32. XLA does not vectorise its own, so most is taken entry by entry."""
    values = lax.stop_gradient(values).astype(jnp.float32).ravel()
    parts = jnp.split(values, math.gcd(len(values), 16))
    return functools.reduce(jnp.maximum, parts).max()


@jax.custom_jvp
def _saturate(exposure: Array) -> Array:
    """The chance of a default, from a hazard that is integrated over the step.

    It is 1 − exp(−exposure) to second order, always below 1, and cheaper.
    """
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
    weight: Float[Array, " paths"] | None  # likelihood ratios; None if no derivative is taken
    mean_strength: Float[Array, " levels"]  # E[f | count], as the last step found it


def leave_chances(
    counts: ParticleCounts,
    factor: Factor,
    state: State,
    leave: Float[Array, " levels"],
    batch: Batch,
) -> tuple[Float[Array, "... paths"], Float[Array, " levels"]]:
    """Each particle's chance of a default in a step over the local one; and the new E[f | count].

    `leave` is the local intensity's chance at each count. The ratios have the shape of the factor's
    strength, and their weighted mean at each count is 1. They are 0 where `leave` is negligible.
    These are steps 2 to 4 in docs/loss.md.
    """
    levels, strength = len(leave), factor.strength(state)
    read = lookup_in_lanes if batch.scored else lookup
    active = leave > NEGLIGIBLE
    leave = jnp.where(active, leave, NEGLIGIBLE)
    target = _exposure(leave)
    # After a default, the rest of that step passes at the local rate: half a step on average. The
    # next step makes up the difference, which is what makes the scheme second order.
    owed = jnp.concatenate([jnp.zeros(levels), (1 - leave) / 2])
    slope, offset = (
        jnp.tile(target / counts.mean_strength, 2) * (1 + owed),
        jnp.tile(target, 2) * owed,
    )
    slot = counts.count + levels * counts.just_defaulted.astype(counts.count.dtype)
    raw = _saturate(jnp.maximum(read(slope, slot) * strength - read(offset, slot), 0))

    weight = jnp.ones(len(slot)) if counts.weight is None else counts.weight
    # One complex sum gives both the weighted chances and the weights at each count.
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
    """Per particle, the expected number of misplaced defaults in a step, and of all defaults.

    Where a particle lands is drawn at the local intensity, whose `hazards` over a step are given.
    The particle's intensity is higher or lower, by the ratio of its strength to the mean at its
    count. A default counts as misplaced by the error in the chance that another follows in the
    step.
    """
    ratio = factor.strength(state) / lookup(counts.mean_strength, counts.count)
    here, after = (lookup(x, counts.count) for x in (hazards, jnp.append(hazards[1:], 0.0)))
    leaves, missed = _saturate(here * ratio), _saturate(after * ratio / 2) - _saturate(after / 2)
    return jnp.stack([factor.mix(state, x).mean() for x in (leaves * jnp.abs(missed), leaves)])


class DefaultsInStep(NamedTuple):
    """Tables to draw the number of defaults in a step, given that there is one."""

    #: P(lands at y or above | leaves x), flattened by rows of x.
    tails: Float[Array, "tables levels*(levels+1)"]
    reach: Float[Array, "tables levels"]  # the greatest chance, from any x, of 2, 3, ... or more

    def draw(
        self, table: Int[Array, ""], count: Int[Array, " paths"], share: Float[Array, " paths"]
    ) -> Int[Array, " paths"]:
        """The count at which each particle lands if it defaults, for a uniform `share`.

        This inverts the step's `table` by bisection. A CPU searches only as deep as some path
        needs.
        """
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
    """The tables of where a default lands, and the index of the table for each step.

    Unless the chain is `tilted` to fit quotes, steps with the same kernel share a table.
    """
    bases, kernel, after = lax.stop_gradient(
        (transitions.bases, transitions.kernel, transitions.steps.after)
    )
    blocks, substeps, levels = after.shape
    onward = np.tril(np.ones((levels, levels + 1), np.float32))
    ahead = np.minimum(np.arange(levels)[:, None] + np.arange(2, levels + 2), levels)

    def tables(moves: Array, weights: Array) -> DefaultsInStep:
        """A table for each row of `weights`, which multiply `moves` by the count landed at."""
        whole = jnp.tensordot(weights, moves, (-1, -1)).reshape(-1, levels, 1)
        shares = moves * weights[:, None] * (1 / jnp.maximum(whole, jnp.finfo(whole.dtype).tiny))
        tails = shares.astype(jnp.float32) @ onward
        reach = jnp.take_along_axis(tails, ahead[None], 2).max(1)
        return DefaultsInStep(tails.reshape(len(tails), -1), reach)

    moves = jnp.triu(bases, 1)
    if not tilted:
        table_of_step = jnp.broadcast_to(kernel[:, None], (blocks, substeps))
        return tables(moves, jnp.ones((1, levels))), table_of_step
    stacked = lax.map(lambda block: tables(moves[block[0]], block[1]), (kernel, after))
    merged = jax.tree.map(lambda table: table.reshape(blocks * substeps, -1), stacked)
    return merged, jnp.arange(blocks * substeps).reshape(blocks, substeps)
