"""The true large-pool limit, conditional on the times of the common jumps.

Given those times, the names' own risk averages out, and the names and the parties are independent
and affine. A jump of age a scales a name's survival over a further lag u by 1/(1 + c·b(a + u)).
Only the ages are drawn. The number of jumps is summed over with its Poisson weights, which makes
the estimate a smooth function of the jump rate, at 0 too.
"""

from typing import Any, ClassVar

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


def _default_times(key: PRNGKeyArray, strata: int, maturity: Array) -> tuple[Array, Array]:
    """A mirrored pair of times in each stratum, and their weights. Early strata are narrower."""
    offsets = draws.uniform(key, (strata,))
    places = (jnp.stack([offsets, 1 - offsets]) + jnp.arange(strata)).ravel() / strata
    span = jnp.log1p(maturity)
    times = jnp.expm1(span * places)
    return times, (times + 1) * span / (2 * strata)


class _Limit(Sampler):
    netting: NettingSet
    jumps: int = eqx.field(static=True)

    def sample(self, shared: tuple[JumpIntensities, Market], batch: Batch) -> Figures:
        (model, market), netting = shared, self.netting
        time_key, age_key = jax.random.split(batch.key)
        maturity = jnp.asarray(netting.coupon_times[-1], float)
        strata = min(_STRATA, -(-batch.paths // 2))
        defaults, widths = _default_times(time_key, strata, maturity)
        times = jnp.concatenate([defaults, netting.profile_times, jnp.zeros(1)])
        paths = -(-batch.paths // len(defaults))
        today, claims, profiles = self._given_counts(model, market, times, paths, age_key)
        chances = _poisson(model.common_rate * times, self.jumps)[:, None]
        claims = (chances * claims).sum(0)[:, : len(defaults)] * widths * market.discount(defaults)
        profiles = (chances * profiles).sum(0)[:, len(defaults) : -1]
        missed = gammainc(self.jumps + 1.0, lax.stop_gradient(model.common_rate) * maturity)
        return netting.figures(model, today[-1], claims.sum(1), profiles) | {"_missed": missed}

    def _given_counts(
        self, model: JumpIntensities, market: Market, times: Array, paths: int, key: PRNGKeyArray
    ) -> tuple[
        Float[Array, " times"], Float[Array, "counts 2 times"], Float[Array, "counts 2 times"]
    ]:
        """The value with no jump. Then, by the number of jumps so far, the mean exposures with and
        without the parties' default densities."""
        netting, names, parties = self.netting, model.names.intensity(), model.parties()
        lags = jnp.asarray(netting.legs.lags, float)[:, None, None]
        to_come = affine.loading_integral(names, lags, names.common_jump) * names.common_jump
        quiet = (
            affine.log_survival(names, times[:, None] + lags, None) - model.common_rate * to_come
        )
        worth = netting.value_weights(model, market, times) * jnp.exp(quiet)
        loadings = affine.loading(names, lags)[..., None]
        both_live, hazards = affine.quiet_densities(parties, times)
        # Values shrink to nothing at the maturity, and so must the bandwidth.
        left = jnp.maximum(2 - 2 * times / netting.coupon_times[-1], 1e-3)[:, None]

        def means(worth: Array, alive: Array, hazards: Array) -> tuple[Array, Array]:
            value = worth.sum((0, 3))
            owed = netting.exposure(jnp.stack([-value, value]), kink_width(value) * left)
            return (owed * alive * hazards).mean(-1), owed.mean(-1)

        @jax.checkpoint
        def add_jump(state: Any, number: Array) -> tuple[Any, tuple[Array, Array]]:
            worth, alive, hazards = state
            shares = draws.uniform(jax.random.fold_in(key, number), (len(times), -(-paths // 2)))
            ages = times[:, None] * jnp.hstack([shares, 1 - shares])[:, :paths]
            factor, rises = affine.common_jump_effect(parties, model.jump_correlation, ages)
            worth /= 1 + names.common_jump * affine.loading(names, ages[..., None], loadings)
            state = worth, alive * factor, hazards + jnp.stack(rises)
            return state, means(*state)

        first = worth[:, :, None], jnp.exp(both_live)[:, None], hazards.T[..., None]
        start = tuple(jnp.repeat(x, paths, axis) for x, axis in zip(first, (2, 1, 2), strict=True))
        _, later = lax.scan(add_jump, start, jnp.arange(self.jumps))
        claims, profiles = (
            jnp.vstack([x[None], y]) for x, y in zip(means(*first), later, strict=True)
        )
        return worth.sum((0, 2)), claims, profiles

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
    largest = int(np.clip(2**22 // (jumps * len(netting.legs.lags) * kinds), 8, 4096))
    return _Limit(method.layout(largest=largest), netting, jumps)
