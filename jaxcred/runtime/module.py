"""The base of the modules that every small price makes and reads."""

from typing import TYPE_CHECKING

import equinox as eqx

if TYPE_CHECKING:
    from equinox._module._module import _ModuleMeta as ModuleMeta
else:
    ModuleMeta = type(eqx.Module)

__all__ = ["Module", "ModuleMeta"]


class Module(eqx.Module):
    """An Equinox module whose attributes are read as plainly as any object's.

    Equinox turns each method into a pytree as it is read, which would make a CDS take 70% longer.
    """

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__
