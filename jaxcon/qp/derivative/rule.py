"""The derivative of a QP's solution: that of the KKT equations of its active rows.

    Px + q + C'y = 0,    (Cx)_i = bound_i if row i is active,    y_i = 0 if not

A row is active if it is an equality or has a multiplier. Arrays here have the batch's leading axes
or are shared, so a shared array's gradient is summed by a matrix product, never stored per problem.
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
from jaxcon.linalg.vectors import matvec
from jaxcon.qp.derivative.kkt import solve_kkt_batch
from jaxcon.qp.derivative.smoothing import smoothed
from jaxcon.qp.problem import QP
from jaxcon.qp.setup.prepared import bounds_of_rows, has_bounds, matrices_of


class _Data(NamedTuple):
    qp: QP
    side: Array  # (..., k) +1 for a row held at its upper bound, -1 at its lower, 0 if inactive
    alive: Array  # (...)


def with_derivative(
    qp: QP, solution: Solution, smoothing: Array | None = None, by_products: bool = False
) -> Solution:
    """The same solution, as a differentiable function of `qp`. `by_products` forms no matrix."""
    alive = solution.ok | (solution.status == Status.STALLED)
    y = jnp.append(solution.dual, solution.bound_dual, -1) if has_bounds(qp) else solution.dual
    x, y = (jnp.where(alive[..., None], v, jnp.zeros_like(v)) for v in (solution.x, y))
    lower, upper = _bounds(jax.lax.stop_gradient(qp))
    side = jnp.where(y != 0, jnp.sign(y), (lower == upper) & alive[..., None]).astype(jnp.int8)
    data = _Data(qp, side, alive)

    solvers = functools.partial(_solvers, by_products)
    exact = jnp.split(root(_residual, solvers, jnp.append(x, y, -1), data, None), [qp.n], -1)
    objective = as_if(_lagrangian, solution.objective, data, exact, None)
    if smoothing is not None:
        held = jax.lax.stop_gradient((x, y, alive, smoothing))
        exact = as_if(_smoothed, exact, (qp, exact), held, None)
    x, y = exact
    found = {"x": x, "dual": y[..., : qp.m]}
    if has_bounds(qp):
        found["bound_dual"] = y[..., qp.m :]
    values = {name: getattr(solution, name) for name in found}
    return solution.replace(objective=objective, **as_if(_where_alive, values, found, alive, None))


def _where_alive(vectors: dict[str, Array], alive: Array) -> dict[str, Array]:
    return {name: jnp.where(alive[..., None], v, 0) for name, v in vectors.items()}


def _residual(z: Array, data: _Data) -> Array:
    (x, y), (qp, side, _) = jnp.split(z, [data.qp.n], -1), data
    active = jnp.where(side != 0, y, 0)
    gradient = _curvature(qp, x) + qp.q.astype(x.dtype)
    gradient += _each(lambda A, y: y @ A, matrices_of(qp)[1], active[..., : qp.m])
    gradient += active[..., qp.m :] if has_bounds(qp) else 0
    return jnp.where(_is_held(data), jnp.append(gradient, _excess(x, data), -1), z)


def _lagrangian(data: _Data, z: list[Array]) -> Array:
    (x, y), qp = z, data.qp
    value = jnp.sum(x * (_curvature(qp, x) / 2 + qp.q.astype(x.dtype)), -1)
    value += jnp.sum(y * _excess(x, data), -1)
    value += 0 if qp.offset is None else qp.offset.astype(x.dtype)
    return jnp.where(data.alive, value, 0)


def _solvers(by_products: bool, z: Array, data: _Data) -> tuple[Any, Any]:
    def solve(b: Array) -> Array:
        r, s = jnp.split(b, [data.qp.n], -1)
        dx, dy = solve_kkt_batch(*matrices_of(data.qp), data.side != 0, r, s, by_products)
        return jnp.where(_is_held(data), jnp.append(dx, dy, -1), b)

    return solve, solve


def _is_held(data: _Data) -> Array:
    """Which entries of (x, y) have a KKT equation. The others are zero."""
    alive = jnp.repeat(data.alive[..., None], data.qp.n, -1)
    return jnp.append(alive, data.side != 0, -1)


def _smoothed(data: tuple[QP, list[Array]], held: Any) -> list[Array]:
    """The point of the central path, or the exact solution where there is no such path."""
    (qp, exact), (P, A) = data, matrices_of(data[0])
    problem, axes = (P, A, qp.q.astype(qp.dtype), *_bounds(qp)), (ranks(P), ranks(A), 1, 1, 1)
    *central, found = over_batch(smoothed, (problem, *held), (axes, 1, 1, 0, 0))
    return [jnp.where(found[..., None], a, b) for a, b in zip(central, exact, strict=True)]


def _excess(x: Array, data: _Data) -> Array:
    """Cx less the bound at which each row is held."""
    qp, (lower, upper) = data.qp, _bounds(data.qp)
    Cx = _each(matvec, matrices_of(qp)[1], x)
    Cx = jnp.append(Cx, x, -1) if has_bounds(qp) else Cx
    return Cx - jnp.where(data.side > 0, upper, jnp.where(data.side < 0, lower, 0))


def _curvature(qp: QP, x: Array) -> Array:
    """The symmetric part of P, times x."""
    P = matrices_of(qp)[0].astype(x.dtype)
    if isinstance(P, Array):
        return _each(matvec, (P + P.mT) / 2, x)
    return _each(lambda P, x: (P @ x + rmatvec(P, x)) / 2, P, x)


def _bounds(qp: QP) -> list[Array]:
    return bounds_of_rows(vars(qp), qp.m, qp.n * has_bounds(qp), qp.dtype)


def _each(function: Callable[[Any, Array], Array], matrix: Matrix, vector: Array) -> Array:
    return over_batch(function, (matrix, vector), (ranks(matrix), 1))
