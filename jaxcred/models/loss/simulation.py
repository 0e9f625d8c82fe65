"""Paths of the default count and the factor, for `simulate`."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxcred.engine.model import Model, MonteCarlo
from jaxcred.engine.pricers import Sampler
from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.models.loss.methods import Events, Particles
from jaxcred.models.loss.model import SLI
from jaxcred.models.loss.particles.sampler import (
    STEPS_PER_YEAR,
    ParticleRun,
    ParticleSampler,
    particle_layout,
)
from jaxcred.models.loss.solvers.plan import plan_for_paths
from jaxcred.numerics.replicas import Batch
from jaxcred.products.base import Figures


class CountPathSampler(ParticleSampler):
    """Samples paths of the count, and of Y under a factor, at the grid edges in `edge`."""

    edge: Int[np.ndarray, " dates"]

    def sample(self, shared: ParticleRun, batch: Batch) -> Figures:
        """The "count" of defaults and any "factor", by path and then date, and the diagnostics."""
        outcome, diagnostics = self.outcome(shared.inputs, batch)
        paths = {"count": outcome.paths.count[self.edge].T}
        if shared.inputs.factor is not None and outcome.paths.factor is not None:
            paths["factor"] = jax.vmap(shared.inputs.factor.value)(
                outcome.paths.factor[self.edge]
            ).T
        return paths | {name: jnp.full(batch.paths, figure) for name, figure in diagnostics.items()}


def resolve_paths(
    model: Model, times: np.ndarray, market: Market, method: MonteCarlo | None
) -> Sampler:
    """The sampler that `simulate` runs, for `times` in years. By default it uses particles."""
    method = method or Particles()
    if not isinstance(method, Particles | Events if isinstance(model, SLI) else Particles):
        raise InputError(
            f"{method.kind} does not simulate a {model.kind} model. Use particles.", key="method"
        )
    plan = plan_for_paths(model, times, market, method.steps_per_year or STEPS_PER_YEAR)
    edge = plan.timeline.grid.blocks_ending_at(times) + 1
    return CountPathSampler(
        particle_layout(model, plan, method), plan, isinstance(method, Events), edge
    )
