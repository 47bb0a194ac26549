"""ADMM for f(x) + g(z) subject to Ax + Bz = c.

S. Boyd et al., Foundations and Trends in Machine Learning 3 (2011). With r = Ax + Bz - c, a step is

    x = prox of f at x - A'(y + rho r) / (rho |A|^2)
    z = prox of g at z - B'(y + rho alpha r) / (rho |B|^2),  with the new x in r
    y += rho (alpha r + B (change in z))

That is the textbook's step where A'A and B'B are multiples of the identity, and its linearised form
otherwise. rho follows the ratio of the relative residuals (B. Wohlberg, 2017). rho, |A|^2 and
|B|^2 are diagonal matrices, which carry the units (`units.py`).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.core.causes import Cause, opened, refusal
from jaxcon.core.driver import Limits, checked_limits
from jaxcon.core.linalg import epsilon, ratio, top
from jaxcon.core.lockstep import select, when
from jaxcon.core.precision import precision
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status, first_that_holds
from jaxcon.first_order.method import MAX_STEPS
from jaxcon.first_order.problem import Point
from jaxcon.first_order.splitting.couplings import Coupling
from jaxcon.first_order.splitting.proximal import Proximal
from jaxcon.first_order.splitting.units import Metric, measured, plain
from jaxcon.qp.admm import ADMM

_FLOOR = 0.01  # the share of a sum's terms that counts towards its scale
_IMBALANCE, _LARGEST_CHANGE = 2.0, 10.0
_PATIENCE = 500  # steps without progress before giving up, and half of those taken so far


class Split(NamedTuple):
    f: Proximal
    g: Proximal
    A: Coupling
    B: Coupling
    c: Any


class Penalty(NamedTuple):
    rho: Array
    next_change: Array  # the step before which it stays as it is


class SplittingState(NamedTuple):
    """The solution's x, z and dual are flat."""

    problem: Split
    limits: Limits
    solution: Solution
    metrics: tuple[Metric, Metric]  # of the steps, and of the test
    x: Point  # with the value of f and a subgradient
    z: Point
    y: Array
    penalty: Penalty
    lowest: Array  # the lowest error so far, and
    idle: Array  # the steps since


def checked_options(method: Any, tol: Any, max_steps: Any, dtype: Any) -> tuple[ADMM, Limits]:
    """A user's method and limits, with defaults for those not given."""
    if not isinstance(method, ADMM | None):
        raise TypeError(f"method must be None or ADMM(), got {method!r}.")
    tol = precision(dtype).tol if tol is None else tol
    return method or ADMM(), checked_limits(
        tol, MAX_STEPS if max_steps is None else max_steps, dtype
    )


def start(
    problem: Split, limits: Limits, x: Array, z: Array, y: Array, rho: Any, in_units: bool
) -> SplittingState:
    f, g, A, B, _ = problem
    metrics = (measured if in_units else plain)((f, A, x), (g, B, z))
    f, g = f._prepared(metrics[0].x), g._prepared(metrics[0].z)
    problem, unknown = problem._replace(f=f, g=g), jnp.full((), jnp.inf, x.dtype)
    first, second = f._start(x), g._start(z)
    solution = Solution(
        x=jnp.nan_to_num(x),
        objective=opened(refusal((True, Cause.TERM)), x.dtype)["objective"],
        status=jnp.int32(Status.MAX_STEPS),
        steps=jnp.int32(0),
        primal_residual=unknown,
        dual_residual=unknown,
        gap=unknown,
        dual=y,
        z=jnp.nan_to_num(z),
        aux=first.aux,
    )
    penalty = Penalty(jnp.asarray(rho, x.dtype), jnp.int32(0))
    return SplittingState(
        problem, limits, solution, metrics, first, second, y, penalty, unknown, jnp.int32(0)
    )


def step(alpha: float, adaptive: bool, state: SplittingState) -> SplittingState:
    problem, limits, solution, metrics, x, z, y, (level, _), lowest, idle = state
    f, g, A, B, c = problem
    rho, s, t = level * metrics[0].rows, 1 / (level * metrics[0].x), 1 / (level * metrics[0].z)

    Bz = B.times(z.x)
    x = f._prox(x.x - s * A.transposed(y + rho * (A.times(x.x) + Bz - c)), s, x)
    relaxed = alpha * (A.times(x.x) + Bz - c)
    z = g._prox(z.x - t * B.transposed(y + rho * relaxed), t, z)
    y += rho * (relaxed + B.times(z.x) - Bz)

    primal, dual = errors = _errors(problem, x, z, y, s, t, metrics[1])
    # No relative test can pass on the way to zero. So where one side is zero, try zero for both.
    zero = when(
        (top(c) == 0) & ((top(x.x) == 0) | (top(z.x) == 0)),
        lambda: _with_errors(problem, f._at_zero(x), g._at_zero(z), y, s, t, metrics[1]),
        (x, z, errors),
    )
    at_x, at_z, errors = select(jnp.maximum(*zero[2]) <= limits.tol, zero, (x, z, errors))

    steps, error = solution.steps + 1, jnp.maximum(*errors)
    idle = jnp.where(error < 0.9 * lowest, 0, idle + 1)
    found = solution.replace(
        x=at_x.x,
        z=at_z.x,
        dual=y,
        objective=jnp.sum(at_x.f) + jnp.sum(at_z.f),
        primal_residual=errors[0],
        dual_residual=errors[1],
        aux=at_x.aux,
    )
    status = first_that_holds(
        (error <= limits.tol, Status.SOLVED),
        (jnp.isnan(error) & (steps == 1), Status.INVALID_INPUT),
        (jnp.isnan(error), Status.DIVERGED),
        (idle > _PATIENCE + steps // 2, Status.STALLED),
    )
    solution = select(jnp.isnan(error), solution, found).replace(status=status, steps=steps)
    penalty = _balanced(state.penalty, primal, dual, steps) if adaptive else state.penalty
    lowest = jnp.where(idle == 0, error, lowest)
    return SplittingState(problem, limits, solution, metrics, x, z, y, penalty, lowest, idle)


def _errors(
    problem: Split, x: Point, z: Point, y: Array, s: Array, t: Array, metric: Metric
) -> tuple[Array, Array]:
    """The errors in Ax + Bz = c and in stationarity, each against the largest of its parts."""
    f, g, A, B, c = problem
    Ax, Bz, thresholds = A.times(x.x), B.times(z.x), precision(y.dtype)
    parts = Ax + Bz - c, Ax, Bz, c, _FLOOR * A.terms(x.x), _FLOOR * B.terms(z.x)
    error, *sizes = (top(part * jnp.sqrt(metric.rows)) for part in parts)
    primal = ratio(error, jnp.max(jnp.stack(sizes)))
    if f._is_set and g._is_set:  # any feasible point is optimal
        return primal, 0 * primal

    errors, sizes = [], []
    for term, coupling, point, length, D in ((f, A, x, s, metric.x), (g, B, z, t, metric.z)):
        force, doubts = coupling.transposed(y), term._doubt(point, length)
        error, own, other, rounding, terms = (
            top(part * lax.rsqrt(D)) for part in (point.g + force, point.g, force, *doubts)
        )
        errors.append(error + rounding)
        sizes.append(jnp.maximum(own, other) + 10 * thresholds.cancellation * terms)
    # Either side's forces may all vanish, so both are measured against the larger.
    return primal, ratio(jnp.maximum(*errors), jnp.maximum(*sizes))


def _with_errors(problem: Split, x: Point, z: Point, *rest: Any) -> Any:
    return x, z, _errors(problem, x, z, *rest)


def _balanced(penalty: Penalty, primal: Array, dual: Array, steps: Array) -> Penalty:
    """Changes get ever rarer, so that ADMM's convergence for a fixed penalty takes over."""
    eps, most = epsilon(primal), float(jnp.finfo(primal.dtype).max) ** 0.4
    change = jnp.clip(jnp.sqrt((primal + eps) / (dual + eps)), 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    due = (steps >= penalty.next_change) & (jnp.maximum(change, 1 / change) > _IMBALANCE)
    changed = Penalty(jnp.clip(penalty.rho * change, 1 / most, most), steps + steps // 4)
    return select(due, changed, penalty)
