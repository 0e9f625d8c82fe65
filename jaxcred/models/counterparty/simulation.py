"""A finite pool, name by name.

At each date the surviving contracts are valued at their own intensities, and netted. The parties'
defaults are not drawn: the exposure is weighted by their densities instead.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcred.core.fields import count, setting
from jaxcred.engine.alerts import Alert
from jaxcred.engine.model import MAX_PATHS, MonteCarlo
from jaxcred.engine.pricers import Sampler
from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.models.counterparty import affine, cev, quantiles, scheme
from jaxcred.models.counterparty.book import Chunk, NettingBook, resolve_netting
from jaxcred.models.counterparty.exposure import Seen, see
from jaxcred.models.counterparty.model import Intensity, JumpIntensities
from jaxcred.models.counterparty.netting import Terms
from jaxcred.numerics import draws
from jaxcred.numerics.gradients import refuse_second_gradient, weighted_mean
from jaxcred.numerics.replicas import Batch, Layout
from jaxcred.numerics.scan import Grid, scan_steps
from jaxcred.products.base import Figures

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
    legs: Any  # their weights, today and at each date
    discounts: Float[Array, " dates"]  # times the span of time that each date stands for


class _Simulated(Sampler):
    netting: Any
    grid: Grid  # its blocks end at the middles of the spans
    spans: Float[np.ndarray, " dates"]
    guessed: bool = eqx.field(static=True)

    def prepare(self, model: JumpIntensities, market: Market) -> _Shared:
        model = _first_order_only(model)
        names, lags = model.names.intensity(), jnp.asarray(self.netting.lags, float)
        if names.elasticity is None:
            fixed = names._replace(initial=jnp.zeros_like(names.initial))
            intercept = affine.log_survival(fixed, lags[:, None], model.common_rate).T
            loading = affine.loading(names, lags[:, None]).T
            survival = jnp.exp(intercept[..., None] - loading[..., None] * cev.levels())
        else:
            survival = cev.survival_table(names, model.common_rate, lags)
        times = jnp.asarray(self.grid.edges, float)
        legs = self.netting.leg_weights(market, times)
        return _Shared(model, survival, legs, market.discount(times[1:]) * self.spans)

    def walk(self, shared: _Shared, batch: Batch, record: Callable[..., Any]) -> Any:
        """`record(intensities, seen, legs)` at each date."""
        clock_key, step_key = jax.random.split(batch.key)
        clocks = draws.uniform(clock_key, (batch.paths, self.netting.names))

        def close(state: scheme.State, legs: Any) -> tuple[scheme.State, Any]:
            return state, record(state.names.level, see(state, clocks, batch.scored), legs)

        step = partial(scheme.step, shared.model, self.grid.blocks)
        start = scheme.start(shared.model, *clocks.shape)
        legs = jax.tree.map(lambda legs: legs[1:], shared.legs)
        return scan_steps(step, start, self.grid, step_key, per_block=legs, close=close)[1]

    def pace(self, model: JumpIntensities) -> Figures:
        return {"_pace": lax.stop_gradient(model).pace() * self.spans.max()}

    def alerts(self, figures: Figures) -> list[Alert]:
        return scheme.step_alerts(figures["_pace"], guessed=self.guessed)


class _SimulatedBook(_Simulated):
    def sample(self, shared: _Shared, batch: Batch) -> Figures:
        book, model = self.netting, shared.model

        def record(levels: Array, seen: Seen, legs: Any) -> Float[Array, "trades 2"]:
            def claims(chunk: Chunk, legs: Array) -> Array:
                tables = jnp.einsum("gl,nlx->gnx", legs, shared.survival) / book.names
                by_leg = seen.alive * jax.vmap(cev.look_up, (0, None))(tables, levels)

                def claim(terms: Terms) -> Array:
                    premium, loss = both = jnp.broadcast_to(
                        terms.multipliers(model), (2, book.names)
                    )
                    value = jnp.einsum("gn,gpn->p", both, by_leg)
                    contracts = premium * by_leg[0] + loss * by_leg[1]
                    return seen.claims(seen.owed(terms, value, contracts, twice=False))

                return jax.vmap(claim)(chunk.terms)

            return book.map(claims, legs)

        claims = jnp.tensordot(shared.discounts, self.walk(shared, batch, record), 1)
        return book.figures(model, claims) | self.pace(model)

    def derive(self, figures: Figures) -> Figures:
        message = "A simulated book has no second derivatives. Use large-pool, or one portfolio."
        return refuse_second_gradient(
            {name: figures[name] for name in ("value", "trades")}, message
        )


class _SimulatedSet(_Simulated):
    reported: np.ndarray  # which dates are in the profiles
    confidence: float = eqx.field(static=True)

    def sample(self, shared: _Shared, batch: Batch) -> Figures:
        netting, model = self.netting, shared.model

        def values(legs: Array) -> Array:
            """Each contract's share of the value per name, at each intensity of the grid."""
            by_leg = jnp.einsum("gl,nlx->gnx", legs, shared.survival)
            return (netting.multipliers(model)[..., None] * by_leg).sum(0) / netting.names

        def record(levels: Array, seen: Seen, legs: Array) -> tuple[Array, ...]:
            table = values(legs)
            contracts = jnp.where(seen.alive, cev.look_up(table, levels), 0)
            value = contracts.sum(1)
            owed, weight = seen.owed(netting, value, contracts), seen.weight
            if seen.scores is not None:
                weight *= 1 + seen.scores.sum(1) + seen.pairs
            ceiling = jnp.maximum(lax.stop_gradient(table).max(1), 0).mean() * netting.names
            profile = weighted_mean(owed, seen.weight)
            return seen.claims(owed), profile, value, weight, ceiling

        claims, *shown = self.walk(shared, batch, record)
        profiles, *spread = (x[self.reported] for x in shown)
        initial = jnp.broadcast_to(model.names.initial, netting.names)
        today = cev.look_up(values(shared.legs[0]), initial).sum()
        figures = netting.figures(model, today, shared.discounts @ claims, profiles.T)
        return figures | self.pace(model) | {"_histogram": quantiles.histogram(*spread)}

    def derive(self, figures: Figures) -> Figures:
        level = quantiles.quantile(figures["_histogram"], self.confidence)
        return {"potential_exposure": self.netting.exposure(level)}


def resolve_simulation(
    model: JumpIntensities, product: Any, market: Market, method: Simulation
) -> Sampler:
    netting = resolve_netting(model, product, market)
    per_year, guessed = scheme.choose_steps(model, method.steps_per_year)
    periods = np.diff(netting.coupon_times)
    # The midpoint rule never lands on a coupon, where the value jumps. With an odd number of spans
    # it does land on the middle of each period. The slack is for quarters of 92 days.
    pieces = np.ceil(0.99 * periods * per_year).astype(int) | 1
    layout = method.pool_layout(pool_size(netting.names), int(pieces.sum()))
    spans = np.repeat(periods / pieces, pieces)
    grid = Grid(np.append(0.0, spans.cumsum() - spans / 2), 1)
    if isinstance(netting, NettingBook):
        return _SimulatedBook(layout._replace(together=1), netting, grid, spans, guessed)
    reported = grid.blocks_ending_at(netting.profile_times)
    return _SimulatedSet(layout, netting, grid, spans, guessed, reported, method.confidence)
