"""The `jaxcred` command."""

import gc
import importlib
import pkgutil
from typing import Annotated

import typer

from jaxcred import __version__
from jaxcred.cli import commands

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _name in (module.name for module in pkgutil.iter_modules(commands.__path__)):
    app.command(_name.replace("_", "-"))(
        importlib.import_module(f"{commands.__name__}.{_name}").command
    )


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxcred {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Differentiable credit-risk models. Start with `jaxcred demo`.

    Exit status: 0 done; 2 bad input; 3 finished, but a fit is outside its tolerance.
    """


def main() -> None:
    # Importing and tracing make millions of objects that are never garbage. Python would look
    # through them again and again, and once more on its way out.
    gc.set_threshold(200_000, 50, 50)
    try:
        app(prog_name="jaxcred")
    finally:
        gc.freeze()
