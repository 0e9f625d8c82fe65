"""Tables, messages and progress on the terminal."""

import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from jaxcred.reports.outcome import Outcome

_QUIET_SECONDS = 10


def _inert(text: str) -> str:
    """Replace control characters by "?", so that text from a file cannot drive the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def say(message: str) -> None:
    """Print a message on standard error."""
    print(_inert(message), file=sys.stderr, flush=True)


def show(outcome: "Outcome") -> None:
    """Print an outcome's tables on standard output."""
    # A wide console keeps Rich from cutting digits off to fit.
    console = Console(width=10_000, highlight=False)
    console.print(Text(_inert(outcome.title), "bold"))
    for sheet in outcome.sheets:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for index, column in enumerate(sheet.columns):
            table.add_column(
                Text(_inert(column)), justify="left" if index < sheet.labels else "right"
            )
        for row in sheet.rows:
            table.add_row(*(Text(_inert(cell)) for cell in row))
        console.print(Text(f"\n{_inert(sheet.title)}", "bold"), table, sep="\n")
        if sheet.note:
            console.print(Text(_inert(sheet.note), "dim"))


@contextmanager
def progress() -> Iterator[Callable[[str, float | None], None]]:
    """A listener that draws a bar on a terminal, and elsewhere logs a line now and then."""
    if not sys.stderr.isatty():
        last = time.monotonic()

        def log(task: str, done: float | None) -> None:
            nonlocal last
            if time.monotonic() - last > _QUIET_SECONDS:
                last = time.monotonic()
                say(task if done is None else f"{task}: {done:.0%}")

        yield log
        return
    columns = (TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn())
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        pulse, share = (
            bar.add_task("Starting", total=None),
            bar.add_task("", total=1.001, visible=False),
        )

        def draw(task: str, done: float | None) -> None:
            bar.update(pulse, description=task, visible=done is None)
            bar.update(share, description=task, completed=done or 0, visible=done is not None)

        yield draw
