"""Paths of the intensities and the defaults, for `simulate`."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcred.engine.alerts import Alert
from jaxcred.engine.pricers import Sampler
from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.models.counterparty import scheme
from jaxcred.models.counterparty.finite_pool import pool_size
from jaxcred.models.counterparty.methods import Simulation
from jaxcred.models.counterparty.model import PARTIES, JumpIntensities
from jaxcred.numerics import draws
from jaxcred.numerics.replicas import Batch
from jaxcred.numerics.scan import Grid, make_grid, scan_steps
from jaxcred.products.base import Figures
from jaxcred.products.portfolio import common_length


class _IntensityPaths(Sampler):
    grid: Grid
    reported: np.ndarray  # the edge of the grid at each date
    names: int = eqx.field(static=True)
    guessed: bool = eqx.field(static=True)

    def sample(self, shared: tuple[JumpIntensities, Market], batch: Batch) -> Figures:
        model = shared[0]
        clock_key, step_key = jax.random.split(batch.key)
        clocks = -jnp.log(draws.uniform(clock_key, (batch.paths, self.names + 2)))

        def observe(state: scheme.IntensityState) -> Figures:
            figures = {
                "intensity": state.names.level,
                "defaulted": state.names.integral > clocks[:, 2:],
                "common_jumps": state.jumps.astype(int),
            }
            for index, party in enumerate(PARTIES):
                figures[f"{party}_intensity"] = state.parties.level[:, index]
                figures[f"{party}_defaulted"] = state.parties.integral[:, index] > clocks[:, index]
            return figures

        step, start = (
            partial(scheme.step, model, None),
            scheme.start(model, batch.paths, self.names),
        )
        _, later = scan_steps(step, start, self.grid, step_key, close=lambda x, _: (x, observe(x)))
        change = model.fastest_rate() * jnp.diff(self.grid.edges).max() / self.grid.substeps
        return {
            name: jnp.concatenate([first[None], later[name]])[self.reported].swapaxes(0, 1)
            for name, first in observe(start).items()
        } | {"_step_change": jnp.full(batch.paths, change)}

    def alerts(self, figures: Figures) -> list[Alert]:
        return scheme.step_alerts(figures["_step_change"][0], guessed=self.guessed)


def resolve_paths(
    model: JumpIntensities, times: Float[np.ndarray, " dates"], market: Market, method: Any
) -> Sampler:
    method = Simulation() if method is None else method
    if not isinstance(method, Simulation):
        raise InputError(
            f"{method.kind} draws no paths of the names. Use jaxcred.Simulation().", key="method"
        )
    names = pool_size(common_length(model.names.lengths()))
    per_year, guessed = scheme.choose_steps(model, method.steps_per_year)
    grid = make_grid(times, per_year)
    layout = method.pool_layout(names, grid.blocks)
    return _IntensityPaths(layout, grid, grid.blocks_ending_at(times) + 1, names, guessed)
