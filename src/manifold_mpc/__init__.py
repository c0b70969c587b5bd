"""Explicit model predictive control through the manifold of its policies.

The public names are those below and those of `manifold_mpc.online`. This module imports NumPy only.
"""

from manifold_mpc.runtime.controller import Controller, Observer
from manifold_mpc.runtime.storage import load

__version__ = "0.1.0"
__all__ = ["Controller", "Observer", "__version__", "load"]
