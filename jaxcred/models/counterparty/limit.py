"""The true large-pool limit, conditional on the times of the common jumps.

Given those times, the names' own risk averages out, and the names and the parties are independent
and affine. A jump of age a scales a name's survival over a further lag u by 1/(1 + c·b(a + u)).
Only the ages are drawn. The number of jumps is summed over with its Poisson weights, which makes
the estimate a smooth function of the jump rate, at 0 too.
"""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammainc, gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.models.base import MAX_PATHS, Alert, MonteCarlo, Sampler
from jaxcred.models.counterparty import affine
from jaxcred.models.counterparty.model import PARTIES, JumpIntensities
from jaxcred.models.counterparty.netting import NettingSet, kink_width
from jaxcred.numerics import draws
from jaxcred.numerics.fields import count
from jaxcred.numerics.replicas import Batch
from jaxcred.numerics.tracing import concrete
from jaxcred.products.base import Figures
from jaxcred.products.portfolio import CDSPortfolio

Ages = Float[Array, "jumps times paths"]

_STRATA = 32
#: The common rate that the default allows for where `jit` hides the real one.
_ASSUMED_RATE = 2.5
_NEGLIGIBLE = 1e-6


class LargePoolLimit(MonteCarlo):
    """The limit of infinitely many names, with the common jumps left random. It has no time step.

    Names that differ stand for equal shares of the pool. Every elasticity must be 1/2.

    Attributes:
        paths: Each is one default time of a party, with the ages of the common jumps before it.
        max_jumps: The most common jumps that are summed over. None follows the common rate, or
            under `jit` allows for 2.5 a year. Too few is an error.
    """

    kind: ClassVar[str] = "large-pool"
    paths: int = count(default=32_768, at_least=64, at_most=MAX_PATHS)
    max_jumps: int | None = count(default=None, at_least=2, at_most=8192)


def _poisson(mean: Float[Array, " times"], most: int) -> Float[Array, "counts times"]:
    """Poisson probabilities, with two right derivatives at a mean of 0."""
    counts = jnp.arange(3.0, most + 1)[:, None]
    later = jnp.exp(counts * jnp.log(jnp.maximum(mean, 1e-12)) - mean - gammaln(counts + 1))
    return jnp.vstack([jnp.stack([jnp.ones_like(mean), mean, mean**2 / 2]) * jnp.exp(-mean), later])


def _default_times(key: PRNGKeyArray, netting: NettingSet, paths: int) -> tuple[Array, Array]:
    """A mirrored pair of times in each stratum, and their weights."""
    coupons = jnp.asarray(netting.coupon_times, float)
    periods, strata = len(coupons) - 1, min(_STRATA, -(-paths // 2))
    if netting.legs.continuous or 2 * periods > paths:
        edges = jnp.expm1(jnp.linspace(0, jnp.log1p(coupons[-1]), strata + 1))
    else:  # the value jumps at each coupon, so no stratum should straddle one
        pieces = max(1, strata // periods)
        starts = jnp.linspace(coupons[:-1], coupons[1:], pieces, endpoint=False, axis=1)
        edges = jnp.append(starts, coupons[-1])
    offsets, widths = draws.uniform(key, (len(edges) - 1,)), jnp.diff(edges)
    times = edges[:-1] + widths * jnp.stack([offsets, 1 - offsets])
    return times.ravel(), jnp.tile(widths / 2, 2)


def _shares(key: PRNGKeyArray, jumps: int, times: int, paths: int) -> Ages:
    """Each jump's age as a share of the time, stratified over the paths.

    The paths are evenly spaced around a circle, each jump with its own random turn and its own
    order. A jump's draws do not depend on how many follow it.
    """
    turns = jax.vmap(lambda n: draws.uniform(jax.random.fold_in(key, n), (times, 1)))
    steps = [step for step in range(1, paths + 1) if math.gcd(step, paths) == 1]
    orders = np.outer(np.resize(steps, jumps), np.arange(paths)) % paths / paths
    places = turns(jnp.arange(jumps)) + orders[:, None]
    # Folding the circle makes a smooth function periodic, which an even spacing integrates best.
    return jnp.abs(2 * (places - jnp.floor(places)) - 1)


def _pool_values(
    netting: NettingSet, model: JumpIntensities, market: Market, times: Array, ages: Ages
) -> Float[Array, "jumps+1 times paths"]:
    """The value per name at each time, after none of the jumps, the first, the first two, ..."""
    names, lags = model.names.intensity(), jnp.asarray(netting.legs.lags, float)[:, None, None]
    to_come = names.common_jump * affine.loading_integral(names, lags, names.common_jump)
    quiet = affine.log_survival(names, times[:, None] + lags, None) - model.common_rate * to_come
    worth = (netting.value_weights(model, market, times) * jnp.exp(quiet))[:, :, None]
    # 1/(1 + c·b(age + lag)) is a ratio of two linear functions of b(age).
    loadings = affine.loading(names, lags[..., None])
    bend, fresh = names.volatility**2 * loadings / 2, 1 + names.common_jump * loadings
    slope = fresh * bend + names.common_jump * affine.loading_slope(names, loadings)

    @jax.checkpoint
    def add_jump(worth: Array, aged: Array) -> tuple[Array, Array]:
        worth *= (1 + bend * aged) / (fresh + slope * aged)
        return worth, worth.sum((0, 3))

    worth = jnp.repeat(worth, ages.shape[2], 2)
    _, later = lax.scan(add_jump, worth, affine.loading(names, ages[..., None]))
    return jnp.concatenate([worth.sum((0, 3))[None], later])


def _party_densities(
    model: JumpIntensities, times: Array, ages: Ages
) -> Float[Array, "2 jumps+1 times paths"]:
    """The density of each party's default while the other lives, after each number of jumps."""
    parties = model.parties()
    both_live, hazards = affine.quiet_densities(parties, times)
    factors, rises = affine.common_jump_effect(parties, model.jump_correlation, ages)
    so_far = jnp.tri(len(ages) + 1, len(ages), -1)
    alive = jnp.exp(both_live[:, None] + jnp.einsum("nj,jtp->ntp", so_far, jnp.log(factors)))
    return alive * (hazards.T[:, None, :, None] + jnp.einsum("nj,ajtp->antp", so_far, rises))


class _Limit(Sampler):
    netting: NettingSet
    jumps: int = eqx.field(static=True)

    def sample(self, shared: tuple[JumpIntensities, Market], batch: Batch) -> Figures:
        (model, market), netting = shared, self.netting
        time_key, age_key = jax.random.split(batch.key)
        maturity = jnp.asarray(netting.coupon_times[-1], float)
        defaults, widths = _default_times(time_key, netting, batch.paths)
        times, last = (
            jnp.concatenate([defaults, netting.profile_times, jnp.zeros(1)]),
            len(defaults),
        )
        ages = times[:, None] * _shares(age_key, self.jumps, len(times), -(-batch.paths // last))

        values = _pool_values(netting, model, market, times, ages)
        # Values shrink to nothing at the maturity, and so must the bandwidth.
        left = jnp.maximum(2 - 2 * times / maturity, 1e-3)[:, None]
        width = jax.vmap(kink_width)(values)[:, None, None] * left
        owed = netting.exposure(jnp.array([-1.0, 1.0])[:, None, None, None] * values, width)
        chances = _poisson(model.common_rate * times, self.jumps)
        claims = (owed[:, :, :last] * _party_densities(model, defaults, ages[:, :last])).mean(-1)
        claims = (claims * chances[:, :last] * widths * market.discount(defaults)).sum((1, 2))
        profiles = (chances * owed.mean(-1)).sum(1)[:, last:-1]
        missed = gammainc(self.jumps + 1.0, lax.stop_gradient(model.common_rate) * maturity)
        return netting.figures(model, values[0, -1, 0], claims, profiles) | {"_missed": missed}

    def alerts(self, figures: Figures) -> list[Alert]:
        message = (
            f"max_jumps: is {self.jumps}, and more common jumps than that have a chance of "
            "{amount:.2g}. Raise it."
        )
        return [Alert(figures["_missed"] > _NEGLIGIBLE, message, figures["_missed"], fatal=True)]


def resolve_limit(
    model: JumpIntensities, portfolio: CDSPortfolio, market: Market, method: LargePoolLimit
) -> Sampler:
    for role in ("names", *PARTIES):
        if getattr(model, role).elasticity is not None:
            raise InputError(
                "is not fixed at 0.5, so the model is not affine, and large-pool cannot price it. "
                'Use simulation: kind = "simulation" in [method], or jaxcred.Simulation().',
                key=f"model.{role}.elasticity",
            )
    if method.steps_per_year is not None:
        raise InputError(
            "has no effect: large-pool has no time step. Leave it out.", key="steps_per_year"
        )
    netting, rate = NettingSet(model, portfolio, market, fine=False), concrete(model.common_rate)
    mean = (_ASSUMED_RATE if rate is None else float(rate)) * netting.coupon_times[-1]
    jumps = method.max_jumps or max(16, 2 ** int(np.ceil(np.log2(mean + 5 * mean**0.5 + 3))))
    kinds = max(np.size(x) for x in jax.tree.leaves(model.names))
    # A gradient keeps the worth of every lag and name, after every jump.
    largest = int(np.clip(2**22 // (jumps * len(netting.legs.lags) * (kinds + 15)), 8, 1024))
    return _Limit(method.layout(largest=largest), netting, jumps)
