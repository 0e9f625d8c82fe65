"""Whether any model fits the quotes, and if none does, which quotes are at odds.

Every leg is linear in P(X ≥ x) on the coupon dates, and these come from some default process
exactly when they fall in x and rise in time. So the least total error is a linear program.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

_SECONDS = 30


class Conflict(NamedTuple):
    """How far a set of quotes is from any that a default process can fit."""

    least_error: float  # the sum over the quotes, in the unit of the payments
    binding: Bool[np.ndarray, " quotes"]  # the quotes that no model can fit together
    moves: Float[np.ndarray, " quotes"]  # changes to the quotes that would remove the conflict


def find_conflict(
    payments: Float[np.ndarray, "quotes edges levels"], counted: Bool[np.ndarray, " quotes"]
) -> Conflict | None:
    """The conflict among the `counted` quotes, or None if the program is not solved in time.

    `payments` is as in `QuoteLegs.payments`, in any unit for each quote. Where the quotes agree,
    the least error is 0.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    # Between two kinks every payment is linear in the count, so the levels there can be shared out
    # to the kinks without changing any price.
    bends = np.abs(np.diff(payments, 2, axis=2)).max((0, 1)) > 1e-11 * np.abs(payments).max()
    payments = payments[:, :, np.pad(bends, 1, constant_values=True)]
    quotes, dates, steps = len(payments), payments.shape[1] - 1, payments.shape[2] - 1

    def differences(size: int) -> sparse.sparray:
        return sparse.eye_array(size - 1, size, k=1) - sparse.eye_array(size - 1, size)

    ordering = sparse.vstack(
        [
            sparse.kron(sparse.eye_array(dates), differences(steps)),
            -sparse.kron(differences(dates), sparse.eye_array(steps)),
        ]
    )
    slopes = np.diff(payments[:, 1:], axis=2).reshape(quotes, -1)
    optimum = linprog(
        np.concatenate([np.zeros(dates * steps), counted, counted]),
        A_ub=sparse.hstack([ordering, sparse.coo_array((ordering.shape[0], 2 * quotes))]),
        b_ub=np.zeros(ordering.shape[0]),
        A_eq=np.hstack([slopes, -np.eye(quotes), np.eye(quotes)]),
        b_eq=-payments[:, :, 0].sum(1),
        bounds=[(0, 1)] * (dates * steps) + [(0, None)] * (2 * quotes),
        options={"time_limit": _SECONDS},
    )
    if not optimum.success:
        return None
    above, below = optimum.x[dates * steps :].reshape(2, quotes)
    binding = counted & (np.abs(optimum.eqlin.marginals) > 1e-6)
    return Conflict(optimum.fun, binding, counted * (above - below))
