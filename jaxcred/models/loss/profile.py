"""The figures behind a report's pictures of a loss model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcred.core.result import Result
from jaxcred.engine.charted import Charted
from jaxcred.engine.model import Method, Model
from jaxcred.engine.resolve import undated
from jaxcred.market.discounting import RateQuotes
from jaxcred.market.market import Market
from jaxcred.market.schedule import Schedule
from jaxcred.models.loss.calibration.intensity import ResolvedIntensity, resolve_intensity
from jaxcred.models.loss.calibration.problem import index_rows
from jaxcred.models.loss.chain.losses import SinceStart, pool_losses, tranche_tables
from jaxcred.models.loss.chain.transitions import Timeline, make_timeline, make_transitions
from jaxcred.models.loss.model import LocalIntensity, parts_of
from jaxcred.models.loss.solvers.exact import local_laws
from jaxcred.models.loss.trades.resolved import dates_of, later_start, times_in
from jaxcred.products.base import Product
from jaxcred.products.legs import leg_weights
from jaxcred.runtime.programs import compiled, compiled_light


class IndexCurve(NamedTuple):
    """Index par spreads by maturity in years: `implied` by the count's law, and as `quoted`."""

    times: Float[np.ndarray, " dates"]
    implied: Float[np.ndarray, " dates"]
    quoted_times: Float[np.ndarray, " quotes"]
    quoted: Float[np.ndarray, " quotes"]


class LossProfile(NamedTuple):
    """What a report charts of a loss model, from today and from a later `start` to a horizon."""

    start: float
    times: Float[np.ndarray, " edges"]
    intensity: Float[np.ndarray, "edges-1 levels"]
    laws: Float[np.ndarray, "edges levels"]  # of the count
    forward_law: Float[np.ndarray, " levels"]  # of the defaults after the start, with no factor
    # The chance of each count or more with the factor, where the run that gave the price has it.
    tail_with_factor: Result | None
    forward_tail_with_factor: Result | None
    loss: Float[np.ndarray, " levels"]  # the pool's from today, at each count
    fit_errors: dict[str, float]  # in basis points, by quote
    index_curve: IndexCurve | None  # where the model is fitted to quotes


@compiled
def _surface(
    resolved: ResolvedIntensity,
    timeline: Timeline,
    local: LocalIntensity,
    rate_quotes: RateQuotes,
    reset: Int[np.ndarray, " 1"],
) -> tuple[Array, Array, Array]:
    """The local intensity in each block, the count's laws, and the pool's loss at each count.

    Row 0 of the laws counts the defaults since today, and row 1 those since the edge `reset`.
    """
    transitions = make_transitions(timeline, resolved.chain(local, rate_quotes.curve()).chain)
    intensity = transitions.steps.intensity(transitions.rates[:, None])[:, 0]
    laws = local_laws(transitions, reset, SinceStart(local.levels, by_pair=False))
    return intensity, laws, pool_losses(local)[0]


@compiled_light
def _index_spreads(
    local: LocalIntensity,
    rate_quotes: RateQuotes,
    times: Float[np.ndarray, " edges"],
    laws: Array,
    accrual: float,
) -> Array:
    """The par spread of the whole pool to each coupon date.

    `laws` is the count's law at `times`, and `accrual` the day count fraction of one year.
    """
    discounting = rate_quotes.curve()
    loss, outstanding = (laws @ table for table in tranche_tables(local, 0.0, 1.0))

    def spread(last: Array) -> Array:
        kept = jnp.minimum(jnp.arange(len(times)), last)  # later periods become empty
        cut = times[kept]
        schedule = Schedule(cut, (cut[1:] - cut[:-1]) * accrual)
        legs = leg_weights(schedule, discounting).legs(loss[kept], outstanding[kept])
        return legs.protection / legs.annuity

    return jax.vmap(spread)(jnp.arange(1, len(times)))


def _index_curve(resolved: ResolvedIntensity, local: LocalIntensity, market: Market) -> IndexCurve:
    """The index curve that a fitted model implies without its basis, beside the quotes."""
    assert resolved.problem is not None and resolved.solved is not None
    times, rows = resolved.problem.timeline.grid.edges, list(index_rows(local))
    accrual = 365 / 360 if market.trade_date else 1.0
    implied = _index_spreads(*undated(local, market), times, resolved.solved.laws, accrual)
    maturities = resolved.problem.coupons.schedule.times[rows, -1]
    quoted = np.asarray(resolved.solved.par_spreads)[rows]
    return IndexCurve(times[1:], np.asarray(implied), maturities, quoted)


def loss_profile(
    model: Model,
    product: Product | None,
    market: Market,
    method: Method | None = None,
    charted: Charted | None = None,
) -> LossProfile:
    """The figures to chart over the product's term, or with no product over the quotes'.

    `charted` holds what the run that gave the price left for the report: the later start, and the
    tail probabilities under the factor.
    """
    local, drawn = parts_of(model)[0], charted or {}
    market = market.on_date(model.trade_date, "the model")
    if product is None:
        assert local.quotes is not None
        times = np.array([0.0, *map(market.time_of, local.quotes.maturity)])
    else:
        times = times_in(dates_of(product, market))
    start = float(drawn["start"].value) if drawn else later_start(product, times)
    horizon = float(times.max())
    resolved, periods = resolve_intensity(local, market, horizon)
    timeline = make_timeline(periods, np.array([start, horizon]), 20 / horizon, max_substeps=1)
    reset = timeline.grid.blocks_ending_at([start]) + 1
    surface = _surface(resolved.fixed(), timeline, *undated(local, market), reset)
    intensity, laws, loss = map(np.asarray, surface)
    errors, index = {}, None
    if local.quotes is not None and resolved.solved is not None:
        index = _index_curve(resolved, local, market)
        errors_in_bp = resolved.solved.errors.tolist()
        errors = {local.quotes.label(row): errors_in_bp[row] for row in range(len(local.quotes))}
    without_factor = timeline.grid.edges, intensity, laws[0], laws[1, -1]
    tails = drawn.get("tail"), drawn.get("forward_tail")
    return LossProfile(start, *without_factor, *tails, loss - loss[0], errors, index)
