"""The prior of the fit to options: a model with a factor, fitted to tranches and options at once.

Tranches say how likely a catastrophe is, but not when the market learns of it. A local intensity
that is fitted alone reveals it at the first default, which makes short options far too dear, and no
factor put on top can undo that. So here each survivor's hazard is c(t)·g(X)·f(Y), for a jump
diffusion Y and a contagion g, and both are fitted. c(t) keeps defaults at the index curve's pace.

That is an SLI model, whose local intensity is c(t)·g(X)·E[f(Y) | X] for each survivor. The tilt,
the change of measure in `tilt.py`, then removes what is left of the tranches' errors.

Saved models hold values of these parameters, so the constants here can never change.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxcred.market.volatilities import Volatilities
from jaxcred.models.loss.calibration.clusters import capped, flow_rates, timing_ridge
from jaxcred.models.loss.calibration.prior import Laws, Prior, TimingRows
from jaxcred.models.loss.calibration.quoted_options import QuotedOptions
from jaxcred.models.loss.calibration.timing import SteadyTiming
from jaxcred.models.loss.chain.fokker_planck import staying_chances
from jaxcred.models.loss.factors.base import Factor, FactorStep
from jaxcred.models.loss.factors.grid import averaged_ramp
from jaxcred.models.loss.factors.jump_diffusion import JumpDiffusion
from jaxcred.models.loss.model import LocalIntensity
from jaxcred.models.loss.trades.valuation import Valuation
from jaxcred.numerics.optimise import Vector
from jaxcred.runtime.tracing import is_traced

#: The parameters start with the logs of these. Then come the steps of log g between knots, and the
#: log of the pace of defaults in each regime, relative to the index curve's.
FITTED = ("reversion", "volatility", "jump_rate", "jump_size", "floor", "cap")
#: The knots of log g, as shares of the pool.
_KNOTS = np.array([0.0, 0.016, 0.04, 0.08, 0.14, 0.24, 0.45])
_NODES = 48
#: The logs of the usual values of `FITTED` but the cap, and how far each log may stray for one unit
#: of misfit. They decide where the market says nothing.
_USUAL = np.log([0.5, 1.0, 0.1, 1.5, 0.1])
_USUAL_WIDTH = np.array([1.0, 1.0, 1.5, 0.7, 1.0, 0.7])
#: The usual cap gives a survivor this hazard.
_TOP_HAZARD = 2.0
#: What counts as one unit of misfit: in a tranche's legs, in the index's, in a volatility relative
#: to the table's mean, and in a step of log g.
_QUOTE_SCALE, _INDEX_SCALE, _VOLATILITY_SCALE, _STEP_SCALE = 0.005, 0.03, 0.02, 0.5
_SPREAD_FLOOR = 1e-3
#: A premium counts by its relative error down to about this size.
_LEAST_PREMIUM = 2e-6

#: A probability, or another figure, at each count and each node of the factor.
Mass = Float[Array, "levels nodes"]


def parameters(regimes: int) -> int:
    """The number of parameters of a fit with this many regimes."""
    return len(FITTED) + len(_KNOTS) - 1 + regimes


def start_from(factor: JumpDiffusion, regimes: int) -> Float[np.ndarray, " parameters"]:
    """The parameters to start from: this factor, no contagion, and the index curve's pace."""
    logs = np.log(np.maximum([getattr(factor, name) for name in FITTED], 1e-2))
    return np.pad(logs, (0, parameters(regimes) - len(FITTED)))


def volatility_unit(table: Volatilities) -> Float[Array, ""]:
    """The error in a volatility that counts as one unit of misfit."""
    return _VOLATILITY_SCALE * table.volatility.mean()


def factor_at(point: Vector | np.ndarray) -> JumpDiffusion:
    """The jump diffusion that these parameters describe."""
    values = (jnp if is_traced(point) else np).exp(point[: len(FITTED)])
    return JumpDiffusion(**dict(zip(FITTED, values, strict=True)))


def refitted(factor: Factor | None, model: LocalIntensity, point: Vector | None) -> Factor | None:
    """The factor, with each fitted field scaled by its move in `point` since `calibrate`.

    So the factor follows the quotes and the volatilities, and a user's change to it applies after
    the fit. Without a fit to options, it is returned as it is.
    """
    if point is None or model.solution is None or not isinstance(factor, JumpDiffusion):
        return factor
    moves = jnp.exp(point - lax.stop_gradient(model.solution.prior[0]))
    moved = [getattr(factor, name) * moves[at] for at, name in enumerate(FITTED)]
    return eqx.tree_at(lambda x: [getattr(x, name) for name in FITTED], factor, moved)


def is_as_fitted(factor: Factor | None, model: LocalIntensity) -> Bool[ArrayLike, ""]:
    """Whether this factor is, to a few percent, the one that was fitted to the model's options."""
    if model.options is None or model.solution is None or not isinstance(factor, JumpDiffusion):
        return np.array(False)
    xp = jnp if is_traced((factor, model.solution)) else np
    ratios = xp.array([getattr(factor, name) for name in FITTED]) / xp.exp(
        xp.asarray(model.solution.prior)[0, : len(FITTED)]
    )
    return (xp.abs(xp.append(ratios, factor.initial) - 1) < 0.05).all() & (
        factor.strength_function is None
    )


class _Forward(NamedTuple):
    """The results of one forward pass through the lattice."""

    moves: Float[Array, "distinct nodes nodes"]  # of the factor, over half a step
    rates: Mass  # of the next default, per unit of c
    exposures: Float[Array, " steps"]  # c times each step's length
    masses: Float[Array, "edges levels nodes"]
    flows: Float[Array, "steps levels"]  # from each count to the next


class JointPrior(Prior):
    """The model with the hazard c(t)·g(X)·f(Y), solved on a lattice. See `FITTED`."""

    width: ClassVar[int] = 0  # its parameters are not by regime
    clock: Float[Array, " edges"]  # the cumulative hazard that sets the timing
    index_hazard: Float[Array, " edges"]  # the cumulative hazard of the index's quotes
    under: Valuation

    @property
    def timing(self) -> SteadyTiming:
        assert self.dates.steady is not None
        return self.dates.steady

    @property
    def options(self) -> QuotedOptions:
        assert self.dates.options is not None
        return self.dates.options

    def _paces(self, point: Vector) -> Float[Array, " steps"]:
        """The cumulative hazard that the average survivor must see in each step."""
        return jnp.exp(point[-self.dates.regimes :])[self.timing.regime] * jnp.diff(self.clock)

    def _forward(self, point: Vector) -> _Forward:
        """Carry the joint law of count and factor forward, choosing c to keep each step's pace."""
        levels, options = self.under.local.levels, self.options
        grid = factor_at(point).nodes(_NODES, jnp.asarray(self.timing.times)[-1], degree=3)
        unread: Any = None
        moves = jax.vmap(lambda x: grid.moves(FactorStep(unread, x / 2, unread, unread))[0])(
            options.lengths
        )
        gone, alive = np.linspace(0, 1, levels), np.arange(levels, dtype=float)[::-1]
        ramps = np.clip((gone - _KNOTS[:-1, None]) / np.diff(_KNOTS)[:, None], 0, 1)
        hazards = jnp.outer(
            jnp.exp(point[len(FITTED) : -self.dates.regimes] @ ramps), grid.strength
        )
        rates = alive[:, None] * hazards

        def sweep(arrivals: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, PyTree]:
            residents, stay, settle = inputs
            staying = residents * stay + arrivals * settle
            leaving = residents + arrivals - staying
            return leaving, (staying, leaving)

        @jax.checkpoint
        def step(
            state: tuple[Mass, Array], inputs: tuple[Array, Array]
        ) -> tuple[tuple[Mass, Array], tuple[Array, Mass, Array]]:
            half, pace = moves[inputs[0]], inputs[1]
            mass, cascade = state[0] @ half, state[1]
            wanted, weights = -jnp.expm1(-pace) * (alive @ mass).sum(), mass * rates
            # A survivor with the hazard h defaults with about the chance c·h/(1 + c·h/2). Defaults
            # that others set off within the step add to that, about as much as in the last step.
            first = wanted / weights.sum()
            exposure = wanted / cascade / (weights / (1 + first * hazards / 2)).sum()
            chances = staying_chances(exposure * rates)
            _, (mass, leaving) = lax.scan(sweep, jnp.zeros_like(mass[0]), (mass, *chances))
            cascade *= jnp.sqrt(leaving.sum() / wanted)
            return (mass @ half, cascade), (exposure, mass @ half, leaving.sum(1))

        start = jnp.zeros_like(rates).at[0].set(grid.start)
        inputs = (options.length, self._paces(point))
        _, (exposures, masses, flows) = lax.scan(step, (start, jnp.ones(())), inputs)
        return _Forward(moves, rates, exposures, jnp.vstack([start[None], masses]), flows)

    def _index_values(self, forward: _Forward) -> Float[Array, "indices steps levels nodes"]:
        """The value today of buying protection on each index at each step's start, by state.

        The premium is paid step by step, and not on coupon dates. That shifts the mean a little,
        which `_volatility_errors` corrects.
        """
        under, times = self.under, jnp.asarray(self.timing.times)
        (loss, outstanding, _), coupon = under.tables(None), under.local.option_coupon
        assert coupon is not None
        discounts = under.discounting.discount((times[1:] + times[:-1]) / 2)
        premiums = (coupon * 365 / 360 * jnp.diff(times) / 2)[:, None] * outstanding

        def sweep(above: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            kept, stay, settle = inputs
            return above + settle * (kept - above), above + stay * (kept - above)

        @jax.checkpoint
        def step(value: Mass, inputs: tuple[Array, ...]) -> tuple[Mass, Mass]:
            which, exposure, discount, premium = inputs
            half, chances = forward.moves[which].T, staying_chances(exposure * forward.rates)
            value = value @ half + (discount * (loss - premium))[:, None]
            _, value = lax.scan(sweep, jnp.zeros_like(value[0]), (value, *chances), reverse=True)
            return (value @ half - (discount * (loss + premium))[:, None],) * 2

        def values(maturity: Array) -> Array:
            running = discounts * (jnp.arange(len(discounts)) < maturity)
            inputs = (self.options.length, forward.exposures, running, premiums)
            return lax.scan(step, jnp.zeros_like(forward.rates), inputs, reverse=True)[1]

        return lax.map(values, self.options.maturities)

    def _volatility_errors(self, forward: _Forward) -> Float[Array, " options"]:
        """The model's implied volatility less the market's, for each option, to first order.

        It is the gap in premium over the vega, for the payer or the receiver, whichever is out of
        the money.
        """
        options, table = self.options, self.under.local.options
        assert table is not None
        terms, entering, cost = options.terms(self.under, self.index_hazard)
        loss, outstanding, _ = self.under.tables(None)
        at_expiry = self.under.discounting.discount(jnp.asarray(self.timing.times)[options.expiry])
        mass = forward.masses[options.expiry]
        value = self._index_values(forward)[options.index, options.expiry]
        value += (at_expiry[:, None] * loss)[..., None]
        # The index's basis, set so that the mean value is the one on the index curve.
        basis = (entering - (mass * value).sum((1, 2))) / (mass.sum(2) @ outstanding)
        value += (basis[:, None] * outstanding - cost[:, None])[..., None]
        side = jnp.where(entering < cost, 1.0, -1.0)
        slope = jnp.sqrt(jnp.gradient(value, axis=2) ** 2 + 1e-24)  # type: ignore[operator]
        model_premium = (mass * averaged_ramp(side[:, None, None] * value, slope)).sum((1, 2))
        terms = terms._replace(sign=terms.sign * side)
        market_premium, vega = terms.premium(table.volatility), terms.vega(table.volatility)
        least = 0.1 * market_premium + _LEAST_PREMIUM
        gap = jnp.arcsinh(model_premium / least) - jnp.arcsinh(market_premium / least)
        return gap * jnp.hypot(market_premium, least) / (vega + _LEAST_PREMIUM / table.volatility)

    def residuals(self, point: Vector) -> Float[Array, " residuals"]:
        """The scaled misfits: of the options, of the quotes, and then of the parameters.

        The last `len(FITTED)` hold the factor near its usual values.
        """
        forward, table = self._forward(point), self.under.local.options
        assert table is not None
        misfits = self.legs.log_misfits(*self.legs.legs(forward.masses.sum(2)), _SPREAD_FLOOR)
        scales = jnp.full_like(misfits, _QUOTE_SCALE).at[self.timing.index_rows].set(_INDEX_SCALE)
        usual = jnp.append(_USUAL, jnp.log(_TOP_HAZARD * self.timing.times[-1] / self.clock[-1]))
        return jnp.concatenate(
            [
                (self._volatility_errors(forward) + self.options.offsets) / volatility_unit(table),
                (1 - self.left_out) * misfits / scales,
                point[len(FITTED) : -self.dates.regimes] / _STEP_SCALE,
                point[-self.dates.regimes :],
                (point[: len(FITTED)] - usual) / _USUAL_WIDTH,
            ]
        )

    def chain(self, point: Vector) -> tuple[Float[Array, "steps levels"], Laws]:
        forward = self._forward(point)
        laws = forward.masses.sum(2)
        return capped(
            flow_rates(forward.flows, (laws[1:] + laws[:-1]) / 2), self.timing.times
        ), laws

    def timing_rows(self, point: Vector, laws: Laws, smoothing: Float[Array, ""]) -> TimingRows:
        counts = jnp.arange(laws.shape[1], dtype=float)
        rows = self.timing.rows(laws @ counts)  # which keeps the index curve's pace already
        return TimingRows(rows[:, :, None] * counts, jnp.full(len(rows), timing_ridge(smoothing)))
