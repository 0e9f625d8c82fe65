"""Figures that a run computes for a report's charts, which then need no second simulation."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxcred.core.result import Result

#: The prefix of these figures' names in a pricer. The result that a user gets does not list them.
CHARTED = "_charted_"

#: The figures by their names without the prefix, as means over the replicas.
Charted = dict[str, Result]


def as_charted(**figures: ArrayLike) -> dict[str, Array]:
    """For a pricer: these figures under prefixed names, with no derivatives."""
    return {CHARTED + name: lax.stop_gradient(jnp.asarray(x, float)) for name, x in figures.items()}


def charted_in(result: Result) -> Charted:
    """The charts' figures among a result's details, before `check_run` drops them."""
    marked = (name for name in result.details if name.startswith(CHARTED))
    return {name.removeprefix(CHARTED): result.details[name] for name in marked}


def values_of(charted: Charted) -> dict[str, np.ndarray]:
    """The figures without their standard errors."""
    return {name: np.asarray(figure.value) for name, figure in charted.items()}
