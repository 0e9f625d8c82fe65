"""What every calibration shares: its options and its result."""

from collections.abc import Sequence
from typing import Any, Generic, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcred.core.result import Result
from jaxcred.engine.model import Method, ModelType
from jaxcred.runtime.module import Module


class Fit(Module, Generic[ModelType]):
    """A calibrated model, and how well it fits.

    Attributes:
        model: The fitted model, ready to price.
        errors: Model minus market for each quote, as decimals; or a likelihood fit's residuals.
        converged: Whether the fit is within tolerance. If not, `calibrate` also warns.
        message: What fell short, and by how much.
        parameters: The fitted parameters by name, with standard errors where the fit gives them.
        details: Further figures, which each family lists.
    """

    model: ModelType
    errors: Float[Array, "..."]
    converged: bool = eqx.field(static=True)
    message: str = eqx.field(static=True, default="")
    parameters: dict[str, Result] = eqx.field(default_factory=dict)
    details: dict[str, Any] = eqx.field(default_factory=dict)


class FitOptions(NamedTuple):
    """The keyword arguments of `calibrate`. None means the family's default."""

    free: Sequence[str] | None
    method: Method | None
    tolerance: float | None
    key: PRNGKeyArray
