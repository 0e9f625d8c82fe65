"""The paths that `simulate` returns."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcred.engine.alerts import Alert
from jaxcred.engine.model import Method
from jaxcred.engine.pricers import Sampler
from jaxcred.errors import InputError
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.models.large_pool.checks import model_checks, pool_alerts
from jaxcred.models.large_pool.index_curve import IndexLevel, resolve_index_curve
from jaxcred.models.large_pool.methods import CLT, Estimator, Expected, ExpectedLoss, Prepared
from jaxcred.models.large_pool.model import LargePool
from jaxcred.models.large_pool.stepping import MarketDraws, Stepping, make_stepping
from jaxcred.numerics.replicas import Batch
from jaxcred.products.base import Figures

#: The market factors must not depend on the method, so `simulate` has one size of replica for all.
_PATHS_PER_REPLICA = 64

#: The model, the method's averages, the index curve's defaulted shares, and the checks.
_Shared = tuple[LargePool, Prepared, Expected, Figures]


def resolve_paths(
    model: LargePool, times: Float[np.ndarray, " dates"], market: Market, method: Method | None
) -> Sampler:
    """The `loss` on each market path, with its `market_asset` Wˣ and `market_volatility` Z.

    Methods with the same paths, steps and scheme see the same market paths under the same key.
    """
    method = CLT() if method is None else method
    if not isinstance(method, Estimator) or isinstance(method, ExpectedLoss):
        raise InputError(
            f"{method.kind} gives no loss on a market path. Use clt, ergodic, firms or nested.",
            key="method",
        )
    stepping = make_stepping(model, times, method.scheme, method.steps_per_year)
    layout = method.layout(largest=_PATHS_PER_REPLICA)._replace(together=1)
    return _PoolPaths(layout, method, stepping, resolve_index_curve(model, market))


class _PoolPaths(Sampler):
    """The sampler for `simulate`. At time 0 the loss is 0, or 1 if the barrier is at least 0."""

    method: Estimator
    stepping: Stepping
    curve: IndexLevel | None

    def prepare(self, model: LargePool, discounting: DiscountCurve) -> _Shared:
        checks = model_checks(model, self.method, self.stepping.grid.edges, self.stepping)
        expected = None
        if self.curve is not None:
            times = jnp.asarray(self.stepping.grid.edges)[self.stepping.edges]
            expected, faults = self.curve.defaulted(model, discounting, times)
            checks |= faults
        return model, self.method.prepare(model), expected, checks

    def sample(self, shared: _Shared, batch: Batch) -> Figures:
        """The paths that `resolve_paths` lists. "loss" is the share in default, before recovery."""
        model, prepared, expected, checks = shared
        market_draws = MarketDraws(batch.key, batch.paths, asset=True, stratified=False)
        law, market_factors = self.method.loss_law(
            model, prepared, self.stepping, market_draws, expected
        )
        started: Any = self.stepping.edges > 0  # NumPy, but its product with a JAX array is JAX
        return {
            "loss": jnp.where(
                started, law.loss().T, model.barrier is not None and model.barrier >= 0
            ),
            "market_asset": started * market_factors.asset.T,
            "market_volatility": started * model.market_spread * market_factors.factor.T,
        } | {name: figure[None] for name, figure in checks.items()}

    def alerts(self, figures: Figures) -> list[Alert]:
        of_curve = [] if self.curve is None else [self.curve.alert(figures)]
        return of_curve + pool_alerts(figures, self.method)
