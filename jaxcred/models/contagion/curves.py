"""The fit of the barriers to the firms' curves, with contagion on, inside the price.

It has two stages. A pilot run moves each barrier step by step, so that on the pilot's paths each
firm defaults as its curve says. The paths of the price then miss the curves by the noise of both
runs. One Newton step removes that miss m, in the chance of default of each firm in each period:

    figure = mean − (d mean / dθ) · (dm / dθ)⁻¹ · m,

where θ is the slope of each barrier in each period. Both derivatives are likelihood ratios on the
same paths. With the pilot held fixed, the derivative of this formula is that of the implicit
function theorem, so every Greek is taken with all the curves repriced.
"""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcred.engine.alerts import Alert
from jaxcred.errors import InputError
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.market.schedule import coupon_times, into_quarter
from jaxcred.models.contagion.dynamics import FirmDynamics, step_times
from jaxcred.models.contagion.methods import Bridge, FirmScheme
from jaxcred.models.contagion.model import Contagion
from jaxcred.models.contagion.paths import PathSettings, simulate_firms
from jaxcred.models.curves.hazard import CurveSource, HazardCurves
from jaxcred.models.curves.quoted import resolve_spreads
from jaxcred.models.single_name.model import Hazard
from jaxcred.numerics.continuity import held_fixed
from jaxcred.numerics.draws import replica_keys
from jaxcred.numerics.scan import Grid
from jaxcred.products.base import Figures
from jaxcred.runtime.tracing import require_float64

_PILOT_SEED = 1_000_003
_FEWEST_PILOT_PATHS, _MOST_PILOT_NUMBERS = 2**14, 2**20
#: In years. A period has one slope of the barrier, and must hold enough defaults to fit it.
_SHORTEST_PERIOD, _LONGEST_PERIOD = 0.1, 1.1
_FEW_DEFAULTS = 10
#: A Newton step of more standard deviations than this is no longer a small correction.
_LARGEST_STEP = 1.0


class BarrierFit(eqx.Module):
    """The bootstrap of the spreads, and the periods in which the curves are met exactly."""

    source: CurveSource
    ends: Float[np.ndarray, " periods"]  # in years
    pilot_paths: int = eqx.field(static=True)

    def curves(self, model: Contagion, discounting: DiscountCurve) -> HazardCurves:
        """The hazard curves of the firms that have one: any writer, and then the names."""
        hazard = Hazard(spreads=model.spreads, recovery=model.row_recoveries)
        curves = self.source.curves(hazard, discounting)
        return curves._replace(hazards=curves.hazards[np.array(model.rows)])

    def piloted(self, dynamics: FirmDynamics, curves: HazardCurves, grid: Grid) -> FirmDynamics:
        """The dynamics with the barriers of the pilot run."""
        survival = jnp.exp(-curves.cumulative(step_times(grid)))
        dynamics = dataclasses.replace(dynamics, survival=survival)
        settings = PathSettings(Bridge, self.pilot_paths, (1,), scored=False, antithetic=True)
        key = replica_keys(jax.random.key(_PILOT_SEED), 1)[0]
        end, _ = simulate_firms(held_fixed(dynamics), settings, grid, key, lambda _: None)
        assert end.barriers is not None
        return dataclasses.replace(dynamics, retreats=end.barriers.retreats)

    def by_period(
        self,
        dynamics: FirmDynamics,
        grid: Grid,
        blocks: Int[np.ndarray, " periods"],
        steps_survived: Array,
        scores: Array,
    ) -> tuple[Float[Array, "paths cells"], Float[Array, " cells"], Float[Array, "paths cells"]]:
        """Each path's default indicators, their chances by the curves, and the path's scores in θ.

        A cell is one firm in one period. `blocks` are the grid's blocks that end the periods, and
        `scores` holds `BarrierState.score` after every block.
        """
        assert dynamics.survival is not None
        firms, steps = len(dynamics.survival), jnp.append(0, (blocks + 1) * grid.substeps)
        alive = (steps_survived[-firms:] >= steps[:, None, None]).astype(float)
        spans = jnp.sqrt(jnp.diff(jnp.asarray(self.ends), prepend=0.0))[:, None, None]
        scores = jnp.diff(scores[blocks, -firms:], axis=0, prepend=0.0) / spans
        defaults, scores = (
            x.reshape(-1, x.shape[-1]).T for x in (-jnp.diff(alive, axis=0), scores)
        )
        return defaults, -jnp.diff(dynamics.survival[:, steps]).T.ravel(), scores

    def alerts(self, figures: Figures, paths: float) -> list[Alert]:
        """Warnings of a period with too few defaults, and of a Newton step that is too large."""
        fewest = paths * figures["_chances"].min()
        return [
            Alert(
                fewest < _FEW_DEFAULTS,
                "In one period a firm defaults on only about {amount:.0f} paths, which is too few "
                "to fit its barrier there. Use more paths.",
                fewest,
            ),
            Alert(
                (fewest >= _FEW_DEFAULTS) & (figures["_newton_step"] > _LARGEST_STEP),
                "The barriers are too poorly fitted for the price to be trusted. Use more paths, "
                "or less contagion.",
            ),
        ]


def newton_step(figures: Figures, paths: float) -> Float[Array, " cells"]:
    """The change in the barriers' slopes that removes the miss, from the means over all paths."""
    slopes = figures["_miss_slopes"]
    # A period in which no path defaults would make the matrix singular.
    least = jax.lax.stop_gradient(0.1 * figures["_chances"] + 0.5 / paths)
    slopes += jnp.diag(jnp.maximum(least - jnp.diag(slopes), 0))
    return -jnp.linalg.solve(slopes, figures["_miss"])


def resolve_fit(
    model: Contagion, market: Market, method: FirmScheme, horizon: float
) -> BarrierFit | None:
    """The fit up to the horizon, or None for a model without spreads.

    With spreads, it refuses any method but `Bridge`, and needs float64.
    """
    if model.spreads is None:
        return None
    require_float64("A contagion model with spreads")
    if not isinstance(method, Bridge):
        raise InputError(
            f"{method.kind} misses crossings, and cannot be fitted to spreads. Use bridge.",
            key="method",
        )
    source, ends = resolve_spreads(model.spreads, market), [0.0]
    past, coupons = into_quarter(market), coupon_times(market, horizon)
    for end in [*source.steps[source.steps < horizon - _SHORTEST_PERIOD], horizon]:
        if end == horizon or end > ends[-1] + _SHORTEST_PERIOD:
            # With dates, the periods end on coupon dates, and change only when a coupon drops out.
            start = ends[-1] or -past
            cuts = np.linspace(start, end, math.ceil((end - start) / _LONGEST_PERIOD) + 1)[1:-1]
            if len(coupons):
                cuts = coupons[np.abs(coupons - cuts[:, None]).argmin(1)]
            ends.extend([*cuts, end])
    paths = min(max(method.paths, _FEWEST_PILOT_PATHS), _MOST_PILOT_NUMBERS // len(model.rows))
    return BarrierFit(source, np.array(ends[1:]), paths + -paths % 32)
