"""The bias of a method's steps, from a second run with finer ones."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxcred.core.programs import compiled_light
from jaxcred.core.result import Result, exact
from jaxcred.engine.alerts import Alert
from jaxcred.engine.model import Method
from jaxcred.engine.pricers import Pricer
from jaxcred.errors import InputError, located

Output = TypeVar("Output")
Run = Callable[[Pricer, PRNGKeyArray], tuple[Output, list[Alert]]]


def run_with_bias(
    run: Run[Output],
    resolve: Callable[[Method], Pricer],
    pricer: Pricer,
    method: Method,
    key: PRNGKeyArray,
) -> tuple[Output, list[Alert]]:
    """What `run` gives, with the `bias` of each result in it.

    If the bias is c·hᵖ at the step h, a run at h/r differs by the share 1 − r⁻ᵖ of it. That run
    has draws of its own, so the two variances add.
    """
    coarse, alerts = run(pricer, key)
    if (steps := pricer.steps_per_year()) is None:
        return _with_bias(coarse, coarse, 0.0), alerts
    with located("The finer run for the bias"):
        try:
            finer = resolve(method.refined(steps))
        except InputError as error:
            error.message += " Or do without the bias."
            raise
    fine, doubts = run(finer, jax.random.fold_in(key, 1))
    scale = 1 / (1 - method.refinement**-method.order)
    return _with_bias(coarse, fine, scale), alerts + [x for x in doubts if x.fatal]


@compiled_light
def _with_bias(coarse: Any, fine: Any, scale: float) -> Any:
    def biased(own: Result, finer: Result | None, name: str = "") -> Result:
        # A profile in time has other dates on the finer grid, and so cannot be compared.
        if finer is None or np.shape(finer.value) != np.shape(own.value) or name[:1] == "_":
            return own
        details = {key: biased(x, finer.details.get(key), key) for key, x in own.details.items()}
        gap: Array = scale * (own.value - finer.value)
        bias = Result(gap, scale * jnp.hypot(own.stderr, finer.stderr)) if scale else exact(gap)
        return dataclasses.replace(own, details=details, bias=bias)

    return jax.tree.map(biased, coarse, fine, is_leaf=lambda x: isinstance(x, Result))
