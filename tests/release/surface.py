"""What programs can rely on: public names, their arguments, flags and job keys."""

import dataclasses
import inspect

import typer

import jaxcred as jc
from jaxcred.cli.app import app


def _arguments(function):
    """Each argument's default, and the order of those that may be given by position."""
    parameters = [
        x for x in inspect.signature(function).parameters.values() if x.kind != x.VAR_KEYWORD
    ]
    return {
        "positional": [x.name for x in parameters if x.kind == x.POSITIONAL_OR_KEYWORD],
        "defaults": {
            x.name: "required" if x.default is x.empty else repr(x.default) for x in parameters
        },
    }


def _public(name, job_key):
    item = getattr(jc, name)
    if not inspect.isclass(item):
        return _arguments(item)
    if not dataclasses.is_dataclass(item):
        return {"bases": [base.__name__ for base in item.__mro__[1:]]}
    found = _arguments(item.__init__)
    found["positional"].remove("self")
    del found["defaults"]["self"]
    if hasattr(item, "kind"):
        found["kind"] = item.kind
        found["job_keys"] = {x.name: job_key(x) for x in dataclasses.fields(item) if x.init}
    return found


def current(job_key):
    commands = typer.main.get_command(app).commands
    return {
        "names": {name: _public(name, job_key) for name in jc.__all__},
        "flags": {
            name: {flag: repr(x.default) for x in command.params for flag in x.opts}
            for name, command in commands.items()
        },
    }


def json_keys(value, prefix=""):
    """The path of every key in a JSON result. A figure's `value` and `stderr` count as one."""
    if isinstance(value, list):
        return {key for item in value for key in json_keys(item, prefix)}
    if not isinstance(value, dict) or (prefix and value.keys() == {"value", "stderr"}):
        return set()
    paths = {f"{prefix}/{key}".lstrip("/"): item for key, item in value.items()}
    return paths.keys() | {key for path, item in paths.items() for key in json_keys(item, path)}
