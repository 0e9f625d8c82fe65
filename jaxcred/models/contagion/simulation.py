"""Paths for `simulate`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcred.engine.alerts import Alert
from jaxcred.engine.model import Method
from jaxcred.engine.pricers import Sampler
from jaxcred.errors import InputError
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.models.contagion.curves import BarrierFit, resolve_fit
from jaxcred.models.contagion.methods import Bridge, FirmScheme
from jaxcred.models.contagion.model import Contagion
from jaxcred.models.contagion.paths import FirmState, PathSettings, simulate_firms
from jaxcred.models.contagion.preparation import (
    PreparedFirms,
    firm_alerts,
    lay_out_firms,
    prepare_firms,
)
from jaxcred.numerics.replicas import Batch
from jaxcred.numerics.scan import Grid, make_grid
from jaxcred.products.base import Figures


def resolve_paths(
    model: Contagion, times: Float[np.ndarray, " dates"], market: Market, method: Method | None
) -> Sampler:
    """The sampler of the firms' paths at `times`. A firm that has defaulted stays at its barrier.

    It gives `values` and `defaulted` per name, the count of `defaults`, the `discount` factor, and
    any `writer_value` and `writer_defaulted`. With spreads there are the fitted `barriers` too.
    """
    method = Bridge() if method is None else method
    if not isinstance(method, FirmScheme):
        raise InputError(
            f"{method.kind} does not simulate a contagion model. Use bridge or euler.", key="method"
        )
    grid = make_grid(times, method.steps_per_year or method.usual_steps(times.max()))
    layout = lay_out_firms(model, method, grid)
    fit = resolve_fit(model, market, method, times.max())
    return _FirmPaths(layout, grid, grid.blocks_ending_at(times) + 1, fit, type(method))


class _FirmPaths(Sampler):
    grid: Grid
    edges: Int[np.ndarray, " dates"]  # which of the grid's edges each date is
    fit: BarrierFit | None
    scheme: type[FirmScheme] = eqx.field(static=True)

    def prepare(self, model: Contagion, discounting: DiscountCurve) -> PreparedFirms:
        return prepare_firms(model, discounting, self.grid, self.fit)

    def sample(self, shared: PreparedFirms, batch: Batch) -> Figures:
        """The paths that `resolve_paths` lists, by path and then date, and the model's checks."""
        dynamics, _, checks = shared
        model, names = dynamics.model, dynamics.model.names.size

        def record(state: FirmState) -> Figures:
            excess = jnp.zeros(batch.paths) if state.rate is None else state.rate.excess
            fall = jnp.zeros(model.firms) if state.barriers is None else state.barriers.fall[:, 0]
            return {
                "ratio": self.scheme.value_to_barrier(state.gap),
                "excess": excess,
                "fall": fall,
            }

        settings = PathSettings(self.scheme, batch.paths, (names,), scored=False, antithetic=False)
        end, recorded = simulate_firms(dynamics, settings, self.grid, batch.key, record)
        first = {"ratio": jnp.exp(dynamics.distance), "excess": jnp.zeros(()), "fall": 0.0}
        at_dates = jax.tree.map(
            lambda x, rest: jnp.insert(rest, 0, x, axis=0)[self.edges], first, recorded
        )
        steps, times = self.edges * self.grid.substeps, jnp.asarray(self.grid.edges)[self.edges]
        defaulted = end.steps_survived.T[:, None] < steps[:, None]
        barrier = dynamics.barrier(times) * jnp.exp(-at_dates["fall"])
        values = barrier * jnp.where(defaulted, 1.0, at_dates["ratio"].transpose(2, 0, 1))
        paths = {
            "values": values[..., -names:],
            "defaulted": defaulted[..., -names:],
            "defaults": defaulted[..., -names:].sum(-1),
            "discount": jnp.exp(dynamics.log_discount[steps] - at_dates["excess"].T),
        }
        if self.fit is not None:
            paths["barriers"] = jnp.broadcast_to(barrier, values.shape)[..., -names:]
        if model.writer is not None:
            paths |= {"writer_value": values[..., 0], "writer_defaulted": defaulted[..., 0]}
        return paths | {name: flag[None] for name, flag in checks.items()}

    def alerts(self, figures: Figures) -> list[Alert]:
        return firm_alerts({name: x[0] for name, x in figures.items()}, self.fit)
