"""Differentiable HPV transmission and vaccination models. Importing changes no JAX setting."""

import lazy_loader as _lazy

__version__ = "0.2.0"
# The public names are listed in `__init__.pyi`, and each loads on first use.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
