"""From a model's spreads to its levels and its shifts, inside the traced price."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcred.engine.alerts import Alert, Labels
from jaxcred.market.discounting import DiscountCurve
from jaxcred.market.market import Market
from jaxcred.market.schedule import into_quarter
from jaxcred.models.counterparty.dynamics import affine, cev, chebyshev
from jaxcred.models.counterparty.dynamics.shift import Shift
from jaxcred.models.counterparty.market_curves.levels import Unknowns, levels_under
from jaxcred.models.counterparty.model import PARTIES, ROLES, JumpIntensities
from jaxcred.models.counterparty.obligor import Intensity, Obligor
from jaxcred.models.curves.quoted import Bootstrapped, resolve_spreads
from jaxcred.models.single_name import Hazard
from jaxcred.numerics.special import mean_decay
from jaxcred.products.base import Figures
from jaxcred.runtime.tracing import require_float64

#: A negative intensity of less than 0.01bp is rounding.
_ROUNDING = 1e-6
_MOST_LISTED = 5
#: The parameters of an obligor that its curve can set.
FITTED = ("initial", "drift", "common_jump", "own_jump")
_NEGATIVE = (
    "The intensities of some obligors can turn negative, most of all those of {label}: the "
    "dynamics alone give more defaults than the curve does. To avoid that, leave out `initial` and "
    "`drift` and set scale_jumps = true, or calibrate the model to its spreads. Those hold as far "
    "as the curves are quoted."
)

#: From a model and some times to the log of each name's survival probability, without a shift.
LogSurvival = Callable[[JumpIntensities, Array], Float[Array, "times #names"]]


class OnCurves(NamedTuple):
    """A model with all its levels given, and its shifts, which are None if it had no spreads."""

    model: JumpIntensities
    names: Shift | None
    parties: Shift | None
    checks: Figures  # for `CurveFit.alerts`


class CurveFit(eqx.Module):
    """How the obligors of a price are put on their curves, up to the last of the `nodes`.

    Attributes:
        source: The bootstrap of the spreads, or None for a model without them.
        used: The names that the price needs, by their place in the pool. None is all of them.
        rows: The row of the spreads for each of those, and then for each party; or -1 for none.
        nodes: The Chebyshev times, in years, at which survival without a shift is computed.
        labels: The label of each of the `rows`, for the alerts.
    """

    source: Bootstrapped | None
    used: Int[np.ndarray, " names"] | None
    rows: Int[np.ndarray, " names+2"]
    nodes: Float[np.ndarray, " nodes"]
    labels: Labels

    @property
    def steps(self) -> Float[np.ndarray, " steps"]:
        """The times at which the market's hazards step."""
        return np.zeros(0) if self.source is None else self.source.steps

    def fit(
        self,
        model: JumpIntensities,
        discounting: DiscountCurve,
        of_names: LogSurvival | None = None,
    ) -> OnCurves:
        """Bootstrap the spreads, set any levels that are left out, and compute the shifts.

        `of_names` replaces the names' exact log survival, for a method that approximates it.
        """
        names = model.names if self.used is None else _picked(model.names, self.used)
        if self.source is None:
            restricted = model if self.used is None else dataclasses.replace(model, names=names)
            return OnCurves(restricted, None, None, {})
        all_curves = self.source.curves(hazard_model(model), discounting)
        has_curve, nodes = jnp.asarray(self.rows >= 0), jnp.asarray(self.nodes)
        curves = all_curves._replace(hazards=all_curves.hazards[self.rows] * has_curve[:, None])
        obligors, sizes = (names, model.investor, model.counterparty), (len(self.rows) - 2, 1, 1)
        dynamics = _side_by_side(obligors, sizes)
        unknown = Unknowns(
            np.repeat([x.initial is None for x in obligors], sizes),
            np.repeat([x.drift is None for x in obligors], sizes),
            has_curve & bool(model.scale_jumps),  # type: ignore[arg-type]
        )
        if model.scale_jumps or unknown.initial.any() or unknown.drift.any():
            dynamics = levels_under(dynamics, unknown, model.common_rate, curves)
        levelled: dict[str, Any] = {
            role: dataclasses.replace(x, name=None, **{k: getattr(dynamics, k)[at] for k in FITTED})
            for role, x, at in zip(ROLES, obligors, (slice(-2), -2, -1), strict=True)
        }
        fitted = dataclasses.replace(model, spreads=None, scale_jumps=None, **levelled)

        is_affine = all(x.elasticity is None for x in obligors)
        groups = [dynamics] if is_affine else [fitted.names.intensity(), fitted.parties()]
        logs = jnp.hstack([log_survival(x, model.common_rate, nodes) for x in groups])
        if of_names is not None:
            logs = logs.at[:, :-2].set(of_names(fitted, nodes))
        shift = Shift(curves, (logs * has_curve).T, nodes)
        checks = {"_faults": all_curves.faults, "_lowest": _lowest(dynamics, shift, is_affine)}
        return OnCurves(
            fitted, shift.of(slice(-2)), shift.of(slice(-2, None)), lax.stop_gradient(checks)
        )

    def alerts(self, figures: Figures) -> list[Alert]:
        """The bootstrap's alerts, and a warning that lists the most negative intensities."""
        if self.source is None:
            return []
        lowest = figures["_lowest"]
        listed = (lowest < -_ROUNDING) & (lowest.argsort().argsort() < _MOST_LISTED)
        negative = Alert(listed.any(), _NEGATIVE, listed, labels=self.labels.texts)
        return [*self.source.alerts(figures["_faults"]), negative]


def resolve_curves(
    model: JumpIntensities, market: Market, horizon: float, used: Sequence[int] | None = None
) -> CurveFit:
    """The fit up to `horizon` years, for the names at the places `used` in the pool, or for all."""
    nodes = chebyshev.nodes(horizon, into_quarter(market))
    chosen = None if used is None else np.array(used)
    if model.spreads is None:
        return CurveFit(None, chosen, np.zeros(0, int), nodes, Labels(()))
    require_float64("A model with spreads")
    pool = model.pool_rows() if chosen is None else model.pool_rows()[chosen]
    rows = np.append(pool, [-1 if row is None else row for row in model.party_rows()])
    labels = Labels(tuple(model.spreads.names[row] for row in rows))
    return CurveFit(resolve_spreads(model.spreads, market), chosen, rows, nodes, labels)


def hazard_model(model: JumpIntensities) -> Hazard:
    """The model's spreads with each obligor's recovery, as the ISDA bootstrap takes them."""
    assert model.spreads is not None
    recovery = jnp.zeros(len(model.spreads)).at[model.pool_rows()].set(model.names.recovery)
    for party, row in zip(PARTIES, model.party_rows(), strict=True):
        if row is not None:
            recovery = recovery.at[row].set(getattr(model, party).recovery)
    return Hazard(spreads=model.spreads, recovery=recovery)


def log_survival(
    obligors: Intensity, common_rate: Float[Array, ""], times: Float[Array, " times"]
) -> Float[Array, "times obligors"]:
    """log E[exp(−∫ξ)] up to each time, without the shift, for any elasticity."""
    if obligors.elasticity is None:
        return affine.log_survival(obligors, times[:, None], common_rate)
    tables = cev.survival_table(obligors, common_rate, times)
    at_start = cev.level_weights(obligors.initial)
    return jnp.log(jnp.einsum("ntx,nx->tn", tables, at_start))


def _picked(names: Obligor, used: Int[np.ndarray, " names"]) -> Obligor:
    """The names at the places `used` in the pool."""
    lists: dict[str, Any] = {
        key: getattr(names, key)[used] for key in names.lengths() if key != "count"
    }
    return dataclasses.replace(names, count=len(used), **lists)


def _side_by_side(obligors: Sequence[Obligor], sizes: Sequence[int]) -> Intensity:
    """The obligors' dynamics in one `Intensity`, in which each has its number of `sizes` entries.

    The elasticity is dropped, and a level that is left out is 0. One set of formulas then serves
    the names and the parties, which halves the compilation.
    """

    def column(key: str) -> Array | None:
        values = [getattr(obligor, key) for obligor in obligors]
        if key == "elasticity" or (key == "jump_shape" and not any(values)):
            return None
        values = [float(key == "jump_shape") if x is None else x for x in values]
        return jnp.concatenate(jax.tree.map(jnp.full, list(sizes), values))

    return Intensity(*map(column, Intensity._fields))  # type: ignore[arg-type]


def _lowest(obligors: Intensity, shift: Shift, is_affine: bool) -> Float[Array, " obligors"]:
    """The least that each ξ + φ can be, up to the last node.

    A diffusion can bring ξ close to 0. With no volatility, ξ is lowest on the path with no jump.
    """
    nodes, steps = jnp.asarray(shift.nodes), jnp.asarray(shift.hazard_curves.ends)
    times = jnp.minimum(jnp.concatenate([nodes, steps, steps + 1e-9]), nodes[-1])
    exponent = obligors.reversion * times[:, None]
    drift_only = obligors.initial * jnp.exp(-exponent) + obligors.drift * times[
        :, None
    ] * mean_decay(exponent)
    # The grid that serves other elasticities is good to about this share of the intensity.
    slack = 0.0 if is_affine else 1e-3
    return (shift.rate(times).T + jnp.where(obligors.volatility > 0, slack, 1) * drift_only).min(0)
