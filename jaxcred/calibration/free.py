"""A model's free parameters as one unconstrained vector, and back."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxcred.core.ranges import Range
from jaxcred.engine.model import Model, ModelType
from jaxcred.errors import InputError, suggestion
from jaxcred.numerics.markov import balanced
from jaxcred.runtime.closures import unwrapped
from jaxcred.runtime.tracing import concrete, floats_as_arrays


def _parameters(module: eqx.Module, prefix: str = "") -> Iterator[tuple[str, Mapping[str, Any]]]:
    """The dotted name and the field's metadata of each number that a fit may free."""
    for field in dataclasses.fields(module):
        value = unwrapped(getattr(module, field.name))
        if isinstance(value, eqx.Module):
            yield from _parameters(value, f"{prefix}{field.name}.")
        elif eqx.is_inexact_array(value) and field.metadata.get("greek", True) is not False:
            yield prefix + field.name, field.metadata


def parameter_of(module: object, name: str) -> PyTree:
    """The attribute at a dotted name, such as "factor.volatility"."""
    for step in name.split("."):
        module = unwrapped(getattr(module, step))
    return module


class _Bounds(NamedTuple):
    """How one parameter maps to its part of the vector."""

    low: float
    high: float
    row_sum: float | None = None  # what each row sums to, if the parameter is a Markov matrix
    moves: tuple[
        int, ...
    ] = ()  # the flat indices of that matrix's positive entries off the diagonal


def _slot(name: str, value: np.ndarray | None, metadata: Mapping[str, Any]) -> _Bounds:
    """A parameter's bounds, from its field's metadata. It refuses a `value` that is on a bound.

    `value` is None where a caller's `jit` hides it. That is an error for a Markov matrix, whose
    positive entries must be known.
    """
    if (row_sum := metadata.get("row_sum")) is not None:
        if value is None:
            raise InputError("is hidden by jit. Close over the model instead.", key=name)
        moves = np.flatnonzero(value * (1 - np.eye(value.shape[-1])) > 0)
        return _Bounds(0.0, np.inf, row_sum, tuple(moves.tolist()))
    inside = metadata.get("clean")
    limits = inside.bounds() if isinstance(inside, Range) else {}
    low = limits.get("above", limits.get("at_least", -np.inf))
    high = limits.get("below", limits.get("at_most", np.inf))
    if value is not None and np.isin(value, (low, high)).any():
        raise InputError("starts at the edge of its range. Start inside it.", key=name)
    return _Bounds(low, high)


class Free(eqx.Module):
    """Some of a model's parameters as one unconstrained vector, for an optimiser.

    A parameter with a lower bound is fitted as the log of its distance from that bound, and one
    with two bounds as a logit, so that every vector gives a model within range. Of a Markov matrix,
    the positive entries off the diagonal are fitted.
    """

    model: PyTree
    names: tuple[str, ...] = eqx.field(static=True)
    slots: tuple[_Bounds, ...] = eqx.field(static=True)

    def __init__(self, model: eqx.Module, names: Sequence[str]) -> None:
        known = dict(_parameters(model))
        if isinstance(names, str) or not names:
            raise InputError(f"Give a list of names from: {', '.join(known)}.", key="free")
        for name in names:
            if name not in known:
                raise InputError(
                    f"has no parameter '{name}'. {suggestion(name, known)}", key="free"
                )
        self.model, self.names = model, tuple(dict.fromkeys(names))
        self.slots = tuple(
            _slot(name, concrete(parameter_of(model, name)), known[name]) for name in self.names
        )

    def _given(self, name: str, slot: _Bounds) -> Float[Array, "..."]:
        """A parameter's value in the model; for a Markov matrix, only the fitted entries."""
        value = parameter_of(self.model, name)
        return value if slot.row_sum is None else jnp.ravel(value)[np.array(slot.moves, int)]

    def start(self) -> Float[Array, " parameters"]:
        """The vector of the model as it was given."""
        pairs = zip(self.names, self.slots, strict=True)
        return jnp.concatenate(
            [_unconstrained(jnp.ravel(self._given(n, s)), s.low, s.high) for n, s in pairs]
        )

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter's part of the vector."""
        pairs = zip(self.names, self.slots, strict=True)
        return {name: jnp.shape(self._given(name, slot)) for name, slot in pairs}

    def split(self, vector: Float[Array, " parameters"]) -> dict[str, Float[Array, "..."]]:
        """A vector cut up by name, in the parameters' own shapes."""
        shapes = self.shapes().values()
        parts = jnp.split(vector, np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1])
        return {n: p.reshape(s) for n, p, s in zip(self.names, parts, shapes, strict=True)}

    def values(self, vector: Float[Array, " parameters"]) -> dict[str, Float[Array, "..."]]:
        """The parameters that a vector stands for, by name."""
        values = {}
        for (name, part), slot in zip(self.split(vector).items(), self.slots, strict=True):
            values[name] = _constrained(part, slot.low, slot.high)
            if slot.row_sum is not None:
                like = parameter_of(self.model, name)
                moves = jnp.zeros(like.size).at[np.array(slot.moves, int)].set(values[name])
                values[name] = balanced(moves.reshape(like.shape), slot.row_sum)
        return values

    def build(self, vector: Float[Array, " parameters"]) -> PyTree:
        """The model that a vector stands for."""
        return eqx.tree_at(
            lambda model: [parameter_of(model, name) for name in self.names],
            self.model,
            list(self.values(vector).values()),
        )


def to_unconstrained(model: Model, free: Sequence[str]) -> dict[str, Float[Array, "..."]]:
    """Some of a model's parameters, in a form in which an optimiser may move them anywhere.

    A parameter with one bound becomes the log of its distance from it, and one with two a logit.
    A Markov matrix becomes the logs of its positive entries off the diagonal, row by row.

    Args:
        model: The model to start from. No free parameter may be at the edge of its range.
        free: The parameters, by dotted name, such as "factor.volatility".

    Examples:
        >>> model = jc.LocalIntensity(names=20, rate=1.0, recovery=0.5)
        >>> print(f"{jc.to_unconstrained(model, ['recovery'])['recovery']:.1f}")
        0.0
    """
    chosen = _chosen(model, free)
    return chosen.split(chosen.start())


def from_unconstrained(
    model: ModelType, parameters: Mapping[str, Float[Array, "..."]]
) -> ModelType:
    """The model that unconstrained parameters stand for: the inverse of `to_unconstrained`.

    `jax.jit`, `jax.vmap` and `jax.grad` may wrap it. Each parameter stays within its own range, but
    a condition across several, such as a floor below a cap, can still fail.

    Args:
        model: The model that `to_unconstrained` was given. It holds whatever is not free.
        parameters: What `to_unconstrained` returned, with any new values.

    Examples:
        >>> model = jc.LocalIntensity(names=20, rate=1.0)
        >>> print(f"{jc.from_unconstrained(model, {'recovery': 0.0}).recovery:.1f}")
        0.5
    """
    if not isinstance(parameters, Mapping):
        raise InputError("must be the dictionary that to_unconstrained gives.", key="parameters")
    chosen, parts = _chosen(model, list(parameters)), []
    for name, shape in chosen.shapes().items():
        if (part := jnp.asarray(parameters[name], float)).shape != shape:
            raise InputError(f"has shape {part.shape}. Give the shape {shape}.", key=name)
        parts.append(part.ravel())
    return chosen.build(jnp.concatenate(parts))


def _chosen(model: object, free: Sequence[str]) -> Free:
    """The `Free` of a user's model, with its plain Python floats made into arrays."""
    if not isinstance(model, Model):
        raise InputError(f"is of type {type(model).__name__}, not a model.", key="model")
    return Free(floats_as_arrays(model), free)


def _constrained(free: Array, low: float, high: float) -> Array:
    """An unconstrained number, mapped into (low, high). Either bound may be infinite."""
    if np.isfinite(low):
        return low + ((high - low) * jax.nn.sigmoid(free) if np.isfinite(high) else jnp.exp(free))
    return high - jnp.exp(-free) if np.isfinite(high) else free


def _unconstrained(value: Array, low: float, high: float) -> Array:
    """The inverse of `_constrained`."""
    if np.isfinite(low):
        return jnp.log((value - low) / (high - value) if np.isfinite(high) else value - low)
    return -jnp.log(high - value) if np.isfinite(high) else value
