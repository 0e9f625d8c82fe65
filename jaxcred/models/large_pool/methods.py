"""The methods. Each turns the market's paths into a law of the defaulted fraction."""

import abc
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcred.core.fields import choice, count
from jaxcred.engine.model import MAX_PATHS, MonteCarlo
from jaxcred.models.large_pool.laws import Law, NormalLaw, SampledLaw, count_defaults
from jaxcred.models.large_pool.model import LargePool
from jaxcred.models.large_pool.stepping import (
    MarketDraws,
    MarketState,
    MarketStep,
    Stepping,
    simulate_market,
)
from jaxcred.models.large_pool.volatility import Moments, OwnAverages, averages
from jaxcred.numerics import draws
from jaxcred.numerics.bivariate import normal_cdf
from jaxcred.numerics.gradients import safe_sqrt

MAX_FIRMS = 100_000


class Integrals(NamedTuple):
    """What a firm's volatility has added up to."""

    variance: Float[Array, "*shape"]  # ∫σ² dt
    exposure: Float[Array, "*shape"]  # ∫σ dWˣ

    def onward(self, first: Array, second: Array, increment: Array, length: Array) -> "Integrals":
        return Integrals(self.variance + second * length, self.exposure + first * increment)

    def threshold(self, model: LargePool) -> Float[Array, "*shape"]:
        """The firm is in default if the rest of its noise is below this."""
        return model.barrier + self.variance / 2 - model.asset_loading * self.exposure

    def own(self, model: LargePool) -> Float[Array, "*shape"]:
        """The standard deviation of the firm's own noise."""
        return jnp.sqrt((1 - model.asset_loading**2) * self.variance)


class Estimator(MonteCarlo):
    """A method for the large pool.

    Attributes:
        scheme: How the volatility factor V is stepped: by its "exact" transition, or by the
            "euler" (2.2) or "exponential" (2.5) scheme of Cozma and Reisinger. By default the exact
            one takes one step per reversion time ε/k, from 128 to 2,048 a year, and the others at
            least 40 steps per reversion time.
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
        self, model: LargePool, prepared: Any, stepping: Stepping, market_draws: MarketDraws
    ) -> tuple[Law, MarketState]:
        """The law and the market's state at each date."""


class _OneFirm(Estimator):
    """A method that needs one firm on each path: given its volatility, its log value is normal."""

    @abc.abstractmethod
    def _moments(self, model: LargePool, prepared: Any, own: Any, step: MarketStep) -> Moments:
        """What stands for σ in the integral against Wˣ, and what stands for σ²."""

    def _own(self, model: LargePool, sums: Integrals, loaded: Array) -> Array:
        return sums.own(model)

    def loss_law(
        self, model: LargePool, prepared: Any, stepping: Stepping, market_draws: MarketDraws
    ) -> tuple[Law, MarketState]:
        nothing = jnp.zeros(market_draws.paths)
        empty = (Integrals(nothing, nothing), nothing)

        def advance(state: Any, step: MarketStep) -> Any:
            (sums, loaded), own = state
            first, second = self._moments(model, prepared, own, step)
            sums = sums.onward(first, second, step.increment, step.length)
            onward = None if own is None else _own_step(own, step)
            return (sums, loaded + first**2 * step.length), onward

        def close(state: Any, market: MarketState, _: PRNGKeyArray) -> tuple[Any, Any]:
            return (empty, state[1]), (state[0], market)

        first = (empty, None if self.averaged else nothing)
        (sums, loaded), market = simulate_market(
            model, stepping, market_draws, first, advance, close
        )
        unseen = 1 - (model.market_correlation * stepping.transition(model).overlap[:, None]) ** 2
        totals = jax.tree.map(lambda x: jnp.cumsum(x, 0), (sums, loaded, loaded * unseen))
        sums, loaded, hidden = stepping.at_dates(totals)
        common = 0 * hidden if market_draws.asset else model.asset_loading * safe_sqrt(hidden)
        law = NormalLaw(sums.threshold(model), common, self._own(model, sums, loaded))
        return law, stepping.at_dates(market)


def _own_step(factor: Float[Array, "*shape"], step: MarketStep) -> Float[Array, "*shape"]:
    noise = draws.normal(step.key, factor.shape)
    return step.transition.decay * factor + step.transition.shock * noise


def _state(model: LargePool, market: Array, own: Array, step: MarketStep) -> Array:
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
        return self._pick(*(prepared(step.factor) if self.over == "own" else prepared))

    def _pick(self, first: Array, second: Array) -> Moments:
        return first if self.average == "linear" else safe_sqrt(second), second

    def closed_form(self, model: LargePool, times: Float[Array, " dates"]) -> NormalLaw:
        first, second = self._pick(*averages(model, jnp.zeros(()), model.spread))
        sums = Integrals(second * times[:, None], jnp.zeros(()))
        common = model.asset_loading * first * jnp.sqrt(times[:, None])
        return NormalLaw(sums.threshold(model), common, sums.own(model))


class ExpectedLoss(_OneFirm):
    """The exact expected loss, from one firm per path: equation (4.20) of Cozma and Reisinger.

    It prices only what is linear in the loss: a call struck at 0, or the 0 to 100% tranche.
    """

    kind: ClassVar[str] = "expected-loss"

    def _moments(self, model: LargePool, prepared: Any, own: Any, step: MarketStep) -> Moments:
        volatility = model.volatility(_state(model, step.factor, own, step))
        return volatility, volatility**2


def _firms_step(model: LargePool, sums: Integrals, own: Array, step: MarketStep) -> Integrals:
    volatility = model.volatility(_state(model, step.factor[:, None], own, step))
    return sums.onward(volatility, volatility**2, step.increment[:, None], step.length)


class Nested(Estimator):
    """The infinite pool's true loss: on each market path, the mean chance of default of some firms.

    Attributes:
        inner: How many firms, in mirrored pairs. A call is too high by a multiple of 1/`inner`.
    """

    kind: ClassVar[str] = "nested"
    draws_asset: ClassVar[bool] = True
    paths: int = count(default=10_000, at_least=64, at_most=MAX_PATHS)
    inner: int = count(default=64, at_least=2, at_most=MAX_FIRMS)

    @property
    def width(self) -> int:
        return self.inner + self.inner % 2

    def loss_law(
        self, model: LargePool, prepared: Any, stepping: Stepping, market_draws: MarketDraws
    ) -> tuple[Law, MarketState]:
        def advance(state: Any, step: MarketStep) -> Any:
            (sums, mirrored), own = state
            pair = _firms_step(model, sums, own, step), _firms_step(model, mirrored, -own, step)
            return pair, _own_step(own, step)

        def close(state: Any, market: MarketState, _: PRNGKeyArray) -> tuple[Any, Any]:
            chances = [normal_cdf(sums.threshold(model) / sums.own(model)) for sums in state[0]]
            return state, (SampledLaw((chances[0] + chances[1]).mean(1) / 2), market)

        nothing = jnp.zeros((market_draws.paths, self.width // 2))
        first = ((Integrals(nothing, nothing),) * 2, nothing)
        return stepping.at_dates(
            simulate_market(model, stepping, market_draws, first, advance, close)
        )


class Firms(Estimator):
    """A finite pool, with every firm simulated and its defaults counted.

    Attributes:
        firms: The size of the pool.
    """

    kind: ClassVar[str] = "firms"
    draws_asset: ClassVar[bool] = True
    paths: int = count(default=10_000, at_least=64, at_most=MAX_PATHS)
    firms: int = count(default=125, at_most=MAX_FIRMS)

    @property
    def width(self) -> int:
        return self.firms

    def loss_law(
        self, model: LargePool, prepared: Any, stepping: Stepping, market_draws: MarketDraws
    ) -> tuple[Law, MarketState]:
        def advance(state: Any, step: MarketStep) -> Any:
            sums, own, drawn = state
            return _firms_step(model, sums, own, step), _own_step(own, step), drawn

        def close(state: Any, market: MarketState, key: PRNGKeyArray) -> tuple[Any, Any]:
            # Given its volatility, a firm's own noise over a whole block is one normal.
            sums, own, (noise, earlier) = state
            threshold, spread = sums.threshold(model), sums.own(model)
            variance = lax.stop_gradient(spread**2)
            noise += safe_sqrt(variance - earlier) * draws.normal(key, noise.shape)
            law = count_defaults((noise <= threshold).astype(float), normal_cdf(threshold / spread))
            return (sums, own, (noise, variance)), (law, market)

        nothing = jnp.zeros((market_draws.paths, self.firms))
        first = (Integrals(nothing, nothing), nothing, (nothing, nothing))
        return stepping.at_dates(
            simulate_market(model, stepping, market_draws, first, advance, close)
        )
