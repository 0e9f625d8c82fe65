"""The methods. Each turns the market's paths into a law of the defaulted fraction."""

import abc
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcred.core.fields import choice
from jaxcred.engine.model import MonteCarlo
from jaxcred.models.large_pool.laws import Law, NormalLaw
from jaxcred.models.large_pool.model import LargePool
from jaxcred.models.large_pool.stepping import (
    MarketDraws,
    MarketState,
    MarketStep,
    Stepping,
    simulate_market,
)
from jaxcred.models.large_pool.volatility import Moments, OwnAverages, averages, coefficients
from jaxcred.numerics import draws
from jaxcred.numerics.gradients import safe_sqrt

#: How many one-firm paths a replica of `nested` or `firms` fits its barrier on.
_PATHS_FOR_BARRIER = 2048

#: With an index curve, the share of the pool that should be in default at each date.
Expected = Float[Array, " dates"] | None
#: What a method works out once for all replicas: its averages of σ, σ² and μ, if it has any.
Prepared = OwnAverages | Moments | None


class Integrals(NamedTuple):
    """The integrals of a firm's coefficients over time, given which its log value is normal."""

    variance: Float[Array, "*shape"]  # ∫σ² dt
    exposure: Float[Array, "*shape"]  # ∫σ dWˣ
    drift: Float[Array, "*shape"] | None  # ∫μ dt, unless μ is -σ²/2

    @classmethod
    def start(cls, model: LargePool, zeros: Float[Array, "*shape"]) -> "Integrals":
        return cls(zeros, zeros, None if model.drift_function is None else zeros)

    def onward(self, moments: Moments, increment: Array, length: Array) -> "Integrals":
        """The integrals after a step of `length` years, in which Wˣ moves by `increment`."""
        return Integrals(
            self.variance + moments.second * length,
            self.exposure + moments.first * increment,
            None if self.drift is None else self.drift + jnp.asarray(moments.drift) * length,
        )

    def threshold(self, model: LargePool, barrier: ArrayLike) -> Float[Array, "*shape"]:
        """B - ∫μ dt - ρx·∫σ dWˣ. The firm is in default if the rest of its noise is below this."""
        drift = -self.variance / 2 if self.drift is None else self.drift
        return barrier - drift - model.asset_loading * self.exposure

    def idiosyncratic(self, model: LargePool) -> Float[Array, "*shape"]:
        """√((1 - ρx²)·∫σ² dt), the standard deviation of the firm's idiosyncratic noise."""
        return jnp.sqrt((1 - model.asset_loading**2) * self.variance)


#: One firm's integrals and its ∫σ² dt for the σ that multiplies dWˣ, since the block began.
_BlockSums = tuple[Integrals, Array]
#: Those sums, and the firm's factor Y unless the method averages over it.
_OneFirmState = tuple[_BlockSums, Array | None]


class Estimator(MonteCarlo):
    """A method for the large pool.

    Attributes:
        scheme: How the volatility factor V is stepped: by its "exact" transition, or by the
            "euler" (2.2) or "exponential" (2.5) scheme of Cozma and Reisinger. By default the exact
            one takes three steps per reversion time ε/k, from 128 to 2,048 a year, and the others
            at least 40 steps per reversion time.
    """

    scheme: Literal["exact", "euler", "exponential"] = choice(default="exact")

    #: Whether it draws Wˣ. The other methods integrate out the part that is independent of Wʸ.
    draws_asset: ClassVar[bool] = False
    #: Whether it replaces the fast volatility by its long-run averages.
    averaged: ClassVar[bool] = False

    @property
    def width(self) -> int:
        """How many firms each path carries."""
        return 1

    def prepare(self, model: LargePool) -> Prepared:
        """The averages that all replicas share, which `loss_law` takes as `prepared`."""
        return None

    @abc.abstractmethod
    def loss_law(
        self,
        model: LargePool,
        prepared: Prepared,
        stepping: Stepping,
        market_draws: MarketDraws,
        expected: Expected,
    ) -> tuple[Law, MarketState]:
        """The law of the defaulted fraction, and the common market factors, at each date."""


def _at_level(model: LargePool, law: NormalLaw, expected: Expected) -> NormalLaw:
    """The `law` at a barrier of 0, moved to the model's barrier or to one that fits `expected`."""
    return law.raised(model.barrier if expected is None else law.rise_to(expected)[:, None])


class _OneFirm(Estimator):
    """A method that needs one firm on each path: given its volatility, its log value is normal."""

    @abc.abstractmethod
    def _moments(
        self, model: LargePool, prepared: Any, firm_factor: Array | None, step: MarketStep
    ) -> Moments:
        """The σ, σ² and μ that the method uses in this step.

        `firm_factor` is Y in long-run standard deviations, or None if the method averages over it.
        """

    def _idiosyncratic(self, model: LargePool, sums: Integrals, loaded: Array) -> Array:
        """The standard deviation of the noise that firms do not share.

        `loaded` is ∫σ² dt for the σ, or the average of it, that multiplies dWˣ.
        """
        return sums.idiosyncratic(model)

    def loss_law(
        self,
        model: LargePool,
        prepared: Prepared,
        stepping: Stepping,
        market_draws: MarketDraws,
        expected: Expected,
    ) -> tuple[Law, MarketState]:
        law, market_factors = self.unlevelled(model, prepared, stepping, market_draws)
        if expected is None or not market_draws.asset:
            return _at_level(model, law, expected), market_factors
        # A few single paths, as `simulate` draws them, are too rough to fit on.
        barriers = self.barriers(model, prepared, stepping, market_draws.key, expected)
        return law.raised(barriers[:, None]), market_factors

    def barriers(
        self,
        model: LargePool,
        prepared: Prepared,
        stepping: Stepping,
        key: PRNGKeyArray,
        expected: Expected,
    ) -> Float[Array, " dates"]:
        """The barrier at each date. With an index curve, it is fitted on separate paths."""
        if expected is None:
            return jnp.broadcast_to(jnp.asarray(model.barrier), len(stepping.edges))
        fitting_draws = MarketDraws(
            jax.random.fold_in(key, 7), _PATHS_FOR_BARRIER, False, stratified=True
        )
        return self.unlevelled(model, prepared, stepping, fitting_draws)[0].rise_to(expected)

    def unlevelled(
        self, model: LargePool, prepared: Prepared, stepping: Stepping, market_draws: MarketDraws
    ) -> tuple[NormalLaw, MarketState]:
        """The law at a barrier of 0, and the common market factors, at each date."""
        nothing = jnp.zeros(market_draws.paths)
        empty = (Integrals.start(model, nothing), nothing)

        def advance(state: _OneFirmState, step: MarketStep) -> _OneFirmState:
            (sums, loaded), firm_factor = state
            moments = self._moments(model, prepared, firm_factor, step)
            sums = sums.onward(moments, step.increment, step.length)
            onward = None if firm_factor is None else step_firm_factor(firm_factor, step)
            return (sums, loaded + moments.first**2 * step.length), onward

        def close(
            state: _OneFirmState, market_factors: MarketState, *_: object
        ) -> tuple[_OneFirmState, tuple[_BlockSums, MarketState]]:
            return (empty, state[1]), (state[0], market_factors)

        first = (empty, None if self.averaged else nothing)
        (sums, loaded), market_factors = simulate_market(
            model, stepping, market_draws, first, advance, close
        )
        # Given the draws of Wʸ, this share of the variance of Wˣ remains, and is integrated out.
        unseen = 1 - (model.market_correlation * stepping.transition(model).overlap[:, None]) ** 2
        totals = jax.tree.map(lambda x: jnp.cumsum(x, 0), (sums, loaded, loaded * unseen))
        sums, loaded, unseen_variance = stepping.at_dates(totals)
        common = (
            0 * unseen_variance
            if market_draws.asset
            else model.asset_loading * safe_sqrt(unseen_variance)
        )
        law = NormalLaw(
            sums.threshold(model, 0.0), common, self._idiosyncratic(model, sums, loaded)
        )
        return law, stepping.at_dates(market_factors)


def step_firm_factor(factor: Float[Array, "*shape"], step: MarketStep) -> Float[Array, "*shape"]:
    """The firm's factor Y after one step, in long-run standard deviations."""
    noise = draws.normal(step.key, factor.shape)
    return step.transition.decay * factor + step.transition.shock * noise


def factor_state(
    model: LargePool, market_factor: Array, firm_factor: Array, step: MarketStep
) -> Array:
    """V = decayed y₀ + Z + Y, from Z and Y in their long-run standard deviations."""
    return step.start + model.market_spread * market_factor + model.own_spread * firm_factor


class CLT(_OneFirm):
    """Cozma and Reisinger's central-limit approximation (their appY).

    It averages over each firm's own volatility factor, and adds the noise that this leaves out.
    It simulates one market factor and no firm, and is accurate when the time scale is short.
    """

    kind: ClassVar[str] = "clt"
    averaged: ClassVar[bool] = True

    def prepare(self, model: LargePool) -> OwnAverages:
        return OwnAverages(model)

    def _moments(
        self, model: LargePool, prepared: OwnAverages, firm_factor: Array | None, step: MarketStep
    ) -> Moments:
        return prepared(step.factor)

    def _idiosyncratic(self, model: LargePool, sums: Integrals, loaded: Array) -> Array:
        """All the variance but the common part, so the noise of σ about its mean is included."""
        return jnp.sqrt(sums.variance - model.asset_loading**2 * loaded)


class Ergodic(_OneFirm):
    """Cozma and Reisinger's four ergodic averages, which put a mean in place of the volatility.

    They stay some percent off, however short the time scale is.

    Attributes:
        over: "own" averages over Y and simulates Z. "all" averages over both: a closed form.
        average: Against Wˣ, "linear" puts the mean of σ, and "quadratic" the root of that of σ².
    """

    kind: ClassVar[str] = "ergodic"
    averaged: ClassVar[bool] = True
    over: Literal["own", "all"] = choice(default="own")
    average: Literal["linear", "quadratic"] = choice(default="linear")

    def prepare(self, model: LargePool) -> OwnAverages | Moments:
        if self.over == "own":
            return OwnAverages(model)
        return averages(model, jnp.zeros(()), model.spread)

    def _moments(
        self, model: LargePool, prepared: Any, firm_factor: Array | None, step: MarketStep
    ) -> Moments:
        return self._pick(prepared(step.factor) if self.over == "own" else prepared)

    def _pick(self, moments: Moments) -> Moments:
        """The moments, with the chosen `average` as the σ that multiplies dWˣ."""
        if self.average == "linear":
            return moments
        return moments._replace(first=safe_sqrt(moments.second))

    def closed_form(
        self, model: LargePool, times: Float[Array, " dates"], expected: Expected
    ) -> NormalLaw:
        """The law at each time where σ is averaged over both Y and Z, as one path."""
        moments, times = self._pick(averages(model, jnp.zeros(()), model.spread)), times[:, None]
        sums = Integrals.start(model, jnp.zeros(())).onward(moments, jnp.zeros(()), times)
        common = model.asset_loading * moments.first * jnp.sqrt(times)
        return _at_level(
            model,
            NormalLaw(sums.threshold(model, 0.0), common, sums.idiosyncratic(model)),
            expected,
        )


class ExpectedLoss(_OneFirm):
    """The exact expected loss, from one firm per path: equation (4.20) of Cozma and Reisinger.

    It prices only what is linear in the loss: a call struck at 0, or the index.
    """

    kind: ClassVar[str] = "expected-loss"

    def _moments(
        self, model: LargePool, prepared: None, firm_factor: Array | None, step: MarketStep
    ) -> Moments:
        assert firm_factor is not None
        return coefficients(model, factor_state(model, step.factor, firm_factor, step))
