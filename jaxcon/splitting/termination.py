"""The residuals that SOLVED stands for in general ADMM, each against the largest of its parts."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.core.precision import from_float32, precision
from jaxcon.engine.tightening import FURTHER
from jaxcon.linalg.vectors import Pair, norm_inf, safe_divide, without_largest
from jaxcon.splitting.problem import Iterate, Split
from jaxcon.splitting.scaling import Metric

_FLOOR = 0.01  # the share of a sum's terms that counts towards its scale
_HUGE = 30  # against the second largest row
_WIDENED = 1e-7  # the same for a gradient of float32 data, whose terms float64 resolves


def primal_residual(problem: Split, at: Iterate, metric: Metric) -> Array:
    """The error in Ax + Bz = c."""
    A, B, c, x, z = problem.A, problem.B, problem.c, at.x.x, at.z.x
    Ax, Bz = A @ x, B @ z
    parts = Ax + Bz - c, Ax, Bz, c, _FLOOR * A.terms(x), _FLOOR * B.terms(z)
    error, *each = jnp.broadcast_arrays(*(jnp.abs(part) * jnp.sqrt(metric.rows) for part in parts))
    sizes = jnp.max(jnp.stack(each), axis=0).ravel()
    scale = norm_inf(sizes)
    if from_float32.value:  # one huge row must not hide the errors of all others
        scale = jnp.clip(_HUGE * norm_inf(without_largest(sizes)), FURTHER * scale, scale)
    return safe_divide(norm_inf(error), scale)


def dual_residual(problem: Split, at: Iterate, metric: Metric, steps: Any) -> Array:
    """The error in a subgradient of f plus A'y, and in one of g plus B'y."""
    (f, g, A, B, _), errors, sizes = problem, [], []
    sides = (f, A, at.x, steps[0], metric.x), (g, B, at.z, steps[1], metric.z)
    for term, matrix, point, t, D in sides:
        Aty = at.y @ matrix
        parts = point.g + Aty, point.g, Aty, *term._rounding(point, t)
        error, own, other, rounding, terms = (norm_inf(part * lax.rsqrt(D)) for part in parts)
        errors.append(error + rounding)
        share = _WIDENED if from_float32.value else 10 * precision(Aty.dtype).cancellation
        sizes.append(jnp.maximum(own, other) + share * terms)
    # Either side's parts may all vanish, so both are measured against the larger.
    return safe_divide(jnp.maximum(*errors), jnp.maximum(*sizes))


def residuals(problem: Split, at: Iterate, metric: Metric, steps: Any) -> Pair:
    """Both. For two sets any feasible point is optimal."""
    primal = primal_residual(problem, at, metric)
    only_sets = problem.f._is_set and problem.g._is_set
    return primal, 0 * primal if only_sets else dual_residual(problem, at, metric, steps)
