"""Docstrings that list every argument, completed from the declarations of the fields.

A class says what each of its own fields means, under "Attributes:". What a field accepts, its
default and its job key come from its declaration, and the base classes supply the inherited
entries. A product lists the `details` of its result under "Details:", which is inherited too.
"""

import dataclasses
import inspect
import re
import textwrap
from typing import Any

from jaxcred.core.fields import Choice, job_key

_HEADING = re.compile(r"^(Attributes|Details|Examples):\n", re.MULTILINE)
_ENTRY = re.compile(r"^    (\w+): (.*(?:\n        .*)*)", re.MULTILINE)
_JOB_UNITS = {"pct": "percent", "bp": "basis points"}
_WIDTH = 96


class Reference:
    """A class's `__doc__`. It is a descriptor, since fields are known only once a class is made."""

    def __init__(self, written: str) -> None:
        self.prose, *rest = _HEADING.split(inspect.cleandoc(written))
        self.sections = dict(zip(rest[::2], rest[1::2], strict=True))

    def __get__(self, instance: object, owner: type) -> str:
        meanings = entries(owner, "Attributes")
        arguments = {
            field.name: f"{meanings.get(field.name, '')} {declared(field)}".strip()
            for field in arguments_of(owner)
        }
        sections = {
            "Attributes": _listed(arguments),
            "Details": _listed(entries(owner, "Details")),
            "Examples": self.sections.get("Examples", "").rstrip(),
        }
        filled = (f"{heading}:\n{text}" for heading, text in sections.items() if text)
        return "\n\n".join([self.prose.strip() or owner.__name__, *filled])


def arguments_of(cls: Any) -> list[dataclasses.Field[Any]]:
    """A class's arguments: first those that may be given by position, then the required ones."""
    fields = (field for field in dataclasses.fields(cls) if field.init)
    return sorted(fields, key=lambda x: (x.kw_only is True, x.default is not dataclasses.MISSING))


def entries(cls: type, heading: str) -> dict[str, str]:
    """What a class and its bases have written under a heading, by name."""
    references = (vars(base).get("__doc__") for base in reversed(cls.__mro__))
    texts = (x.sections.get(heading, "") for x in references if isinstance(x, Reference))
    return {name: " ".join(x.split()) for text in texts for name, x in _ENTRY.findall(text)}


def accepted(field: dataclasses.Field[Any]) -> str:
    """What a field accepts, in words."""
    clean = field.metadata.get("clean")
    if isinstance(clean, Choice):
        return " or ".join(f'"{word}"' for word in clean.words)
    text = field.metadata.get("accepts") or (getattr(clean, "__doc__", None) or "").split("\n")[0]
    return (text[:1].lower() + text[1:]).rstrip(".") if text[:4] != "True" else text


def declared(field: dataclasses.Field[Any]) -> str:
    """A field's range, unit, default and job key, as one remark in brackets."""
    default = field.default
    if default is dataclasses.MISSING:
        need = "required"
    elif default is None:
        need = "optional"
    else:
        need = f"default {default:g}" if isinstance(default, float) else f"default {default!r}"
    unit = field.metadata.get("unit")
    key = unit and f"job key `{job_key(field)}`, in {_JOB_UNITS[unit]}"
    return f"({'; '.join(filter(None, (accepted(field), need, key)))})".replace("'", '"')


def _listed(items: dict[str, str]) -> str:
    indents: Any = {"initial_indent": " " * 4, "subsequent_indent": " " * 8}
    return "\n".join(
        textwrap.fill(f"{name}: {text}", _WIDTH, break_on_hyphens=False, **indents)
        for name, text in items.items()
    )
