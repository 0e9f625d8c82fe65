"""Figures that a run works out for a report's charts, which then need no paths of their own."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxcred.core.result import Result

#: How their names begin among a pricer's figures. A finished result does not list them.
CHARTED = "_charted_"

#: Those figures by their plain names, as means over the replicas.
Charted = dict[str, Result]


def as_charted(**figures: ArrayLike) -> dict[str, Array]:
    """For a pricer: these figures under their marked names, with no derivatives."""
    return {CHARTED + name: lax.stop_gradient(jnp.asarray(x, float)) for name, x in figures.items()}


def charted_in(result: Result) -> Charted:
    """The marked figures among the details of a result that is not yet finished."""
    marked = (name for name in result.details if name.startswith(CHARTED))
    return {name.removeprefix(CHARTED): result.details[name] for name in marked}


def values_of(charted: Charted) -> dict[str, np.ndarray]:
    """The figures without their standard errors."""
    return {name: np.asarray(figure.value) for name, figure in charted.items()}
