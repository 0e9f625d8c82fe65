"""Running under a caller's own mesh, whose types say how each array is laid out on devices.

The pricers start their loops from plain zeros and gather from small tables, which such types
refuse. So a verb takes the types off its inputs, and puts them back on its output. Without the
internals for that it runs plainly, and JAX raises where the types clash.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import PyTree

from jaxcred.runtime import internals
from jaxcred.runtime.tracing import is_traced

Output = TypeVar("Output")


def on_callers_mesh(run: Callable[..., Output], *inputs: PyTree) -> Output:
    """`run(*inputs)`, also inside `shard_map` and on arrays that are sharded explicitly."""
    if (jax.device_count() == 1 and jax.sharding.get_abstract_mesh().empty) or not _can_retype():
        return run(*inputs)
    traced, rest = eqx.partition(inputs, is_traced)
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(traced)]

    def on_traced(traced: PyTree) -> Output:
        return run(*eqx.combine(traced, rest))

    if axes := frozenset().union(*(layout.manual_axis_type.varying for layout in types)):
        output = on_traced(jax.tree.map(lambda leaf: _as_local(leaf, axes), traced))
        return jax.tree.map(lambda leaf: _retype().bind(leaf, old=frozenset(), new=axes), output)
    for mesh in (layout.sharding.mesh for layout in types if layout.sharding.mesh.explicit_axes):
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(on_traced, out_sharding=PartitionSpec())(traced)
    return run(*inputs)


def _as_local(leaf: jax.Array, axes: frozenset[str]) -> jax.Array:
    """This device's own copy, typed as if there were no other device.

    An input that all devices share is first made each one's own. The transpose of that is what
    adds up their derivatives.
    """
    if shared := tuple(axes - jax.typeof(leaf).manual_axis_type.varying):
        leaf = lax.pcast(leaf, shared, to="varying")
    return _retype().bind(leaf, old=axes, new=frozenset())


@functools.cache
def _retype() -> Any:
    """The identity, from an array that varies over the `old` mesh axes to one over the `new`."""
    primitive = internals.Primitive("jaxcred_retype")
    primitive.def_impl(lambda x, **_: x)
    primitive.def_abstract_eval(
        lambda x, old, new: x.update(manual_axis_type=internals.ManualAxisType(varying=new))
    )
    internals.deflinear2(
        primitive, lambda cotangent, _, old, new: [primitive.bind(cotangent, old=new, new=old)]
    )
    internals.defvectorized(primitive)
    internals.register_lowering(primitive, lambda context, x, **_: [x])
    return primitive


def _can_retype() -> bool:
    rules = internals.deflinear2, internals.defvectorized, internals.register_lowering
    return None not in (internals.Primitive, internals.ManualAxisType, *rules)
