"""Jumps and regime switches, drawn with the weights that carry their Greeks.

An event that is rare, or impossible, is drawn at a small floor rate instead, and the path's weight
corrects for that. So a jump rate or a switching rate of exactly 0 still has its true Greek.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcred.models.short_rate.model import AitSahalia
from jaxcred.numerics.gradients import likelihood_ratio
from jaxcred.numerics.markov import balanced

Choices = Int[Array, " paths"]

#: The fewest jumps, and the fewest switches, that a weighted path is drawn with on average.
FEWEST_EVENTS = 0.05
_SQUARINGS = 16
#: Up to this many entries, comparisons beat a gather.
_FEW = 4


def pick(table: Float[Array, "..."], index: Choices) -> Float[Array, "..."]:
    """`table[index]` for each path. One number, or a list of one, serves all paths."""
    if table.size == 1:
        return table.reshape(())
    if len(table) > _FEW:
        return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    picked = table[0]
    for entry in range(1, len(table)):
        picked = jnp.where(index == entry, table[entry], picked)
    return picked


def transition(
    generator: Float[Array, "regimes regimes"], length: Array | float
) -> Float[Array, "regimes regimes"]:
    """exp(generator·length): the chances of going from each regime to each.

    It is found by repeated squaring with the identity left out, which keeps small chances exact in
    float32.
    """
    small = balanced(generator, 0) * length / 2**_SQUARINGS
    less_identity = lax.fori_loop(
        0, _SQUARINGS, lambda _, x: 2 * x + x @ x, small + small @ small / 2
    )
    return jnp.eye(len(generator)) + less_identity


class Categorical(NamedTuple):
    """A choice among outcomes, with one row of chances for all regimes or one for each."""

    tails: Float[Array, "rows outcomes-1"]  # the chance, as drawn, of an outcome above each
    ratios: Float[Array, "rows outcomes"]  # each outcome's true chance over its chance as drawn

    def draw(self, regime: Choices, uniform: Float[Array, " paths"]) -> tuple[Choices, Array]:
        """Each path's outcome, and the factor on its weight."""
        rows, outcomes = self.ratios.shape
        if outcomes > _FEW:
            outcome = (uniform[:, None] < self.tails[regime]).sum(1, dtype=jnp.int32)
        else:
            outcome = jnp.zeros_like(regime)
            for tail in self.tails.T:
                outcome += uniform < pick(tail, regime)
        entry = outcome + (outcomes * regime if rows > 1 else 0)
        return outcome, pick(self.ratios.ravel(), entry)


def _categorical(chances: Array, drawn: Array) -> Categorical:
    """A choice that is sampled with the chances `drawn`, and weighted to the true `chances`."""
    drawn = lax.stop_gradient(drawn)
    tails = lax.cumsum(drawn, axis=1, reverse=True)[:, 1:]
    return Categorical(tails, likelihood_ratio(chances, drawn))


def jump_law(jump_rate: Array, length: Array, floor: Array) -> Categorical:
    """0, 1 or 2 jumps in a step, with the mean and the variance of the Poisson count.

    They are drawn at a rate of at least `floor` a year.
    """

    def chances(rate: Array) -> Array:
        mean = jnp.atleast_1d(rate) * length
        return jnp.stack([1 - mean + mean**2 / 2, mean - mean**2, mean**2 / 2], axis=1)

    return _categorical(chances(jump_rate), chances(jnp.maximum(jump_rate, floor)))


def switch_law(generator: Array, length: Array, floor: Array) -> Categorical:
    """The regime after a step. Each regime is left, as drawn, at least `floor` times a year."""
    floored = jnp.maximum(generator, floor / (len(generator) - 1))
    return _categorical(
        transition(generator, length), transition(lax.stop_gradient(floored), length)
    )


def jump_growth(model: AitSahalia, regime: Choices, jumps: Choices, normal: Array | None) -> Array:
    """What a step's 0, 1 or 2 `jumps` multiply the rate by.

    With a `jump_volatility`, two jumps share one `normal`, scaled to their variance to first order.
    """
    assert model.jump_size is not None
    per_jump = 1 + pick(model.jump_size, regime)
    once, twice = per_jump, per_jump**2
    if model.jump_volatility is not None and normal is not None:
        noise = pick(model.jump_volatility, regime) * normal
        once, twice = once + noise, twice + 2**0.5 * per_jump * noise
    return jnp.where(jumps == 0, 1.0, jnp.where(jumps == 1, once, twice))
