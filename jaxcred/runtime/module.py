"""The base of the modules that every small price makes and reads.

Equinox looks through a module's arguments for slips as it is made, and turns each method into a
pytree as it is read. That would be a quarter of a small price's time.
"""

import dataclasses
import functools
import inspect
from typing import TYPE_CHECKING, Any

import equinox as eqx


@functools.cache
def _plain_fields(cls: Any) -> dict[str, Any] | None:
    """Each field's default, unless making a module does more than to set its fields."""
    fields = dataclasses.fields(cls)
    has_steps = hasattr(cls, "__post_init__") or hasattr(cls, "__check_init__")
    is_special = any(x.kw_only is True or x.metadata.get("converter") for x in fields)
    is_ours = cls.__module__.startswith("jaxcred.")  # and so has no `__init__` of its own
    if has_steps or is_special or not is_ours or inspect.isabstract(cls):
        return None
    return {field.name: field.default for field in fields}


if TYPE_CHECKING:
    from equinox._module._module import _ModuleMeta as Maker
else:

    class Maker(type(eqx.Module)):
        """Sets the fields directly, and leaves any other case, and any error, to Equinox."""

        def __call__(cls, *args: Any, **named: Any) -> Any:
            defaults = _plain_fields(cls) or {}
            given = dict(zip(defaults, args, strict=False)) | named
            values = defaults | given
            fits = len(given) == len(args) + len(named) and len(values) == len(defaults) > 0
            if not fits or any(value is dataclasses.MISSING for value in values.values()):
                return super().__call__(*args, **named)
            module = object.__new__(cls)
            vars(module).update(values)
            return module


class Module(eqx.Module, metaclass=Maker):
    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__
