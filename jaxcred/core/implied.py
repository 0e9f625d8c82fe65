"""Telling a recovery that a constructor filled in from one that its caller gave.

`dataclasses.replace` hands every field back to the constructor, where a default that had been
filled in would pass for a choice, and so outlive the spreads that it came with. So the input keeps
what it filled in as one more leaf. A copy, a pickle and `jax.tree.map` carry that along, and it
gives all inputs the same structure.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxcred.core.node import Node
from jaxcred.runtime.tracing import is_traced

#: Stands in the record of a recovery that was given. No recovery can have this value.
_GIVEN = -1.0


class Usual(float):
    """A default argument that can be told from the same number given by a caller."""


class WithRecovery(Node):
    """An input whose field `recovery` has a default that new spreads replace.

    Under a transformation that traces the recovery, it always counts as given.
    """

    #: The recovery as it was filled in. See `_record` for what reading it gives.
    _implied: Any = eqx.field(default=None, kw_only=True, repr=False, metadata={"greek": False})

    @property
    def _has_implied_recovery(self) -> bool:
        """Whether the recovery is still the one that was filled in."""
        recovery, record = vars(self)["recovery"], vars(self)["_implied"]
        if not (eqx.is_array(recovery) and eqx.is_array(record)) or is_traced((recovery, record)):
            return False
        return np.array_equal(recovery, record)

    @property
    def _was_handed_implied(self) -> bool:
        """In a constructor: whether the recovery is a default, or was one in the input replaced."""
        recovery = vars(self)["recovery"]
        is_handed_on = recovery is not None and recovery is vars(self)["_implied"]
        return isinstance(recovery, Usual) or (is_handed_on and not is_traced(recovery))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before 0.3.0 has no record, so its recovery counts as given."""
        vars(self).update(state)
        if "_implied" not in state:
            self._set_recovery(state["recovery"], is_implied=False)

    def _set_recovery(self, recovery: Array | None, *, is_implied: bool) -> None:
        """In a constructor: store the recovery and its record."""
        record = None
        if recovery is not None:
            is_known = is_implied and not is_traced(recovery)
            record = as_leaf(recovery if is_known else np.full(recovery.shape, _GIVEN))
        vars(self).update(recovery=recovery, _implied=record)


def _record(node: WithRecovery) -> Array | None:
    """The recovery itself if it is implied, and otherwise the record.

    `dataclasses.replace` so passes one array for both fields, unless its caller gives a recovery.
    That holds even if the caller's has the same value.
    """
    return vars(node)["recovery" if node._has_implied_recovery else "_implied"]


WithRecovery._implied = property(_record, lambda node, value: vars(node).update(_implied=value))


def as_leaf(value: ArrayLike) -> Array:
    """A copy as a JAX array, which stays known on the host even under a caller's `jit`."""
    if is_traced(value):
        return jnp.asarray(value)
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(value, float))
