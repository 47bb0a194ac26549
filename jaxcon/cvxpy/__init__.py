"""jaxcon as a solver for CVXPY, and CVXPY's problems as JAX functions."""

import importlib.util

if importlib.util.find_spec("cvxpy") is None:
    raise ImportError("jaxcon.cvxpy needs CVXPY. Install jaxcon's extra `cvxpy`, or that package.")

from jaxcon.cvxpy.layers import layer
from jaxcon.cvxpy.solver import Solver

__all__ = ["Solver", "layer"]
