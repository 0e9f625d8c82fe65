"""Figures that a run leaves for a report's charts, which then need no paths of their own."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from jaxcred.core.result import Result

#: How the names of those figures begin. They are not among a result's details.
DRAWN = "_drawn_"

_drawn: ContextVar[dict[str, Result] | None] = ContextVar("drawn", default=None)


@contextlib.contextmanager
def drawing(figures: dict[str, Result]) -> Iterator[None]:
    """Inside, a run leaves its figures in this dictionary, and a profile finds them there."""
    token = _drawn.set(figures)
    try:
        yield
    finally:
        _drawn.reset(token)


def figures_drawn() -> dict[str, Result]:
    figures = _drawn.get()
    return {} if figures is None else figures
