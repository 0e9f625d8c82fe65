"""Warnings and errors that compiled code detects, and that a verb reports afterwards."""

import contextlib
import dataclasses
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxcred.core.status import Message
from jaxcred.errors import InputError, JaxcredWarning
from jaxcred.runtime.module import Module
from jaxcred.runtime.tracing import concrete, is_traced

Tree = TypeVar("Tree")

_held: ContextVar[list["Alert"] | None] = ContextVar("held", default=None)


class Alert(Module):
    """A condition that compiled code detects, and that the verb reports once it is outside.

    `message` may show {amount}, or as {label} the entry of `labels` that `amount` indexes. Where
    `amount` is a list, {label} shows each entry for which it is not zero. A fatal alert raises
    `InputError`, or under a caller's `jit` turns the figures to NaN. Any other gives a
    `JaxcredWarning`. Both kinds go into the result's status.
    """

    active: Any
    message: str = eqx.field(static=True)
    amount: Any = 0.0
    fatal: bool = eqx.field(static=True, default=False)
    labels: tuple[str, ...] = eqx.field(static=True, default=())
    #: Whether it concerns derivatives alone, so that a plain price leaves it out.
    of_greeks: bool = eqx.field(static=True, default=False)

    def text(self) -> str | None:
        """The message, if the alert is known on the host to be active."""
        if not concrete(self.active):
            return None
        amount = concrete(self.amount)
        return self._message.text(np.nan if amount is None else amount)

    def report(self) -> None:
        """Raise or warn, if the alert is known on the host to be active."""
        held = _held.get()
        if held is not None and not (self.fatal and concrete(self.active)):
            held.append(self)
        elif (message := self.text()) is not None:
            if self.fatal:
                raise InputError(message)
            warnings.warn(message, JaxcredWarning, stacklevel=_depth_of_caller())

    def finding(self) -> tuple[Any, Message, Any]:
        """This alert for a status, which has room for only the first of a list of labels."""
        amount = self.amount
        if np.ndim(amount):
            amount = (jnp if is_traced(amount) else np).argmax(amount != 0)
        return self.active, self._message, amount

    @property
    def _message(self) -> Message:
        return Message(self.message, self.labels, self.fatal)


class Labels(Module):
    """Labels for alerts, which are the user's names and so should not key a compilation."""

    texts: tuple[str, ...] = eqx.field(static=True)


def without_labels(tree: Tree) -> tuple[Tree, Callable[[list[Alert]], list[Alert]]]:
    """The tree with a mark for each of its `Labels`; and what puts them back into its alerts."""
    marks: dict[tuple[str, ...], tuple[str, ...]] = {}

    def marked(part: Any) -> Any:
        if not isinstance(part, Labels):
            return part
        return Labels(marks.setdefault(part.texts, (f"<labels {len(marks)}>",)))

    def labelled(alerts: list[Alert]) -> list[Alert]:
        known = {mark: texts for texts, mark in marks.items()}
        return [
            dataclasses.replace(x, labels=known[x.labels]) if x.labels in known else x
            for x in alerts
        ]

    return jax.tree.map(marked, tree, is_leaf=lambda part: isinstance(part, Labels)), labelled


def _depth_of_caller() -> int:
    """The `stacklevel` of the first frame outside jaxcred, for a warning from `report`."""
    frames = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe(1))
    )
    inner = ("jaxcred.", "equinox.")
    return next((at for at, name in enumerate(frames, 1) if not name.startswith(inner)), 1)


@contextlib.contextmanager
def held_alerts() -> Iterator[list[Alert]]:
    """Collect the alerts that are reported inside and do not raise, for the status to hold."""
    held: list[Alert] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)
