"""The base of the modules that every small price makes and reads."""

from typing import TYPE_CHECKING

import equinox as eqx


class Module(eqx.Module):
    """An Equinox module whose attributes are read at Python's own speed.

    Equinox's own makes each method a pytree as it is read, so these methods are none.
    """

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__
