"""The model as arrays: what every path shares."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxcred.core.tracing import concrete
from jaxcred.engine.alerts import Alert
from jaxcred.errors import InputError
from jaxcred.market.market import Market
from jaxcred.models.contagion.model import Contagion, FirmValue, matrix_tolerance
from jaxcred.numerics.gradients import refuse_gradient
from jaxcred.numerics.scan import Grid
from jaxcred.products.base import Figures

PerFirm = Float[Array, "firms #paths"]

#: A firm with less noise of its own than this is taken to have none.
_SINGULAR = 1e-4


class FirmCoefficients(NamedTuple):
    drift: PerFirm  # zero where the firm drifts at the short rate
    volatility: PerFirm


class FirmDynamics(eqx.Module):
    """Per-firm arrays are columns, with the writer first, so that they broadcast over paths."""

    model: Contagion
    distance: PerFirm  # log(value / barrier) at time 0
    barrier_growth: PerFirm
    rate_loading: PerFirm
    factor: Float[Array, "firms firms"]  # lower triangular, of the noise that the rate leaves
    inverse: Float[Array, "firms firms"]
    log_discount: Float[Array, " steps+1"]

    @property
    def at_short_rate(self) -> Float[np.ndarray, "firms 1"]:
        groups = self.model.groups
        plain = [group.drift is None and group.drift_function is None for group in groups]
        return np.repeat(np.array(plain, float), [group.size for group in groups])[:, None]

    def coefficients(
        self, time: Float[Array, ""], defaults: Float[Array, " paths"]
    ) -> FirmCoefficients:
        return _coefficients(self.model, time, defaults)


def _coefficients(model: Contagion, time: Array, defaults: Array) -> FirmCoefficients:
    def stacked(name: str) -> PerFirm:
        parts = [_coefficient(group, name, time, defaults) for group in model.groups]
        width = max(part.shape[1] for part in parts)
        return jnp.concatenate([jnp.broadcast_to(part, (len(part), width)) for part in parts])

    return FirmCoefficients(
        stacked("drift"), stacked("volatility") * (1 + model.contagion * defaults)
    )


def _coefficient(group: FirmValue, name: str, time: Array, defaults: Array) -> PerFirm:
    own, level = getattr(group, f"{name}_function"), getattr(group, name)
    if own is None:
        return jnp.broadcast_to(0.0 if level is None else level, group.size)[:, None]

    def one(count: Array) -> Array:
        output = jnp.asarray(own(time, count), float)
        if output.shape not in ((), (group.size,)):
            raise InputError(
                f"returns shape {output.shape}. Return one number, or {group.size}: one per firm.",
                key=f"{name}_function",
            )
        return jnp.broadcast_to(output, group.size)

    return jax.vmap(one, out_axes=1)(defaults)


def step_times(grid: Grid) -> Float[Array, " steps+1"]:
    edges = jnp.asarray(grid.edges, float)
    starts = edges[:-1, None] + jnp.diff(edges)[:, None] * jnp.arange(grid.substeps) / grid.substeps
    return jnp.append(starts.ravel(), edges[-1])


def _correlation(model: Contagion) -> Float[Array, "firms firms"]:
    return jnp.where(
        np.eye(model.firms, dtype=bool), 1.0, (model.correlation + model.correlation.T) / 2
    )


def _noise(model: Contagion) -> tuple[Float[Array, " firms"], Float[Array, "firms firms"]]:
    loading = jnp.broadcast_to(0.0 if model.rate is None else model.rate.correlation, model.firms)
    # The ridge lets a matrix that is only semi-definite be factored.
    ridge = 2 * matrix_tolerance()
    own = _correlation(model) - jnp.outer(loading, loading) + ridge * jnp.eye(model.firms)
    return loading, jnp.linalg.cholesky(own)


def _is_singular(variances: Any) -> Any:
    return variances.min() < max(_SINGULAR**2, 10 * matrix_tolerance())


def why_no_greeks(model: Contagion) -> str | None:
    """The reason, where the host can see one. `make_dynamics` catches the others."""
    levels = (concrete(group.volatility) for group in model.groups if group.volatility is not None)
    if any(level is not None and (level == 0).any() for level in levels):
        return (
            "Greeks need every volatility above 0: without noise, a default time is a step "
            "function. Raise it, or leave out a writer who cannot default."
        )
    matrix = model.known_correlation()
    if matrix is not None and np.linalg.eigvalsh(matrix)[0] < _SINGULAR**2:
        return "Greeks need a correlation matrix that is not singular. Move it toward 0."
    return None


def make_dynamics(model: Contagion, market: Market, grid: Grid) -> tuple[FirmDynamics, Figures]:
    """The dynamics, and the unreported figures that `model_alerts` reads."""
    times = step_times(grid)
    checks = _checks(lax.stop_gradient(eqx.filter(model, eqx.is_array)), model, times)
    model, market = refuse_gradient(
        (model, market),
        "A firm has no noise of its own.",
        when=checks["_zero_volatility"] | checks["_singular"],
    )
    loading, factor = _noise(model)
    dynamics = FirmDynamics(
        model,
        jnp.log(model.per_firm("value") / model.per_firm("barrier"))[:, None],
        jnp.broadcast_to(model.barrier_growth, model.firms)[:, None],
        loading[:, None],
        factor,
        solve_triangular(factor, jnp.eye(model.firms), lower=True),
        jnp.log(market.discount(times)),
    )
    return dynamics, {name: flag.astype(float) for name, flag in checks.items()}


def _checks(arrays: Contagion, model: Contagion, times: Array) -> Figures:
    model = eqx.combine(arrays, model)

    def extremes(time: Array) -> tuple[Array, Array]:
        drift, volatility = _coefficients(model, time, jnp.arange(model.names.size + 1.0))
        return volatility.min(), jnp.isfinite(drift + volatility).all()

    lowest, finite = lax.map(extremes, (times[1:] + times[:-1]) / 2)
    matrix, pivots = _correlation(model), jnp.diag(_noise(model)[1])
    asymmetry = (
        jnp.abs(matrix - model.correlation).max() if model.correlation.ndim else jnp.zeros(())
    )
    with_writer = matrix[0, 1:] if model.writer is not None else jnp.zeros(1)
    return {
        "_below_barrier": (model.per_firm("value") <= model.per_firm("barrier")).any(),
        "_no_matrix": jnp.isnan(pivots).any() | (asymmetry > matrix_tolerance()),
        "_bad_function": ~finite.all() | (lowest.min() < 0),
        "_zero_volatility": lowest.min() == 0,
        "_singular": _is_singular(pivots**2),
        "_perfect_correlation": jnp.abs(with_writer).max() >= 1 - matrix_tolerance(),
    }


def model_alerts(figures: Figures) -> list[Alert]:
    def raised(name: str) -> Bool[Array, ""]:
        return (figures[name] > 0).any()

    unproven = "so the conditions under which the simulation is known to converge do not hold."
    return [
        Alert(raised("_below_barrier"), "A firm starts at or below its barrier.", fatal=True),
        Alert(raised("_no_matrix"), "The correlations make no correlation matrix.", fatal=True),
        Alert(
            raised("_bad_function"),
            "volatility_function or drift_function gives a negative volatility, or a number that "
            "is not finite. Define both for every time, and from no defaults to all.",
            fatal=True,
        ),
        Alert(raised("_zero_volatility"), f"A volatility is zero, {unproven}"),
        Alert(
            raised("_perfect_correlation"),
            f"The writer is perfectly correlated with a name, {unproven}",
        ),
    ]
