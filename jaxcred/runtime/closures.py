"""What a user's function reads beside its arguments, made visible to compiled code.

JAX keys its compilations on a function's identity, and follows only the arrays that are passed in.
A function that reads a variable would so keep the variable's first value, and lose its derivative.
Each verb therefore traces the user's functions afresh, and wraps them in a `Closure`.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxcred.errors import InputError
from jaxcred.runtime import internals
from jaxcred.runtime.tracing import is_traced

Tree = TypeVar("Tree")


class Closure(eqx.Module):
    """A user's function, with what it reads at present.

    `jax.closure_convert` would fix the shapes of the arguments, which differ from method to method,
    and would leave plain numbers out of the cache's key.
    """

    function: Callable[..., PyTree]
    #: The traced numbers that it closes over. As leaves, they pass through every transformation.
    numbers: list[Array]
    #: The `id` of each of those numbers as the function itself holds it.
    sources: tuple[int, ...] = eqx.field(static=True)
    #: Changes with anything else that it reads, so that such a change compiles again.
    fingerprint: Hashable = eqx.field(static=True)

    def __call__(self, *arguments: PyTree) -> PyTree:
        if not self.sources:
            return self.function(*arguments)
        traced, shapes = jax.make_jaxpr(lambda: self.function(*arguments), return_shape=True)()
        passed = dict(zip(self.sources, self.numbers, strict=True))
        outputs = internals.eval_jaxpr(traced.jaxpr, [passed.get(id(x), x) for x in traced.consts])
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def unwrapped(value: PyTree) -> PyTree:
    """The user's own function if `value` is a `Closure`, and otherwise `value`."""
    return value.function if isinstance(value, Closure) else value


def without_closures(tree: Tree) -> Tree:
    """Undo `with_closures`, in what goes back to the user."""

    def is_closure(value: object) -> bool:
        return isinstance(value, Closure)

    if not any(map(is_closure, jax.tree.leaves(tree, is_leaf=is_closure))):
        return tree
    return jax.tree.map(unwrapped, tree, is_leaf=is_closure)


def closure_of(function: Callable[..., PyTree], arguments: tuple[PyTree, ...]) -> Closure:
    """Trace a function on sample arguments, to find what it reads beside them."""
    # A module's own arrays go in as arguments, so that new values of them compile nothing.
    arrays, rest = eqx.partition(function, eqx.is_array)
    try:
        traced = jax.make_jaxpr(lambda leaves, given: eqx.combine(leaves, rest)(*given))(
            arrays, arguments
        )
    except Exception:
        # The pricer's own call will say what is wrong. Should that work, nothing is reused.
        return Closure(function, [], (), object())
    digest = hashlib.sha256(str(traced.jaxpr).encode())
    for constant in _constants(traced):
        if not is_traced(constant):
            is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
            digest.update(
                np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()
            )
    numbers = [x for x in traced.consts if is_traced(x)]
    if numbers and internals.eval_jaxpr is None:
        raise InputError(
            "Your function reads a number that is being traced, which this JAX cannot follow. "
            "Make it an Equinox module, with that number as a field."
        )
    return Closure(function, numbers, tuple(map(id, numbers)), digest.hexdigest())


def _constants(value: object) -> Iterator[PyTree]:
    """Every number that is written into a jaxpr, or into one that it calls.

    It goes by attributes, since JAX 0.10 has closed and open jaxprs and 0.12 one class for both.
    """
    if isinstance(value, tuple | list):
        for item in value:
            yield from _constants(item)
    elif hasattr(value, "eqns"):
        yield from getattr(value, "consts", ())
        jaxpr: Any = getattr(value, "jaxpr", value)
        for equation in jaxpr.eqns:
            yield from _constants([*equation.invars, *equation.params.values()])
        yield from _constants(jaxpr.outvars)
    elif hasattr(value, "val") and hasattr(value, "aval"):  # a literal
        yield value.val
