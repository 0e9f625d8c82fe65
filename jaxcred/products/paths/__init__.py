"""Contracts on the whole path of the default count: one file each, with its own payoff."""

import importlib
import pkgutil

# A job file finds a product among the subclasses of `PathTrade`, so all must be defined.
for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
