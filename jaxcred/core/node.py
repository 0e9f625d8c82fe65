"""The base class of every input, which checks its fields when it is made."""

import copy
import dataclasses
import functools
import inspect
import weakref
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar, dataclass_transform, get_args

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
from jaxcred.runtime.module import Maker, Module
from jaxcred.runtime.tracing import concrete, is_traced

Tree = TypeVar("Tree")

#: Inputs that came through their constructors with known values, and so need no second look.
_CHECKED: "weakref.WeakValueDictionary[int, Node]" = weakref.WeakValueDictionary()


if TYPE_CHECKING:
    _Documented = Maker
else:

    class _Documented(Maker):
        """A metaclass, since a class's fields are known only once Equinox has made it."""

        def __init__(cls, *args: Any, **options: Any) -> None:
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

    def __init_subclass__(cls, **options: Any) -> None:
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
    def from_checked(cls, **values: Any) -> Self:
        """An input from values that have each passed their field's own check.

        This is several times faster than the constructor, which counts in a table of trades.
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
        """Checks across fields. Read values through `concrete`, and skip those that are traced."""

    def traced_checks(self) -> Iterator[Bool[Array, "..."]]:
        """What `check` skips, as conditions that must hold. Where one fails, figures are NaN."""
        yield from ()

    def _for_compiling(self) -> dict[str, Any]:
        """The fields that `as_compiled` replaces, with what it puts there. Arrays may grow."""
        return {}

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
        values = (
            (field.name, getattr(self, field.name))
            for field in dataclasses.fields(self)
            if field.repr
        )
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
            yield from _nodes([vars(leaf)[name] for name in holders(type(leaf))])


@functools.cache
def holders(cls: Any) -> list[str]:
    """The fields that can hold other inputs."""
    leaves = (field for field in arguments_of(cls) if not field.metadata.get("static"))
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


def range_checks(tree: PyTree) -> Iterator[tuple[Bool[Array, ""], str]]:
    """For traced code, which cannot raise: each condition on a traced number, and its message."""
    for node in (node for node in _nodes(tree) if id(node) not in _CHECKED and is_traced(node)):
        owner = type(node).__name__
        for name, inside, value in _ranges(node):
            if is_traced(value):
                wanted = f"a finite number {inside.limits()}".rstrip()
                yield inside.holds(value).all(), f"{owner}: {name} must be {wanted}."
        if checks := list(map(jnp.all, node.traced_checks())):
            message = "its numbers contradict each other. Make it outside jit to see how."
            yield jnp.array(checks).all(), f"{owner}: {message}"


def as_compiled(tree: Tree) -> Tree:
    """An input less what would key a compilation and need not, such as dates and labels."""
    if not isinstance(tree, Node):
        return tree
    own = vars(tree) | tree._for_compiling()
    own |= {name: as_compiled(own[name]) for name in holders(type(tree))}
    return unchecked_copy(tree, **{x: new for x, new in own.items() if new is not vars(tree)[x]})


def unchecked_copy(node: Tree, **changes: Any) -> Tree:
    """With these fields changed, whatever the class's checks would say."""
    if changes:
        vars(node := copy.copy(node)).update(changes)
    return node
