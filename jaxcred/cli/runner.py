"""What every computing command does around its work: warnings, errors, output and exit status."""

import dataclasses
import json
import os
import re
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn, TypeVar

import typer

from jaxcred.errors import FitWarning, InputError, JaxcredWarning

if TYPE_CHECKING:
    from jaxcred.reports.outcome import Outcome

Value = TypeVar("Value")

FAILED, BAD_INPUT, POOR_FIT, INTERRUPTED = 1, 2, 3, 130
#: How XLA begins the message of a failure at run time.
_RUNTIME_STATUS = re.compile(
    "RESOURCE_EXHAUSTED|UNKNOWN|UNAVAILABLE|DEADLINE_EXCEEDED|FAILED_PRECONDITION|INTERNAL|ABORTED"
)


def run(
    work: Callable[[], "Outcome"],
    *,
    as_json: bool,
    report: Path | None,
    reads: Sequence[Path | None] = (),
    writes: Sequence[Path | None] = (),
    silent: bool = False,
) -> None:
    """Do `work`, present its outcome, and turn any error or poor fit into the exit status.

    `reads` and `writes` are the files of `work`, so that no output overwrites an input or another
    output. A `silent` process is one of several, of which another presents the outcome.

    The status is `BAD_INPUT` for an `InputError`, `FAILED` if memory or a process is lost, and
    `INTERRUPTED` on Ctrl-C. A `FitWarning` gives `POOR_FIT`, after the outcome is presented.
    """
    from jaxcred.cli import terminal

    report = None if silent else report

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxcredWarning)

        def cautions() -> list[str]:
            return list(
                dict.fromkeys(
                    str(w.message) for w in caught if issubclass(w.category, JaxcredWarning)
                )
            )

        outputs = [path for path in (*writes, report) if path]
        try:
            _check_outputs(outputs, [path for path in reads if path])
            with terminal.progress() as listener:
                outcome, accounts = _interruptible(
                    lambda: _compute(work, listener, outputs, report, cautions)
                )
        except InputError as error:
            fail(error)
        except KeyboardInterrupt:
            terminal.say("jaxcred: interrupted")
            os._exit(INTERRUPTED)  # a normal exit would wait for the compiled code to finish
        except (RuntimeError, ValueError, MemoryError) as error:
            if not (isinstance(error, MemoryError) or _RUNTIME_STATUS.match(str(error))):
                raise
            cause = str(error)[:300]
            terminal.say(f"jaxcred: error: memory ran out, or a process was lost: {cause}")
            os._exit(FAILED)  # a normal exit would wait for the lost process
    if silent:
        return
    if as_json:
        from jaxcred.reports.outcome import plain

        print(json.dumps(outcome.data, default=plain, allow_nan=False))
    else:
        terminal.show(outcome)
    sys.stdout.flush()
    for name, account in accounts:
        terminal.say(f"jaxcred: read {name}: {account}")
    for caution in cautions():
        terminal.say(f"jaxcred: warning: {caution}")
    for path in outputs:
        terminal.say(f"jaxcred: wrote {path}")
    if any(issubclass(warning.category, FitWarning) for warning in caught):
        raise typer.Exit(POOR_FIT)


def fail(error: InputError) -> NoReturn:
    """Print an error in the input, and exit with `BAD_INPUT`."""
    from jaxcred.cli.terminal import say

    say(f"jaxcred: error: {error}")
    raise typer.Exit(BAD_INPUT) from None


def _check_outputs(outputs: Sequence[Path], inputs: Sequence[Path]) -> None:
    """Refuse an output that cannot be written, or that is also an input or another output."""
    from jaxcred.io.files import check_writable

    for index, path in enumerate(outputs):
        check_writable(path)
        if path.resolve() in [other.resolve() for other in (*inputs, *outputs[:index])]:
            raise InputError(
                "is named twice, and would be overwritten. Pick another name.", place=str(path)
            )


def _compute(
    work: Callable[[], "Outcome"],
    listener: Callable[[str, float | None], None],
    outputs: Sequence[Path],
    report: Path | None,
    cautions: Callable[[], list[str]],
) -> tuple["Outcome", list[tuple[str, str]]]:
    """Start JAX, do `work`, and write any report, with the warnings that `cautions` gives.

    Returns the outcome, and for each table that was read, its name and what was made of it.
    """
    from jaxcred.cli.jax_setup import start_jax

    start_jax()
    from jaxcred.core import progress
    from jaxcred.io.files import about_to_write, write_text
    from jaxcred.io.tables.record import recording
    from jaxcred.reports.html import render_report
    from jaxcred.runtime.tracing import full_precision

    progress.listener.set(listener)
    with about_to_write(outputs), recording() as records:
        outcome = full_precision(work)()  # as in the verbs, so that it shares their programs
    accounts = [(record.name, record.line) for record in records]
    read = {f"read from {name}": account for name, account in accounts}
    outcome = dataclasses.replace(outcome, inputs={**outcome.inputs, **read})
    if report is not None:
        progress.announce("Writing the report")
        write_text(report, full_precision(render_report)(outcome, cautions()))
    return outcome, accounts


def _interruptible(work: Callable[[], Value]) -> Value:
    """Work in another thread: Python sees Ctrl-C only between calls into compiled code."""
    future: Future[Value] = Future()

    def target() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=target, daemon=True)
    thread.start()
    while thread.is_alive():
        thread.join(0.1)
    return future.result()
