"""Differentiable analysis of the flash method. SI units throughout.

The public names are those in `__init__.pyi`; everything else is internal. They load on first use, so that
the command's help does not wait for JAX.
"""

import lazy_loader

__version__ = "0.5.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
