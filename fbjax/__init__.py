"""Scenario trees for multi-stage stochastic optimization, in JAX.

The names in `__init__.pyi` are the public surface; everything else may change. They load on first
use, so that importing the package, as `fbjax --help` does, imports no JAX.
"""

import lazy_loader

__version__ = "0.4.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
