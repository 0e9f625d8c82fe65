"""Whether any model fits the quotes, and if none does, which quotes are at odds.

Every leg is linear in P(X ≥ x) on the coupon dates, and these come from some default process
exactly when they fall in x and rise in time. So the least total error is a linear program.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float


class Conflict(NamedTuple):
    least_error: float  # the sum over the quotes, in basis points
    binding: Bool[np.ndarray, " quotes"]  # the quotes that no model can fit together
    moves: Float[np.ndarray, " quotes"]  # changes to the quotes, in basis points, that would do


def find_conflict(payments: Float[np.ndarray, "quotes edges levels"]) -> Conflict | None:
    """`payments` are in basis points of each quoted figure. None if the program is not solved."""
    from scipy import sparse
    from scipy.optimize import linprog

    quotes, dates, names = len(payments), payments.shape[1] - 1, payments.shape[2] - 1

    def differences(size: int) -> sparse.sparray:
        return sparse.eye_array(size - 1, size, k=1) - sparse.eye_array(size - 1, size)

    ordering = sparse.vstack(
        [
            sparse.kron(sparse.eye_array(dates), differences(names)),
            -sparse.kron(differences(dates), sparse.eye_array(names)),
        ]
    )
    slopes = np.diff(payments[:, 1:], axis=2).reshape(quotes, -1)
    found = linprog(
        np.append(np.zeros(dates * names), np.ones(2 * quotes)),
        A_ub=sparse.hstack([ordering, sparse.coo_array((ordering.shape[0], 2 * quotes))]),
        b_ub=np.zeros(ordering.shape[0]),
        A_eq=np.hstack([slopes, -np.eye(quotes), np.eye(quotes)]),
        b_eq=-payments[:, :, 0].sum(1),
        bounds=[(0, 1)] * (dates * names) + [(0, None)] * (2 * quotes),
        options={"time_limit": 30},
    )
    if not found.success:
        return None
    above, below = found.x[dates * names :].reshape(2, quotes)
    return Conflict(found.fun, np.abs(found.eqlin.marginals) > 1e-6, above - below)
