"""Fit the intensities of names or parties to their par CDS spreads."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcred.calibration.fit import Fit, FitOptions
from jaxcred.calibration.fitters import Fitter
from jaxcred.calibration.free import Free
from jaxcred.calibration.least_squares import nested_least_squares
from jaxcred.core.result import Result, exact
from jaxcred.errors import InputError, JaxcredWarning, suggestion
from jaxcred.market.dates import When
from jaxcred.market.discounting import RateQuotes
from jaxcred.market.market import Market
from jaxcred.market.schedule import padded_schedules
from jaxcred.market.spreads import Spreads, warn_if_overridden
from jaxcred.models.counterparty.dynamics import affine
from jaxcred.models.counterparty.dynamics.legs import RemainingLegs
from jaxcred.models.counterparty.market_curves.fit_levels import fit_levels
from jaxcred.models.counterparty.model import PARTIES, ROLES, JumpIntensities, with_recovery
from jaxcred.models.counterparty.obligor import Intensity, Obligor
from jaxcred.numerics.stacking import stacked
from jaxcred.products.portfolio import common_length
from jaxcred.runtime.programs import compiled

_BP = 1e-4
_DEFAULT_FREE = ("initial", "drift")
_FITTED = [
    key for key in (*Intensity._fields, "recovery") if key not in ("elasticity", "jump_shape")
]
#: The weight, in bp², of a ridge penalty on the distance from the starting point. It is so small
#: that it settles only what the quotes leave open.
_RIDGE = 1e-6


def _stacked_legs(market: Market, maturities: Sequence[When]) -> RemainingLegs:
    """The legs of all the maturities on one set of lags, padded with empty periods."""
    schedules = padded_schedules(market, maturities)
    horizon = max(schedule.times[-1] for schedule in schedules)
    return stacked([RemainingLegs(x, market, continuous=False, horizon=horizon) for x in schedules])


@compiled
def _fit_rows(
    free: Free,
    quoted: Float[np.ndarray, "rows maturities"],
    present: Bool[np.ndarray, "rows maturities"],
    common_rate: Float[Array, ""],
    legs: RemainingLegs,
    rate_quotes: RateQuotes,
) -> tuple[dict[str, Array], Float[Array, "rows maturities"]]:
    """The fitted parameters by key, and the model's par spreads, for each row of `quoted`.

    `present` marks the quotes that exist. `initial` and `drift` are fitted first, and any other
    parameters are then freed one at a time.
    """
    weights = jax.vmap(lambda one: one.weights(rate_quotes.curve(), jnp.zeros(1))[0, :, 0], 0, 1)(
        legs
    )
    annuity, protection = weights
    usual = max(1, sum(key in _DEFAULT_FREE for key in free.names))

    def fit(free: Free, quoted: Array, present: Array) -> tuple[dict[str, Array], Array]:
        def spreads(point: Array) -> Array:
            obligor = free.build(point)
            survival = jnp.exp(affine.log_survival(obligor.intensity(), legs.lags[0], common_rate))
            return (1 - obligor.recovery) * (protection @ survival) / (annuity @ survival)

        def misses(point: Array) -> Array:
            errors = jnp.where(present, spreads(point) - quoted, 0) / _BP
            return jnp.append(errors, _RIDGE**0.5 * (point - free.start()))

        best = nested_least_squares(misses, free.start(), usual)
        return free.values(best), spreads(best)

    return jax.lax.map(lambda row: fit(*row), (free, quoted, present))


def _free_keys(free: Sequence[str]) -> dict[str, list[str]]:
    """Each role's keys, from names such as "names.drift", in the order of freeing."""
    known = [f"{role}.{key}" for role in ROLES for key in _FITTED]
    if isinstance(free, str) or not free:
        raise InputError('Give a list, such as ["names.initial", "names.drift"].', key="free")
    keys: dict[str, list[str]] = {}
    for name in dict.fromkeys(free):
        if name not in known:
            shared = name in ("common_rate", "jump_correlation")
            remedy = "It is shared by all: hold it." if shared else suggestion(name, known)
            raise InputError(f"'{name}' cannot be fitted to spreads. {remedy}", key="free")
        role, key = name.split(".")
        keys.setdefault(role, []).append(key)
    return {role: sorted(role_keys, key=_FITTED.index) for role, role_keys in keys.items()}


def _assign(spreads: Spreads, free: Sequence[str] | None) -> dict[str, tuple[list[int], list[str]]]:
    """For each role, its rows of the table and the keys to fit."""
    rows: dict[str, list[int]] = {}
    for row, label in enumerate(name.strip().lower() for name in spreads.names):
        rows.setdefault(label if label in PARTIES else "names", []).append(row)
    keys = {role: list(_DEFAULT_FREE) for role in rows} if free is None else _free_keys(free)
    if len(spreads) == len(keys) == 1 and "names" in rows:
        rows = {role: [0] for role in keys}
    for role in sorted(keys.keys() - rows.keys()):
        remedy = "Add a row for each" if role == "names" else f"Label its row '{role}'"
        raise InputError(
            f"names the {role}, but no row of spreads is for that. {remedy}.", key="free"
        )
    for role in sorted(rows.keys() - keys.keys()):
        raise InputError(
            f"has no parameter of the {role}, so the row '{spreads.names[rows[role][0]]}' would go "
            f"unused. Add one, such as '{role}.initial', or remove the row.",
            key="free",
        )
    for party in PARTIES:
        if len(rows.get(party, ())) > 1:
            raise InputError(f"holds two rows for the {party}. Keep one.", key="spreads")
    return {role: (rows[role], keys[role]) for role in rows}


def _starting_point(obligor: Obligor, role: str, rows: int, keys: list[str]) -> Free:
    """The free parameters `keys` of the obligor, at their given values, with one entry a row."""
    if obligor.elasticity is not None:
        raise InputError(
            "is not 0.5, and the fit to spreads uses the affine formulas. Leave it out to fit.",
            key=f"{role}.elasticity",
        )
    lengths = {f"{role}.{key}": length for key, length in obligor.lengths().items()}
    if rows == 1:  # one curve may stand for all the names of a uniform pool
        lengths.pop(f"{role}.count", None)
    common_length(lengths | {"spreads": rows})
    by_row: dict[str, Any] = {key: np.broadcast_to(getattr(obligor, key), rows) for key in _FITTED}
    try:
        return Free(Obligor(**by_row, jump_shape=obligor.jump_shape), keys)
    except InputError as error:
        error.key = f"{role}.{error.key}"
        raise


def fit_spreads(
    model: JumpIntensities, spreads: Spreads, market: Market, options: FitOptions
) -> Fit:
    """Fit each row of the spreads separately, with the common rate held.

    A row labelled "investor" or "counterparty" is that party's, and the others are the names'. A
    single row is for whichever obligor `free` names. A recovery that was given replaces the
    table's, with a warning. The default tolerance is 1bp, and `details["spreads"]` holds the fitted
    spreads. A model that already has `spreads` gets `fit_levels` instead.
    """
    if model.spreads is not None:
        return fit_levels(model, spreads, market, options)
    legs, quoted = _stacked_legs(market, spreads.maturities), np.asarray(spreads.quoted)
    fitted = np.zeros(quoted.shape)
    parameters: dict[str, Result] = {}
    for role, (rows, keys) in _assign(spreads, options.free).items():
        obligor, present = getattr(model, role), spreads.is_quoted[rows]
        chosen = rows if len(rows) > 1 else rows[0]
        obligor = with_recovery(obligor, spreads, chosen)
        if spreads.recovery is not None:
            warn_if_overridden(obligor.recovery, np.asarray(spreads.recovery)[chosen])
        free = _starting_point(obligor, role, len(rows), keys)
        values, fitted[rows] = _fit_rows(
            free, quoted[rows], present, model.common_rate, legs, market.undated()
        )
        solved: dict[str, Any] = {key: x if len(rows) > 1 else x[0] for key, x in values.items()}
        changed: dict[str, Any] = {role: dataclasses.replace(obligor, **solved)}
        model = dataclasses.replace(model, **changed)
        parameters |= {f"{role}.{key}": exact(solved[key]) for key in keys}
        if (quotes := present.sum(1)).min() < len(keys):
            warnings.warn(
                f"{spreads.names[rows[quotes.argmin()]]} has fewer spreads than free parameters, "
                "so other values fit as well. Free fewer, or add maturities.",
                JaxcredWarning,
                stacklevel=4,
            )
    errors = np.where(spreads.is_quoted, fitted - quoted, 0.0)
    tolerance = options.tolerance or _BP
    row, column = np.unravel_index(np.abs(errors).argmax(), errors.shape)
    converged = bool(abs(errors[row, column]) <= tolerance)
    message = (
        f"The best fit found misses {spreads.names[row]} at {spreads.maturities[column]} by "
        f"{errors[row, column] / _BP:.3g}bp, against a tolerance of {tolerance / _BP:.3g}bp. "
        "Free more parameters, or lower a jump that alone explains more than the spread. For an "
        "exact fit, give the model these as its `spreads`."
    )
    details = {"spreads": jnp.asarray(fitted)}
    return Fit(
        model, jnp.asarray(errors), converged, "" if converged else message, parameters, details
    )


FITTERS = (Fitter(JumpIntensities, Spreads, fit_spreads, takes=("free", "tolerance")),)
