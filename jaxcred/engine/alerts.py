"""Warnings and errors that compiled code detects, and that a verb reports afterwards."""

import warnings
from typing import Any

import equinox as eqx
import numpy as np

from jaxcred.core.tracing import concrete
from jaxcred.errors import InputError, JaxcredWarning


class Alert(eqx.Module):
    """A condition that compiled code detects, and that the verb reports once it is outside.

    `message` may show {amount}, or as {label} the entry of `labels` that `amount` indexes. Where
    `amount` is a list, {label} shows each entry for which it is not zero. A fatal alert raises
    `InputError`, or under a caller's `jit` turns the figures to NaN. Any other gives a
    `JaxcredWarning`.
    """

    active: Any
    message: str = eqx.field(static=True)
    amount: Any = 0.0
    fatal: bool = eqx.field(static=True, default=False)
    labels: tuple[str, ...] = eqx.field(static=True, default=())

    def text(self) -> str | None:
        """The message, if the alert is known on the host to be active."""
        if not concrete(self.active):
            return None
        amount = concrete(self.amount)
        if amount is not None and amount.ndim:
            label, amount = ", ".join(self.labels[at] for at in np.flatnonzero(amount)), None
        else:
            label = self.labels[int(amount)] if self.labels and amount is not None else ""
        return self.message.format(amount=np.nan if amount is None else amount.item(), label=label)

    def report(self) -> None:
        """Raise or warn, if the alert is known on the host to be active."""
        if (message := self.text()) is None:
            return
        if self.fatal:
            raise InputError(message)
        warnings.warn(message, JaxcredWarning, stacklevel=5)
