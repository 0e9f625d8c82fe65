"""The paths that `simulate` returns."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcred.engine.alerts import Alert
from jaxcred.engine.model import Method
from jaxcred.engine.pricers import Sampler
from jaxcred.errors import InputError
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.models.short_rate.methods import RateScheme, Truncated
from jaxcred.models.short_rate.model import AitSahalia
from jaxcred.models.short_rate.paths import RateDynamics, RateState
from jaxcred.models.short_rate.plan import RatePlan, make_plan
from jaxcred.numerics.replicas import Batch
from jaxcred.products.base import Figures


class _RatePaths(Sampler):
    """The sampler for `simulate`. Its paths carry no weights, and are not mirrored."""

    plan: RatePlan
    blocks: Int[np.ndarray, " dates"]  # the block that ends at each date; -1 for time 0

    def prepare(self, model: AitSahalia, discounting: DiscountCurve) -> RateDynamics:
        return self.plan.dynamics(model, discounting, weighted=False)

    def sample(self, shared: RateDynamics, batch: Batch) -> Figures:
        """The "rate" as a decimal, the "discount" factor and any "regime", by path then date."""

        def record(state: RateState, _: None = None) -> Figures:
            figures = {"rate": state.short_rate, "discount": jnp.exp(-state.integral)}
            return figures | ({"regime": state.regime} if shared.model.regimes > 1 else {})

        diagnostics, later = shared.run_paths(batch, record, antithetic=False)
        paths = {
            name: jnp.concatenate([first[None], later[name]])[self.blocks + 1].T
            for name, first in record(shared.start(batch.paths)).items()
        }
        return paths | {f"_{name}": share[None] for name, share in diagnostics.items()}

    def alerts(self, figures: Figures) -> list[Alert]:
        shares = (figures[name].mean() for name in ("_truncated_steps", "_negative_paths"))
        return self.plan.alerts(*shares)


def resolve_paths(
    model: AitSahalia, times: Float[np.ndarray, " dates"], market: Market, method: Method | None
) -> Sampler:
    """Independent paths of "rate", "discount" and, where there are several, "regime"."""
    scheme = Truncated() if method is None else method
    if not isinstance(scheme, RateScheme):
        raise InputError(
            f"{scheme.kind} does not simulate short rates. Use truncated or backward.", key="method"
        )
    plan, layout = make_plan(model, times, scheme)
    return _RatePaths(layout, plan, plan.grid.blocks_ending_at(times))
