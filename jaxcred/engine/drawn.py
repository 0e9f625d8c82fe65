"""Figures that a run leaves for a report's charts, which then need no paths of their own."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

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


def is_drawing() -> bool:
    """Whether a run that is being resolved should work out such figures."""
    return _drawn.get() is not None


def as_drawn(**figures: Any) -> dict[str, Array]:
    """Figures under their marked names, with no derivatives."""
    return {DRAWN + name: lax.stop_gradient(jnp.asarray(x, float)) for name, x in figures.items()}


def values_drawn() -> dict[str, np.ndarray]:
    return {name: np.asarray(figure.value) for name, figure in figures_drawn().items()}


def figures_drawn() -> dict[str, Result]:
    figures = _drawn.get()
    return {} if figures is None else figures
