"""The formula of Bo and Capponi: Theorem 5.3, which averages the common jumps away."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcred.engine.alerts import Alert
from jaxcred.engine.pricers import Formula
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.market.schedule import into_quarter
from jaxcred.models.counterparty.dynamics import affine, cev
from jaxcred.models.counterparty.dynamics.scheme import step_alerts
from jaxcred.models.counterparty.market_curves.shifts import CurveFit, resolve_curves
from jaxcred.models.counterparty.methods import Averaged
from jaxcred.models.counterparty.model import JumpIntensities
from jaxcred.models.counterparty.portfolio.resolved import ResolvedPortfolio
from jaxcred.numerics.gradients import refuse_curvature, safe_divide
from jaxcred.numerics.quadrature import unit_rule
from jaxcred.numerics.scan import Grid
from jaxcred.numerics.times import distinct_times
from jaxcred.products.base import Figures
from jaxcred.products.portfolio import CDSPortfolio
from jaxcred.runtime.tracing import is_traced

_POINTS = 6
_CELLS = 8
_NO_PREMIUM = (
    "The second derivative in a running spread of 0 would miss the debt that a premium brings "
    "just before the maturity. Take it at a spread above 0."
)
_CAUTION = (
    "The method averaged is the paper's formula. It averages the common jumps away and restarts "
    "the names at today's intensity, so it can miss the model's own CVA by a factor of three. "
    "Use large-pool or simulation for the model's figures."
)


def pool_survival(
    model: JumpIntensities, times: Float[Array, " times"], *, shared: bool
) -> Float[Array, "times #names"]:
    """F̂ of the paper: each name's survival probability when its jumps become a drift.

    Each kind of jump adds its rate times one random size to the drift. With `shared`, the common
    and the own jumps use the same draw.
    """
    names = model.names.intensity()
    rises = jnp.stack([model.common_rate * names.common_jump, names.own_rate * names.own_jump])
    rises = rises.sum(0, keepdims=True) if shared else rises
    if names.elasticity is not None:
        return cev.averaged_survival(names, rises, times)
    integral = affine.loading_integral(names, times[:, None])
    no_jump = names.initial * affine.loading(names, times[:, None]) + names.drift * integral
    return jnp.exp(-no_jump + affine.log_transform(names, rises[:, None] * integral).sum(0))


def positive_integral(
    values: Float[Array, "*panels points"], weights: Float[Array, "*panels points"]
) -> Float[Array, "*panels"]:
    """∫ max(value, 0)·weight over [0, 1], for two smooth functions at the Gauss points.

    The integral stops at the roots of the value. A rule that ran across them would put an error of
    the order of its spacing into every Greek.
    """
    rule = np.stack(unit_rule(_POINTS))
    (points, shares), to_powers = rule, np.linalg.inv(np.vander(2 * rule[0] - 1))

    def polynomial(samples: Array) -> Array:
        return jnp.einsum("kp,...p->k...", to_powers, samples)[..., None]

    value, weight = polynomial(values), polynomial(weights)
    fixed = lax.stop_gradient(value)
    edges = np.linspace(-1, 1, _CELLS + 1)
    above = jnp.polyval(fixed, edges) > 0
    starts, ends = above[..., :-1], above[..., 1:]

    def bisect(halvings: Array, root: Array) -> Array:
        onward = (jnp.polyval(fixed, root) > 0) == starts
        return root + jnp.where(onward, 0.5, -0.5) * 0.5**halvings / _CELLS

    root = lax.fori_loop(0, 24, bisect, jnp.broadcast_to(edges[1:] - 1 / _CELLS, starts.shape))
    slope = jnp.polyval(
        fixed[:-1] * np.arange(_POINTS - 1, 0, -1).reshape(-1, *[1] * root.ndim), root
    )
    root -= safe_divide(jnp.polyval(value - fixed, root), jnp.where(starts != ends, slope, 0))
    low, high = jnp.where(starts, edges[:-1], root), jnp.where(ends, edges[1:], root)
    places = low[..., None] + (high - low)[..., None] * points
    product = jnp.polyval(value[..., None], places) * jnp.polyval(weight[..., None], places)
    return ((high - low) / 2 * (product * shares).sum(-1)).sum(-1)


class _AveragedFormula(Formula):
    """The CVA and the DVA as integrals over a party's default time, panel by panel."""

    netting: ResolvedPortfolio
    curves: CurveFit
    panels: Float[np.ndarray, " panels+1"]  # they end at each coupon and each step of a hazard
    grid: Grid | None  # only for parties that are not affine
    shared: bool = eqx.field(static=True)  # see `pool_survival`

    def figures(self, model: JumpIntensities, discounting: DiscountCurve) -> Figures:
        """Those of `ResolvedPortfolio.figures`, per name, and the figures for the alerts."""

        def averaged(model: JumpIntensities, times: Array) -> Array:
            return jnp.log(pool_survival(model, times, shared=self.shared))

        netting, fitted = self.netting, self.curves.fit(model, discounting, averaged)
        model = fitted.model
        panels, lags = (jnp.asarray(x, float) for x in (self.panels, netting.legs.lags))
        widths = jnp.diff(panels)[:, None]
        nodes = panels[:-1, None] + widths * jnp.asarray(unit_rule(_POINTS)[0], float)
        times = jnp.concatenate([jnp.zeros(1), nodes.ravel(), netting.profile_times])
        survival = pool_survival(model, jnp.append(lags, times), shared=self.shared)
        legs = netting.leg_weights(discounting, times, fitted.names)
        by_leg = jnp.einsum("tgnl,ln->tgn", legs, survival[: len(lags)])
        fresh, alive = (netting.per_name(model) * by_leg).sum(1), survival[len(lags) :]
        if fitted.names is not None:
            alive *= jnp.exp(-fitted.names.integral(times).T)
        today, values, profile = jnp.split((fresh * alive).sum(-1), [1, 1 + nodes.size])

        inputs = model.parties(), model.common_rate, model.further_chances(), nodes
        if self.grid is None:
            densities, change = (
                affine.first_default_densities(*inputs, fitted.parties),
                jnp.zeros(()),
            )
        else:
            densities = cev.first_default_densities(*inputs, self.grid, fitted.parties)
            change = lax.stop_gradient(model).fastest_rate() * self.grid.edges[1]
        weights = jnp.moveaxis(densities, -1, 0) * widths * discounting.discount(nodes)
        owed = jnp.stack([-values, values]).reshape(weights.shape)
        claims = positive_integral(owed, weights)
        if netting.threshold is not None:
            claims -= positive_integral(owed - netting.threshold, weights)
        claims -= lax.stop_gradient(jnp.minimum(claims, 0))  # rounding, next to a root
        profiles = netting.exposure(jnp.stack([-profile, profile]))
        figures = netting.figures(model, today[0], claims.sum(1), profiles)
        return figures | fitted.checks | {"_step_change": change}

    def alerts(self, figures: Figures) -> list[Alert]:
        steps = step_alerts(figures["_step_change"])
        return [*self.curves.alerts(figures), *steps, Alert(jnp.array(True), _CAUTION)]


def resolve_averaged(
    model: JumpIntensities, portfolio: CDSPortfolio, market: Market, method: Averaged
) -> Formula:
    """The formula of `Averaged`. It has a time grid only if a party's `elasticity` is given."""
    if is_traced(portfolio.running):
        running = refuse_curvature(portfolio.running, (portfolio.running == 0).any(), _NO_PREMIUM)
        portfolio = eqx.tree_at(lambda x: x.running, portfolio, running)
    netting, grid = ResolvedPortfolio(model, portfolio, market), None
    if model.investor.elasticity is not None or model.counterparty.elasticity is not None:
        maturity = netting.coupon_times[-1]
        steps = max(8, math.ceil((maturity + into_quarter(market)) * method.steps_per_year - 1e-9))
        grid = Grid(np.linspace(0, maturity, steps + 1), 1)
    curves = resolve_curves(model, market, netting.coupon_times[-1])
    cuts = np.minimum(curves.steps, netting.coupon_times[-1])
    panels = np.append(0.0, distinct_times(np.append(netting.coupon_times, cuts)))
    return _AveragedFormula(netting, curves, panels, grid, method.jump_sizes == "shared")
