"""Running under a caller's own mesh, whose types say how each array is laid out on devices.

The pricers start their loops from plain zeros and gather from small tables, which such types
refuse. So a verb takes the types off its inputs, and puts them back on its output.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import ManualAxisType, PartitionSpec

from jaxcred.runtime.tracing import is_traced

Output = TypeVar("Output")


def on_callers_mesh(run: Callable[..., Output], *inputs: Any) -> Output:
    """`run(*inputs)`, also inside `shard_map` and on arrays that are sharded explicitly."""
    if jax.device_count() == 1 and jax.sharding.get_abstract_mesh().empty:
        return run(*inputs)
    traced, rest = eqx.partition(inputs, is_traced)
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(traced)]

    def on_traced(traced: Any) -> Output:
        return run(*eqx.combine(traced, rest))

    if axes := frozenset().union(*(own.manual_axis_type.varying for own in types)):
        output = on_traced(jax.tree.map(lambda leaf: _as_local(leaf, axes), traced))
        return jax.tree.map(lambda leaf: _retype.bind(leaf, old=frozenset(), new=axes), output)
    for mesh in (own.sharding.mesh for own in types if own.sharding.mesh.explicit_axes):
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
    return _retype.bind(leaf, old=axes, new=frozenset())


#: The identity, from an array that varies over the `old` mesh axes to one that does over the `new`.
_retype = Primitive("jaxcred_retype")
_retype.def_impl(lambda x, **_: x)
_retype.def_abstract_eval(
    lambda x, old, new: x.update(manual_axis_type=ManualAxisType(varying=new))
)
ad.deflinear2(_retype, lambda cotangent, _, old, new: [_retype.bind(cotangent, old=new, new=old)])
batching.defvectorized(_retype)
mlir.register_lowering(_retype, lambda context, x, **_: [x])
