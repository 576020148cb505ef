"""SHSODM, the stochastic homogeneous second-order descent method, for garage."""

import lazy_loader

from shsodm_garage.imports import importing

__version__ = "0.3.0"

# The names in __init__.pyi load on first use: `--help` is quick, and `optim` needs no garage.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = importing()(_load)
