"""Prices and paths of the large pool, and the reasons to doubt them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcred.engine.alerts import Alert
from jaxcred.engine.model import Method
from jaxcred.engine.pricers import Formula, Pricer, Sampler
from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.models.large_pool.claims import Claims, make_claims
from jaxcred.models.large_pool.estimators import CLT, Ergodic, Estimator, ExpectedLoss
from jaxcred.models.large_pool.model import MAX_SPREAD, LargePool
from jaxcred.models.large_pool.stepping import Drivers, Stepping, make_stepping
from jaxcred.models.large_pool.volatility import function_faults
from jaxcred.numerics.replicas import Batch
from jaxcred.products.base import Book, Figures, trades_of

_SLOW = 0.1
_COARSE = 0.1
_FEW_PATHS = 20
#: A path's market must not depend on the method, so `simulate` has one size of replica for all.
_SCENARIO_PATHS = 64


def resolve_pool(model: LargePool, product: Any, market: Market, method: Estimator) -> Pricer:
    claims = make_claims(trades_of(product), market, single=not isinstance(product, Book))
    if isinstance(method, Ergodic) and method.over == "all":
        return PoolFormula(claims, method)
    stepping = make_stepping(model, claims.times, method.scheme, method.steps_per_year)
    # A replica should fit the cache, and its gradient keeps one state per block.
    numbers = min(16_384, 2_000_000 // stepping.grid.blocks)
    largest = min(4096, max(numbers // method.width, 2))
    return PoolSampler(method.layout(largest=largest), claims, method, stepping)


def _health(model: LargePool, method: Estimator, times: Any, stepping: Stepping | None) -> Figures:
    """Unreported figures, from which `_alerts` tells what is wrong."""
    health = function_faults(model) | {"_spread": model.spread}
    if method.averaged:
        moving = (model.vol_of_vol > 0) | (model.initial != 0)
        health["_slowness"] = moving / (model.speed * times.max())
    if stepping is not None and stepping.scheme != "exact":
        health["_turns"] = model.speed * stepping.lengths.max()
    return lax.stop_gradient(health)


def _alerts(figures: Figures, method: Estimator) -> list[Alert]:
    def level(name: str) -> Float[Array, ""]:
        return jnp.max(figures.get(name, 0.0))

    def above(name: str, limit: float = 0.0) -> Bool[Array, ""]:
        return level(name) > limit

    return [
        Alert(above("_spread", 1.001 * MAX_SPREAD), "vol_of_vol is too large.", fatal=True),
        Alert(
            above("_unusable"),
            "volatility_function is negative, zero throughout or not finite where V goes. "
            "Give a positive function.",
            fatal=True,
        ),
        Alert(
            above("_in_default"),
            "A tranche needs a barrier below 0, or the pool starts in default. Lower it.",
            fatal=True,
        ),
        Alert(
            above("_curved") & isinstance(method, ExpectedLoss),
            "expected-loss prices only a call struck at 0, or the 0 to 100% tranche. Use nested.",
            fatal=True,
        ),
        Alert(
            above("_turns", 1.0),
            f"A step lasts {{amount:.3g}} reversion times, and the {method.scheme} scheme fails "
            "beyond one. Raise steps_per_year, or use the exact scheme.",
            level("_turns"),
            fatal=True,
        ),
        Alert(
            above("_turns", _COARSE),
            f"A step lasts {{amount:.2g}} reversion times, so the {method.scheme} scheme distorts "
            "the variance of V. Raise steps_per_year, or use the exact scheme.",
            level("_turns"),
        ),
        Alert(
            above("_jumps"),
            "volatility_function jumps, and the Greeks leave its jumps out. Make it continuous.",
        ),
        Alert(
            above("_slowness", _SLOW),
            f"The reversion time is {{amount:.2g}} of the horizon, but {method.kind} assumes that "
            "it is much shorter. Use nested.",
            level("_slowness"),
        ),
    ]


def _starts_in_default(model: LargePool, claims: Claims) -> Figures:
    return {"_in_default": ((model.barrier >= 0) & claims.has_tranche).astype(float)}


class PoolFormula(Formula):
    claims: Claims
    method: Ergodic

    def figures(self, model: LargePool, market: Market) -> Figures:
        times = jnp.asarray(self.claims.times, float)
        figures = self.claims.figures(self.method.closed_form(model, times), model.recovery, market)
        return (
            figures
            | _health(model, self.method, times, None)
            | _starts_in_default(model, self.claims)
        )

    def alerts(self, figures: Figures) -> list[Alert]:
        return _alerts(figures, self.method)


class PoolSampler(Sampler):
    claims: Claims
    method: Estimator
    stepping: Stepping

    def prepare(self, model: LargePool, market: Market) -> Any:
        health = _health(model, self.method, self.claims.times, self.stepping)
        return (
            model,
            market,
            self.method.prepare(model),
            health | _starts_in_default(model, self.claims),
        )

    def sample(self, shared: Any, batch: Batch) -> Figures:
        model, market, prepared, health = shared
        drivers = Drivers(batch.key, batch.paths, self.method.draws_asset, stratified=True)
        law, _ = self.method.walk(model, prepared, self.stepping, drivers)
        return self.claims.figures(law, model.recovery, market) | health

    def alerts(self, figures: Figures) -> list[Alert]:
        paths = float(self.layout.replicas * self.layout.paths * self.layout.devices)
        beyond = paths * figures["_beyond"].min()
        few = Alert(
            beyond < _FEW_PATHS,
            "Only {amount:.0f} paths end beyond the strike, which is too few for the price, its "
            "Greeks and their standard errors. Use more paths, or clt.",
            beyond,
        )
        return [*_alerts(figures, self.method), few]


def resolve_scenarios(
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
    return Scenarios(method.layout(largest=_SCENARIO_PATHS)._replace(together=1), method, stepping)


class Scenarios(Sampler):
    method: Estimator
    stepping: Stepping

    def prepare(self, model: LargePool, market: Market) -> Any:
        health = _health(model, self.method, self.stepping.grid.edges, self.stepping)
        return model, self.method.prepare(model), health

    def sample(self, shared: Any, batch: Batch) -> Figures:
        model, prepared, health = shared
        drivers = Drivers(batch.key, batch.paths, asset=True, stratified=False)
        law, market = self.method.walk(model, prepared, self.stepping, drivers)
        started = self.stepping.edges > 0
        return {
            "loss": jnp.where(started, law.loss().T, model.barrier >= 0),
            "market_asset": started * market.asset.T,
            "market_volatility": started * model.market_spread * market.factor.T,
        } | {name: figure[None] for name, figure in health.items()}

    def alerts(self, figures: Figures) -> list[Alert]:
        return _alerts(figures, self.method)
