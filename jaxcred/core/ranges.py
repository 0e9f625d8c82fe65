"""The shapes and values that a numeric field may take."""

import dataclasses
import operator
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcred.errors import InputError
from jaxcred.runtime.forks import refuse_if_forked
from jaxcred.runtime.tracing import concrete, is_traced

#: A decimal times this factor is in the job file's unit: percent or basis points.
UNITS = {None: 1.0, "pct": 1e2, "bp": 1e4}


_SHAPES = {0: "one number", 1: "a list of numbers", 2: "a matrix", 3: "a list of matrices"}


_BOUNDS = {
    "above": operator.gt,
    "at_least": operator.ge,
    "below": operator.lt,
    "at_most": operator.le,
}


@dataclasses.dataclass(frozen=True)
class Range:
    """The shapes and values that a numeric field may take.

    `above` and `below` are strict bounds. `ndim` lists the allowed numbers of axes, and `hint` is
    added to the error for a value out of range.
    """

    above: float | None = None
    at_least: float | None = None
    below: float | None = None
    at_most: float | None = None
    ndim: tuple[int, ...] = (0,)
    hint: str = ""

    def bounds(self) -> dict[str, float]:
        """The bounds that are set, by name."""
        return {name: limit for name in _BOUNDS if (limit := getattr(self, name)) is not None}

    @property
    def shapes(self) -> str:
        """The allowed shapes in words, such as "one number or a list of numbers"."""
        return " or ".join(_SHAPES[ndim] for ndim in self.ndim)

    def limits(self, per_unit: float = 1.0) -> str:
        """The bounds in words, such as "at least 0 and below 1"."""
        bounds = self.bounds().items()
        return " and ".join(f"{name.replace('_', ' ')} {x * per_unit:g}" for name, x in bounds)

    def describe(self, measure: str) -> str:
        """The shapes, the unit `measure` and the bounds in words, for the API reference."""
        return ", ".join(filter(None, (self.shapes, measure, self.limits())))

    def holds(self, value: Array | np.ndarray, xp: ModuleType = jnp) -> Bool[Array, "..."]:
        """Whether each entry is finite and within the bounds. `xp` is `numpy` or `jax.numpy`."""
        inside = xp.isfinite(value)
        for name, limit in self.bounds().items():
            inside = inside & _BOUNDS[name](value, limit)
        return inside

    def __call__(self, value: object, per_unit: float = 1.0) -> Float[Array, "..."]:
        """Check `value`, given in units of 1/`per_unit`, and return it as a decimal array."""
        refuse_if_forked()
        array = jnp.asarray(value, float) if is_traced(value) else self._host_array(value)
        if array.ndim not in self.ndim or array.size == 0:
            raise InputError(f"has shape {array.shape}. Give {self.shapes}.")
        known = concrete(array)
        if known is not None and not (inside := self.holds(known / per_unit, np)).all():
            first = np.argwhere(~inside)[0] if known.ndim else ()
            item = f"item {', '.join(map(str, first))} (from 0) " if known.ndim else ""
            raise InputError(
                f"{item}is {known[tuple(first)]:g}, but must be a finite number"
                f" {self.limits(per_unit)}".rstrip()
                + f". {self.hint if per_unit == 1 else ''}".rstrip()
            )
        with jax.ensure_compile_time_eval():
            decimal: Any = array if per_unit == 1 else array / per_unit
            return decimal if is_traced(decimal) else jax.device_put(decimal)

    def _host_array(self, value: object) -> np.ndarray:
        try:
            array = np.asarray(value)
        except ValueError:
            raise InputError("has rows of unequal length. Give every row in full.") from None
        if array.dtype.kind not in "fiu":
            raise InputError(f"is {brief(value)}. Give {_SHAPES[self.ndim[0]]}.")
        return array.astype(float)


def brief(value: object) -> str:
    """The `repr` of a value, cut to 60 characters for an error message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
