"""Checked fields: each input declares its range once, for constructors, job files and fits."""

import dataclasses
import functools
import inspect
import numbers
import operator
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import MISSING
from typing import TYPE_CHECKING, Any, ClassVar, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxcred.errors import InputError, suggestion
from jaxcred.numerics.tracing import concrete, is_traced

if TYPE_CHECKING:

    class Number:
        """To a type checker: a field that takes anything numeric and gives back an array."""

        def __get__(self, instance: object, owner: object) -> Array: ...
        def __set__(self, instance: object, value: ArrayLike | Sequence[Any]) -> None: ...

    class OptionalNumber:
        def __get__(self, instance: object, owner: object) -> Array | None: ...
        def __set__(self, instance: object, value: ArrayLike | Sequence[Any] | None) -> None: ...

    Numbers = Number
    OptionalNumbers = OptionalNumber
else:
    Number = Float[Array, ""]
    Numbers = Float[Array, "..."]
    OptionalNumber = Number | None
    OptionalNumbers = Numbers | None

#: How many of each unit make one.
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
    """The shapes and values that a numeric field may take."""

    above: float | None = None
    at_least: float | None = None
    below: float | None = None
    at_most: float | None = None
    ndim: tuple[int, ...] = (0,)
    hint: str = ""

    def bounds(self) -> dict[str, float]:
        return {name: limit for name in _BOUNDS if (limit := getattr(self, name)) is not None}

    def holds(self, value: Any, xp: Any = jnp) -> Bool[Array, "..."]:
        inside = xp.isfinite(value)
        for name, limit in self.bounds().items():
            inside = inside & _BOUNDS[name](value, limit)
        return inside

    def __call__(self, value: Any, per_unit: float = 1.0) -> Float[Array, "..."]:
        """Check `value`, given in units of 1/`per_unit`, and return it as a decimal array."""
        array = jnp.asarray(value, float) if is_traced(value) else self._host_array(value)
        if array.ndim not in self.ndim or array.size == 0:
            wanted = " or ".join(_SHAPES[ndim] for ndim in self.ndim)
            raise InputError(f"has shape {array.shape}. Give {wanted}.")
        known = concrete(array)
        if known is not None and not (inside := self.holds(known / per_unit, np)).all():
            limits = (f"{k.replace('_', ' ')} {v * per_unit:g}" for k, v in self.bounds().items())
            first = np.argwhere(~inside)[0] if known.ndim else ()
            item = f"item {', '.join(map(str, first))} (from 0) " if known.ndim else ""
            raise InputError(
                f"{item}is {known[tuple(first)]:g}, but must be a finite number"
                f" {' and '.join(limits)}".rstrip()
                + f". {self.hint if per_unit == 1 else ''}".rstrip()
            )
        with jax.ensure_compile_time_eval():
            return jnp.asarray(array if per_unit == 1 else array / per_unit, float)

    def _host_array(self, value: Any) -> np.ndarray:
        try:
            array = np.asarray(value)
        except ValueError:
            raise InputError("has rows of unequal length. Give every row in full.") from None
        if array.dtype.kind not in "fiu":
            raise InputError(f"is {_brief(value)}. Give {_SHAPES[self.ndim[0]]}.")
        return array.astype(float)


def _brief(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def checked(
    clean: Callable[[Any], Any],
    *,
    default: Any = MISSING,
    static: bool = True,
    kw_only: bool = True,
    **metadata: Any,
) -> Any:
    """A field whose value passes through `clean`, which raises `InputError` if it is unusable."""
    metadata["clean"] = clean
    return eqx.field(default=default, static=static, kw_only=kw_only, metadata=metadata)


def number(
    *,
    default: Any = MISSING,
    unit: str | None = None,
    greek: bool | str = True,
    kw_only: bool = True,
    **limits: Any,
) -> Any:
    """A differentiable leaf, with the `limits` of a `Range`.

    `unit` ("pct" or "bp") is the suffix and the unit of its job key. `greek=False` leaves it out of
    reported Greeks. A string reports it under that name instead, and "" under its parent's.
    """
    clean = Range(**limits)
    return checked(clean, default=default, static=False, kw_only=kw_only, unit=unit, greek=greek)


def setting(*, default: Any = MISSING, kw_only: bool = True, **limits: Any) -> Any:
    """A real number that fixes the shape of a computation, and so has no Greek."""
    inside = Range(**limits)

    def clean(value: Any) -> float:
        if is_traced(value):
            raise InputError("fixes the size of the computation. Give a plain number.")
        inside(value)
        return float(value)

    return checked(clean, default=default, kw_only=kw_only)


def count(*, default: Any = MISSING, at_least: int = 1, at_most: int, kw_only: bool = True) -> Any:
    """A whole number, with a stated limit."""

    def clean(value: Any) -> int:
        whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0
        if not (whole and at_least <= value <= at_most):
            raise InputError(
                f"is {_brief(value)}. Give a whole number from {at_least:,} to {at_most:,}."
            )
        return int(value)

    return checked(clean, default=default, kw_only=kw_only)


def choice(*options: str, default: Any = MISSING, kw_only: bool = True) -> Any:
    """One of a few words."""

    def clean(value: Any) -> str:
        if not isinstance(value, str) or value not in options:
            raise InputError(f"is {_brief(value)}. {suggestion(value, options)}")
        return value

    return checked(clean, default=default, kw_only=kw_only)


def flag(*, default: bool, kw_only: bool = True) -> Any:
    """True or false."""

    def clean(value: Any) -> bool:
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"is {_brief(value)}. Give true or false.")
        return bool(value)

    return checked(clean, default=default, kw_only=kw_only)


def part(base: type, *, default: Any = MISSING, kw_only: bool = True) -> Any:
    """A nested module. In a job file it is a table, whose `kind` picks a subclass of `base`."""

    def clean(value: Any) -> Any:
        if not isinstance(value, base):
            raise InputError(f"is of type {type(value).__name__}. Give a {base.__name__}.")
        return value

    return checked(clean, default=default, static=False, kw_only=kw_only, part=base)


def function(*, default: Any = MISSING, kw_only: bool = True) -> Any:
    """A user's own function, or a callable Equinox module whose numbers then get Greeks."""

    def clean(value: Any) -> Any:
        if not callable(value):
            raise InputError(f"is {_brief(value)}. Give a function, from Python.")
        is_pytree = isinstance(value, eqx.Module | jax.tree_util.Partial)
        return value if is_pytree else jax.tree_util.Partial(value)

    return checked(clean, default=default, static=False, kw_only=kw_only, function=True)


#: Inputs that came through their constructors with known values, and so need no second look.
_CHECKED: "weakref.WeakValueDictionary[int, Node]" = weakref.WeakValueDictionary()


@dataclass_transform(
    kw_only_default=True,
    field_specifiers=(checked, number, setting, count, choice, flag, part, function, eqx.field),
)
class Node(eqx.Module):
    """An input whose fields are cleaned and checked on construction.

    A field whose default is None may be left as None. `kind` is its name in job files and saved
    models.
    """

    kind: ClassVar[str]

    def __post_init__(self) -> None:
        for name, value in self._cleaned():
            object.__setattr__(self, name, value)
        self.check()
        if not is_traced(list(vars(self).values())):
            _CHECKED[id(self)] = self

    def check(self) -> None:
        """Checks across fields. Read values through `concrete`, and skip those that are traced."""

    def _cleaned(self) -> Iterator[tuple[str, Any]]:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "clean" in field.metadata and not (value is None and field.default is None):
                try:
                    yield field.name, field.metadata["clean"](value)
                except InputError as error:
                    error.key = error.key or field.name
                    raise

    def __repr__(self) -> str:
        values = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))
        shown = (f"{name}={_shown(value)}" for name, value in values if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"


def _shown(value: Any) -> str:
    if eqx.is_array(value) and not is_traced(value):
        return np.array2string(np.asarray(value), threshold=8, separator=", ")
    return repr(value)


def kinds_of(base: type[Any]) -> dict[str, type[Node]]:
    """jaxcred's own concrete classes at or below `base`, by their `kind`."""
    own = "kind" in vars(base) and base.__module__.startswith("jaxcred.")
    found = {vars(base)["kind"]: base} if own and not inspect.isabstract(base) else {}
    for subclass in base.__subclasses__():
        found |= kinds_of(subclass)
    return found


def _nodes(tree: PyTree) -> Iterator[Node]:
    for leaf in jax.tree.leaves(tree, is_leaf=lambda leaf: isinstance(leaf, Node)):
        if isinstance(leaf, Node):
            yield leaf
            yield from _nodes([vars(leaf)[name] for name in _holders(type(leaf))])


@functools.cache
def _holders(cls: Any) -> list[str]:
    """The fields that can hold other inputs."""
    leaves = (field for field in dataclasses.fields(cls) if not field.metadata.get("static"))
    return [field.name for field in leaves if not isinstance(field.metadata.get("clean"), Range)]


def _ranges(node: Node) -> Iterator[tuple[str, Range, Any]]:
    for field in dataclasses.fields(node):
        inside, value = field.metadata.get("clean"), getattr(node, field.name)
        if isinstance(inside, Range) and value is not None:
            yield field.name, inside, value


def revalidate(tree: PyTree) -> None:
    """Check the values that are known on the host: `eqx.tree_at` and Optax skip constructors."""
    for node in (node for node in _nodes(tree) if id(node) not in _CHECKED):
        for name, inside, value in _ranges(node):
            known = concrete(value)
            if known is not None and not (
                known.ndim in inside.ndim and inside.holds(known, np).all()
            ):
                try:
                    inside(known)
                except InputError as error:
                    error.key = name
                    raise
        node.check()


def in_range(tree: PyTree) -> Bool[Array, ""]:
    """Whether every number lies in its range, for traced code, which cannot raise."""
    checks = [inside.holds(value).all() for n in _nodes(tree) for _, inside, value in _ranges(n)]
    return jnp.array([True, *checks]).all()
