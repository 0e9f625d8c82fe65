"""Docstrings that list every argument, completed from the declarations of the fields.

A class says what each field that it adds means, under "Attributes:". What a field accepts, its
default and its job key come from its declaration, and the base classes supply the inherited
entries. A product lists the `details` of its result under "Details:". That is inherited too, unless
its first line is "(only these)".
"""

import dataclasses
import inspect
import re
import textwrap
from typing import TYPE_CHECKING, Any

from jaxcred.core.fields import Choice, arguments_of, job_key

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

_HEADING = re.compile(r"^(Attributes|Details|Examples):\n", re.MULTILINE)
_ENTRY = re.compile(r"^    (\w+): (.*(?:\n        .*)*)", re.MULTILINE)
_JOB_UNITS = {"pct": "percent", "bp": "basis points"}
_WIDTH = 96
#: The sections of each class's docstring as it was written, by their heading.
_WRITTEN: dict[type, dict[str, str]] = {}


def complete_docstring(cls: "type[DataclassInstance]") -> None:
    """Replace a class's docstring by the full one, and record its sections for its subclasses."""
    prose, *rest = _HEADING.split(inspect.cleandoc(vars(cls).get("__doc__") or ""))
    written = _WRITTEN[cls] = dict(zip(rest[::2], rest[1::2], strict=True))
    meanings = entries(cls, "Attributes")
    arguments = {
        field.name: f"{meanings.get(field.name, '')} {declared(field)}".strip()
        for field in arguments_in_order(cls)
    }
    sections = {
        "Attributes": _listed(arguments),
        "Details": _listed(entries(cls, "Details")),
        "Examples": written.get("Examples", "").rstrip(),
    }
    filled = (f"{heading}:\n{text}" for heading, text in sections.items() if text)
    cls.__doc__ = "\n\n".join([prose.strip(), *filled])


def arguments_in_order(cls: "type[DataclassInstance]") -> list[dataclasses.Field[object]]:
    """A class's arguments: positional before keyword-only, and in each group required first."""
    fields = arguments_of(cls)
    return sorted(fields, key=lambda x: (x.kw_only is True, x.default is not dataclasses.MISSING))


def entries(cls: type, heading: str) -> dict[str, str]:
    """What a class and its bases have written under a heading, by name."""
    texts: dict[str, str] = {}
    for base in reversed(cls.__mro__):
        text = _WRITTEN.get(base, {}).get(heading, "")
        texts = {} if text.lstrip().startswith("(only these)") else texts
        texts |= {name: " ".join(entry.split()) for name, entry in _ENTRY.findall(text)}
    return texts


def accepted(field: dataclasses.Field[object]) -> str:
    """What a field accepts, in words."""
    clean = field.metadata.get("clean")
    if isinstance(clean, Choice):
        return " or ".join(f'"{word}"' for word in clean.words)
    text = field.metadata.get("accepts") or (getattr(clean, "__doc__", None) or "").split("\n")[0]
    return (text[:1].lower() + text[1:]).rstrip(".") if text[:4] != "True" else text


def declared(field: dataclasses.Field[object]) -> str:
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
    """The entries of a docstring section, as indented and wrapped "name: text" lines."""
    indents: Any = {"initial_indent": " " * 4, "subsequent_indent": " " * 8}
    return "\n".join(
        textwrap.fill(f"{name}: {text}", _WIDTH, break_on_hyphens=False, **indents)
        for name, text in items.items()
    )
