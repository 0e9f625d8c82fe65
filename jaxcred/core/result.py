"""The one result type."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcred.core.status import Status
from jaxcred.runtime.module import Module
from jaxcred.runtime.tracing import is_traced


class Result(Module):
    """A figure with its standard error, which is zero where nothing was simulated.

    Attributes:
        value: The figure: a number or an array.
        stderr: Its Monte Carlo standard error, of the same shape. It leaves out the `bias`.
        details: Further figures from the same run, such as `par_spread` and `annuity`.
        bias: With `bias=True`, how far the method's steps leave `value` too high, as a `Result`
            with an error of its own. Otherwise None.
        status: For the result of a whole run, its errors and warnings. Otherwise None.
    """

    value: Float[Array, "*shape"]
    stderr: Float[Array, "*shape"]
    details: dict[str, "Result"] = eqx.field(default_factory=dict)
    bias: "Result | None" = None
    status: Status | None = None

    def mapped(self, linear: Callable[[np.ndarray], Any]) -> "Result":
        """The value, standard error and bias after `linear`, which rescales or selects entries.

        It runs on the host. The details and the status are dropped.
        """
        bias = None if self.bias is None else self.bias.mapped(linear)
        return Result(
            linear(np.asarray(self.value)), abs(linear(np.asarray(self.stderr))), bias=bias
        )

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Result(traced, shape={jnp.shape(self.value)})"
        value, stderr = np.asarray(self.value), np.asarray(self.stderr)
        text = np.array2string(value, precision=8, threshold=20)
        if stderr.any():
            text += " ± " + np.array2string(
                stderr, formatter={"all": "{:.2g}".format}, threshold=20
            )
        if self.bias is not None:
            text += f", bias={repr(self.bias).removeprefix('Result')}"
        return (
            f"Result({text}, details={list(self.details)})" if self.details else f"Result({text})"
        )


def exact(value: Float[Array, "*shape"]) -> Result:
    """A figure that was not simulated, and so has a standard error of zero."""
    return Result(value, jnp.zeros_like(value))


def standard_error(samples: Float[Array, "replicas *shape"]) -> Float[Array, "*shape"]:
    """The standard error of the mean of independent replicas."""
    return jnp.std(samples, axis=0, ddof=1) / np.sqrt(len(samples)).item()
