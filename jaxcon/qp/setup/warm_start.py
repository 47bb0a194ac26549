"""The part of an earlier solution that a method starts from."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.core.arrays import with_dtype
from jaxcon.core.solution import Constrained
from jaxcon.engine.warm_start import checked_solution, resume
from jaxcon.qp.problem import QP
from jaxcon.qp.setup.prepared import Prepared


class WarmStart(NamedTuple):
    x: Any  # (n,)
    dual: Any  # (m,)
    bound_dual: Any  # (n,)
    status: Any


WARM_RANKS = WarmStart(x=1, dual=1, bound_dual=1, status=0)


def checked_warm_start(qp: QP, solution: Any) -> WarmStart | None:
    """A user's `warm_start`, refused by name unless it fits `qp`."""
    start = warm_arrays(solution, qp.dtype)
    check_fit(qp, start)
    return start


def warm_arrays(solution: Any, dtype: Any) -> WarmStart | None:
    if solution is None:
        return None
    if checked_solution(solution).bound_dual is None or isinstance(solution.dual, Constrained):
        raise TypeError("warm_start must come from solve_qp, but this has no multipliers of a QP.")
    x, y, y_x = (with_dtype(a, dtype) for a in (solution.x, solution.dual, solution.bound_dual))
    return WarmStart(x, y, y_x, with_dtype(solution.status, np.int32))


def check_fit(qp: QP, start: WarmStart | None) -> None:
    cores = (qp.n,), (qp.m,), (qp.n,), ()
    for name, array, core in zip(WarmStart._fields, start or (), cores, strict=False):
        wanted = qp.batch_shape + core
        try:
            jnp.broadcast_shapes(array.shape, wanted)
            fits = not core or array.shape[-1:] == core
        except ValueError:
            fits = False
        if not fits:
            raise ValueError(
                f"warm_start.{name} has shape {array.shape}, but this QP needs {wanted}."
            )


def starting_point(problem: Prepared, start: WarmStart | None) -> tuple[Array, Array]:
    """x and the multipliers of C. They are zero for a cold start."""
    cold = jnp.zeros_like(problem.q), jnp.zeros_like(problem.lower)
    if start is None:
        return cold
    y = jnp.append(start.dual, start.bound_dual) if problem.matrices.has_bounds else start.dual
    _, (x, y) = resume(start.status, (start.x, y), cold)
    return x, problem.admissible(y)


def is_warm(x: Array, y: Array) -> Array:
    """Whether a starting point came from an earlier solution."""
    return jnp.any(x != 0) | jnp.any(y != 0)
