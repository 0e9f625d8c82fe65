"""The figures behind a report's pictures of a loss model."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcred.engine.model import Model
from jaxcred.engine.simulate import simulate
from jaxcred.market.market import Market
from jaxcred.market.schedule import Schedule
from jaxcred.models.loss.calibration.problem import index_rows
from jaxcred.models.loss.chain import Timeline, make_timeline, make_transitions
from jaxcred.models.loss.exact import local_laws
from jaxcred.models.loss.intensity import ResolvedIntensity, resolve_intensity
from jaxcred.models.loss.methods import Particles
from jaxcred.models.loss.model import LocalIntensity, parts_of
from jaxcred.models.loss.pool import SinceStart, pool_losses, tranche_tables
from jaxcred.models.loss.trades import dates_of, times_in
from jaxcred.products.base import Product
from jaxcred.products.legs import leg_weights

_PATHS = 32_768


class IndexCurve(NamedTuple):
    """Par spreads of the index: those that the count's law gives, and those that are quoted."""

    times: Float[np.ndarray, " dates"]
    implied: Float[np.ndarray, " dates"]
    quoted_times: Float[np.ndarray, " quotes"]
    quoted: Float[np.ndarray, " quotes"]


class LossProfile(NamedTuple):
    """A loss model from today to a horizon, and from a later start to that horizon."""

    start: float
    times: Float[np.ndarray, " edges"]
    intensity: Float[np.ndarray, "edges-1 levels"]
    laws: Float[np.ndarray, "edges levels"]  # of the count
    forward_law: Float[np.ndarray, " levels"]  # of the defaults after the start, with no factor
    counts: Int[np.ndarray, "paths 2"] | None  # with the factor: at the start and at the horizon
    loss: Float[np.ndarray, " levels"]  # the pool's from today, at each count
    fit_errors: dict[str, float]  # in basis points, by quote
    index_curve: IndexCurve | None  # where the model is fitted to quotes


@eqx.filter_jit
def _surface(
    resolved: ResolvedIntensity,
    timeline: Timeline,
    local: LocalIntensity,
    market: Market,
    reset: int,
) -> tuple[Array, Array]:
    transitions = make_transitions(timeline, resolved.chain(local, market).chain)
    intensity = transitions.steps.intensity(transitions.rates[:, None])[:, 0]
    return intensity, local_laws(transitions, (reset,), SinceStart(local.levels, by_pair=False))


@eqx.filter_jit
def _index_spreads(local: LocalIntensity, market: Market, times: Array, laws: Array) -> Array:
    """The par spread of the whole pool to each coupon date."""
    loss, outstanding = (laws @ table for table in tranche_tables(local, 0.0, 1.0))

    def spread(last: Array) -> Array:
        kept = jnp.minimum(jnp.arange(len(times)), last)  # later periods become empty
        cut: Any = times[kept]
        schedule = Schedule(cut, (cut[1:] - cut[:-1]) * (365 / 360 if market.trade_date else 1))
        legs = leg_weights(schedule, market).legs(loss[kept], outstanding[kept])
        return legs.protection / legs.annuity

    return jax.vmap(spread)(jnp.arange(1, len(times)))


def _index_curve(resolved: ResolvedIntensity, local: LocalIntensity, market: Market) -> IndexCurve:
    assert resolved.problem is not None and resolved.solved is not None
    times, rows = resolved.problem.timeline.grid.edges, list(index_rows(local))
    implied = _index_spreads(local, market, jnp.asarray(times), resolved.solved.laws)
    maturities = resolved.problem.coupons.schedule.times[rows, -1]
    quoted = np.asarray(resolved.solved.par_spreads)[rows]
    return IndexCurve(times[1:], np.asarray(implied), maturities, quoted)


def loss_profile(
    model: Model, product: Product | None, market: Market, method: Any = None, seed: int = 0
) -> LossProfile:
    """Over the product's term, or with no product the quotes'."""
    local, factor = parts_of(model)
    market = market.on_date(model.trade_date, "the model")
    if product is None:
        assert local.quotes is not None
        start, horizon = 0.0, max(market.time_of(when) for when in local.quotes.maturity)
    else:
        times = times_in(dates_of(product, market))
        start, horizon = float(times.min()), float(times.max())
    start = start if 0 < start < horizon and not hasattr(product, "payoff") else horizon / 2
    resolved, periods = resolve_intensity(local, market, horizon)
    timeline = make_timeline(periods, np.array([start, horizon]), 20 / horizon, max_substeps=1)
    reset = int(timeline.grid.blocks_ending_at(start)) + 1
    intensity, laws = map(np.asarray, _surface(resolved, timeline, local, market, reset))
    counts, errors, index = None, {}, None
    if factor is not None:
        paths = simulate(model, [start, horizon], market, method=Particles(paths=_PATHS), key=seed)
        counts = np.asarray(paths["count"])
    if local.quotes is not None and resolved.solved is not None:
        index = _index_curve(resolved, local, market)
        errors = {
            local.quotes.label(row): x for row, x in enumerate(resolved.solved.errors.tolist())
        }
    loss = np.asarray(pool_losses(local)[0])
    loss = loss - loss[0]
    return LossProfile(
        start, timeline.grid.edges, intensity, laws[0], laws[1, -1], counts, loss, errors, index
    )
