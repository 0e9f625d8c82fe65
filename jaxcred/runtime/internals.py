"""The internals of JAX that the other modules here use, each None where this JAX lacks it.

A missing one costs speed or a rare feature, and never changes a number. Without `trace_state`,
plain `jit` runs every program. Without `serialize_executable`, none is kept on disk.
"""

import importlib
from typing import Any


def _find(module: str, name: str | None = None) -> Any:
    """A module, or one of its attributes; or None if either is missing."""
    try:
        found = importlib.import_module(module)
    except ImportError:
        return None
    return found if name is None else getattr(found, name, None)


backends_are_initialized = _find("jax._src.xla_bridge", "backends_are_initialized")
serialize_executable = _find("jax.experimental.serialize_executable")
trace_state = _find("jax.extend.core", "get_opaque_trace_state")
eval_context = _find("jax.core", "eval_context")
eval_jaxpr = _find("jax.core", "eval_jaxpr")
define_prng_impl = _find("jax.extend.random", "define_prng_impl")
Primitive = _find("jax.extend.core", "Primitive")
ManualAxisType = _find("jax.sharding", "ManualAxisType")
deflinear2 = _find("jax.interpreters.ad", "deflinear2")
defvectorized = _find("jax.interpreters.batching", "defvectorized")
register_lowering = _find("jax.interpreters.mlir", "register_lowering")
