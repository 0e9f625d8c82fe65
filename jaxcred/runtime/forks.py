"""Refusing to work in a forked process, where JAX would hang.

A child of `fork` inherits its parent's queues of work, but none of the threads that serve them.
"""

import os

from jaxcred.runtime import internals

_parent_ran_jax = False
_is_forked = False


def _before_fork() -> None:
    global _parent_ran_jax
    _parent_ran_jax = _is_forked or internals.backends_are_initialized()


def _in_child() -> None:
    global _is_forked
    _is_forked = _parent_ran_jax


if hasattr(os, "register_at_fork") and internals.backends_are_initialized:
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def refuse_if_forked() -> None:
    """Raise in a process that was forked after its parent had made a JAX array."""
    if _is_forked:
        raise RuntimeError(
            "This process was forked from one that had used JAX, and JAX would hang in it. Start "
            'workers with "spawn": multiprocessing.get_context("spawn").'
        )
