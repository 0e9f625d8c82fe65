"""Why a result is NaN, and what would have been warned of, in a form that passes through `jit`."""

import contextlib
import functools
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcred.errors import InputError
from jaxcred.runtime.module import Module
from jaxcred.runtime.tracing import is_traced

#: A status holds this many messages, errors first.
_SLOTS = 8
#: Float32 holds every whole number below this.
_CODES = 2**24


class Message(NamedTuple):
    """Text that may show {amount}, or as {label} the entry of `labels` that the amount indexes."""

    template: str
    labels: tuple[str, ...]
    fatal: bool

    def text(self, amount: ArrayLike) -> str:
        """Where `amount` is a list, {label} shows each entry for which it is not zero."""
        if np.ndim(amount):
            label, amount = ", ".join(self.labels[at] for at in np.flatnonzero(amount)), np.nan
        else:
            amount = number = np.asarray(amount).item()
            label = self.labels[int(number)] if self.labels and np.isfinite(number) else ""
        return self.template.format(amount=amount, label=label)


#: The messages that this process has met. A code is negative for an error.
_MESSAGES: dict[int, Message] = {}
_met: ContextVar[list[Message] | None] = ContextVar("met", default=None)


def _code(message: Message) -> int:
    """The number that stands for a message: a checksum of its text, so the same in every run."""
    code, sign = zlib.crc32(repr(message).encode()), -1 if message.fatal else 1
    while _MESSAGES.setdefault(signed := sign * (code % (_CODES - 1) + 1), message) != message:
        code += 1
    if (met := _met.get()) is not None:
        met.append(message)
    return signed


@contextlib.contextmanager
def messages_met() -> Iterator[list[Message]]:
    """Collect the messages that get a code inside. A program on disk must bring them along."""
    met: list[Message] = []
    token = _met.set(met)
    try:
        yield met
    finally:
        _met.reset(token)


def learn(messages: Sequence[Message]) -> None:
    """Record these messages, so that this process can turn their codes back into text."""
    for message in messages:
        _code(message)


class Status(Module):
    """What a run would have raised or warned of, had `jit` or `vmap` not been in the way.

    Read `errors` and `warnings` outside the transformation. They are lists of messages, and after
    `vmap` a list of those for each entry. `ok` can be used inside it too.

    Attributes:
        codes: Stand for the messages. They are floats, so that a result can be differentiated.
        amounts: The number that each message shows.

    Examples:
        >>> def run(recovery):
        ...     model = jc.LocalIntensity(names=20, rate=1.0, recovery=recovery)
        ...     return jc.price(model, jc.Index(maturity=2.0), jc.Market(rate=0.03))
        >>> result = jax.jit(run)(40.0)
        >>> print(result.value, result.status.ok, result.status.errors)
        nan False ['LocalIntensity: recovery must be a finite number at least 0 and below 1.']
    """

    codes: Float[Array, "*batch slots"]
    amounts: Float[Array, "*batch slots"]

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether there is no error. There may be warnings."""
        return self.codes[..., 0] >= 0

    @property
    def errors(self) -> list[Any]:
        return self._texts(fatal=True)

    @property
    def warnings(self) -> list[Any]:
        return self._texts(fatal=False)

    def _texts(self, fatal: bool) -> list[Any]:
        """The errors' messages if `fatal`, or else the warnings': nested lists for a batch."""
        if is_traced(self):
            raise InputError("A status has no text inside jit or vmap. Return it, or use its ok.")

        def texts(codes: np.ndarray, amounts: np.ndarray) -> list[Any]:
            if codes.ndim > 1:
                return list(map(texts, codes, amounts))
            unknown = Message("A message that only the process which traced it knows.", (), fatal)
            return [
                _MESSAGES.get(int(code), unknown).text(int(amount) if amount % 1 == 0 else amount)
                for code, amount in zip(codes, amounts, strict=True)
                if code and (code < 0) == fatal
            ]

        return texts(np.asarray(self.codes), np.asarray(self.amounts))

    def __reduce__(self) -> tuple[Callable[..., "Status"], tuple[object, ...]]:
        """A pickle holds the messages too, since another process may never have met them."""
        codes = np.unique(self.codes).tolist() if not is_traced(self) else []
        messages = [_MESSAGES[code] for code in codes if code in _MESSAGES]
        return _unpickled, (self.codes, self.amounts, messages)

    def __repr__(self) -> str:
        if is_traced(self):
            return "Status(traced)"
        return f"Status(errors={self.errors}, warnings={self.warnings})"


def _unpickled(codes: Array, amounts: Array, messages: Sequence[Message]) -> Status:
    learn(messages)
    return Status(codes, amounts)


def status_of(findings: Sequence[tuple[ArrayLike, Message, ArrayLike]]) -> Status:
    """A status from findings, each of which is: whether it applies, its message, and its number."""
    if not findings:
        return _all_well(jax.enable_x64.value, jax.default_device.value)
    xp: Any = jnp if is_traced([(active, amount) for active, _, amount in findings]) else np
    active, codes, amounts = [], [], []
    for applies, message, amount in sorted(findings, key=lambda finding: not finding[1].fatal):
        active.append(applies)
        codes.append(_code(message))
        amounts.append(amount if xp is np else lax.stop_gradient(amount))
    flags = xp.array(active, bool)
    chosen = (xp.cumsum(flags) == np.arange(1, _SLOTS + 1)[:, None]) & flags
    rows = (xp.array(x, jnp.result_type(float)) for x in (codes, amounts))
    status = Status(*(xp.where(chosen, row, 0).sum(-1) for row in rows))
    return status if xp is jnp else jax.device_put(status)


@functools.cache
def _all_well(*settings: Hashable) -> Status:
    """Made once for each precision and device, since nearly every price needs it."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(Status(*np.zeros((2, _SLOTS))))
