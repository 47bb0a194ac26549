"""The part of an earlier solution that a method starts from."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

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
    if solution is None:
        return None
    if checked_solution(solution).bound_dual is None or isinstance(solution.dual, Constrained):
        raise TypeError("warm_start must come from solve_qp, but this has no multipliers of a QP.")
    n, m = qp.n, qp.m
    start = WarmStart(*(jnp.asarray(getattr(solution, name)) for name in WarmStart._fields))
    for name, array, core in zip(start._fields, start, ((n,), (m,), (n,), ()), strict=True):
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
    x, dual, bound_dual = (a.astype(qp.dtype) for a in start[:3])
    return WarmStart(x, dual, bound_dual, start.status.astype(jnp.int32))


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
