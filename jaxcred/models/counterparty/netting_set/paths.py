"""The names' intensities, and the parties' defaults given the common jumps.

A path runs through the margin calls. From each, a branch with separate draws runs on to the
close-out. Only the joint law of those two dates matters, so margin periods may overlap, and a
branch can draw the rare common jump often without its weight burdening the later dates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcred.models.counterparty.dynamics import affine, scheme
from jaxcred.models.counterparty.market_curves.shifts import OnCurves
from jaxcred.models.counterparty.netting_set.plan import Timetable
from jaxcred.models.counterparty.obligor import Intensity
from jaxcred.numerics import draws
from jaxcred.numerics.branches import in_memory
from jaxcred.numerics.quadrature import unit_rule
from jaxcred.numerics.special import mean_decay

#: The names' paths are the inner loop. Their rounding in float32 is far below the sampling error.
FAST = jnp.float32
#: The least mean with which the common jumps of a margin period are drawn.
_BRANCH_FLOOR = 1 / 8


def stored(values: Array) -> Array:
    """The same values, kept in memory, as is their adjoint in a gradient.

    XLA would otherwise fuse a date's whole backward pass into kernels too long to vectorise.
    """
    return in_memory(lambda: values)


class NamePaths(NamedTuple):
    """The names' intensities ξ and their integrals from today, without the shifts."""

    level: Float[Array, "names paths"]
    integral: Float[Array, "names paths"]
    weight: Float[Array, " paths"]  # the likelihood ratio of the names' own jumps


class NameStep(NamedTuple):
    """The time step of the names' intensities.

    Attributes:
        names: Their dynamics.
        shape: The gamma shape of their jumps, or None for exponential sizes.
        own_floor: The least chance with which an own jump is drawn, or None if there are none.
    """

    names: Intensity
    shape: float | None
    own_floor: float | None

    def __call__(
        self, state: NamePaths, length: Float[Array, ""], jumps: Array, key: PRNGKeyArray
    ) -> NamePaths:
        """A step of `length` years with the true mean and variance, given the count of `jumps`.

        The new level is a squared normal, as in Andersen's quadratic scheme. That is never
        negative, is smooth in every parameter, and is nearly normal over a margin period. Its
        variance is capped at 1.5 times its squared mean, which binds where ξ is below σ²·length.
        """
        names = jax.tree.map(lambda x: x[:, None], self.names)
        exponent = names.reversion * length
        share, decay = mean_decay(exponent), jnp.exp(-exponent)
        # With these weights on the two ends of the step, the integral has its true mean.
        at_end = length / 2 * (1 + exponent / 6)
        constants = decay, length * share, names.drift * length * share, names.common_jump * share
        decay, built, drift, common, volatility, at_start, at_end = (
            x.astype(FAST)
            for x in (*constants, names.volatility, length * share - decay * at_end, at_end)
        )
        keys, weight = draws.split(key), state.weight
        uniform, shock = draws.uniform_and_shock(keys[0], state.level.shape)
        sizes = scheme.summed_sizes(jumps.astype(FAST), scheme.jump_size(uniform, self.shape))
        added = drift + common * sizes
        if self.own_floor is not None:
            uniform = draws.uniform(keys[1], state.level.shape)
            own_rise, ratios = scheme.own_jumps(names, self.shape, length, uniform, self.own_floor)
            added, weight = (
                added + (own_rise * share).astype(FAST),
                weight * jnp.exp(jnp.log(ratios).sum(0)),
            )

        mean = state.level * decay + added
        # The relative variance is 2·(volatility·per_volatility)².
        size = jnp.maximum(mean, 0) + 1e-9
        per_volatility = jnp.sqrt((built + 1e-9) * (size - added / 2) / 2) / size
        relative = jnp.minimum(volatility * per_volatility, 0.75**0.5)
        centre = jnp.sqrt(1 - relative**2)
        root = jnp.sqrt(centre) + relative * lax.rsqrt(1 + centre) * shock.astype(FAST)
        level = stored(mean * root**2)
        integral = state.integral + at_start * state.level + at_end * level
        return NamePaths(level, stored(integral), weight)


class PartyPaths(NamedTuple):
    """The common jumps of every path, and what follows from them at each close-out."""

    jumps: Float[Array, "dates paths"]  # in the step up to each margin call
    branch_jumps: Float[Array, "dates paths"]  # from each call to its close-out
    weights: Float[Array, "dates paths"]  # their likelihood ratio
    densities: Float[Array, "dates 2 paths"]  # of each party's default while the other lives


class PartyLaw(NamedTuple):
    """The parties' default densities, which are closed forms in the numbers of common jumps.

    The axis `steps` has the steps from one margin call to the next, and last the date's branch.
    """

    arrivals: Float[Array, "dates steps"]  # the mean number of jumps
    factors: Float[Array, "dates steps"]  # by which one jump scales the chance that both live
    rises: Float[Array, "dates 2 steps"]  # in the hazards, from one jump
    both_live: Float[Array, " dates"]  # the log of that chance, with no jump
    hazards: Float[Array, "dates 2"]  # with no jump

    def mean_densities(self) -> Float[Array, "dates 2"]:
        """The exact mean, over the common jumps, of the densities that `draw` gives."""
        live = jnp.exp(self.both_live - (self.arrivals * (1 - self.factors)).sum(1))
        rises = ((self.arrivals * self.factors)[:, None] * self.rises).sum(2)
        return live[:, None] * (self.hazards + rises)

    def draw(self, key: PRNGKeyArray, paths: int, *, branches: bool) -> PartyPaths:
        """Draw the numbers of common jumps. `branches` says whether there is a margin period."""
        dates = len(self.arrivals)
        uniforms, count = (
            draws.uniform(key, (2, dates, paths)),
            jax.vmap(scheme.common_count, (0, 0, None)),
        )
        jumps, ratios = count(self.arrivals[-1, :-1], uniforms[0], scheme.event_floor(dates))
        weights, branch = jnp.exp(jnp.log(ratios).cumsum(0)), jnp.zeros_like(jumps)
        if branches:
            branch, ratios = count(self.arrivals[:, -1], uniforms[1], _BRANCH_FLOOR)
            weights *= ratios
        effects = jnp.concatenate([jnp.log(self.factors)[:, None], self.rises], 1)
        sums = effects[..., :-1] @ jumps + effects[..., -1:] * branch[:, None]
        live = jnp.exp(self.both_live[:, None, None] + sums[:, :1])
        return PartyPaths(jumps, branch, weights, live * (self.hazards[..., None] + sums[:, 1:]))


def make_party_law(timetable: Timetable, fitted: OnCurves) -> PartyLaw:
    """The law at each close-out. A jump's effect is averaged over its time within its step."""
    model, parties = fitted.model, fitted.model.parties()
    closeouts, calls = jnp.asarray(timetable.closeouts), jnp.asarray(timetable.last_calls)
    dates = len(closeouts)
    is_past = np.c_[np.tri(dates), np.ones(dates)] > 0
    ends = jnp.column_stack([jnp.tile(calls, (dates, 1)), closeouts])
    lengths = jnp.column_stack(
        [jnp.tile(jnp.diff(calls, prepend=0), (dates, 1)), closeouts - calls]
    )
    points, weights = jnp.asarray(np.stack(unit_rule(2)))[..., None, None]
    ages = jnp.where(is_past, closeouts[:, None] - ends + lengths * points, 0)
    factor, rises = affine.common_jump_effect(parties, model.further_chances(), ages)
    factors = (weights * factor).sum(0)
    rises = is_past * (weights * factor * rises).sum(1) / factors
    return PartyLaw(
        is_past * lengths * model.common_rate,
        factors,
        rises.swapaxes(0, 1),
        *affine.no_jump_densities(parties, closeouts, fitted.parties),
    )
