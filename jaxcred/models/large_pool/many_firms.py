"""The methods that carry many firms on each of the market's paths."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxcred.core.fields import count
from jaxcred.engine.model import MAX_PATHS
from jaxcred.models.large_pool.laws import Law, SampledLaw, count_defaults
from jaxcred.models.large_pool.methods import (
    Estimator,
    Expected,
    ExpectedLoss,
    Integrals,
    factor_state,
    own_step,
)
from jaxcred.models.large_pool.model import LargePool
from jaxcred.models.large_pool.stepping import (
    MarketDraws,
    MarketState,
    MarketStep,
    Stepping,
    simulate_market,
)
from jaxcred.models.large_pool.volatility import coefficients
from jaxcred.numerics import draws
from jaxcred.numerics.bivariate import normal_cdf
from jaxcred.numerics.gradients import safe_sqrt

MAX_FIRMS = 100_000


def _firms_step(model: LargePool, sums: Integrals, own: Array, step: MarketStep) -> Integrals:
    moments = coefficients(model, factor_state(model, step.factor[:, None], own, step))
    return sums.onward(moments, step.increment[:, None], step.length)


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
        self,
        model: LargePool,
        prepared: Any,
        stepping: Stepping,
        market_draws: MarketDraws,
        expected: Expected,
    ) -> tuple[Law, MarketState]:
        def advance(state: Any, step: MarketStep) -> Any:
            (sums, mirrored), own = state
            pair = _firms_step(model, sums, own, step), _firms_step(model, mirrored, -own, step)
            return pair, own_step(own, step)

        def close(state: Any, market: MarketState, _: PRNGKeyArray, barrier: Array) -> Any:
            chances = [normal_cdf(x.threshold(model, barrier) / x.own(model)) for x in state[0]]
            return state, (SampledLaw((chances[0] + chances[1]).mean(1) / 2), market)

        nothing = jnp.zeros((market_draws.paths, self.width // 2))
        first = ((Integrals.start(model, nothing),) * 2, nothing)
        barriers = ExpectedLoss().barriers(model, None, stepping, market_draws.key, expected)
        return stepping.at_dates(
            simulate_market(model, stepping, market_draws, first, advance, close, barriers)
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
        self,
        model: LargePool,
        prepared: Any,
        stepping: Stepping,
        market_draws: MarketDraws,
        expected: Expected,
    ) -> tuple[Law, MarketState]:
        def advance(state: Any, step: MarketStep) -> Any:
            sums, own, drawn = state
            return _firms_step(model, sums, own, step), own_step(own, step), drawn

        def close(state: Any, market: MarketState, key: PRNGKeyArray, barrier: Array) -> Any:
            # Given its volatility, a firm's own noise over a whole block is one normal.
            sums, own, (noise, earlier) = state
            threshold, spread = sums.threshold(model, barrier), sums.own(model)
            variance = lax.stop_gradient(spread**2)
            noise += safe_sqrt(variance - earlier) * draws.normal(key, noise.shape)
            law = count_defaults((noise <= threshold).astype(float), normal_cdf(threshold / spread))
            return (sums, own, (noise, variance)), (law, market)

        nothing = jnp.zeros((market_draws.paths, self.firms))
        first = (Integrals.start(model, nothing), nothing, (nothing, nothing))
        barriers = ExpectedLoss().barriers(model, None, stepping, market_draws.key, expected)
        return stepping.at_dates(
            simulate_market(model, stepping, market_draws, first, advance, close, barriers)
        )
