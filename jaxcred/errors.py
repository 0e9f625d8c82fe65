"""The errors and warnings that jaxcred raises on purpose."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """An input that cannot be used. The message gives its place, the cause and the remedy."""

    def __init__(self, message: str, *, key: str | None = None, place: str | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.key = key
        self.place = place

    def __str__(self) -> str:
        return ": ".join(part for part in (self.place, self.key, self.message) if part)


class JaxcredWarning(UserWarning):
    """A result was computed, but there is a stated reason to doubt it."""


class FitWarning(JaxcredWarning):
    """A calibration finished outside its tolerance."""


@contextmanager
def located(place: str) -> Iterator[None]:
    """Name the file or row in any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        error.place = place if error.place is None else f"{place}: {error.place}"
        raise


def suggestion(word: object, known: Iterable[str]) -> str:
    """The remedy for a misspelt name: the nearest known one, or else all of them."""
    known = list(known)
    near = difflib.get_close_matches(str(word).lower(), known, n=1)
    return f"Did you mean '{near[0]}'?" if near else f"Use one of: {', '.join(known)}."
