"""The parts of a contagion model: a group of firms, and a stochastic short rate."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Protocol

import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from jaxcred.core.fields import (
    Number,
    Numbers,
    OptionalNumbers,
    checked,
    count,
    flag,
    function,
    number,
)
from jaxcred.core.node import Node
from jaxcred.errors import InputError
from jaxcred.products.cds import as_name
from jaxcred.runtime.tracing import concrete

MAX_NAMES = 500
DECIMAL = "Give a decimal: 0.2 is 20%."
#: What a firm with a curve starts from, unless it is told otherwise. The fit absorbs most of both.
_USUAL_BARRIER, _USUAL_VOLATILITY = 0.5, 0.2
_PER_FIRM = ("value", "barrier", "volatility", "drift", "recovery")


class _HasFirms(Protocol):
    """The model, which this module cannot import."""

    @property
    def firms(self) -> int: ...


def _arguments(group: "FirmValue", model: _HasFirms) -> tuple[ArrayLike, ...]:
    """Sample arguments for a user's function: a time, a count of defaults and any firm values."""
    return (0.0, 0.0, np.ones(model.firms)) if group.sees_values else (0.0, 0.0)


class FirmValue(Node):
    """The reference names, or the writer. Each number is one for all, or a list with one per firm.

    Attributes:
        count: How many firms. A list among the other fields also tells.
        value: The firm value V(0).
        barrier: The barrier K at time 0, in the same unit. A firm with a curve needs none.
        volatility: The volatility of V before any default. With a curve and no barrier, it is 0.2
            by default.
        drift: The drift of V. By default it is the short rate.
        recovery: For the names only. By default that of the model's `spreads`, or else 0.4.
        volatility_function: In place of `volatility`, a JAX function of the time and of the number
            of names that have defaulted. It returns one number, or one per firm.
        drift_function: In place of `drift`, likewise.
        sees_values: Whether those functions take a third argument: the values of all the firms,
            the writer first. A firm that has defaulted stays at its barrier.
        name: For the writer only: its label in the model's `spreads`, or its row from 0.
    """

    kind: ClassVar[str] = "firm-value"
    count: int | None = count(default=None, at_most=MAX_NAMES)
    value: Numbers = number(measure="in any unit", default=1.0, above=0, ndim=(0, 1))
    barrier: OptionalNumbers = number(
        measure="in the unit of the value", default=None, above=0, ndim=(0, 1)
    )
    volatility: OptionalNumbers = number(
        measure="as a decimal, per √year",
        default=None,
        at_least=0,
        at_most=3,
        ndim=(0, 1),
        hint=DECIMAL,
    )
    drift: OptionalNumbers = number(
        measure="per year", default=None, above=-1, below=1, ndim=(0, 1), hint=DECIMAL
    )
    recovery: OptionalNumbers = number(
        measure="as a decimal", default=None, at_least=0, at_most=1, ndim=(0, 1), hint=DECIMAL
    )
    volatility_function: Callable[..., Any] | None = function(default=None, called_with=_arguments)
    drift_function: Callable[..., Any] | None = function(default=None, called_with=_arguments)
    sees_values: bool | None = flag(default=None)
    name: str | int | None = checked(as_name, default=None)

    def lengths(self) -> dict[str, int]:
        """The length of each field that is a list."""
        columns = {name: getattr(self, name) for name in _PER_FIRM}
        return {name: len(column) for name, column in columns.items() if np.ndim(column)}

    @property
    def size(self) -> int:
        """The number of firms in the group."""
        return self.count or next(iter(self.lengths().values()), 1)

    def check(self) -> None:
        for name, length in self.lengths().items():
            if length > MAX_NAMES:
                raise InputError(f"has {length:,} entries. The limit is {MAX_NAMES}.", key=name)
            if length != self.size:
                raise InputError(
                    f"has {length} entries for {self.size} firms. Give one number, or one each.",
                    key=name,
                )
        has_volatility = self.volatility is not None or self.volatility_function is not None
        if self.barrier is not None and not has_volatility:
            raise InputError("is missing. Give it, as a decimal.", key="volatility")
        if self.sees_values and self.volatility_function is None and self.drift_function is None:
            raise InputError("needs a volatility_function or a drift_function.", key="sees_values")
        for name in ("volatility", "drift"):
            if getattr(self, name) is not None and getattr(self, f"{name}_function") is not None:
                raise InputError(f"is given together with {name}_function. Keep one.", key=name)
        value = concrete(self.value)
        barrier = None if self.barrier is None else concrete(self.barrier)
        if value is not None and barrier is not None and (value <= barrier).any():
            value, barrier = np.broadcast_arrays(np.atleast_1d(value), barrier)
            first = int(np.argmax(value <= barrier))
            item = f"item {first} (from 0) " if len(value) > 1 else ""
            raise InputError(
                f"{item}is {value[first]:g}, at or below the barrier of {barrier[first]:g}, so the "
                "firm has already defaulted. Start it above its barrier.",
                key="value",
            )

    def traced_checks(self) -> Iterator[Bool[Array, "..."]]:
        if self.barrier is not None:
            yield self.value > self.barrier

    def completed(self, **given: Any) -> "FirmValue":
        """A copy with the fields `given`, no `name`, and defaults for barrier and volatility."""
        if self.barrier is None:
            given["barrier"] = _USUAL_BARRIER * self.value
        if self.volatility is None and self.volatility_function is None:
            given["volatility"] = _USUAL_VOLATILITY
        return dataclasses.replace(self, name=None, **given)


class StochasticRate(Node):
    """A Hull-White short rate that reprices the market's curve.

    The rate is x plus a deterministic shift, where dx = -reversion·x dt + volatility dW.

    Attributes:
        reversion: The speed of mean reversion, a year.
        volatility: The normal volatility: 0.01 is 100bp a year.
        correlation: Of W with each firm's noise: one number, or one per firm, the writer first.
    """

    kind: ClassVar[str] = "stochastic-rate"
    reversion: Number = number(measure="per year", at_least=0, at_most=3)
    volatility: Number = number(
        measure="as a decimal, per √year",
        at_least=0,
        at_most=0.2,
        hint="Give a decimal: 0.01 is 100bp.",
    )
    correlation: Numbers = number(
        measure="as a decimal", default=0.0, at_least=-1, at_most=1, ndim=(0, 1), hint=DECIMAL
    )
