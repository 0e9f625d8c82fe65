"""Paths of the intensities and the defaults, for `simulate`."""

from collections.abc import Sequence
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcred.engine.alerts import Alert
from jaxcred.engine.model import Method
from jaxcred.engine.pricers import Sampler
from jaxcred.errors import InputError
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.models.counterparty.dynamics import scheme
from jaxcred.models.counterparty.market_curves.shifts import CurveFit, OnCurves, resolve_curves
from jaxcred.models.counterparty.methods import Simulation
from jaxcred.models.counterparty.model import PARTIES, JumpIntensities
from jaxcred.models.counterparty.portfolio.finite_pool import pool_size
from jaxcred.numerics import draws
from jaxcred.numerics.replicas import Batch
from jaxcred.numerics.scan import Grid, make_grid, scan_steps
from jaxcred.products.base import Figures
from jaxcred.products.portfolio import common_length


class _IntensityPaths(Sampler):
    """Draws the intensities, and default times by the Cox construction.

    An obligor defaults once its integrated intensity passes a unit exponential threshold.
    """

    curves: CurveFit
    grid: Grid
    reported: np.ndarray  # for each date, its index among the grid's edges
    names: int = eqx.field(static=True)
    guessed: bool = eqx.field(static=True)  # see `scheme.choose_steps`

    def prepare(self, model: JumpIntensities, discounting: DiscountCurve) -> OnCurves:
        return self.curves.fit(model, discounting)

    def sample(self, shared: OnCurves, batch: Batch) -> Figures:
        """The paths that `resolve_paths` lists, by path and then date, and the checks."""
        model = shared.model
        threshold_key, step_key = draws.split(batch.key)
        thresholds = -jnp.log(draws.uniform(threshold_key, (batch.paths, self.names + 2)))

        def observe(state: scheme.IntensityState, shifts: Sequence[Array | None]) -> Figures:
            state = scheme.shifted(state, shifts)
            figures = {
                "intensity": state.names.level,
                "defaulted": state.names.integral > thresholds[:, 2:],
                "common_jumps": state.jumps.astype(int),
            }
            for index, party in enumerate(PARTIES):
                figures[f"{party}_intensity"] = state.parties.level[:, index]
                figures[f"{party}_defaulted"] = (
                    state.parties.integral[:, index] > thresholds[:, index]
                )
            return figures

        step, start = (
            partial(scheme.step, model, None),
            scheme.start(model, batch.paths, self.names),
        )
        shifts = scheme.shifts_at((shared.names, shared.parties), jnp.asarray(self.grid.edges))
        first = observe(start, jax.tree.map(lambda x: x[0], shifts))
        _, later = scan_steps(
            step,
            start,
            self.grid,
            step_key,
            per_block=jax.tree.map(lambda x: x[1:], shifts),
            close=lambda state, shifts: (state, observe(state, shifts)),
        )
        change = model.fastest_rate() * jnp.diff(self.grid.edges).max() / self.grid.substeps
        checks = shared.checks | {"_step_change": change}
        return {
            name: jnp.concatenate([x[None], later[name]])[self.reported].swapaxes(0, 1)
            for name, x in first.items()
        } | {name: x[None] for name, x in checks.items()}

    def alerts(self, figures: Figures) -> list[Alert]:
        checks = {name: x[0] for name, x in figures.items() if name[0] == "_"}
        steps = scheme.step_alerts(checks["_step_change"], guessed=self.guessed)
        return [*self.curves.alerts(checks), *steps]


def resolve_paths(
    model: JumpIntensities,
    times: Float[np.ndarray, " dates"],
    market: Market,
    method: Method | None,
) -> Sampler:
    """The sampler of paths at `times`, in years.

    It gives `intensity` and `defaulted` for each name, the same two for each party under its
    prefix, and the count of `common_jumps`.
    """
    method = Simulation() if method is None else method
    if not isinstance(method, Simulation):
        raise InputError(
            f"{method.kind} draws no paths of the names. Use jaxcred.Simulation().", key="method"
        )
    names = pool_size(common_length(model.lengths()))
    per_year, guessed = scheme.choose_steps(model, method.steps_per_year)
    grid = make_grid(times, per_year)
    layout = method.pool_layout(names, grid.blocks)
    curves = resolve_curves(model, market, max(grid.edges[-1], 1.0))
    return _IntensityPaths(layout, curves, grid, grid.blocks_ending_at(times) + 1, names, guessed)
