"""A finite pool, name by name.

At each date the surviving contracts are valued at their names' intensities, and netted. The
parties' defaults are not drawn: the exposure is weighted by their densities instead.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxcred.engine.alerts import Alert
from jaxcred.engine.pricers import Sampler
from jaxcred.errors import InputError
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.market.schedule import into_quarter
from jaxcred.models.counterparty.dynamics import affine, cev, scheme
from jaxcred.models.counterparty.market_curves.shifts import CurveFit, resolve_curves
from jaxcred.models.counterparty.methods import Simulation
from jaxcred.models.counterparty.model import JumpIntensities
from jaxcred.models.counterparty.obligor import Intensity
from jaxcred.models.counterparty.portfolio import quantiles
from jaxcred.models.counterparty.portfolio.batches import Chunk, NettingBook, resolve_netting
from jaxcred.models.counterparty.portfolio.exposure import PoolSnapshot, take_snapshot
from jaxcred.models.counterparty.portfolio.resolved import NettingTerms, ResolvedPortfolio
from jaxcred.numerics import draws
from jaxcred.numerics.gradients import refuse_gradient, second_derivative_guard, weighted_mean
from jaxcred.numerics.replicas import Batch
from jaxcred.numerics.scan import Grid, scan_steps
from jaxcred.products.base import Book, Figures
from jaxcred.products.portfolio import CDSPortfolio

Recorded = TypeVar("Recorded")

_NO_CURVATURE = (
    "A simulated pool has second derivatives only to the jump rates, the jump correlation, the "
    "recoveries, the trade and the market. Use large-pool, or differences of first derivatives."
)


def pool_size(names: int | None) -> int:
    """The number of names, which a simulation cannot do without."""
    if names is None:
        raise InputError("is missing, and a simulation needs it. Give it.", key="model.names.count")
    return names


def _first_order_only(model: JumpIntensities) -> Float[Array, ""]:
    """A zero that refuses second derivatives in the parameters that move an intensity's path.

    Mixed derivatives are refused too. Near an intensity of 0 their variance is unbounded, and
    `jax.hessian` has no standard error to show it.
    """
    obligors = (model.names, model.investor, model.counterparty)
    keys = [key for key in Intensity._fields if key not in ("own_rate", "jump_shape")]
    moving = [getattr(obligor, key) for obligor in obligors for key in keys]
    return second_derivative_guard(moving, _NO_CURVATURE)


class _PoolInputs(NamedTuple):
    """What all the replicas share."""

    model: JumpIntensities
    survival: Float[Array, "#names lags levels"]  # of ξ alone, from each of `cev.levels`
    legs: PyTree  # the netting's `leg_weights`, today and at each date: a list for a `Book`
    discounts: Float[Array, " dates"]  # times the span of time that each date stands for
    shifts: list[Array | None]  # `scheme.shifts_at` each date
    checks: Figures


class _Simulated(Sampler):
    """The simulation that one portfolio and a `Book` share.

    The integral over a party's default time is a midpoint rule: each date stands for a span of
    time.
    """

    netting: ResolvedPortfolio | NettingBook
    curves: CurveFit
    grid: Grid  # its blocks end at the middles of the spans
    spans: Float[np.ndarray, " dates"]
    guessed: bool = eqx.field(static=True)  # see `scheme.choose_steps`

    def prepare(self, model: JumpIntensities, discounting: DiscountCurve) -> _PoolInputs:
        """Fit the curves, and tabulate the names' survival by intensity and the legs by date."""
        fitted = self.curves.fit(model, discounting)
        model = fitted.model
        names, lags = model.names.intensity(), jnp.asarray(self.netting.lags, float)
        if names.elasticity is None:
            fixed = names._replace(initial=jnp.zeros_like(names.initial))
            intercept = affine.log_survival(fixed, lags[:, None], model.common_rate).T
            loading = affine.loading(names, lags[:, None]).T
            survival = jnp.exp(intercept[..., None] - loading[..., None] * cev.levels())
        else:
            survival = cev.survival_table(names, model.common_rate, lags)
        times = jnp.asarray(self.grid.edges, float)
        legs = self.netting.leg_weights(discounting, times, fitted.names)
        shifts = scheme.shifts_at((fitted.names, fitted.parties), times[1:])
        discounts = discounting.discount(times[1:]) * self.spans + _first_order_only(model)
        return _PoolInputs(model, survival, legs, discounts, shifts, fitted.checks)

    def run_paths(
        self,
        shared: _PoolInputs,
        batch: Batch,
        record: Callable[[Array, PoolSnapshot, PyTree], Recorded],
    ) -> Recorded:
        """`record(names' ξ, snapshot, leg weights)` at each date, stacked along a first axis."""
        assert self.netting.names is not None
        default_key, step_key = draws.split(batch.key)
        uniforms = draws.uniform(default_key, (batch.paths, self.netting.names))

        def close(
            state: scheme.IntensityState, date: tuple[PyTree, Sequence[Array | None]]
        ) -> tuple[scheme.IntensityState, Recorded]:
            legs, shifts = date
            snapshot = take_snapshot(scheme.shifted(state, shifts), uniforms, batch.scored)
            return state, record(state.names.level, snapshot, legs)

        step = partial(scheme.step, shared.model, self.grid.blocks)
        start = scheme.start(shared.model, *uniforms.shape)
        dates = jax.tree.map(lambda legs: legs[1:], shared.legs), shared.shifts
        return scan_steps(step, start, self.grid, step_key, per_block=dates, close=close)[1]

    def checks(self, shared: _PoolInputs) -> Figures:
        change = lax.stop_gradient(shared.model).fastest_rate() * self.spans.max()
        return shared.checks | {"_step_change": change}

    def alerts(self, figures: Figures) -> list[Alert]:
        steps = scheme.step_alerts(figures["_step_change"], guessed=self.guessed)
        return [*self.curves.alerts(figures), *steps]


class _SimulatedBook(_Simulated):
    """A `Book` of portfolios, each netted separately, on one set of paths."""

    def sample(self, shared: _PoolInputs, batch: Batch) -> Figures:
        """Each portfolio's DVA − CVA per name, their sum as the value, and the checks."""
        assert isinstance(self.netting, NettingBook)
        book, model = self.netting, shared.model

        def record(
            levels: Array, snapshot: PoolSnapshot, legs: list[Array]
        ) -> Float[Array, "trades 2"]:
            def claims(chunk: Chunk, legs: Array) -> Array:
                assert book.names is not None
                tables = jnp.einsum("gnl,nlx->gnx", legs, shared.survival) / book.names
                by_leg = snapshot.alive * jax.vmap(cev.look_up, (0, None))(tables, levels)

                def claim(terms: NettingTerms) -> Array:
                    premium, loss = both = jnp.broadcast_to(
                        terms.multipliers(model), (2, book.names)
                    )
                    value = jnp.einsum("gn,gpn->p", both, by_leg)
                    contracts = premium * by_leg[0] + loss * by_leg[1]
                    return snapshot.claims(snapshot.owed(terms, value, contracts, twice=False))

                return jax.vmap(claim)(chunk.terms)

            return book.map(claims, legs)

        claims = jnp.tensordot(shared.discounts, self.run_paths(shared, batch, record), 1)
        return book.figures(model, claims) | self.checks(shared)

    def derive(self, figures: Figures) -> Figures:
        message = "A simulated book has no second derivatives. Use large-pool, or one portfolio."
        return refuse_gradient({x: figures[x] for x in ("value", "trades")}, message, order=2)


class _SimulatedPortfolio(_Simulated):
    """One portfolio, with its exposure profiles and its potential exposure."""

    reported: np.ndarray  # which dates are in the profiles
    confidence: float = eqx.field(static=True)

    def sample(self, shared: _PoolInputs, batch: Batch) -> Figures:
        """Those of `ResolvedPortfolio.figures`, per name, and the exposures' "_histogram"."""
        assert isinstance(self.netting, ResolvedPortfolio)
        netting, model = self.netting, shared.model

        def values(legs: Array) -> Array:
            """Each contract's share of the value per name, at each intensity of the grid."""
            assert netting.names is not None
            by_leg = jnp.einsum("gnl,nlx->gnx", legs, shared.survival)
            return (netting.multipliers(model)[..., None] * by_leg).sum(0) / netting.names

        def record(levels: Array, snapshot: PoolSnapshot, legs: Array) -> tuple[Array, ...]:
            assert netting.names is not None
            table = values(legs)
            contracts = jnp.where(snapshot.alive, cev.look_up(table, levels), 0)
            value = contracts.sum(1)
            owed, weight = snapshot.owed(netting, value, contracts), snapshot.weight
            if snapshot.scores is not None:
                weight *= 1 + snapshot.scores.sum(1) + snapshot.pairs
            ceiling = jnp.maximum(lax.stop_gradient(table).max(1), 0).mean() * netting.names
            profile = weighted_mean(owed, snapshot.weight)
            return snapshot.claims(owed), profile, value, weight, ceiling

        claims, *shown = self.run_paths(shared, batch, record)
        profiles, pool_values, weights, ceilings = (x[self.reported] for x in shown)
        initial = jnp.broadcast_to(model.names.intensity().initial, netting.names)
        today = cev.look_up(values(shared.legs[0]), initial).sum()
        figures = netting.figures(model, today, shared.discounts @ claims, profiles.T)
        return (
            figures
            | self.checks(shared)
            | {"_histogram": quantiles.histogram(pool_values, weights, ceilings)}
        )

    def derive(self, figures: Figures) -> Figures:
        assert isinstance(self.netting, ResolvedPortfolio)
        level = quantiles.quantile(figures["_histogram"], self.confidence)
        return {"potential_exposure": self.netting.exposure(level)}


def resolve_simulation(
    model: JumpIntensities, product: CDSPortfolio | Book, market: Market, method: Simulation
) -> Sampler:
    """The sampler of a finite pool, on the midpoints of equal spans within each coupon period."""
    netting = resolve_netting(model, product, market)
    per_year, guessed = scheme.choose_steps(model, method.steps_per_year)
    periods = np.diff(netting.coupon_times)
    # The midpoint rule never lands on a coupon, where the value jumps. With an odd number of spans
    # it does land on the middle of each period. The slack is for quarters of 92 days.
    whole = np.diff(netting.coupon_times[1:], prepend=-into_quarter(market))
    pieces = np.ceil(0.99 * whole * per_year).astype(int) | 1
    layout = method.pool_layout(pool_size(netting.names), int(pieces.sum()))
    spans = np.repeat(periods / pieces, pieces)
    grid = Grid(np.append(0.0, spans.cumsum() - spans / 2), 1)
    curves = resolve_curves(model, market, netting.coupon_times[-1])
    if isinstance(netting, NettingBook):
        return _SimulatedBook(layout._replace(together=1), netting, curves, grid, spans, guessed)
    reported = grid.blocks_ending_at(netting.profile_times)
    return _SimulatedPortfolio(
        layout, netting, curves, grid, spans, guessed, reported, method.confidence
    )
