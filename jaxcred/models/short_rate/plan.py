"""The time grid and the size of a replica, which the host chooses before any path is drawn."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcred.engine.alerts import Alert
from jaxcred.market.discounting import DiscountCurve
from jaxcred.models.short_rate import delay, events
from jaxcred.models.short_rate.conditions import model_alerts
from jaxcred.models.short_rate.methods import RateScheme
from jaxcred.models.short_rate.model import AitSahalia
from jaxcred.models.short_rate.paths import RateDynamics
from jaxcred.numerics.padding import padded_lengths
from jaxcred.numerics.replicas import Layout
from jaxcred.numerics.scan import Grid, make_grid
from jaxcred.numerics.times import QUARTER, distinct_times
from jaxcred.runtime.programs import compiled

STEPS_PER_YEAR = 250
_FEWEST_STEPS = 32
#: The numbers that one replica's gradient keeps: at best few enough for the cache, and at most.
_IDEAL_STORAGE, _MOST_STORAGE = 2**22, 2**24
#: With fewer paths than this in a replica, each step's overhead outweighs the cache.
_ENOUGH_PATHS = 512
#: A shift that is fitted on n paths takes about 1/n off their variance.
_ENOUGH_FOR_SHIFT = 256
#: About how many numbers a gradient keeps for each path and step of a block.
_KEPT_PER_STEP = 32


class RatePlan(eqx.Module):
    """A scheme on a grid, with what is known to be wrong before any path is drawn."""

    scheme: RateScheme
    grid: Grid
    times: Float[np.ndarray, " steps+1"]  # the start of every step, and the end of the last
    rows: int = eqx.field(static=True)  # of the delay's ring buffer; 0 with no delay
    known_alerts: list[Alert]

    def dynamics(
        self, model: AitSahalia, discounting: DiscountCurve, *, weighted: bool = True
    ) -> RateDynamics:
        """The model on this grid: its stepper, its laws of events, its lags and its curve.

        On `weighted` paths, rare jumps and switches are drawn more often and weighted down.
        Otherwise they are drawn at their true rates.
        """
        grid = self.grid
        lengths = jnp.diff(jnp.asarray(grid.edges, float)) / grid.substeps
        floor = events.FEWEST_EVENTS / grid.edges[-1] if weighted else 0.0

        def by_block(
            make: Callable[..., events.Categorical], rates: Array | None
        ) -> events.Categorical:
            return jax.vmap(lambda length: make(rates, length, floor))(lengths)

        jumps = None if model.jump_rate is None else by_block(events.jump_law, model.jump_rate)
        switches = None if model.regimes == 1 else by_block(events.switch_law, model.generator)
        lags = None
        if model.delay is not None:
            lags = jax.tree.map(
                lambda x: x.reshape(grid.blocks, grid.substeps, *x.shape[1:]),
                delay.lags(model, jnp.asarray(self.times, float), self.rows, grid.substeps),
            )
        stepper = self.scheme.stepper(model, lengths.max())
        curve = jnp.log(discounting.discount(self.times)) if model.shift_to_curve else None
        as_printed = self.scheme.estimator == "thesis"
        return RateDynamics(
            model, stepper, grid, (jumps, switches), lags, self.rows, curve, as_printed
        )

    def alerts(self, truncated_steps: Array, negative_paths: Array) -> list[Alert]:
        """The known alerts, and warnings if either of these shares is enough to bias a result."""
        is_thesis = getattr(self.scheme, "band", None) == "thesis"
        remedy = 'Use band = "scaled"' if is_thesis else "Raise steps_per_year"
        return [
            *self.known_alerts,
            Alert(
                truncated_steps > 1e-3,
                "{amount:.2%} of the steps were truncated, which is enough to bias the result. "
                f"{remedy}, or compare the two methods.",
                lax.stop_gradient(truncated_steps),
            ),
            Alert(
                negative_paths > 1e-2,
                "{amount:.1%} of the paths went negative, which is enough to bias the result. "
                "Raise steps_per_year, or use the backward method with a positive inverse.",
                lax.stop_gradient(negative_paths),
            ),
        ]


def make_plan(
    model: AitSahalia,
    times: Float[np.ndarray, " dates"],
    scheme: RateScheme,
    width: int = 1,
    dated: bool = False,
) -> tuple[RatePlan, Layout]:
    """The plan of paths that stop at each of `times`, and the layout of their replicas.

    `width` is how many numbers each path carries for its product. `dated` says that the times come
    from a trade date, so that shapes must stay the same as the days pass.
    """
    horizon = float(padded_lengths(times, dated).sum() if dated else np.max(times))
    per_year = scheme.steps_per_year or max(STEPS_PER_YEAR, _FEWEST_STEPS / horizon)
    years = 0.0 if model.delay is None else delay.years_kept(model.delay, scheme.longest_delay)
    # Blocks and replicas are sized alike for all usual delays, so that `jit` draws the same paths.
    carried = 4 + width + (years and min(max(years, delay.USUAL_MEMORY), horizon) * per_year)
    kept = _KEPT_PER_STEP + 4 * width
    # A gradient keeps the state of each block, and the steps of one block. Balance the two.
    substeps = int(np.clip(np.sqrt(horizon * per_year * carried / kept), 32, 512))
    grid = make_grid(times, per_year, max_substeps=substeps, dated=dated)
    lengths = np.diff(grid.edges) / grid.substeps
    starts = _starts(grid.edges, grid.substeps)
    rows = 0
    if years:  # as the days pass the first steps shrink, and the buffer has room for the shortest
        first = distinct_times(times)[0]
        shortest = max(padded_lengths(times, dated)[0] - QUARTER, 0.0) if dated else first
        latest = grid.edges - (1 - shortest / first) * np.minimum(grid.edges, first)
        rows = delay.ring_rows(_starts(latest, grid.substeps), years, grid.substeps)
    reach = np.inf if rows == len(starts) else years
    alerts = _known_alerts(model, scheme, np.asarray(lengths.max()), np.asarray(reach))
    per_path = grid.blocks * carried + grid.substeps * kept
    largest = int(
        np.clip(
            max(_IDEAL_STORAGE / per_path, min(_ENOUGH_PATHS, _MOST_STORAGE / per_path)), 16, 4096
        )
    )
    layout = scheme.layout(largest=largest)
    if model.shift_to_curve and layout.paths < _ENOUGH_FOR_SHIFT:
        layout = layout._replace(paths=_ENOUGH_FOR_SHIFT)
    return RatePlan(scheme, grid, np.append(starts, grid.edges[-1]), rows, alerts), layout


def _starts(edges: np.ndarray, substeps: int) -> np.ndarray:
    """The time at which each step starts."""
    return (edges[:-1, None] + np.diff(edges)[:, None] / substeps * np.arange(substeps)).ravel()


@compiled
def _known_alerts(
    model: AitSahalia, scheme: RateScheme, length: Any, reach: Float[np.ndarray, ""]
) -> list[Alert]:
    """The alerts that need no paths.

    `length` is the longest step, and `reach` the past that paths keep, both in years.
    """
    terms, rate = model.coefficients, lax.stop_gradient(model.initial)
    _, slope = jax.jvp(lambda x: terms.drift(x, jnp.log(x)), (rate,), (jnp.ones_like(rate),))
    speed = lax.stop_gradient(jnp.abs(slope).max())
    alerts = [
        *model_alerts(model),
        *scheme.alerts(model, length),
        Alert(
            speed * length > 0.25,
            "The drift acts at a speed of {amount:.0f} a year at the initial rate, which is too "
            "fast for this step. Set steps_per_year to ten times that.",
            speed,
        ),
    ]
    if model.jump_rate is not None:
        most = lax.stop_gradient(model.jump_rate.max())
        message = "Steps are too long for the jumps. Set steps_per_year to {amount:.0f} or more."
        alerts.append(Alert(most * length > 0.5, message, jnp.ceil(2 * most), fatal=True))
    if model.delay is not None:
        message = "The delay is longer than the past that paths keep. Raise longest_delay."
        alerts.append(Alert(model.delay > reach * (1 + 1e-6), message, fatal=True))
    return alerts
