"""The derivative of a cone program's solution: that of

    Px + q + A'y = 0,    y = the projection of y + rho (Ax - b) on the dual cone

In the frame of the projection's Jacobian, a row with slope 1 is an active row of a QP, one with
slope 0 is inactive, and one between is a soft row with a quadratic weight. So the linear system is
that of `qp/derivative/`. As there, arrays have the batch's leading axes or are shared.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.batching import over_batch
from jaxcon.conic.product import Product
from jaxcon.core.precision import epsilon, precision
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status
from jaxcon.engine.implicit import as_if, root
from jaxcon.linalg.operators import Matrix, Operator, ranks
from jaxcon.linalg.vectors import Pair, matvec, or_one, split_at
from jaxcon.qp.derivative.iterative_kkt import solve_by_products
from jaxcon.qp.derivative.rule import curvature_times, each_product, where_alive
from jaxcon.qp.problem import QP
from jaxcon.qp.setup.matrices import Matrices, unfactored
from jaxcon.qp.setup.prepared import matrices_of
from jaxcon.qp.setup.softness import INFINITE

_TRUST_IN_S = 1 / 8


class _Point(NamedTuple):
    """Where the projection is differentiated. Each array has the shape (..., m)."""

    v: Array  # y - rho s, without the errors of Ax + s = b
    rho: Array
    at_tip: Array  # whether the row is in a curved cone whose s is zero


class _Data(NamedTuple):
    qp: QP
    cones: Product
    alive: Array  # (...)
    point: _Point


class Rotated(Operator):
    """One matrix, with its rows in a frame of the cones."""

    matrix: Any
    cones: Product
    frame: Any

    def __matmul__(self, x: Array) -> Array:
        return self.cones.rotated(self.frame, self.matrix @ x)

    def __rmatmul__(self, y: Array) -> Array:
        return self.cones.restored(self.frame, y) @ self.matrix

    def _size(self) -> tuple[int, int]:
        return self.matrix.shape[-2:]

    def _ranks(self) -> Self:
        return self._with(matrix=ranks(self.matrix), frame=jax.tree.map(jnp.ndim, self.frame))


def with_derivative(qp: QP, solution: Solution, cones: Product) -> Solution:
    """The same solution, as a differentiable function of `qp`, whose `upper` is b."""
    alive = solution.ok | (solution.status == Status.STALLED)
    x, y, s = (
        jnp.where(alive[..., None], v, 0) for v in (solution.x, solution.dual, solution.slack)
    )
    data = _Data(qp, cones, alive, over_batch(_point, (cones, y, s), (cones, 1, 1)))

    x, y = split_at(root(_residual, _solvers, jnp.append(x, y, -1), data, None), qp.n)
    objective = as_if(_lagrangian, solution.objective, data, (x, y), None)
    found = {"x": x, "dual": y, "slack": -_excess(jnp.where(alive[..., None], x, 0), qp)}
    values = {name: getattr(solution, name) for name in found}
    return solution.replace(objective=objective, **as_if(where_alive, values, found, alive, None))


def _point(cones: Product, y: Array, s: Array) -> _Point:
    """y comes from a projection, so it is trusted more than s. If it is inside, s is only error."""
    y_size = cones.pooled(jnp.abs(y))
    lowered = y - precision(y.dtype).noise * y_size * cones.centre(y.dtype)
    inside = cones.pooled(1 - cones.split(lowered).slope) == 0
    s = jnp.where(inside, 0, jnp.where(s < jnp.inf, s, 1))
    rho = _TRUST_IN_S * or_one(y_size) / or_one(cones.pooled(jnp.abs(s)))
    return _Point(y - rho * s, rho, inside & cones.curved)


def _residual(z: Array, data: _Data) -> Array:
    (x, y), qp, alive = split_at(z, data.qp.n), data.qp, data.alive[..., None]
    gradient = curvature_times(qp, x) + qp.q.astype(x.dtype)
    gradient += each_product(lambda A, y: y @ A, matrices_of(qp)[1], y)
    v = jnp.where(alive, y + data.point.rho * _excess(x, qp), 0)
    v = data.point.v + (v - jax.lax.stop_gradient(v))
    projected = over_batch(data.cones.project_dual, (v,), (1,))
    return jnp.where(alive, jnp.append(gradient, y - projected, -1), z)


def _lagrangian(data: _Data, z: tuple[Array, Array]) -> Array:
    (x, y), qp = z, data.qp
    value = jnp.sum(x * (curvature_times(qp, x) / 2 + qp.q.astype(x.dtype)), -1)
    return jnp.where(data.alive, value + jnp.sum(y * _excess(x, qp), -1), 0)


def _solvers(z: Array, data: _Data) -> tuple[Any, Any]:
    (P, A), n = matrices_of(data.qp), data.qp.n
    prepare = functools.partial(unfactored, has_bounds=False, by_products=True)

    def inverse(transposed: bool, b: Array) -> Array:
        def of_one(P: Matrix, A: Matrix, point: _Point, b: Array) -> Array:
            return jnp.append(*_solve(prepare(P, A), data.cones, point, b[:n], b[n:], transposed))

        given = P, A, data.point, jnp.where(data.alive[..., None], b, 0)
        found = over_batch(of_one, given, (ranks(P), ranks(A), _Point._make([1] * 3), 1))
        return jnp.where(data.alive[..., None], found, b)

    return functools.partial(inverse, False), functools.partial(inverse, True)


@functools.partial(jax.jit, static_argnames="transposed")
def _solve(
    matrices: Matrices, cones: Product, point: _Point, r: Array, s: Array, transposed: bool
) -> Pair:
    """With the Jacobian of one problem's residual, or with its transpose.

    Where active rows depend on each other, those of a tip give way first. A fit by a norm then has
    the derivative of least squares even if it is exact.
    """
    _, frame, slope = cones.split(point.v)
    A, s = Rotated(matrices.A, cones, frame), cones.rotated(frame, s)
    active, pull = slope > epsilon(slope), point.rho * slope
    h = jnp.where(active & (slope < 1), pull / or_one(1 - slope), 0)

    def pooled(squares: Array) -> Array:
        return cones.pooled(squares) * jnp.where(point.at_tip, epsilon(r) ** -0.4, jnp.ones_like(s))

    solve = functools.partial(solve_by_products, matrices._replace(A=A), h=h, pooled=pooled)
    if transposed:
        x, y = solve(active, r, s)
        return x, cones.restored(frame, jnp.where(active, -y / or_one(pull), s - A @ x))
    x, y = solve(active, r - jnp.where(active, 0, s) @ A, -s / or_one(pull))
    return x, cones.restored(frame, jnp.where(active, y, s))


def _excess(x: Array, qp: Any) -> Array:
    """Ax - b, with 0 for an infinite b."""
    b = qp.upper.astype(x.dtype)
    return each_product(matvec, matrices_of(qp)[1], x) - jnp.where(b < INFINITE, b, 0)
