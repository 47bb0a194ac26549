"""Where a constraint's dual value lies among the multipliers of the canonical form."""

import types
from collections.abc import Callable
from typing import Any

import numpy as np
from cvxpy import constraints
from jax import Array

from jaxcon.core.solution import Solution
from jaxcon.cvxpy.solver import cones_of

_KINDS = constraints.Equality, constraints.Inequality, constraints.PSD


def dual_reader(
    constraint: Any, program: Any, chain: Any, inverse: Any
) -> Callable[[Solution], Array]:
    """Each entry is a multiple of one multiplier, so two of CVXPY's own inversions show which."""
    if not isinstance(constraint, _KINDS):
        raise ValueError(f"A layer has duals of ==, <=, >= and >> alone; got {constraint}.")
    rows = cones_of(program.cone_dims).rows

    def inverted(z: np.ndarray) -> np.ndarray:
        rest = dict.fromkeys(("obj_val", "iterations", "solve_time", "whole"), 0)
        result = types.SimpleNamespace(status="Solved", x=np.zeros(program.x.size), z=z, **rest)
        dual = chain.invert(result, inverse).dual_vars[constraint.id]
        return np.reshape(dual, constraint.shape, order="F")

    factor = inverted(np.ones(rows))
    row = np.rint(inverted(np.arange(rows, dtype=float)) / factor).astype(int)
    return lambda found: found.dual[..., row] * factor.astype(found.dual.dtype)
