"""Bootstrapping as a calibration."""

import functools
import warnings
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcred.calibration.fit import Fit, FitOptions
from jaxcred.calibration.fitters import Fitter
from jaxcred.core.fields import arguments_of
from jaxcred.errors import JaxcredWarning
from jaxcred.market.discounting import RateQuotes
from jaxcred.market.market import Market
from jaxcred.market.spreads import (
    BadNames,
    Spreads,
    expired_warning,
    has_expired,
    part_of,
    warn_if_overridden,
)
from jaxcred.models.curves.hazard import HazardCurves
from jaxcred.models.curves.pool import Pool
from jaxcred.models.curves.quoted import Bootstrapped, resolve_spreads
from jaxcred.numerics.padding import padded_rows
from jaxcred.runtime.programs import compiled

PoolType = TypeVar("PoolType", bound=Pool)


def with_spreads(model: PoolType, spreads: Spreads) -> PoolType:
    """The model with these spreads in place of whatever gave its curves."""
    kept: Any = {name: x for name, x in vars(model).items() if name in _arguments(type(model))}
    if model._has_implied_recovery:
        del kept["recovery"]
    fitted = type(model)(**kept | {"spreads": spreads})
    warn_of_two_recoveries(fitted)
    return fitted


@functools.cache
def _arguments(cls: type[Pool]) -> set[str]:
    """The arguments of a pool that have nothing to do with its curves."""
    given = {field.name for field in arguments_of(cls)}
    return given - {*cls.sources, "maturities", "jump_to_default"}


def warn_of_two_recoveries(model: Pool) -> None:
    """Warn where the model's recovery overrides a different one in its table of spreads."""
    if model.spreads is not None and model.spreads.recovery is not None:
        warn_if_overridden(model.recovery, model.spreads.recovery)


def fit_spreads(model: Pool, data: Spreads, market: Market, options: FitOptions) -> Fit:
    """Bootstrap every name, or raise `BadNames` for those that no curve fits.

    The details are `maturities` and their `times` in years, and `hazards` and `survival` by name.
    """
    data = _without_expired(data, market)
    fitted = with_spreads(model, data)
    source = resolve_spreads(data, market)
    curves, survival, errors = _solve_padded(source, fitted, market)
    if faults := source.explain(np.asarray(curves.faults)):
        raise BadNames({data.names[row]: fault for row, fault in faults.items()})
    details = {
        "maturities": source.maturities,
        "times": curves.ends,
        "hazards": curves.hazards,
        "survival": survival,
    }
    return Fit(fitted, errors, True, details=details)


def _without_expired(data: Spreads, market: Market) -> Spreads:
    """The spreads less any tenors that have expired, with a warning. If all have, all stay."""
    is_live = [not has_expired(maturity, market.trade_date) for maturity in data.maturities]
    if all(is_live) or not any(is_live):
        return data
    expired = [m for m, live in zip(data.maturities, is_live, strict=True) if not live]
    warnings.warn(f"The spreads are {expired_warning(expired)}", JaxcredWarning, stacklevel=5)
    return part_of(data, [True] * len(data), is_live)


def _solve_padded(
    source: Bootstrapped, model: Pool, market: Market
) -> tuple[HazardCurves, Float[Array, "names steps"], Float[Array, "names tenors"]]:
    """`_solve` for the model's spreads, with the names padded so that tables share a program."""
    assert model.spreads is not None and model.recovery is not None
    per_name: Any = model.recovery, model.quoted_coupon
    names = max(len(model.spreads), *map(np.size, per_name))
    rows = padded_rows(names)

    def padded(figures: ArrayLike) -> Any:
        by_name = np.atleast_1d(figures)
        return by_name[rows if len(by_name) > 1 else 0 * rows]

    coupon = None if model.quoted_coupon is None else padded(model.quoted_coupon)
    quotes = padded(model.spreads.quoted), coupon, padded(model.recovery)
    solved = _solve(source.for_rows(rows), *quotes, market.undated())
    (ends, hazards, all_faults), survival, errors = solved
    faults: Any = np.asarray(all_faults)[:names]
    if len(rows) > names:
        unpadded = [np.asarray(x)[:names] for x in (hazards, survival, errors)]
        hazards, survival, errors = jax.device_put(unpadded)
    return HazardCurves(ends, hazards, faults), survival, errors


@compiled
def _solve(
    source: Bootstrapped,
    spreads: Float[Array, "names tenors"],
    coupon: Float[Array, " names"] | None,
    recovery: Float[Array, " names"],
    rate_quotes: RateQuotes,
) -> tuple[HazardCurves, jax.Array, jax.Array]:
    """The curves, the survival to the end of each step, and each quote's error in running spread.

    An error is the model's spread less the quoted one, as a decimal. They are in the order of the
    table's columns, and are 0 for an empty cell. Without a `coupon` the spreads are par spreads.
    """
    curves, misses = source.of_spreads(spreads, coupon, 1 - recovery, rate_quotes.curve())
    errors = jnp.where(source.is_quoted, misses, 0.0)[:, jnp.argsort(source.order)]
    return curves, jnp.exp(-curves.cumulative(curves.ends)), errors


FITTERS = (Fitter(Pool, Spreads, fit_spreads, takes=()),)
