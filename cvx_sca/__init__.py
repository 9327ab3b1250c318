"""Parallel stochastic successive convex approximation, with certified solvers and a CVXPY oracle.

The public names are listed in `__init__.pyi`. Each is imported when first used, so that importing the package
loads neither CVXPY, Numba nor Matplotlib.
"""

import lazy_loader

__version__ = "0.3.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
