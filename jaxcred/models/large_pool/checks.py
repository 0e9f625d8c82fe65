"""Checks of the large pool and its steps, and the warnings and errors that they give."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcred.engine.alerts import Alert
from jaxcred.models.large_pool.methods import Estimator, ExpectedLoss
from jaxcred.models.large_pool.model import MAX_DEVIATION, LargePool
from jaxcred.models.large_pool.stepping import Stepping
from jaxcred.models.large_pool.volatility import function_faults
from jaxcred.products.base import Figures

#: A method that averages warns where the reversion time ε/k is above this share of the horizon.
_SLOW = 0.1
#: The paper's schemes warn where a step lasts more than this many reversion times.
_COARSE = 0.1


def model_checks(
    model: LargePool, method: Estimator, times: Array | np.ndarray, stepping: Stepping | None
) -> Figures:
    """Unreported figures, from which `pool_alerts` tells what is wrong.

    Beside the `function_faults`, "_spread" is the long-run standard deviation of V, "_slowness" the
    reversion time over the horizon, and "_reversions" the longest step in reversion times.
    """
    checks = function_faults(model) | {"_spread": model.spread}
    if method.averaged:
        moving = (model.vol_of_vol > 0) | (model.initial != 0)
        checks["_slowness"] = moving / (model.speed * times.max())
    if stepping is not None and stepping.scheme != "exact":
        checks["_reversions"] = model.speed * stepping.lengths.max()
    return lax.stop_gradient(checks)


def pool_alerts(figures: Figures, method: Estimator) -> list[Alert]:
    """The warnings and errors that the figures call for. A missing figure counts as 0."""

    def level(name: str) -> Float[Array, ""]:
        return jnp.max(figures.get(name, 0.0))

    def above(name: str, limit: float = 0.0) -> Bool[Array, ""]:
        return level(name) > limit

    return [
        Alert(above("_spread", 1.001 * MAX_DEVIATION), "vol_of_vol is too large.", fatal=True),
        Alert(
            above("_unusable"),
            "volatility_function is negative, zero throughout or not finite where V goes. "
            "Give a positive function.",
            fatal=True,
        ),
        Alert(
            above("_in_default"),
            "A tranche or an index needs a barrier below 0, or it starts in default. Lower it.",
            fatal=True,
        ),
        Alert(
            above("_nonlinear") & isinstance(method, ExpectedLoss),
            "expected-loss prices only a call struck at 0, or the index. Use nested.",
            fatal=True,
        ),
        Alert(
            above("_reversions", 1.0),
            f"A step lasts {{amount:.3g}} reversion times, and the {method.scheme} scheme fails "
            "beyond one. Raise steps_per_year, or use the exact scheme.",
            level("_reversions"),
            fatal=True,
        ),
        Alert(
            above("_reversions", _COARSE),
            f"A step lasts {{amount:.2g}} reversion times, so the {method.scheme} scheme distorts "
            "the variance of V. Raise steps_per_year, or use the exact scheme.",
            level("_reversions"),
        ),
        Alert(above("_no_drift"), "drift_function is not finite where V goes.", fatal=True),
        Alert(
            above("_slowness", _SLOW),
            f"The reversion time is {{amount:.2g}} of the horizon, but {method.kind} assumes that "
            "it is much shorter. Use nested.",
            level("_slowness"),
        ),
    ]
