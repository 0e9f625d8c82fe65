"""What every calibration shares: its options, its free parameters and its result."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcred.errors import InputError, suggestion
from jaxcred.models.base import Method
from jaxcred.numerics.fields import Range
from jaxcred.numerics.result import Result


class Fit(eqx.Module):
    """A calibrated model, and how well it fits.

    Attributes:
        model: The fitted model, ready to price.
        errors: Model minus market for each quote, as decimals; or a likelihood fit's residuals.
        converged: Whether the fit is within tolerance. If not, `calibrate` also warns.
        message: What fell short, and by how much.
        parameters: The fitted parameters by name, with standard errors where the fit gives them.
        details: Further figures, which each family lists.
    """

    model: Any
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


def _parameters(module: Any, prefix: str = "") -> Iterator[tuple[str, Range]]:
    for field in dataclasses.fields(module):
        value, inside = getattr(module, field.name), field.metadata.get("clean")
        if isinstance(value, eqx.Module):
            yield from _parameters(value, f"{prefix}{field.name}.")
        elif eqx.is_inexact_array(value) and field.metadata.get("greek", True) is not False:
            yield prefix + field.name, inside if isinstance(inside, Range) else Range()


def parameter_of(module: Any, name: str) -> Any:
    """The attribute at a dotted name, such as "factor.volatility"."""
    for step in name.split("."):
        module = getattr(module, step)
    return module


class Free(eqx.Module):
    """Some of a model's parameters as one unconstrained vector, for an optimiser.

    A parameter with a lower bound is fitted as the log of its distance from that bound, and one
    with two bounds as a logit, so that every vector gives a model within range.
    """

    model: Any
    names: tuple[str, ...] = eqx.field(static=True)
    bounds: tuple[tuple[float, float], ...] = eqx.field(static=True)

    def __init__(self, model: Any, names: Sequence[str]) -> None:
        known = dict(_parameters(model))
        if isinstance(names, str) or not names:
            raise InputError(f"Give a list of names from: {', '.join(known)}.", key="free")
        self.model, self.names = model, tuple(dict.fromkeys(names))
        bounds = []
        for name in self.names:
            if name not in known:
                raise InputError(
                    f"has no parameter '{name}'. {suggestion(name, known)}", key="free"
                )
            limits = known[name].bounds()
            low = limits.get("above", limits.get("at_least", -np.inf))
            high = limits.get("below", limits.get("at_most", np.inf))
            if np.isin(np.asarray(parameter_of(model, name)), (low, high)).any():
                raise InputError("starts at the edge of its range. Start inside it.", key=name)
            bounds.append((low, high))
        self.bounds = tuple(bounds)

    def start(self) -> Float[Array, " parameters"]:
        """The vector of the model as it was given."""
        values = (jnp.ravel(parameter_of(self.model, name)) for name in self.names)
        pairs = zip(values, self.bounds, strict=True)
        return jnp.concatenate([_unconstrained(value, *bounds) for value, bounds in pairs])

    def split(self, vector: Float[Array, " parameters"]) -> dict[str, Float[Array, "..."]]:
        """A vector cut up by name, in the parameters' own shapes."""
        shapes = [jnp.shape(parameter_of(self.model, name)) for name in self.names]
        parts = jnp.split(vector, np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1])
        return {n: p.reshape(s) for n, p, s in zip(self.names, parts, shapes, strict=True)}

    def values(self, vector: Float[Array, " parameters"]) -> dict[str, Float[Array, "..."]]:
        """The parameters that a vector stands for, by name."""
        pairs = zip(self.split(vector).items(), self.bounds, strict=True)
        return {name: _constrained(part, *bounds) for (name, part), bounds in pairs}

    def build(self, vector: Float[Array, " parameters"]) -> Any:
        """The model that a vector stands for."""
        return eqx.tree_at(
            lambda model: [parameter_of(model, name) for name in self.names],
            self.model,
            list(self.values(vector).values()),
        )


def _constrained(free: Array, low: float, high: float) -> Array:
    if np.isfinite(low):
        return low + ((high - low) * jax.nn.sigmoid(free) if np.isfinite(high) else jnp.exp(free))
    return high - jnp.exp(-free) if np.isfinite(high) else free


def _unconstrained(value: Array, low: float, high: float) -> Array:
    if np.isfinite(low):
        return jnp.log((value - low) / (high - value) if np.isfinite(high) else value - low)
    return -jnp.log(high - value) if np.isfinite(high) else value
