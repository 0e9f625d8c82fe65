"""The base class of every input, which checks its fields when it is made."""

import copy
import dataclasses
import functools
import inspect
import weakref
from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar, Self, TypeVar, dataclass_transform, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxcred.core.fields import (
    Choice,
    arguments_of,
    checked,
    choice,
    count,
    flag,
    function,
    markov_matrix,
    number,
    part,
    setting,
)
from jaxcred.core.ranges import Range
from jaxcred.core.reference import complete_docstring
from jaxcred.errors import InputError
from jaxcred.runtime.module import Module, ModuleMeta
from jaxcred.runtime.tracing import concrete, is_traced

Tree = TypeVar("Tree")

#: Inputs that came through their constructors with known values, and so need no second check.
_CHECKED: "weakref.WeakValueDictionary[int, Node]" = weakref.WeakValueDictionary()


if TYPE_CHECKING:
    _Documented = ModuleMeta
else:

    class _Documented(ModuleMeta):
        """Completes the docstring of each of jaxcred's input classes from its fields.

        This takes a metaclass, since a class's fields are known only once Equinox has made it.
        """

        def __init__(cls, *args: object, **options: object) -> None:
            super().__init__(*args, **options)
            if cls.__module__.startswith("jaxcred."):
                complete_docstring(cls)


@dataclass_transform(
    kw_only_default=True,
    field_specifiers=(
        checked,
        number,
        setting,
        count,
        choice,
        flag,
        part,
        function,
        markov_matrix,
        eqx.field,
    ),
)
class Node(Module, metaclass=_Documented):
    """An input whose fields are cleaned and checked on construction.

    A field whose default is None may be left as None. `kind` is its name in job files and saved
    models. Its docstring is completed from the fields' declarations.
    """

    kind: ClassVar[str]

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        for name, annotation in inspect.get_annotations(cls).items():
            field = vars(cls).get(name)
            if isinstance(clean := getattr(field, "metadata", {}).get("clean"), Choice):
                clean.words = get_args(annotation)

    def __post_init__(self) -> None:
        for name, value in self._cleaned():
            object.__setattr__(self, name, value)
        self.check()
        if not is_traced(list(vars(self).values())):
            _CHECKED[id(self)] = self

    @classmethod
    def from_checked(cls, **values: object) -> Self:
        """An input from values that have each passed their field's check. `check` still runs.

        This is several times faster than the constructor, which matters for a table of trades. It
        falls back on the constructor if a field is missing or the class overrides `__post_init__`.
        """
        names = {field.name for field in dataclasses.fields(cls)}
        if cls.__post_init__ is not Node.__post_init__ or values.keys() != names:
            return cls(**values)
        node = object.__new__(cls)
        vars(node).update(values)
        node.check()
        _CHECKED[id(node)] = node
        return node

    def check(self) -> None:
        """Raise `InputError` if the fields contradict each other.

        An override reads values through `concrete`, and skips those that are traced.
        """

    def traced_checks(self) -> Iterator[Bool[Array, "..."]]:
        """The conditions of `check`, for traced values. Where one is false, figures are NaN."""
        yield from ()

    def _for_compiling(self) -> dict[str, object]:
        """New values, by field name, that `as_compiled` puts in. An array may be padded."""
        return {}

    def _cleaned(self) -> Iterator[tuple[str, object]]:
        """The name and the cleaned value of each checked field. An error names the field."""
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "clean" in field.metadata and not (value is None and field.default is None):
                try:
                    yield field.name, field.metadata["clean"](value)
                except InputError as error:
                    error.key = error.key or field.name
                    raise

    def __repr__(self) -> str:
        values = (
            (field.name, getattr(self, field.name))
            for field in dataclasses.fields(self)
            if field.repr
        )
        shown = (f"{name}={_shown(value)}" for name, value in values if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"


def _shown(value: object) -> str:
    if eqx.is_array(value) and not is_traced(value):
        return np.array2string(np.asarray(value), threshold=8, separator=", ")
    return repr(value)


def kinds_of(base: type[Node]) -> dict[str, type[Node]]:
    """jaxcred's concrete classes at or below `base`, by their `kind`. A user's are left out."""
    declares_kind = "kind" in vars(base) and base.__module__.startswith("jaxcred.")
    kinds = {vars(base)["kind"]: base} if declares_kind and not inspect.isabstract(base) else {}
    for subclass in base.__subclasses__():
        kinds |= kinds_of(subclass)
    return kinds


def _nodes(tree: PyTree) -> Iterator[Node]:
    """Every input in the tree, including those nested in other inputs."""
    for leaf in jax.tree.leaves(tree, is_leaf=lambda leaf: isinstance(leaf, Node)):
        if isinstance(leaf, Node):
            yield leaf
            yield from _nodes([vars(leaf)[name] for name in holders(type(leaf))])


@functools.cache
def holders(cls: type[Node]) -> list[str]:
    """The names of the fields that can hold other inputs: those neither static nor numeric."""
    leaves = (field for field in arguments_of(cls) if not field.metadata.get("static"))
    return [field.name for field in leaves if not isinstance(field.metadata.get("clean"), Range)]


def _ranges(node: Node) -> Iterator[tuple[str, Range, Array]]:
    """The name, the allowed range and the value of each numeric field that is not None."""
    for field in dataclasses.fields(node):
        allowed, value = field.metadata.get("clean"), getattr(node, field.name)
        if isinstance(allowed, Range) and value is not None:
            yield field.name, allowed, value


def revalidate(tree: PyTree) -> None:
    """Check again each input in the tree that did not come through its constructor.

    `eqx.tree_at` and Optax skip constructors. Only values that are known on the host are checked.
    """
    for node in (node for node in _nodes(tree) if id(node) not in _CHECKED):
        for name, allowed, value in _ranges(node):
            known = concrete(value)
            if known is not None and not (
                known.ndim in allowed.ndim and allowed.holds(known, np).all()
            ):
                try:
                    allowed(known)
                except InputError as error:
                    error.key = name
                    raise
        node.check()


def range_checks(tree: PyTree) -> Iterator[tuple[Bool[Array, ""], str]]:
    """Each condition that the tree's traced numbers must meet, with the message for its failure.

    This stands in for `revalidate` in traced code, which cannot raise.
    """
    for node in (node for node in _nodes(tree) if id(node) not in _CHECKED and is_traced(node)):
        owner = type(node).__name__
        for name, allowed, value in _ranges(node):
            if is_traced(value):
                wanted = f"a finite number {allowed.limits()}".rstrip()
                yield allowed.holds(value).all(), f"{owner}: {name} must be {wanted}."
        if checks := list(map(jnp.all, node.traced_checks())):
            message = "its numbers contradict each other. Make it outside jit to see how."
            yield jnp.array(checks).all(), f"{owner}: {message}"


def as_compiled(tree: Tree) -> Tree:
    """The input as compiled code takes it: with `_for_compiling` applied at every level.

    That drops static content, such as dates and labels, whose change would compile again.
    """
    if not isinstance(tree, Node):
        return tree
    values = vars(tree) | tree._for_compiling()
    values |= {name: as_compiled(values[name]) for name in holders(type(tree))}
    return unchecked_copy(
        tree, **{field: new for field, new in values.items() if new is not vars(tree)[field]}
    )


def unchecked_copy(node: Tree, **changes: object) -> Tree:
    """A copy with these fields changed and no check run. With no changes, `node` itself."""
    if changes:
        vars(node := copy.copy(node)).update(changes)
    return node
