"""The discretisation bias of a method's time steps, from a second run with finer ones."""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxcred.core.result import Result, exact
from jaxcred.engine.alerts import Alert
from jaxcred.engine.model import Method
from jaxcred.engine.pricers import Pricer
from jaxcred.errors import located
from jaxcred.runtime.programs import compiled_light

Output = TypeVar("Output")


class Attempt(NamedTuple, Generic[Output]):
    """One run of a verb: its output, the alerts not yet reported, and the pricer that it used."""

    output: Output
    alerts: list[Alert]
    pricer: Pricer


def with_bias(
    coarse: Attempt[Output],
    run_by: Callable[[Method, PRNGKeyArray], Attempt[Output]],
    method: Method,
    key: PRNGKeyArray,
) -> Attempt[Output]:
    """The run `coarse`, with the `bias` of each `Result` in it filled in.

    `run_by(method, key)` makes the finer run. If the bias is c·hᵖ at the step h, a run at h/r
    differs by (1 − r⁻ᵖ)·c·hᵖ, where p is the method's `order` and r its `refinement`. The two runs
    have independent draws, so their variances add. A pricer with no time steps has a bias of zero.
    """
    if (steps := coarse.pricer.steps_per_year()) is None:
        return coarse._replace(output=_compared(coarse.output, coarse.output, 0.0))
    with located("the finer run for the bias"):
        fine = run_by(method.refined(steps), jax.random.fold_in(key, 1))
    output = _compared(coarse.output, fine.output, 1 / (1 - method.refinement**-method.order))
    return Attempt(output, coarse.alerts + [x for x in fine.alerts if x.fatal], coarse.pricer)


@compiled_light
def _compared(coarse: Output, fine: Output, scale: float) -> Output:
    """`coarse`, with scale·(coarse − fine) as the bias of each `Result` and of its details."""

    def biased(result: Result, finer: Result | None, name: str = "") -> Result:
        # A profile in time has other dates on the finer grid, and so cannot be compared.
        if finer is None or np.shape(finer.value) != np.shape(result.value) or name[:1] == "_":
            return result
        details = {key: biased(x, finer.details.get(key), key) for key, x in result.details.items()}
        gap: Array = scale * (result.value - finer.value)
        bias = Result(gap, scale * jnp.hypot(result.stderr, finer.stderr)) if scale else exact(gap)
        return dataclasses.replace(result, details=details, bias=bias)

    return jax.tree.map(biased, coarse, fine, is_leaf=lambda x: isinstance(x, Result))
