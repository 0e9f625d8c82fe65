"""The one result type."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcred.core.tracing import is_traced


class Result(eqx.Module):
    """A figure with its standard error, which is zero where nothing was simulated.

    Attributes:
        value: The figure: a number or an array.
        stderr: Its Monte Carlo standard error, of the same shape. It leaves out any time-step bias.
        details: Further figures from the same run, such as `par_spread` and `annuity`.
    """

    value: Float[Array, "*shape"]
    stderr: Float[Array, "*shape"]
    details: dict[str, "Result"] = eqx.field(default_factory=dict)

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Result(traced, shape={jnp.shape(self.value)})"
        value, stderr = np.asarray(self.value), np.asarray(self.stderr)
        text = np.array2string(value, precision=8, threshold=20)
        if stderr.any():
            text += " ± " + np.array2string(
                stderr, formatter={"all": "{:.2g}".format}, threshold=20
            )
        return (
            f"Result({text}, details={list(self.details)})" if self.details else f"Result({text})"
        )


def exact(value: Float[Array, "*shape"]) -> Result:
    """A figure that was not simulated."""
    return Result(value, jnp.zeros_like(value))


def standard_error(samples: Float[Array, "replicas *shape"]) -> Float[Array, "*shape"]:
    """The standard error of the mean of independent replicas."""
    return jnp.std(samples, axis=0, ddof=1) / np.sqrt(len(samples)).item()
