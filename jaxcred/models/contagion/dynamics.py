"""The model as arrays: what every path shares."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxcred.engine.alerts import Alert
from jaxcred.market.discounting import DiscountCurve
from jaxcred.models.contagion.functions import coefficient
from jaxcred.models.contagion.model import Contagion, matrix_tolerance
from jaxcred.numerics.gradients import refuse_gradient
from jaxcred.numerics.scan import Grid
from jaxcred.products.base import Figures
from jaxcred.runtime.tracing import concrete

PerFirm = Float[Array, "firms #paths"]

#: A firm whose Cholesky pivot is below this is taken to have no noise independent of the others'.
_SINGULAR = 1e-4


class FirmCoefficients(NamedTuple):
    """The drift and the volatility of dV/V, per year and per √year, with contagion."""

    drift: PerFirm  # zero where the firm drifts at the short rate
    volatility: PerFirm


class NoiseFactor(NamedTuple):
    """The Cholesky factor of the firms' correlation, less the short rate's part; its inverse."""

    factor: Float[Array, "firms firms"]  # lower triangular
    inverse: Float[Array, "firms firms"]


class FirmDynamics(eqx.Module):
    """The model on a time grid.

    Per-firm arrays are columns, with the writer first, so that they broadcast over paths.
    """

    model: Contagion
    distance: PerFirm  # log(value / barrier) at time 0
    barrier_growth: PerFirm
    rate_loading: PerFirm  # the correlation with the short rate's noise
    noises: list[NoiseFactor]  # before any default, and after one if that differs
    log_discount: Float[Array, " steps+1"]
    survival: Float[Array, "fitted steps+1"] | None = None  # of the firms that have a curve
    retreats: Float[Array, "steps firms"] | None = None  # see `barriers`; None until fitted

    @property
    def at_short_rate(self) -> Float[np.ndarray, "firms 1"]:
        """1 for each firm that drifts at the short rate, and 0 for one that was given a drift."""
        groups = self.model.groups
        plain = [group.drift is None and group.drift_function is None for group in groups]
        return np.repeat(np.array(plain, float), [group.size for group in groups])[:, None]

    def barrier(self, time: Float[Array, "*times"]) -> Float[Array, "*times firms"]:
        """Each firm's barrier K·exp(γ·time), before any fit."""
        return self.model.per_firm("barrier") * jnp.exp(time[..., None] * self.barrier_growth[:, 0])

    def by_defaults(self, use: Callable[[NoiseFactor], PerFirm], defaults: Array) -> PerFirm:
        """On each path, `use` of the noise factor that holds there: before a default, or after."""
        first, *later = map(use, self.noises)
        return jnp.where(defaults > 0, later[0], first) if later else first

    def correlated(self, noise: PerFirm, defaults: Array) -> PerFirm:
        """The firms' correlated shocks, from independent normals, without the short rate's part."""
        return self.by_defaults(lambda x: x.factor @ noise, defaults)

    def coefficients(
        self, time: Float[Array, ""], defaults: Float[Array, " paths"], values: PerFirm | None
    ) -> FirmCoefficients:
        return _coefficients(self.model, time, defaults, values)


def _coefficients(
    model: Contagion, time: Array, defaults: Array, values: PerFirm | None
) -> FirmCoefficients:
    """Each firm's drift and volatility, the latter times 1 + contagion · defaults."""

    def stacked(name: str) -> PerFirm:
        parts = [coefficient(group, name, time, defaults, values) for group in model.groups]
        width = max(part.shape[1] for part in parts)
        return jnp.concatenate([jnp.broadcast_to(part, (len(part), width)) for part in parts])

    return FirmCoefficients(
        stacked("drift"), stacked("volatility") * (1 + model.contagion * defaults)
    )


def step_times(grid: Grid) -> Float[Array, " steps+1"]:
    """The start of every step, and the end of the last, in years."""
    edges = jnp.asarray(grid.edges, float)
    starts = edges[:-1, None] + jnp.diff(edges)[:, None] * jnp.arange(grid.substeps) / grid.substeps
    return jnp.append(starts.ravel(), edges[-1])


def _matrix(given: Array, firms: int) -> Float[Array, "firms firms"]:
    """A symmetric matrix with a unit diagonal, from one correlation or from a matrix."""
    return jnp.where(np.eye(firms, dtype=bool), 1.0, (given + given.T) / 2)


def _noise(model: Contagion) -> tuple[Float[Array, " firms"], list[Float[Array, "firms firms"]]]:
    """Each firm's correlation with the short rate, and the Cholesky factors of what remains."""
    loading = jnp.broadcast_to(0.0 if model.rate is None else model.rate.correlation, model.firms)
    # The ridge lets a matrix that is only semi-definite be factored.
    change = 2 * matrix_tolerance() * jnp.eye(model.firms) - jnp.outer(loading, loading)
    matrices = (_matrix(given, model.firms) + change for given in model.correlations.values())
    return loading, [jnp.linalg.cholesky(matrix) for matrix in matrices]


def _is_singular(variances: Array) -> Bool[Array, ""]:
    return variances.min() < max(_SINGULAR**2, 10 * matrix_tolerance())


def why_no_greeks(model: Contagion) -> str | None:
    """Why Greeks must be refused, or None. `make_dynamics` catches what the host cannot see."""
    levels = (concrete(group.volatility) for group in model.groups if group.volatility is not None)
    if any(level is not None and (level == 0).any() for level in levels):
        return (
            "Greeks need every volatility above 0: without noise, a default time is a step "
            "function. Raise it, or leave out a writer who cannot default."
        )
    matrices = map(model.known_correlation, model.correlations)
    if any(x is not None and np.linalg.eigvalsh(x)[0] < _SINGULAR**2 for x in matrices):
        return "Greeks need a correlation matrix that is not singular. Move it toward 0."
    return None


def make_dynamics(
    model: Contagion, discounting: DiscountCurve, grid: Grid
) -> tuple[FirmDynamics, Figures]:
    """The dynamics, and the unreported figures that `model_alerts` reads."""
    times = step_times(grid)
    checks = _checks(lax.stop_gradient(eqx.filter(model, eqx.is_array)), model, times)
    model, discounting = refuse_gradient(
        (model, discounting),
        "A firm has no noise of its own.",
        when=checks["_zero_volatility"] | checks["_singular"],
    )
    loading, factors = _noise(model)
    dynamics = FirmDynamics(
        model,
        jnp.log(model.per_firm("value") / model.per_firm("barrier"))[:, None],
        jnp.broadcast_to(model.barrier_growth, model.firms)[:, None],
        loading[:, None],
        [NoiseFactor(x, solve_triangular(x, jnp.eye(model.firms), lower=True)) for x in factors],
        jnp.log(discounting.discount(times)),
    )
    return dynamics, {name: flag.astype(float) for name, flag in checks.items()}


def _checks(arrays: Contagion, model: Contagion, times: Array) -> Figures:
    """The flags that `model_alerts` reads. `arrays` holds the model's numbers, with no gradient."""
    model = eqx.combine(arrays, model)

    def extremes(time: Array) -> tuple[Array, Array]:
        defaults, values = jnp.arange(model.names.size + 1.0), model.per_firm("value")[:, None]
        drift, volatility = _coefficients(model, time, defaults, values)
        return volatility.min(), jnp.isfinite(drift + volatility).all()

    lowest, finite = lax.map(extremes, (times[1:] + times[:-1]) / 2)
    given, pivots = model.correlations.values(), jnp.stack([jnp.diag(x) for x in _noise(model)[1]])
    matrices = jnp.stack([_matrix(x, model.firms) for x in given])
    gaps = [abs(matrix - x).max() for matrix, x in zip(matrices, given, strict=True) if x.ndim]
    asymmetry = jnp.array([0.0, *gaps]).max()
    with_writer = matrices[:, 0, 1:] if model.writer is not None else jnp.zeros(1)
    return {
        "_below_barrier": (model.per_firm("value") <= model.per_firm("barrier")).any(),
        "_no_matrix": jnp.isnan(pivots).any() | (asymmetry > matrix_tolerance()),
        "_bad_function": ~finite.all() | (lowest.min() < 0),
        "_zero_volatility": lowest.min() == 0,
        "_singular": _is_singular(pivots**2),
        "_perfect_correlation": jnp.abs(with_writer).max() >= 1 - matrix_tolerance(),
    }


def model_alerts(figures: Figures) -> list[Alert]:
    """Errors for a model that cannot be simulated, and warnings where convergence is unproven."""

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
