"""SHSODM, the stochastic homogeneous second-order descent method, for garage."""

import lazy_loader

__version__ = "0.3.0"

# The names in __init__.pyi load on first use: `--help` is quick, and `optim` needs no garage.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
