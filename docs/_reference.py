"""Gives the API page the docstrings that `help` shows, each below its signature."""

import dataclasses
import inspect

import griffe

import jaxcred
from jaxcred.core.reference import arguments_in_order


def signature(name: str) -> str:
    item = getattr(jaxcred, name)
    if not dataclasses.is_dataclass(item):
        full = inspect.signature(item)
        bare = [x.replace(annotation=x.empty) for x in full.parameters.values()]
        return f"{name}{inspect.Signature(bare)}"
    parameters = inspect.signature(item.__init__).parameters
    bare = [
        parameters[x.name].replace(annotation=inspect.Parameter.empty)
        for x in arguments_in_order(item)
    ]
    return f"{name}{inspect.Signature(bare)}"


class RuntimeDocstrings(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        for name in jaxcred.__all__:
            item, target = getattr(jaxcred, name), pkg[name].final_target
            if not (inspect.isclass(item) and issubclass(item, Exception)):
                target.docstring.value = (
                    f"```python\n{signature(name)}\n```\n\n{inspect.getdoc(item)}"
                )
