"""The part of an earlier solution that a method starts from."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.core.solution import Constrained, checked_solution
from jaxcon.core.status import Status
from jaxcon.qp.prepared import Prepared
from jaxcon.qp.problem import QP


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
    start = WarmStart(*(jnp.asarray(getattr(solution, name)) for name in WarmStart._fields))
    for name, array, core in zip(
        start._fields, start, ((qp.n,), (qp.m,), (qp.n,), ()), strict=True
    ):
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
    """x and the multipliers of C. Zeros if there is no warm start, or it holds no iterate."""
    if start is None:
        return jnp.zeros_like(problem.q), jnp.zeros_like(problem.lower)
    x = start.x
    y = jnp.append(start.dual, start.bound_dual) if problem.matrices.has_bounds else start.dual
    is_iterate = (start.status == Status.SOLVED) | (start.status == Status.MAX_STEPS)
    usable = is_iterate & jnp.all(jnp.isfinite(jnp.append(x, y)))
    return jnp.where(usable, x, 0), jnp.where(usable, problem.admissible(y), 0)


def is_warm(x: Array, y: Array) -> Array:
    """Whether a starting point came from an earlier solution."""
    return jnp.any(x != 0) | jnp.any(y != 0)
