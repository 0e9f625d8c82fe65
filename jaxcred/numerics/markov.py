"""Generators and transition matrices of finite Markov chains.

Only the entries off the diagonal are parameters. The diagonal follows from them, so the Greek to an
entry moves that rate and keeps the row's sum, and the Greek to the diagonal is zero.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcred.errors import InputError
from jaxcred.runtime.tracing import concrete

MAX_STATES = 64


def check_matrix(matrix: Float[Array, "... states states"], row_sum: float, key: str) -> None:
    """Raise unless the matrix is square, with valid entries off the diagonal.

    None may be negative, and in a transition matrix those of a row sum to at most one. `row_sum` is
    0 for a generator and 1 for a transition matrix, and `key` names the field in the error. The
    diagonal is never read, so an optimiser may leave it stale.
    """
    rows, columns = matrix.shape[-2:]
    if rows != columns or rows > MAX_STATES:
        raise InputError(
            f"is {rows} by {columns}. Give a square matrix of at most {MAX_STATES} states.", key=key
        )
    if (known := concrete(matrix)) is None:
        return
    negative = (known < 0) & ~np.eye(rows, dtype=bool)
    if negative.any():
        index = tuple(np.argwhere(negative)[0])
        raise InputError(
            f"has {known[index]:g} in row {index[-2]}, column {index[-1]} (from 0). "
            "A move to another state cannot have a negative rate or chance.",
            key=key,
        )
    leaving = (known * (1 - np.eye(rows))).sum(-1)
    if row_sum and (leaving > row_sum + 1e-6).any():
        index = tuple(np.argwhere(leaving > row_sum + 1e-6)[0])
        raise InputError(
            f"has a row {index[-1]} (from 0) whose moves to other states sum to "
            f"{leaving[index]:g}. Every row must sum to one: lower them.",
            key=key,
        )


def check_row_sums(
    matrix: Float[Array, "... states states"] | None, row_sum: float, key: str
) -> None:
    """Raise unless each row sums to `row_sum`. A matrix that is None or traced passes.

    This is for constructors: in a matrix that was typed in, a wrong diagonal shows a mistake.
    """
    if (known := concrete(matrix)) is None:
        return
    sums = known.sum(-1)
    wrong = np.abs(sums - row_sum) > 1e-6 * (1 + np.abs(known).max(-1))
    if wrong.any():
        index = tuple(np.argwhere(wrong)[0])
        raise InputError(
            f"has a row {index[-1]} (from 0) that sums to {sums[index]:g}. Every row must sum to "
            f"{'zero' if row_sum == 0 else 'one'}: correct its diagonal.",
            key=key,
        )


def has_valid_moves(matrix: Float[Array, "... states states"], row_sum: float) -> Bool[Array, ""]:
    """Whether the entries off the diagonal pass `check_matrix`. This can be traced."""
    is_diagonal = np.eye(matrix.shape[-1], dtype=bool)
    lowest_diagonal = -np.inf if row_sum == 0 else -1e-6
    return (balanced(matrix, row_sum) >= np.where(is_diagonal, lowest_diagonal, 0.0)).all()


def balanced(
    matrix: Float[Array, "... states states"], row_sum: float
) -> Float[Array, "... states states"]:
    """The matrix with its diagonal set so that each row sums to `row_sum`."""
    identity = jnp.eye(matrix.shape[-1])
    moves = matrix * (1 - identity)
    return moves + identity * (row_sum - moves.sum(-1, keepdims=True))


def with_true_diagonal(matrix: Float[Array, "... states states"], row_sum: float) -> np.ndarray:
    """`balanced` on the host, for saving. A row that is right to 1e-9 keeps every digit."""
    known = np.asarray(matrix)
    row_error = known.sum(-1, keepdims=True) - row_sum
    return known - np.eye(known.shape[-1]) * np.where(np.abs(row_error) > 1e-9, row_error, 0)
