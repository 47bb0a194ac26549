"""The derivative of a cone program's solution: that of

    Px + q + A'y = 0,    y = the projection of y + rho (Ax - b) on the dual cone

In the frame of the projection's Jacobian, a row with slope 1 is an active row of a QP, one with
slope 0 is inactive, and one between is a soft row with a quadratic weight. So the linear system is
that of `qp/derivative/`. As there, arrays have the batch's leading axes or are shared.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.batching import over_batch
from jaxcon.conic.product import Product
from jaxcon.core.precision import epsilon
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status
from jaxcon.engine.implicit import as_if, root
from jaxcon.linalg.operators import Matrix, Operator, dense, ranks
from jaxcon.linalg.vectors import matvec, or_one
from jaxcon.qp.derivative.kkt import solve_kkt_batch
from jaxcon.qp.derivative.rule import curvature_times, each_product, where_alive
from jaxcon.qp.problem import QP
from jaxcon.qp.setup.prepared import matrices_of
from jaxcon.qp.setup.softness import INFINITE


class _Data(NamedTuple):
    qp: QP
    cones: Product
    alive: Array  # (...)
    v: Array  # (..., m) y - rho s, without the errors of Ax + s = b
    rho: Array  # (..., m)


class Rotated(Operator):
    """A matrix with its rows in a frame of the cones."""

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
        return self._with(matrix=ranks(self.matrix), frame=_frame_ranks(self.cones))


def with_derivative(qp: QP, solution: Solution, cones: Product, by_products: bool) -> Solution:
    """The same solution, as a differentiable function of `qp`, whose `upper` is b."""
    alive = solution.ok | (solution.status == Status.STALLED)
    x, y, s = (
        jnp.where(alive[..., None], v, 0) for v in (solution.x, solution.dual, solution.slack)
    )
    s = jnp.where(s < jnp.inf, s, 1)
    y_size, s_size = (or_one(_each(cones.pooled, jnp.abs(v))) for v in (y, s))
    data = _Data(qp, cones, alive, y - y_size / s_size * s, y_size / s_size)

    solvers = functools.partial(_solvers, by_products)
    x, y = jnp.split(root(_residual, solvers, jnp.append(x, y, -1), data, None), [qp.n], -1)
    objective = as_if(_lagrangian, solution.objective, data, (x, y), None)
    found = {"x": x, "dual": y, "slack": -_excess(jnp.where(alive[..., None], x, 0), qp)}
    values = {name: getattr(solution, name) for name in found}
    return solution.replace(objective=objective, **as_if(where_alive, values, found, alive, None))


def _residual(z: Array, data: _Data) -> Array:
    (x, y), qp, alive = jnp.split(z, [data.qp.n], -1), data.qp, data.alive[..., None]
    gradient = curvature_times(qp, x) + qp.q.astype(x.dtype)
    gradient += each_product(lambda A, y: y @ A, matrices_of(qp)[1], y)
    v = jnp.where(alive, y + data.rho * _excess(x, qp), 0)
    projected = _each(data.cones.project_dual, data.v + (v - jax.lax.stop_gradient(v)))
    return jnp.where(alive, jnp.append(gradient, y - projected, -1), z)


def _lagrangian(data: _Data, z: tuple[Array, Array]) -> Array:
    (x, y), qp = z, data.qp
    value = jnp.sum(x * (curvature_times(qp, x) / 2 + qp.q.astype(x.dtype)), -1)
    return jnp.where(data.alive, value + jnp.sum(y * _excess(x, qp), -1), 0)


def _solvers(by_products: bool, z: Array, data: _Data) -> tuple[Any, Any]:
    (P, A), cones, alive = matrices_of(data.qp), data.cones, data.alive[..., None]
    _, frame, slope = _each(cones.split, data.v)
    turned: Matrix = Rotated(A, cones, frame)
    turned = turned if by_products else over_batch(dense, (turned,), (ranks(turned),))
    active, pull = (slope > epsilon(slope)) & alive, data.rho * slope
    h = jnp.where(active & (slope < 1), pull / or_one(1 - slope), 0)

    def inverse(transposed: bool, b: Array) -> Array:
        r, s = jnp.split(b, [data.qp.n], -1)
        s = over_batch(cones.rotated, (frame, s), (_frame_ranks(cones), 1))
        if transposed:
            x, y = solve_kkt_batch(P, turned, active, r, s, h, by_products)
            y = jnp.where(active, -y / or_one(pull), s - each_product(matvec, turned, x))
        else:
            r -= each_product(lambda A, y: y @ A, turned, jnp.where(active, 0, s))
            x, y = solve_kkt_batch(P, turned, active, r, -s / or_one(pull), h, by_products)
            y = jnp.where(active, y, s)
        y = over_batch(cones.restored, (frame, y), (_frame_ranks(cones), 1))
        return jnp.where(alive, jnp.append(x, y, -1), b)

    return functools.partial(inverse, False), functools.partial(inverse, True)


def _excess(x: Array, qp: Any) -> Array:
    """Ax - b, with 0 for an infinite b."""
    b = qp.upper.astype(x.dtype)
    return each_product(matvec, matrices_of(qp)[1], x) - jnp.where(b < INFINITE, b, 0)


def _frame_ranks(cones: Product) -> Any:
    shapes = jax.eval_shape(cones.split, jax.ShapeDtypeStruct((cones.cones.rows,), jnp.float32))
    return jax.tree.map(lambda a: a.ndim, shapes.frame)


def _each(function: Callable[[Array], Any], v: Array) -> Any:
    return over_batch(function, (v,), (1,))
