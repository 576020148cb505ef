"""Vectors and Hessian-vector products in, a step out. Knows nothing of RL or garage."""

import lazy_loader

# The names are in __init__.pyi. Each is loaded on first use, so only `minimize` waits for SciPy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
