"""A finite pool, name by name.

At each date the surviving contracts are valued at their own intensities, and netted. The parties'
defaults are not drawn: the exposure is weighted by their densities instead.
"""

from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.models.base import MAX_PATHS, Alert, MonteCarlo, Sampler
from jaxcred.models.counterparty import affine, cev, quantiles, scheme
from jaxcred.models.counterparty.model import Intensity, JumpIntensities
from jaxcred.models.counterparty.netting import NettingSet, kink_width
from jaxcred.numerics import draws
from jaxcred.numerics.fields import count, setting
from jaxcred.numerics.gradients import likelihood_ratio, refuse_second_gradient, weighted_mean
from jaxcred.numerics.replicas import Batch, Layout
from jaxcred.numerics.scan import Grid, march
from jaxcred.products.base import Figures
from jaxcred.products.portfolio import CDSPortfolio

_MAX_STEPS = 20_000
_MAX_NAME_STEPS = 5_000_000
_NO_CURVATURE = (
    "A simulated pool has second derivatives only to the jump rates, the jump correlation, the "
    "recoveries, the trade and the market. Use large-pool, or differences of first derivatives."
)


class Simulation(MonteCarlo):
    """Every name of a finite pool, for any elasticity.

    Attributes:
        steps_per_year: None takes 12, doubled as often as fast intensities need. Under `jit` it
            stays 12, and a model that needs many more gives NaN.
        confidence: The quantile of the exposure that is reported as `potential_exposure`.
    """

    kind: ClassVar[str] = "simulation"
    paths: int = count(default=20_000, at_least=64, at_most=MAX_PATHS)
    confidence: float = setting(default=0.95, at_least=0.5, below=1, hint="0.95 is 95%.")

    def pool_layout(self, names: int, steps: int) -> Layout:
        """Few enough paths at a time for a gradient to keep every name at every step."""
        if steps > _MAX_STEPS or names * steps > _MAX_NAME_STEPS:
            raise InputError(
                f"gives {steps:,} steps of {names:,} names. The limits are {_MAX_STEPS:,} steps, "
                f"and {_MAX_NAME_STEPS:,} for steps times names. Use fewer.",
                key="steps_per_year",
            )
        return self.layout(largest=int(np.clip(2**22 // (max(steps, 64) * (names + 4)), 2, 4096)))


def pool_size(names: int | None) -> int:
    if names is None:
        raise InputError("is missing, and a simulation needs it. Give it.", key="model.names.count")
    return names


def _first_order_only(model: JumpIntensities) -> JumpIntensities:
    """Refuse second derivatives along the paths of the intensities.

    Near an intensity of 0 their variance is unbounded, and `jax.hessian` has no standard error to
    show it.
    """

    def moving(model: JumpIntensities) -> list[Array]:
        obligors = (model.names, model.investor, model.counterparty)
        leaves = (
            getattr(x, key) for x in obligors for key in Intensity._fields if key != "own_rate"
        )
        return [leaf for leaf in leaves if leaf is not None]

    return eqx.tree_at(moving, model, replace_fn=lambda x: refuse_second_gradient(x, _NO_CURVATURE))


class _Shared(NamedTuple):
    model: JumpIntensities
    survival: Float[Array, "#names lags levels"]
    legs: Float[Array, "dates 2 lags"]
    discounts: Float[Array, " dates"]  # times the span of time that each date stands for
    today: Float[Array, ""]


class _Record(NamedTuple):
    """One date of every path."""

    value: Float[Array, "*dates paths"]
    owed: Float[Array, "*dates 2 paths"]  # by the investor, then to it
    densities: Float[Array, "*dates 2 paths"]
    weight: Float[Array, "*dates paths"]  # for `owed`, which holds the names' ratios already
    ratio: Float[Array, "*dates paths"]  # the names' ratios
    ceiling: Float[Array, "*dates"]  # no value can be above it


class _Simulated(Sampler):
    netting: NettingSet
    grid: Grid  # its blocks end at the middles of the spans
    spans: Float[np.ndarray, " dates"]
    reported: np.ndarray  # which dates are in the profiles
    confidence: float = eqx.field(static=True)
    guessed: bool = eqx.field(static=True)

    def prepare(self, model: JumpIntensities, market: Market) -> _Shared:
        model = _first_order_only(model)
        names, lags = model.names.intensity(), jnp.asarray(self.netting.legs.lags, float)
        if names.elasticity is None:
            fixed = names._replace(initial=jnp.zeros_like(names.initial))
            intercept = affine.log_survival(fixed, lags[:, None], model.common_rate).T
            loading = affine.loading(names, lags[:, None]).T
            survival = jnp.exp(intercept[..., None] - loading[..., None] * cev.levels())
        else:
            survival = cev.survival_table(names, model.common_rate, lags)
        times = jnp.asarray(self.grid.edges, float)
        legs = jnp.stack(self.netting.legs.weights(market, times), 1)
        initial = jnp.broadcast_to(names.initial, pool_size(self.netting.names))
        today = cev.look_up(self._values(model, survival, legs[0]), initial).sum()
        return _Shared(model, survival, legs[1:], market.discount(times[1:]) * self.spans, today)

    def _values(self, model: JumpIntensities, survival: Array, legs: Array) -> Array:
        """Each contract's share of the value per name, at each intensity of the grid."""
        by_leg = jnp.einsum("gl,nlx->gnx", legs, survival)
        return (self.netting.terms(model)[..., None] * by_leg).sum(0) / pool_size(
            self.netting.names
        )

    def _record(self, state: scheme.State, table: Array, clocks: Array, scored: bool) -> _Record:
        """Net the contracts, with derivatives that see each name's default and jumps.

        The baseline of a name's score is the exposure without that name. So its noise is of the
        size of one contract, and the Greeks of a large pool are as sharp as those of a small one.
        """
        names, parties = state.names, state.parties
        chance = jnp.exp(-names.integral)
        alive = clocks < chance
        contracts = jnp.where(alive, cev.look_up(table, names.level), 0)
        value = contracts.sum(1)
        scores = likelihood_ratio(names.weight * jnp.where(alive, chance, 1 - chance)) - 1
        scores = scores if scored else jnp.zeros((len(value), 1))
        total = scores.sum(1)
        pairs = (total**2 - (scores**2).sum(1)) / 2  # the product of the ratios, to second order

        def owed(sign: int) -> Array:
            whole = self.netting.exposure(sign * value, kink_width(value))
            if not scored:
                return whole
            without = self.netting.exposure(sign * (value[:, None] - contracts))
            return whole * (1 + pairs) + (scores * (whole[:, None] - without)).sum(1)

        densities = parties.level.T * jnp.exp(-parties.integral.sum(1))
        weight = state.weight * parties.weight[:, 0] * parties.weight[:, 1]
        weight *= lax.stop_gradient(names.weight).prod(1)
        ceiling = jnp.maximum(lax.stop_gradient(table).max(1), 0).mean() * contracts.shape[1]
        both = jnp.stack([owed(-1), owed(1)])
        return _Record(value, both, densities, weight, 1 + total + pairs, ceiling)

    def sample(self, shared: _Shared, batch: Batch) -> Figures:
        model, size = shared.model, pool_size(self.netting.names)
        clock_key, step_key = jax.random.split(batch.key)
        clocks = draws.uniform(clock_key, (batch.paths, size))

        def close(state: scheme.State, legs: Array) -> tuple[scheme.State, _Record]:
            table = self._values(model, shared.survival, legs)
            return state, self._record(state, table, clocks, batch.scored)

        step = partial(scheme.step, model, self.grid.blocks)
        start = scheme.start(model, batch.paths, size)
        _, record = march(step, start, self.grid, step_key, per_block=shared.legs, close=close)
        mean = jax.vmap(lambda values, weights: weighted_mean(values.T, weights))
        claims = shared.discounts[:, None] * mean(record.owed * record.densities, record.weight)
        shown = jax.tree.map(lambda x: x[self.reported], record)
        profiles = mean(shown.owed, shown.weight).T
        return self.netting.figures(model, shared.today, claims.sum(0), profiles) | {
            "_histogram": quantiles.histogram(
                shown.value, shown.weight * shown.ratio, shown.ceiling
            ),
            "_pace": lax.stop_gradient(model).pace() * self.spans.max(),
        }

    def derive(self, figures: Figures) -> Figures:
        level = quantiles.quantile(figures["_histogram"], self.confidence)
        return {"potential_exposure": self.netting.exposure(level)}

    def alerts(self, figures: Figures) -> list[Alert]:
        return scheme.step_alerts(figures["_pace"], guessed=self.guessed)


def resolve_simulation(
    model: JumpIntensities, portfolio: CDSPortfolio, market: Market, method: Simulation
) -> Sampler:
    netting = NettingSet(model, portfolio, market)
    per_year, guessed = scheme.choose_steps(model, method.steps_per_year)
    periods = np.diff(netting.coupon_times)
    # The midpoint rule never lands on a coupon, where the value jumps. With an odd number of spans
    # it does land on the middle of each period. The slack is for quarters of 92 days.
    pieces = np.ceil(0.99 * periods * per_year).astype(int) | 1
    layout = method.pool_layout(pool_size(netting.names), int(pieces.sum()))
    spans = np.repeat(periods / pieces, pieces)
    grid = Grid(np.append(0.0, spans.cumsum() - spans / 2), 1)
    reported = grid.blocks_ending_at(netting.profile_times)
    return _Simulated(layout, netting, grid, spans, reported, method.confidence, guessed)
