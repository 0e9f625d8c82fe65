"""The true large-pool limit, conditional on the times of the common jumps.

Given those times, the names' idiosyncratic risk averages out, so only a party's default time and
the jumps' ages at that time are drawn. Their number is summed over with its Poisson weights, which
makes the estimate a smooth function of the jump rate, at 0 too.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammainc, gammaln
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcred.engine.alerts import Alert
from jaxcred.engine.pricers import Sampler
from jaxcred.errors import InputError
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.market.schedule import into_quarter
from jaxcred.models.counterparty.dynamics.conditional import Ages, name_survival, party_densities
from jaxcred.models.counterparty.market_curves.shifts import CurveFit, OnCurves, resolve_curves
from jaxcred.models.counterparty.methods import LargePoolLimit
from jaxcred.models.counterparty.model import ROLES, JumpIntensities
from jaxcred.models.counterparty.obligor import Intensity
from jaxcred.models.counterparty.portfolio.batches import Chunk, NettingBook, resolve_netting
from jaxcred.models.counterparty.portfolio.granularity import (
    missed_claims,
    own_risk,
    small_pool_alert,
)
from jaxcred.models.counterparty.portfolio.resolved import (
    NettingTerms,
    ResolvedPortfolio,
    kink_width,
)
from jaxcred.numerics import draws
from jaxcred.numerics.replicas import Batch
from jaxcred.products.base import Book, Figures
from jaxcred.products.portfolio import CDSPortfolio
from jaxcred.runtime.tracing import concrete

_STRATA = 32
#: The common rate that the default allows for where `jit` hides the real one.
_ASSUMED_RATE = 2.5
_NEGLIGIBLE = 1e-6


def _poisson(mean: Float[Array, " times"], most: int) -> Float[Array, "counts times"]:
    """The Poisson probabilities of 0 to `most` events. Two derivatives hold at a mean of 0."""
    counts = jnp.arange(3.0, most + 1)[:, None]
    later = jnp.exp(counts * jnp.log(jnp.maximum(mean, 1e-12)) - mean - gammaln(counts + 1))
    return jnp.vstack([jnp.stack([jnp.ones_like(mean), mean, mean**2 / 2]) * jnp.exp(-mean), later])


def _default_times(
    key: PRNGKeyArray, netting: ResolvedPortfolio | NettingBook, paths: int
) -> tuple[Array, Array]:
    """Stratified times for a party's default, an antithetic pair in each stratum.

    Returns the times and their quadrature weights, both in years.
    """
    coupons = jnp.asarray(netting.coupon_times, float)
    periods, strata = len(coupons) - 1, min(_STRATA, -(-paths // 2))
    if netting.continuous or 2 * periods > paths:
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


def _owed(terms: NettingTerms, values: Array, times: Array, maturity: ArrayLike) -> list[Array]:
    """What the investor owes and then what it is owed, after collateral, at the pool's `values`."""
    # Values shrink to nothing at the maturity, and so must the bandwidth.
    left = jnp.maximum(2 - 2 * times / maturity, 1e-3)[:, None]
    width = jax.vmap(kink_width)(values)[:, None, None] * left
    return [terms.exposure(sign * values, width) for sign in (-1, 1)]


def _claims(owed: list[Array], weights: Float[Array, "2 jumps+1 defaults paths"]) -> Array:
    """Each party's expected discounted claim: the weighted sum of `owed` at the default times.

    The claim on the investor comes first, and then that on the counterparty.
    """
    return jnp.stack([jnp.vdot(x[:, : len(w[0])], w) for x, w in zip(owed, weights, strict=True)])


class _LimitSampler(Sampler):
    """What one portfolio and a `Book` share. It sums over 0 to `jumps` common jumps."""

    netting: ResolvedPortfolio | NettingBook
    curves: CurveFit
    jumps: int = eqx.field(static=True)

    def prepare(
        self, model: JumpIntensities, discounting: DiscountCurve
    ) -> tuple[OnCurves, DiscountCurve]:
        return self.curves.fit(model, discounting), discounting

    def draw(
        self, fitted: OnCurves, discounting: DiscountCurve, batch: Batch, extra_times: Array
    ) -> tuple[Array, Ages, Float[Array, "2 jumps+1 defaults paths"]]:
        """The times, the jumps' ages at each, and the weights for `_claims`.

        The times are the drawn default times and then `extra_times`. A weight is the party's
        default density, times the chance of that number of jumps, the discount factor and the
        quadrature weight.
        """
        model, (time_key, age_key) = fitted.model, draws.split(batch.key)
        defaults, widths = _default_times(time_key, self.netting, batch.paths)
        times, paths_per_time = jnp.append(defaults, extra_times), -(-batch.paths // len(defaults))
        ages = times[:, None] * _shares(age_key, self.jumps, len(times), paths_per_time)
        chances = _poisson(model.common_rate * defaults, self.jumps)
        densities = party_densities(model, defaults, ages[:, : len(defaults)], fitted.parties)
        return (
            times,
            ages,
            densities
            * (chances * widths * discounting.discount(defaults) / paths_per_time)[..., None],
        )

    def checks(self, fitted: OnCurves) -> Figures:
        mean = lax.stop_gradient(fitted.model.common_rate) * self.netting.coupon_times[-1]
        return fitted.checks | {"_missed": gammainc(self.jumps + 1.0, mean)}

    def alerts(self, figures: Figures) -> list[Alert]:
        message = (
            f"max_jumps: is {self.jumps}, and more common jumps than that have a chance of "
            "{amount:.2g}. Raise it."
        )
        alerts = [Alert(figures["_missed"] > _NEGLIGIBLE, message, figures["_missed"], fatal=True)]
        if self.netting.names is not None:
            alerts.append(small_pool_alert(figures["_claims"], self.netting.names))
        return [*self.curves.alerts(figures), *alerts]


def _legs_from_today(legs: Array, fitted: OnCurves, times: Array) -> Array:
    """Leg weights that also hold the shift's part in a name's survival up to each time."""
    if fitted.names is None:
        return legs
    return legs * jnp.exp(-fitted.names.integral(times).T)[:, None, :, None]


class _OneLimit(_LimitSampler):
    """One portfolio, with its exposure profiles."""

    def sample(self, shared: tuple[OnCurves, DiscountCurve], batch: Batch) -> Figures:
        """Those of `ResolvedPortfolio.figures`, per name, and the checks.

        For a given number of names, "_claims" holds the claims and then their `missed_claims`.
        """
        assert isinstance(self.netting, ResolvedPortfolio)
        (fitted, discounting), netting, model = shared, self.netting, shared[0].model
        times, ages, weights = self.draw(
            fitted, discounting, batch, jnp.append(netting.profile_times, 0)
        )
        lags, last = jnp.asarray(netting.lags, float), weights.shape[2]
        legs = netting.leg_weights(discounting, times, fitted.names)
        by_name = jnp.moveaxis(_legs_from_today(legs, fitted, times), 2, 0)

        def add_name(
            total: Array, of_name: tuple[Intensity, Array, Array | None]
        ) -> tuple[Array, None]:
            name, shares, legs = of_name
            worth = jnp.einsum("g,tgl->lt", shares, by_name[0] if legs is None else legs)
            inputs = name, model.common_rate, lags, times, ages, worth
            return total + name_survival(*inputs, lambda worth: worth.sum(0)), None

        shares = netting.per_name(model).T
        of_names = model.names.intensity(), shares, None if fitted.names is None else by_name
        add = add_name if len(shares) == 1 else jax.checkpoint(add_name, prevent_cse=False)
        values, _ = lax.scan(add, jnp.zeros((self.jumps + 1, *ages.shape[1:])), of_names)
        owed = _owed(netting, values, times, netting.coupon_times[-1])
        chances = _poisson(model.common_rate * times[last:-1], self.jumps)
        profiles = jnp.stack([(chances * x[:, last:-1].mean(-1)).sum(0) for x in owed])
        claims = _claims(owed, weights)
        figures = netting.figures(model, values[0, -1, 0], claims, profiles) | self.checks(fitted)
        if netting.names is not None:
            risk = own_risk(lax.stop_gradient(fitted), lags, times[:last])
            variances = risk.variances(netting.multipliers(model), legs[:last]) / netting.names
            missed = missed_claims(netting, values[:, :last], variances, weights)
            figures["_claims"] = lax.stop_gradient(jnp.stack([claims, missed]))
        return figures


class _BookLimit(_LimitSampler):
    """A `Book` of portfolios, which share the names' survival probabilities."""

    def sample(self, shared: tuple[OnCurves, DiscountCurve], batch: Batch) -> Figures:
        """Each portfolio's DVA − CVA per name, their sum as the value, and the checks.

        "_claims" holds each portfolio's claims and then their `missed_claims`.
        """
        assert isinstance(self.netting, NettingBook)
        (fitted, discounting), book, model = shared, self.netting, shared[0].model
        times, ages, weights = self.draw(fitted, discounting, batch, jnp.zeros(0))
        lags = jnp.asarray(book.lags, float)
        inputs = model.common_rate, lags, times, ages, jnp.ones((1, 1))
        survival = lax.map(
            lambda name: name_survival(name, *inputs, lambda worth: worth), model.names.intensity()
        )
        risk = own_risk(lax.stop_gradient(fitted), lags, times)

        def claims(chunk: Chunk) -> Float[Array, "trades 2 2"]:
            legs = chunk.legs.weights(discounting, times, fitted.names)
            by_leg = jnp.einsum(
                "tgnl,njltp->gnjtp", _legs_from_today(legs, fitted, times), survival
            )

            def claim(terms: NettingTerms) -> Array:
                values = jnp.tensordot(terms.per_name(model), by_leg, 2)
                owed = _owed(terms, values, times, chunk.legs.schedule.times[-1])
                missed = jnp.zeros(2)
                if book.names is not None:
                    variances = risk.variances(terms.multipliers(model), legs) / book.names
                    missed = missed_claims(terms, values, variances, weights)
                return jnp.stack([_claims(owed, weights), lax.stop_gradient(missed)])

            return jax.vmap(claim)(chunk.terms)

        both = book.map(claims)
        checks = self.checks(fitted) | {"_claims": lax.stop_gradient(both)}
        return book.figures(model, both[:, 0]) | checks


def resolve_limit(
    model: JumpIntensities, product: CDSPortfolio | Book, market: Market, method: LargePoolLimit
) -> Sampler:
    """The sampler of the large-pool limit. It refuses an `elasticity` and a `steps_per_year`."""
    for role in ROLES:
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
    netting, rate = resolve_netting(model, product, market, fine=False), concrete(model.common_rate)
    years = netting.coupon_times[-1] + into_quarter(market)
    mean = (_ASSUMED_RATE if rate is None else float(rate)) * years
    jumps = method.max_jumps or max(16, 2 ** int(np.ceil(np.log2(mean + 5 * mean**0.5 + 3))))
    # A gradient keeps the survival to every lag after every jump: of one name, or of all in a Book.
    is_book = isinstance(product, Book)
    kinds = [len(model.pool_rows()), *(np.size(x) for x in jax.tree.leaves(model.names))]
    kept = max(kinds) if is_book else 1
    largest = int(np.clip(2**22 // (jumps * len(netting.lags) * (kept + 15)), 8, 1024))
    curves = resolve_curves(model, market, netting.coupon_times[-1])
    sampler = _BookLimit if is_book else _OneLimit
    return sampler(method.layout(largest=largest), netting, curves, jumps)
