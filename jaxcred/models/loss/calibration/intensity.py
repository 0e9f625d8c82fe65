"""From a local intensity, given by a rate, a surface or quotes, to the count's Markov chain."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcred.core.progress import announce
from jaxcred.engine.alerts import Alert
from jaxcred.engine.resolve import undated
from jaxcred.errors import InputError
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.models.loss.calibration.joint_solve import Sensitivities, fit_inputs, sensitivities
from jaxcred.models.loss.calibration.problem import QuoteDates, resolve_quotes
from jaxcred.models.loss.calibration.solve import FittedChain, QuoteFit, fitted_chain, solve
from jaxcred.models.loss.chain.transitions import Chain, Periods
from jaxcred.models.loss.model import MAX_INTENSITY, MAX_SCALE, LocalIntensity
from jaxcred.numerics.times import SAME_TIME
from jaxcred.runtime.tracing import is_traced, require_float64


class ResolvedIntensity(eqx.Module):
    """The host's work on a local intensity: the fit to its quotes. Without quotes it is empty."""

    problem: QuoteDates | None = None
    solved: QuoteFit | None = None
    years_past_quotes: Float[np.ndarray, ""] | None = None
    sensitivities: Sensitivities | None = None
    #: Whether no derivative will be taken, so that the chain in `solved` can be used as it is.
    is_fixed: bool = eqx.field(static=True, default=False)

    def chain(
        self, local: LocalIntensity, discounting: DiscountCurve, with_basis: bool = False
    ) -> FittedChain:
        """The chain, and the index's basis if that is asked for and the model has one."""
        basis, point, gone = None, None, local.gone
        if self.is_fixed and self.solved is not None:
            chain, basis, point = self.solved.fitted
            basis = basis if with_basis else None
        elif self.problem is not None and self.solved is not None:
            fit = (self.solved.solution, self.sensitivities)
            chain, basis, point = fitted_chain(self.problem, local, discounting, *fit, with_basis)
        elif local.rate is not None:
            alive = 1 - jnp.arange(gone, local.names + 1) / local.names
            chain = Chain(local.rate * alive[None], None)
        else:
            chain = Chain(_by_level(jnp.atleast_2d(jnp.asarray(local.intensity)), gone), None)
        if local.scale is not None:
            scale = _by_level(jnp.broadcast_to(local.scale, (1, local.names)), gone)
            chain = chain._replace(rates=chain.rates * scale)
        return FittedChain(chain, basis, point)

    def fixed(self) -> "ResolvedIntensity":
        """A copy for a run that takes no derivative, which need not rebuild the fitted chain."""
        return self if self.solved is None else dataclasses.replace(self, is_fixed=True)

    def differentiable(self, local: LocalIntensity, market: Market) -> "ResolvedIntensity":
        """A copy with the derivatives of a fit to options, which cost too much for every price."""
        if local.options is None or self.sensitivities is not None:
            return self
        assert self.problem is not None and self.solved is not None
        announce("Differentiating the fit to the options")
        slopes = sensitivities(self.problem, *undated(local, market), self.solved.solution)
        return dataclasses.replace(self, sensitivities=slopes)

    def alerts(self) -> list[Alert]:
        """The alerts for a failed fit, a best fit, and a trade that outlives the quotes."""
        if self.solved is None or self.years_past_quotes is None:
            return []
        miss = jnp.abs(self.solved.errors).max()
        return [
            Alert(
                ~self.solved.converged,
                "The model's quotes cannot be fitted with this market and recovery. "
                "Calibrate again, to see which quotes conflict.",
                fatal=True,
            ),
            Alert(
                miss > 0.01,
                "The model is a best fit: it misses its quotes by up to {amount:.3g}bp.",
                miss,
            ),
            Alert(
                self.years_past_quotes > SAME_TIME,
                "The trade runs {amount:.3g} years past the last quote. There the intensity is "
                "extrapolated.",
                self.years_past_quotes,
            ),
        ]


def _by_level(rows: Array, gone: int) -> Array:
    """Rates by the count since the pool began, as rates by the count from today.

    The last level gets the rate 0, since no name is left to default there.
    """
    return jnp.pad(rows[:, gone:], ((0, 0), (0, 1)))


def resolve_intensity(
    local: LocalIntensity, market: Market, horizon: float
) -> tuple[ResolvedIntensity, Periods]:
    """The local intensity with any quotes fitted, and the periods of its chain.

    `horizon` is the trade's last time in years, for the warning that it runs past the quotes. A
    model with no quotes, rate or intensity is refused.
    """
    headroom = 1.0 if local.scale is None else MAX_SCALE
    if local.quotes is not None:
        require_float64("A calibrated intensity")
        problem, periods = resolve_quotes(local, market)
        source = ResolvedIntensity(
            problem,
            solve(problem, local, market, local.solution),
            np.array(horizon - periods.ends[-1]),
        )
        if is_traced((fit_inputs(local), market)):
            source = source.differentiable(local, market)
        return source, periods._replace(ceiling=periods.ceiling * headroom)
    if local.rate is None and local.intensity is None:
        raise InputError(
            "has no intensity yet. Give it a rate, or pass it to calibrate and use fit.model.",
            key="model",
        )
    ends = np.array([market.time_of(time, "times") for time in local.times])
    if (np.diff(ends) <= SAME_TIME).any():
        raise InputError(
            "must rise from one entry to the next. Sort them with their rows.", key="times"
        )
    return ResolvedIntensity(), Periods(
        ends, np.arange(len(ends) + 1), local.levels, MAX_INTENSITY * headroom
    )
