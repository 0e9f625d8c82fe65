"""The checks across a pool's fields. Each skips the figures that a caller's `jit` hides.

Every `pool` here is a `Pool`. That class imports this module, so the annotations cannot name it.
"""

from typing import Any

import numpy as np

from jaxcred.errors import InputError
from jaxcred.market.spreads import MAX_TENORS
from jaxcred.runtime.tracing import concrete

_MOST_LEVELS = 10
#: How far from 1 the sum of `recovery_chances` may be, to allow for rounding.
CHANCES_SLACK = 0.011


def check_recovery_law(pool: Any) -> None:
    """A random recovery needs 2 to 10 levels, not all equal, with chances that add up to 1."""
    levels, chances = pool.recovery_levels, pool.recovery_chances
    if levels is None and chances is None:
        return
    if levels is None or chances is None or levels.shape != chances.shape:
        raise InputError("needs one entry for each of the recovery_levels.", key="recovery_chances")
    known, total = concrete(levels), concrete(chances)
    if not 2 <= len(levels) <= _MOST_LEVELS or (known is not None and np.ptp(known) == 0):
        raise InputError(
            f"must hold from 2 to {_MOST_LEVELS} different levels.", key="recovery_levels"
        )
    if total is not None and abs(total.sum() - 1) > CHANCES_SLACK:
        raise InputError(f"add up to {total.sum():g}, and not to 1.", key="recovery_chances")


def check_steps(pool: Any) -> None:
    """A curve of hazards or of upfronts needs one column for each of the `maturities`."""
    name = next((x for x in pool.by_maturity if getattr(pool, x) is not None), "hazard")
    table = getattr(pool, name)
    if pool.maturities is None:
        if table is not None and table.ndim == 2:
            raise InputError(
                f"is missing, and {name} is a table. Give one per column.", key="maturities"
            )
    elif table is None or table.shape[-1:] != (len(pool.maturities),):
        raise InputError(
            f"must hold one rate for each of the {len(pool.maturities)} maturities. "
            "Give them, or leave maturities out.",
            key=name,
        )
    elif len(pool.maturities) > MAX_TENORS:
        raise InputError(f"has more than {MAX_TENORS} entries. Give fewer.", key="maturities")


def check_quotes(pool: Any) -> None:
    """A coupon must go with quotes, and the index's spreads must be one row with a coupon."""
    if pool.quoted_coupon is not None and pool.hazard is not None:
        raise InputError("has no effect on a hazard. Leave it out.", key="quoted_coupon")
    if (pool.index_spreads is None) != (pool.index_coupon is None):
        raise InputError(
            "is missing. The index's spreads are conventional, so give them with its coupon.",
            key="index_spreads" if pool.index_spreads is None else "index_coupon",
        )
    if pool.index_spreads is not None and len(pool.index_spreads) > 1:
        raise InputError("has several rows. Give the index's alone.", key="index_spreads")


def check_seasoning(pool: Any) -> None:
    """The defaults so far must leave some names, and must be enough to explain the `loss`."""
    defaults, factor, loss = pool.seasoning
    if pool.names is not None and pool.defaulted >= pool.names:
        raise InputError(f"leaves none of the {pool.names} names.", key="defaults")
    if defaults and factor is None and pool.names is None and pool.alike and pool.is_defined:
        raise InputError(
            "is missing, and defaults needs it. Give the original number.", key="names"
        )
    known = None if loss is None or not pool.is_defined else concrete(loss)
    if known is not None and known > 1 - pool.outstanding + 1e-9:
        raise InputError(
            f"is {100 * known:g}%, but only {100 * (1 - pool.outstanding):g}% of the pool has "
            "defaulted. Give the defaults too, and the loss as a share of the original pool.",
            key="loss",
        )
