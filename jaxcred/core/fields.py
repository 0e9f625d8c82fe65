"""Checked fields: each input declares its range once, for constructors, job files and fits."""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from dataclasses import MISSING
from typing import TYPE_CHECKING, Any, Literal, SupportsFloat

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcred.core.ranges import Range, brief
from jaxcred.errors import InputError, suggestion
from jaxcred.runtime.tracing import is_traced

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

    class Number:
        """To a type checker: a field that takes anything numeric and gives back an array."""

        def __get__(self, instance: object, owner: object) -> Array: ...
        def __set__(self, instance: object, value: ArrayLike | Sequence[object]) -> None: ...

    class OptionalNumber:
        def __get__(self, instance: object, owner: object) -> Array | None: ...
        def __set__(self, instance: object, value: ArrayLike | Sequence[object] | None) -> None: ...

    Numbers = Number
    OptionalNumbers = OptionalNumber
else:
    Number = Float[Array, ""]
    Numbers = Float[Array, "..."]
    OptionalNumber = Number | None
    OptionalNumbers = Numbers | None


#: The largest entry of a Markov generator, per year.
_MAX_SWITCHING_RATE = 1e4


def checked(
    clean: Callable[[Any], object],
    *,
    default: object = MISSING,
    static: bool = True,
    kw_only: bool = True,
    **metadata: object,
) -> Any:
    """A field whose value passes through `clean`, which raises `InputError` if it is unusable.

    The field stores what `clean` returns. The API reference describes the accepted values by the
    text `accepts` in `metadata`, or else by the first line of the docstring of `clean`. A `static`
    field is not a pytree leaf: changing it compiles again.
    """
    metadata["clean"] = clean
    return eqx.field(default=default, static=static, kw_only=kw_only, metadata=metadata)


def number(
    *,
    default: object = MISSING,
    unit: Literal["pct", "bp"] | None = None,
    measure: str = "",
    greek: bool | str = True,
    kw_only: bool = True,
    **limits: Any,
) -> Any:
    """A field that holds a number or an array. It is a pytree leaf, and so can be differentiated.

    Args:
        default: The value if none is given. None makes the field optional.
        unit: The suffix and the unit of its job key. In Python it is always a decimal.
        measure: What it is measured in, for the reference: "in years", "per year", "as a decimal".
        greek: False leaves it out of reported Greeks. A string reports it under that name instead,
            and "" under its parent's.
        kw_only: Whether it must be given by name.
        limits: The arguments of a `Range`.
    """
    clean = Range(**limits)
    accepts = clean.describe(measure or ("as a decimal" if unit else ""))
    return checked(
        clean,
        default=default,
        static=False,
        kw_only=kw_only,
        unit=unit,
        greek=greek,
        accepts=accepts,
    )


def setting(
    *, default: object = MISSING, measure: str = "", kw_only: bool = True, **limits: Any
) -> Any:
    """A static field for a real number that fixes the shape of a computation. It has no Greek."""
    allowed = Range(**limits)

    def clean(value: SupportsFloat) -> float:
        if is_traced(value):
            raise InputError("fixes the size of the computation. Give a plain number.")
        allowed(value)
        return float(value)

    return checked(clean, default=default, kw_only=kw_only, accepts=allowed.describe(measure))


def count(
    *, default: object = MISSING, at_least: int = 1, at_most: int, kw_only: bool = True
) -> Any:
    """A static field for a whole number from `at_least` to `at_most`."""
    accepts = f"a whole number from {at_least:,} to {at_most:,}"

    def clean(value: Any) -> int:
        whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0
        if not (whole and at_least <= value <= at_most):
            raise InputError(f"is {brief(value)}. Give {accepts}.")
        return int(value)

    return checked(clean, default=default, kw_only=kw_only, accepts=accepts)


class Choice:
    """The check of a `choice`. `Node` fills in its `words` from the field's annotation."""

    words: tuple[str, ...] = ()

    def __call__(self, value: object) -> str:
        if not isinstance(value, str) or value not in self.words:
            raise InputError(f"is {brief(value)}. {suggestion(value, self.words)}")
        return value


def choice(*, default: object = MISSING, kw_only: bool = True) -> Any:
    """A static field for one of the words in its `Literal` annotation."""
    return checked(Choice(), default=default, kw_only=kw_only)


def flag(*, default: bool | None, kw_only: bool = True) -> Any:
    """A static field for True or False."""

    def clean(value: object) -> bool:
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"is {brief(value)}. Give true or false.")
        return bool(value)

    return checked(clean, default=default, kw_only=kw_only, accepts="True or False")


def part(
    base: type, *, default: object = MISSING, kw_only: bool = True, greek: bool | str = True
) -> Any:
    """A field for a nested input of the class `base`. `greek` is as for `number`.

    In a job file it is a table, whose `kind` picks a subclass of `base`.
    """

    def clean(value: object) -> object:
        if not isinstance(value, base):
            raise InputError(f"is of type {type(value).__name__}. Give a {base.__name__}.")
        return value

    accepts = f"of type `{base.__name__}`"
    return checked(
        clean,
        default=default,
        static=False,
        kw_only=kw_only,
        part=base,
        accepts=accepts,
        greek=greek,
    )


def function(
    *,
    called_with: Callable[[Any, Any], tuple[object, ...]],
    default: object = MISSING,
    kw_only: bool = True,
) -> Any:
    """A field for a user's function, or a callable Equinox module whose numbers then get Greeks.

    `called_with(owner, context)` returns sample arguments, on which `runtime.closures` traces the
    function. `owner` is the input that has this field. `context` is the whole model, or for a
    product the market.
    """

    def clean(value: object) -> object:
        """A function, or a callable Equinox module."""
        if not callable(value):
            raise InputError(f"is {brief(value)}. Give a function, from Python.")
        is_pytree = isinstance(value, eqx.Module | jax.tree_util.Partial)
        return value if is_pytree else jax.tree_util.Partial(value)

    return checked(clean, default=default, static=False, kw_only=kw_only, function=called_with)


def markov_matrix(
    *, row_sum: float, default: object = MISSING, ndim: tuple[int, ...] = (2,)
) -> Any:
    """A field for a Markov generator (`row_sum=0`) or a transition matrix (`row_sum=1`).

    Only the shape and the size of the entries are checked here. `numerics.markov` checks the rest.
    """
    allowed = Range(at_least=-_MAX_SWITCHING_RATE, at_most=_MAX_SWITCHING_RATE, ndim=ndim)
    entries = "chances" if row_sum else f"rates per year of at most {_MAX_SWITCHING_RATE:,.0f}"
    accepts = f"{allowed.shapes} of {entries}, with rows that sum to {row_sum:g}"
    return checked(allowed, default=default, static=False, row_sum=row_sum, accepts=accepts)


def job_key(field: dataclasses.Field[object]) -> str:
    """A field's key in a job file: its name, and the suffix of its unit if it has one."""
    unit = field.metadata.get("unit")
    return f"{field.name}_{unit}" if unit else field.name


def arguments_of(cls: "type[DataclassInstance]") -> list[dataclasses.Field[object]]:
    """The fields that a user can give: the constructor's, except those that start with "_"."""
    return [field for field in dataclasses.fields(cls) if field.init and field.name[0] != "_"]
