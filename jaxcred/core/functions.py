"""Finding the user's functions in an input, so that each verb can trace them afresh."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

from jaxcred.core.node import Node, holders
from jaxcred.runtime.closures import Closure, closure_of

Tree = TypeVar("Tree")


def with_closures(tree: Tree, context: Node) -> Tree:
    """`tree` with each user's function wrapped in a `Closure`, which records what it closes over.

    `context` is passed to the field's `called_with`: see `fields.function`. Parts that hold no
    function are returned as they are, and not copied.
    """
    if isinstance(tree, tuple | list):
        items = [with_closures(item, context) for item in tree]
        is_same = all(new is old for new, old in zip(items, tree, strict=True))
        return tree if is_same else type(tree)(items)
    if not isinstance(tree, Node):
        return tree
    changed = tree
    for name in holders(type(tree)):
        old, called_with = getattr(tree, name), _function_fields(type(tree)).get(name)
        if called_with is None or old is None or isinstance(old, Closure):
            new = with_closures(old, context)
        else:
            new = closure_of(old, called_with(tree, context))
        if new is not old:
            changed = copy.copy(changed)
            object.__setattr__(changed, name, new)
    return changed


@functools.cache
def _function_fields(cls: type[Node]) -> dict[str, Callable[..., tuple[object, ...]]]:
    """The `called_with` of each field that holds a user's function, by the field's name."""
    fields = dataclasses.fields(cls)
    return {x.name: x.metadata["function"] for x in fields if "function" in x.metadata}
