"""The methods that carry many firms on each of the market's paths."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxcred.core.fields import count
from jaxcred.engine.model import MAX_PATHS
from jaxcred.models.large_pool.laws import CountedLaw, Law, SampledLaw, count_defaults
from jaxcred.models.large_pool.methods import (
    Estimator,
    Expected,
    ExpectedLoss,
    Integrals,
    Prepared,
    factor_state,
    step_firm_factor,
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

#: The integrals of some firms and of their mirror images, and the first firms' factors Y.
_NestedState = tuple[tuple[Integrals, Integrals], Array]
#: Each firm's integrals, its factor Y, and its idiosyncratic noise so far with its variance.
_FirmsState = tuple[Integrals, Array, tuple[Array, Array]]


def _firms_step(
    model: LargePool, sums: Integrals, firm_factors: Array, step: MarketStep
) -> Integrals:
    """Each firm's integrals after one step. Arrays have the shape (paths, firms)."""
    moments = coefficients(model, factor_state(model, step.factor[:, None], firm_factors, step))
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
        prepared: Prepared,
        stepping: Stepping,
        market_draws: MarketDraws,
        expected: Expected,
    ) -> tuple[Law, MarketState]:
        def advance(state: _NestedState, step: MarketStep) -> _NestedState:
            (sums, mirrored), firm_factors = state
            pair = (
                _firms_step(model, sums, firm_factors, step),
                _firms_step(model, mirrored, -firm_factors, step),
            )
            return pair, step_firm_factor(firm_factors, step)

        def close(
            state: _NestedState, market_factors: MarketState, _: PRNGKeyArray, barrier: Array
        ) -> tuple[_NestedState, tuple[SampledLaw, MarketState]]:
            chances = [
                normal_cdf(firms.threshold(model, barrier) / firms.idiosyncratic(model))
                for firms in state[0]
            ]
            return state, (SampledLaw((chances[0] + chances[1]).mean(1) / 2), market_factors)

        nothing = jnp.zeros((market_draws.paths, self.width // 2))
        first: _NestedState = ((Integrals.start(model, nothing),) * 2, nothing)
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
        prepared: Prepared,
        stepping: Stepping,
        market_draws: MarketDraws,
        expected: Expected,
    ) -> tuple[Law, MarketState]:
        def advance(state: _FirmsState, step: MarketStep) -> _FirmsState:
            sums, firm_factors, noise_so_far = state
            return (
                _firms_step(model, sums, firm_factors, step),
                step_firm_factor(firm_factors, step),
                noise_so_far,
            )

        def close(
            state: _FirmsState, market_factors: MarketState, key: PRNGKeyArray, barrier: Array
        ) -> tuple[_FirmsState, tuple[CountedLaw, MarketState]]:
            # Given its volatility, a firm's own noise over a whole block is one normal.
            sums, firm_factors, (noise, earlier) = state
            threshold, deviation = sums.threshold(model, barrier), sums.idiosyncratic(model)
            variance = lax.stop_gradient(deviation**2)
            noise += safe_sqrt(variance - earlier) * draws.normal(key, noise.shape)
            law = count_defaults(
                (noise <= threshold).astype(float), normal_cdf(threshold / deviation)
            )
            return (sums, firm_factors, (noise, variance)), (law, market_factors)

        nothing = jnp.zeros((market_draws.paths, self.firms))
        first = (Integrals.start(model, nothing), nothing, (nothing, nothing))
        barriers = ExpectedLoss().barriers(model, None, stepping, market_draws.key, expected)
        return stepping.at_dates(
            simulate_market(model, stepping, market_draws, first, advance, close, barriers)
        )
