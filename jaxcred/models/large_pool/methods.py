"""The methods. Each turns the market's paths into a law of the defaulted fraction."""

import abc
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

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


class Integrals(NamedTuple):
    """What a firm's coefficients have added up to."""

    variance: Float[Array, "*shape"]  # ∫σ² dt
    exposure: Float[Array, "*shape"]  # ∫σ dWˣ
    drift: Float[Array, "*shape"] | None  # ∫μ dt, unless μ is -σ²/2

    @classmethod
    def start(cls, model: LargePool, zeros: Float[Array, "*shape"]) -> "Integrals":
        return cls(zeros, zeros, None if model.drift_function is None else zeros)

    def onward(self, moments: Moments, increment: Array, length: Array) -> "Integrals":
        return Integrals(
            self.variance + moments.second * length,
            self.exposure + moments.first * increment,
            None if self.drift is None else self.drift + jnp.asarray(moments.drift) * length,
        )

    def threshold(self, model: LargePool, barrier: Any) -> Float[Array, "*shape"]:
        """The firm is in default if the rest of its noise is below this."""
        drift = -self.variance / 2 if self.drift is None else self.drift
        return barrier - drift - model.asset_loading * self.exposure

    def own(self, model: LargePool) -> Float[Array, "*shape"]:
        """The standard deviation of the firm's own noise."""
        return jnp.sqrt((1 - model.asset_loading**2) * self.variance)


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

    def prepare(self, model: LargePool) -> Any:
        return None

    @abc.abstractmethod
    def loss_law(
        self,
        model: LargePool,
        prepared: Any,
        stepping: Stepping,
        market_draws: MarketDraws,
        expected: Expected,
    ) -> tuple[Law, MarketState]:
        """The law and the market's state at each date."""


def _at_level(model: LargePool, law: NormalLaw, expected: Expected) -> NormalLaw:
    """From the law at a barrier of 0, that at the model's barrier or at the fitted one."""
    return law.raised(model.barrier if expected is None else law.rise_to(expected)[:, None])


class _OneFirm(Estimator):
    """A method that needs one firm on each path: given its volatility, its log value is normal."""

    @abc.abstractmethod
    def _moments(self, model: LargePool, prepared: Any, own: Any, step: MarketStep) -> Moments:
        """What stands for the firm's coefficients in this step."""

    def _own(self, model: LargePool, sums: Integrals, loaded: Array) -> Array:
        return sums.own(model)

    def loss_law(
        self,
        model: LargePool,
        prepared: Any,
        stepping: Stepping,
        market_draws: MarketDraws,
        expected: Expected,
    ) -> tuple[Law, MarketState]:
        law, market = self.unlevelled(model, prepared, stepping, market_draws)
        if expected is None or not market_draws.asset:
            return _at_level(model, law, expected), market
        # A few single paths, as `simulate` draws them, are too rough to fit on.
        barriers = self.barriers(model, prepared, stepping, market_draws.key, expected)
        return law.raised(barriers[:, None]), market

    def barriers(
        self,
        model: LargePool,
        prepared: Any,
        stepping: Stepping,
        key: PRNGKeyArray,
        expected: Expected,
    ) -> Float[Array, " dates"]:
        """The barrier at each date. With an index curve, it is fitted on paths of its own."""
        if expected is None:
            return jnp.broadcast_to(jnp.asarray(model.barrier), len(stepping.edges))
        own = MarketDraws(jax.random.fold_in(key, 7), _PATHS_FOR_BARRIER, False, stratified=True)
        return self.unlevelled(model, prepared, stepping, own)[0].rise_to(expected)

    def unlevelled(
        self, model: LargePool, prepared: Any, stepping: Stepping, market_draws: MarketDraws
    ) -> tuple[NormalLaw, MarketState]:
        """The law at a barrier of 0."""
        nothing = jnp.zeros(market_draws.paths)
        empty = (Integrals.start(model, nothing), nothing)

        def advance(state: Any, step: MarketStep) -> Any:
            (sums, loaded), own = state
            moments = self._moments(model, prepared, own, step)
            sums = sums.onward(moments, step.increment, step.length)
            onward = None if own is None else own_step(own, step)
            return (sums, loaded + moments.first**2 * step.length), onward

        def close(state: Any, market: MarketState, *_: Any) -> tuple[Any, Any]:
            return (empty, state[1]), (state[0], market)

        first = (empty, None if self.averaged else nothing)
        (sums, loaded), market = simulate_market(
            model, stepping, market_draws, first, advance, close
        )
        unseen = 1 - (model.market_correlation * stepping.transition(model).overlap[:, None]) ** 2
        totals = jax.tree.map(lambda x: jnp.cumsum(x, 0), (sums, loaded, loaded * unseen))
        sums, loaded, hidden = stepping.at_dates(totals)
        common = 0 * hidden if market_draws.asset else model.asset_loading * safe_sqrt(hidden)
        law = NormalLaw(sums.threshold(model, 0.0), common, self._own(model, sums, loaded))
        return law, stepping.at_dates(market)


def own_step(factor: Float[Array, "*shape"], step: MarketStep) -> Float[Array, "*shape"]:
    noise = draws.normal(step.key, factor.shape)
    return step.transition.decay * factor + step.transition.shock * noise


def factor_state(model: LargePool, market: Array, own: Array, step: MarketStep) -> Array:
    """V, from the two factors in their long-run standard deviations."""
    return step.start + model.market_spread * market + model.own_spread * own


class CLT(_OneFirm):
    """Cozma and Reisinger's central-limit approximation (their appY).

    It averages over each firm's own volatility factor, and adds the noise that this leaves out.
    It simulates one market factor and no firm, and is accurate when the time scale is short.
    """

    kind: ClassVar[str] = "clt"
    averaged: ClassVar[bool] = True

    def prepare(self, model: LargePool) -> OwnAverages:
        return OwnAverages(model)

    def _moments(self, model: LargePool, prepared: Any, own: Any, step: MarketStep) -> Moments:
        return prepared(step.factor)

    def _own(self, model: LargePool, sums: Integrals, loaded: Array) -> Array:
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

    def _moments(self, model: LargePool, prepared: Any, own: Any, step: MarketStep) -> Moments:
        return self._pick(prepared(step.factor) if self.over == "own" else prepared)

    def _pick(self, moments: Moments) -> Moments:
        if self.average == "linear":
            return moments
        return moments._replace(first=safe_sqrt(moments.second))

    def closed_form(
        self, model: LargePool, times: Float[Array, " dates"], expected: Expected
    ) -> NormalLaw:
        moments, times = self._pick(averages(model, jnp.zeros(()), model.spread)), times[:, None]
        sums = Integrals.start(model, jnp.zeros(())).onward(moments, jnp.zeros(()), times)
        common = model.asset_loading * moments.first * jnp.sqrt(times)
        return _at_level(
            model, NormalLaw(sums.threshold(model, 0.0), common, sums.own(model)), expected
        )


class ExpectedLoss(_OneFirm):
    """The exact expected loss, from one firm per path: equation (4.20) of Cozma and Reisinger.

    It prices only what is linear in the loss: a call struck at 0, or the index.
    """

    kind: ClassVar[str] = "expected-loss"

    def _moments(self, model: LargePool, prepared: Any, own: Any, step: MarketStep) -> Moments:
        return coefficients(model, factor_state(model, step.factor, own, step))
