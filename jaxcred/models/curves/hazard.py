"""Piecewise-constant hazard curves, and the interface of whatever gives them to a pricer."""

import abc
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcred.engine.alerts import Alert
from jaxcred.market.discounting import DiscountCurve
from jaxcred.models.curves.pool import Pool
from jaxcred.numerics.padding import padded_size
from jaxcred.products.isda import LASTING_PIECES, Contracts
from jaxcred.runtime.module import Module


class HazardCurves(NamedTuple):
    """Piecewise-constant hazard rates, per year: one row for all names, or a row for each."""

    ends: Float[ArrayLike, " steps"]  # the time at which each step ends, in years
    hazards: Float[Array, "rows steps"]
    faults: Float[Array, "rows steps"]  # why any quote was not met: see `CurveSource.alerts`

    def cumulative(self, times: ArrayLike) -> Float[Array, "rows times"]:
        """The integral of the hazard from 0 to each time. The last rate carries on."""
        return self.hazards @ time_in_steps(self.ends, times)


def time_in_steps(
    ends: Float[ArrayLike, " steps"], times: ArrayLike
) -> Float[Array, "steps times"]:
    """How long each step of a curve has lasted by each time. The last step has no end."""
    inner = jnp.asarray(ends)[:-1]
    starts, ends = jnp.append(0.0, inner)[:, None], jnp.append(inner, jnp.inf)[:, None]
    return jnp.clip(times, starts, ends) - starts


class CurveSource(Module):
    """How a model's hazard curves are found: given outright, or solved from its quotes."""

    @property
    @abc.abstractmethod
    def steps(self) -> Float[np.ndarray, " steps"]:
        """The time at which each step of the hazards ends."""

    @abc.abstractmethod
    def curves(self, model: Pool, discounting: DiscountCurve) -> HazardCurves:
        """The hazard curves that the model's hazards or quotes give. It is traceable."""

    def alerts(self, faults: Float[Array, "rows steps"]) -> list[Alert]:
        """The errors and warnings for the `faults` of the curves that `curves` returned.

        A fault is 0, `TOO_LOW` or `TOO_HIGH` for each quote. A `Rescaling` has another layout.
        """
        return []

    def padded(self) -> Self:
        """A copy whose standard contracts are padded to a shared size: see `LASTING_PIECES`."""

        def is_sized(part: object) -> bool:
            return part is not self and isinstance(part, CurveSource | Contracts)

        def pad(part: object) -> object:
            if isinstance(part, Contracts):
                return part.padded(padded_size(part.pieces, LASTING_PIECES))
            return part.padded() if isinstance(part, CurveSource) else part

        return jax.tree.map(pad, self, is_leaf=is_sized)
