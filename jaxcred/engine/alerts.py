"""Warnings and errors that compiled code detects, and that a verb reports afterwards."""

import contextlib
import dataclasses
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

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

    active: ArrayLike
    message: str = eqx.field(static=True)
    amount: ArrayLike = 0.0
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
        """Raise or warn, if the alert is known on the host to be active.

        Inside `held_alerts`, an alert that does not raise is collected instead.
        """
        held = _held.get()
        if held is not None and not (self.fatal and concrete(self.active)):
            held.append(self)
        elif (message := self.text()) is not None:
            if self.fatal:
                raise InputError(message)
            warnings.warn(message, JaxcredWarning, stacklevel=_depth_of_caller())

    def finding(self) -> tuple[ArrayLike, Message, ArrayLike]:
        """The condition, message and amount, as `status_of` takes them.

        A status has room for one amount, so a list gives the index of its first nonzero entry.
        """
        amount = self.amount
        if np.ndim(amount):
            amount = (jnp if is_traced(amount) else np).argmax(amount != 0)
        return self.active, self._message, amount

    @property
    def _message(self) -> Message:
        return Message(self.message, self.labels, self.fatal)


class Labels(Module):
    """Names that a pricer's alerts show. They are the user's, so compiled code never sees them."""

    texts: tuple[str, ...] = eqx.field(static=True)


def without_labels(tree: Tree) -> tuple[Tree, Callable[[list[Alert]], list[Alert]]]:
    """The tree with a placeholder in each `Labels`, and a function that restores them in alerts.

    Labels are static, so without this a change of name would compile again.
    """
    placeholders: dict[tuple[str, ...], tuple[str, ...]] = {}

    def with_placeholder(part: object) -> object:
        if not isinstance(part, Labels):
            return part
        return Labels(placeholders.setdefault(part.texts, (f"<labels {len(placeholders)}>",)))

    def labelled(alerts: list[Alert]) -> list[Alert]:
        known = {placeholder: texts for texts, placeholder in placeholders.items()}
        return [
            dataclasses.replace(alert, labels=known[alert.labels])
            if alert.labels in known
            else alert
            for alert in alerts
        ]

    return jax.tree.map(
        with_placeholder, tree, is_leaf=lambda part: isinstance(part, Labels)
    ), labelled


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
