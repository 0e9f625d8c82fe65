"""Progress reports from long computations, to an optional listener such as the terminal."""

from collections.abc import Callable
from contextvars import ContextVar

#: Called on the host with what is being done, and the share of it that is done if that is known.
listener: ContextVar[Callable[[str, float | None], None] | None] = ContextVar(
    "listener", default=None
)


def announce(task: str, done: float | None = None) -> None:
    """Tell the listener, if there is one, what is being done and the share done, from 0 to 1."""
    if (listen := listener.get()) is not None:
        listen(task, done)
