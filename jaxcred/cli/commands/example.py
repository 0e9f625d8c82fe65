"""`jaxcred example`."""

from importlib.resources import files
from typing import Annotated

import typer

from jaxcred.cli.runner import fail
from jaxcred.errors import InputError, suggestion


def examples() -> dict[str, str]:
    """The built-in job files by name. Each opens with a line that describes it."""
    job_files = (
        item
        for item in files("jaxcred").joinpath("examples").iterdir()
        if item.name.endswith(".toml")
    )
    return dict(
        sorted((item.name.removesuffix(".toml"), item.read_text("utf-8")) for item in job_files)
    )


def command(
    name: Annotated[
        str | None, typer.Argument(help="The job to print.", show_default=False)
    ] = None,
) -> None:
    """List the built-in job files, or print one to start from."""
    jobs = examples()
    if name is None:
        for title, text in jobs.items():
            print(f"{title:{max(map(len, jobs))}}  {text.splitlines()[0].removeprefix('# ')}")
    elif name in jobs:
        print(jobs[name], end="")
    else:
        fail(InputError(f"There is no example {name!r}. {suggestion(name, jobs)}"))
