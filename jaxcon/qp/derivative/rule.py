"""The derivative of a QP's solution: that of the KKT equations of its active rows.

    Px + q + C'y = 0,    (Cx)_i = bound_i if row i is active,    y_i = 0 if not

A row is active if it is an equality or has a multiplier. For a soft row that gave way, the unknown
is what its multiplier has beyond the penalty. That is zero for a linear weight alone, and otherwise
the row misses its bound by that over the quadratic weight.

Arrays here have the batch's leading axes or are shared, so a shared array's gradient is summed by a
matrix product, never stored per problem.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.batching import over_batch
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status
from jaxcon.engine.implicit import as_if, root
from jaxcon.linalg.operators import Matrix, ranks, rmatvec
from jaxcon.linalg.vectors import matvec, or_one, split_at
from jaxcon.qp.derivative.kkt import System, solve_kkt_batch
from jaxcon.qp.derivative.smoothing import smoothed
from jaxcon.qp.problem import QP, has_soft_rows
from jaxcon.qp.setup.prepared import bounds_of_rows, has_bounds, matrices_of
from jaxcon.qp.setup.softness import softness_of

_DENSE = System()


class _Data(NamedTuple):
    qp: QP
    side: Array  # (..., k) +1 for a row held at its upper bound, -1 at its lower, 0 if inactive
    alive: Array  # (...)
    gave_way: Any = None  # (..., k) if there are soft rows


class _Weights(NamedTuple):
    """Those of the rows that gave way, and zero for the others."""

    pull: Array  # the penalty, with the sign of the row's side
    h: Array  # the quadratic weight
    saturated: Array  # whether the row gave way, and that weight is zero

    def missed(self, y: Array) -> Array:
        """By how much a row misses its bound for this multiplier beyond its penalty."""
        return jnp.where(self.h > 0, y / or_one(self.h), 0)


def with_derivative(
    qp: QP, solution: Solution, smoothing: Array | None = None, system: System = _DENSE
) -> Solution:
    """The same solution, as a differentiable function of `qp`."""
    data, x, y, unknown = _at_solution(qp, solution)
    alive = data.alive
    solvers = functools.partial(_solvers, system)
    exact = split_at(root(_residual, solvers, jnp.append(x, unknown, -1), data, None), qp.n)
    objective = as_if(_lagrangian, solution.objective, data, exact, None)
    if has_soft_rows(qp):
        violation = as_if(_violation, solution.violation, (*exact, data), None, None)
        solution = solution.replace(violation=violation)
        exact[1] = _whole(exact[0], exact[1], data)
    if smoothing is not None:
        held = jax.lax.stop_gradient((x, y, alive, smoothing))
        exact = as_if(_smoothed, exact, (qp, exact), held, None)
    x, y = exact
    found = {"x": x, "dual": y[..., : qp.m]}
    if has_bounds(qp):
        found["bound_dual"] = y[..., qp.m :]
    values = {name: getattr(solution, name) for name in found}
    return solution.replace(objective=objective, **as_if(where_alive, values, found, alive, None))


def violation_of(qp: QP, solution: Solution) -> Array:
    """How far each soft row gave way."""
    data, x, _, unknown = _at_solution(qp, solution)
    return _violation((x, unknown, data), None)


def _at_solution(qp: QP, solution: Solution) -> tuple[_Data, Array, Array, Array]:
    """The active rows, x, y, and the part of y that the KKT equations decide."""
    alive = solution.ok | (solution.status == Status.STALLED)
    y = jnp.append(solution.dual, solution.bound_dual, -1) if has_bounds(qp) else solution.dual
    x, y = (jnp.where(alive[..., None], v, jnp.zeros_like(v)) for v in (solution.x, y))
    lower, upper = _bounds(jax.lax.stop_gradient(qp))
    side = jnp.where(y != 0, jnp.sign(y), (lower == upper) & alive[..., None]).astype(jnp.int8)
    data = _Data(qp, side, alive)
    data, unknown = _beyond_penalties(x, y, data) if has_soft_rows(qp) else (data, y)
    return data, x, y, unknown


def where_alive(vectors: dict[str, Array], alive: Array) -> dict[str, Array]:
    return {name: jnp.where(alive[..., None], v, 0) for name, v in vectors.items()}


def _residual(z: Array, data: _Data) -> Array:
    (x, y), qp = split_at(z, data.qp.n), data.qp
    active, excess = _whole(x, y, data), _excess(x, data)
    excess -= 0 if data.gave_way is None else _weights(data).missed(y)
    gradient = curvature_times(qp, x) + qp.q.astype(x.dtype)
    gradient += each_product(lambda A, y: y @ A, matrices_of(qp)[1], active[..., : qp.m])
    gradient += active[..., qp.m :] if has_bounds(qp) else 0
    return jnp.where(_is_held(data), jnp.append(gradient, excess, -1), z)


def _lagrangian(data: _Data, z: list[Array]) -> Array:
    (x, y), qp = z, data.qp
    value = jnp.sum(x * (curvature_times(qp, x) / 2 + qp.q.astype(x.dtype)), -1)
    excess = _excess(x, data)
    value += jnp.sum(y * excess, -1)
    if data.gave_way is not None:
        weights, v = _weights(data), jnp.where(data.gave_way, excess, 0)
        curved = jnp.where(weights.saturated, weights.h * v * v, -y * weights.missed(y))
        value += jnp.sum(weights.pull * v + curved / 2, -1)
    value += 0 if qp.offset is None else qp.offset.astype(x.dtype)
    return jnp.where(data.alive, value, 0)


def _solvers(system: System, z: Array, data: _Data) -> tuple[Any, Any]:
    def solve(b: Array) -> Array:
        r, s = split_at(b, data.qp.n)
        h = None if data.qp.quadratic_penalty is None else _weights(data).h
        dx, dy = solve_kkt_batch(*matrices_of(data.qp), _is_active(data), r, s, h, system)
        return jnp.where(_is_held(data), jnp.append(dx, dy, -1), b)

    return solve, solve


def _is_held(data: _Data) -> Array:
    """Which entries of (x, y) have a KKT equation. The others are zero."""
    alive = jnp.repeat(data.alive[..., None], data.qp.n, -1)
    return jnp.append(alive, _is_active(data), -1)


def _is_active(data: _Data) -> Array:
    has_side = data.side != 0
    return has_side if data.gave_way is None else has_side & ~_weights(data).saturated


def _beyond_penalties(x: Array, y: Array, data: _Data) -> tuple[_Data, Array]:
    """The data with the rows that gave way, and their multipliers beyond the penalties."""
    fixed = jax.lax.stop_gradient(data)
    soft, (lower, upper), Cx = _softness(fixed.qp), _bounds(fixed.qp), _rows(x, fixed.qp)
    weightless = (soft.penalty == 0) & (soft.curvature == 0) & data.alive[..., None]
    side = jnp.where(weightless, jnp.sign(Cx - jnp.clip(Cx, lower, upper)), data.side)
    marks: Any = {"side": side.astype(jnp.int8), "gave_way": (side != 0) & (abs(y) >= soft.penalty)}
    fixed = fixed._replace(**marks)
    weights, excess = _weights(fixed), _excess(x, fixed)
    beyond = jnp.where(_is_yielding(weights, Cx, excess), weights.h * excess, y - weights.pull)
    return data._replace(**marks), beyond


def _is_yielding(weights: _Weights, Cx: Array, excess: Array) -> Array:
    """Whether a row's value tells its violation to more digits than its multiplier does."""
    return weights.saturated | (weights.h * (abs(Cx) + abs(excess)) < abs(weights.pull))


def _violation(at: tuple[Array, Array, _Data], _: None) -> Array:
    x, y, data = at
    x, y = (jnp.where(data.alive[..., None], v, 0) for v in (x, y))
    weights, excess = _weights(data), _excess(x, data)
    v = jnp.where(_is_yielding(weights, _rows(x, data.qp), excess), excess, weights.missed(y))
    return jnp.where(data.side * v > 0, data.side * v, 0)[..., : data.qp.m]


def _whole(x: Array, y: Array, data: _Data) -> Array:
    """The multipliers, from the unknowns y."""
    y = jnp.where(_is_active(data), y, 0)
    if data.gave_way is None:
        return y
    weights, x = _weights(data), jnp.where(data.alive[..., None], x, 0)
    if data.qp.quadratic_penalty is not None:  # a weight of zero still has a derivative
        y += weights.h * jnp.where(weights.saturated, _excess(x, data), 0)
    return y + weights.pull


def _weights(data: _Data) -> _Weights:
    soft = _softness(data.qp)
    w, h = (jnp.where(data.gave_way, a, 0) for a in (soft.penalty, soft.curvature))
    return _Weights(data.side * w, h, data.gave_way & (h == 0))


def _softness(qp: QP) -> Any:
    return softness_of(vars(qp), qp.n * has_bounds(qp), qp.dtype)


def _smoothed(data: tuple[QP, list[Array]], held: Any) -> list[Array]:
    """The point of the central path, or the exact solution where there is no such path."""
    (qp, exact), (P, A) = data, matrices_of(data[0])
    vectors = qp.q.astype(qp.dtype), *_bounds(qp), _softness(qp)
    axes = ranks(P), ranks(A), *jax.tree.map(lambda _: 1, vectors)
    *central, found = over_batch(smoothed, ((P, A, *vectors), *held), (axes, 1, 1, 0, 0))
    return [jnp.where(found[..., None], a, b) for a, b in zip(central, exact, strict=True)]


def _excess(x: Array, data: _Data) -> Array:
    """Cx less the bound at which each row is held."""
    (lower, upper), side = _bounds(data.qp), data.side
    return _rows(x, data.qp) - jnp.where(side > 0, upper, jnp.where(side < 0, lower, 0))


def _rows(x: Array, qp: QP) -> Array:
    Ax = each_product(matvec, matrices_of(qp)[1], x)
    return jnp.append(Ax, x, -1) if has_bounds(qp) else Ax


def curvature_times(qp: QP, x: Array) -> Array:
    """The symmetric part of P, times x."""
    P = matrices_of(qp)[0].astype(x.dtype)
    if isinstance(P, Array):
        return each_product(matvec, (P + P.mT) / 2, x)
    return each_product(lambda P, x: (P @ x + rmatvec(P, x)) / 2, P, x)


def _bounds(qp: QP) -> list[Array]:
    return bounds_of_rows(vars(qp), qp.m, qp.n * has_bounds(qp), qp.dtype)


def each_product(function: Callable[[Any, Array], Array], matrix: Matrix, vector: Array) -> Array:
    return over_batch(function, (matrix, vector), (ranks(matrix), 1))
