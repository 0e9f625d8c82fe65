"""Differentiable credit-risk models on JAX.

The public names are those in `__all__`, listed in `__init__.pyi`. They load on first use, so that
the command line can start without importing JAX.
"""

import lazy_loader

__version__ = "0.3.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
