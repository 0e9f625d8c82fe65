"""The paths that `simulate` returns."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcred.engine.alerts import Alert
from jaxcred.engine.pricers import Sampler
from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.models.short_rate.model import AitSahalia
from jaxcred.models.short_rate.paths import Dynamics, Plan, State, make_plan
from jaxcred.models.short_rate.schemes import Scheme, Truncated
from jaxcred.numerics.replicas import Batch
from jaxcred.products.base import Figures


class _Paths(Sampler):
    plan: Plan
    blocks: Int[np.ndarray, " dates"]

    def prepare(self, model: AitSahalia, market: Market) -> Dynamics:
        return self.plan.dynamics(model, weighted=False)

    def sample(self, shared: Dynamics, batch: Batch) -> Figures:
        def record(state: State, _: None = None) -> Figures:
            seen = {"rate": state.rate, "discount": jnp.exp(-state.integral)}
            return seen | ({"regime": state.regime} if shared.model.regimes > 1 else {})

        diagnostics, later = shared.walk(batch, record, antithetic=False)
        paths = {
            name: jnp.concatenate([first[None], later[name]])[self.blocks + 1].T
            for name, first in record(shared.start(batch.paths)).items()
        }
        return paths | {f"_{name}": share[None] for name, share in diagnostics.items()}

    def alerts(self, figures: Figures) -> list[Alert]:
        shares = (figures[name].mean() for name in ("_truncated_steps", "_negative_paths"))
        return self.plan.alerts(*shares)


def simulate_rates(
    model: AitSahalia, times: Float[np.ndarray, " dates"], market: Market, method: Any
) -> Sampler:
    """Independent paths of "rate", "discount" and, where there are several, "regime"."""
    scheme = Truncated() if method is None else method
    if not isinstance(scheme, Scheme):
        raise InputError(
            f"{scheme.kind} does not simulate short rates. Use truncated or backward.", key="method"
        )
    plan, layout = make_plan(model, times, scheme)
    return _Paths(layout, plan, plan.grid.blocks_ending_at(times))
