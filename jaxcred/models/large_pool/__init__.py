"""Large pools of firms with fast mean-reverting volatility."""

from jaxcred.calibration.fitters import register_fitters
from jaxcred.engine.routes import profile_model, register, simulate_model
from jaxcred.models.large_pool.fitting import FITTERS
from jaxcred.models.large_pool.many_firms import Firms, Nested
from jaxcred.models.large_pool.methods import CLT, Ergodic, ExpectedLoss
from jaxcred.models.large_pool.model import LargePool
from jaxcred.models.large_pool.pricing import ROUTES
from jaxcred.models.large_pool.profile import pool_profile
from jaxcred.models.large_pool.simulation import resolve_paths

__all__ = ["CLT", "Ergodic", "ExpectedLoss", "Firms", "LargePool", "Nested"]

register(*ROUTES)
register_fitters(*FITTERS)
simulate_model.register(LargePool, resolve_paths)
profile_model.register(LargePool, pool_profile)
