"""Smooth terms, whose proximal point is approached by nonlinear conjugate gradients.

Each call goes on from the last one's point, and cuts its error by a fixed factor. The gradient that
it returns is the true one, so the optimality test does not depend on how near it came.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.core.arrays import Tree, as_floating
from jaxcon.core.decompositions import svd
from jaxcon.core.layout import Layout, flat
from jaxcon.core.linalg import epsilon, ratio, scattered, times, top
from jaxcon.core.lockstep import repeat, select
from jaxcon.core.operators import Operator, squared
from jaxcon.first_order.curvature import equilibrated, hessian_product
from jaxcon.first_order.optimality import PROBE
from jaxcon.first_order.problem import Point, bend, state_problem
from jaxcon.first_order.splitting.couplings import as_matrix
from jaxcon.first_order.splitting.proximal import Proximal
from jaxcon.sets.combinators import as_set

_REDUCTION, _MOST_STEPS = 0.05, 40
_LARGEST_SVD = 1e9  # m n min(m, n)


class _Search(NamedTuple):
    point: Point
    d: Array
    damping: Array
    steps: Array


class Differentiable(Proximal):
    _is_smooth = True

    def _evaluate(self, x: Array) -> Point:
        raise NotImplementedError

    def _precondition(self, r: Array, t: Array) -> Array:
        return r

    def _curvature(self, x: Array) -> Array:
        H = hessian_product(lambda x: self._evaluate(x).g, x, lambda v: v)
        D, _ = equilibrated(H, x, jnp.zeros_like(x), jnp.ones_like(x), jnp.bool_(True))
        return jnp.where(H(scattered(x, 0)) != 0, D, 0)

    def _metric(self, d: Array) -> Array:
        return d

    def _start(self, x: Array) -> Point:
        return self._evaluate(x)

    def _at_zero(self, point: Point) -> Point:
        return self._evaluate(jnp.zeros_like(point.x))

    def _value(self, x: Array, subgradient: Array) -> Array:
        return self._evaluate(x).f

    def _stationarity(self, x: Array, force: Array, t: Array) -> Array:
        return t * (self._evaluate(x).g + force)

    def _doubt(self, point: Point, t: Array) -> tuple[Array, Array]:
        shaken = self._evaluate(point.x * (1 + PROBE * scattered(point.x, 0)))
        terms = jnp.abs(shaken.g - point.g) / PROBE
        return jnp.zeros_like(terms), jnp.where(jnp.isfinite(terms), terms, 0)

    def _prox(self, v: Array, t: Array, last: Point) -> Point:
        unit, t = jnp.sqrt(t / top(t)), top(t)  # slopes and directions are in this unit

        def slope(point: Point) -> Array:
            return t * unit * point.g + (point.x - v) / unit

        # Measuring in units of the first slope keeps its squares in range.
        size = jnp.maximum(top(slope(last)), jnp.finfo(v.dtype).tiny)

        def busy(search: _Search) -> Array:
            enough = _REDUCTION * size + epsilon(v) * top(search.point.x / unit)
            return (top(slope(search.point)) > enough) & (search.steps < _MOST_STEPS)

        def step(search: _Search) -> _Search:
            old, d, damping, steps = search
            r, u, reach = slope(old) / size, ratio(d, top(d)), top(old.x / unit)
            h = damping * jnp.where(reach > 0, jnp.minimum(PROBE * reach, 100 * size), size)
            curvature = t * (self._evaluate(old.x + h * unit * u).g - old.g) @ (unit * u) / h
            curvature = u @ u + jnp.maximum(jnp.nan_to_num(curvature), 0)
            alpha = -damping * size * (r @ u) / curvature
            new = self._evaluate(old.x + alpha * unit * u)
            change = size * (r @ u) + t * bend(old, new) / alpha + alpha * (u @ u) / 2
            good = new.is_finite & (change < 0)

            following = jnp.where(good, slope(new) / size, r)
            p = self._precondition(following, t)
            beta = jnp.maximum(p @ (following - r) / (r @ self._precondition(r, t)), 0)
            d = jnp.where((beta * d - p) @ following < 0, beta * d - p, -p)  # Polak and Ribiere
            damping = jnp.where(good, jnp.minimum(4 * damping, 1), damping / 4)
            return select(
                busy(search), _Search(select(good, new, old), d, damping, steps + 1), search
            )

        d = -self._precondition(slope(last) / size, t)
        found = repeat(busy, step, _Search(last, d, jnp.ones_like(t), jnp.int32(0))).point
        return found._replace(x=jnp.where(jnp.isfinite(size), found.x, jnp.nan))


class Smooth(Differentiable):
    """A smooth convex function, `fun(x, *args)`."""

    fun: Callable[..., Any]
    args: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        if not callable(self.fun) or not isinstance(self.args, tuple):
            raise TypeError("Smooth takes a function, and a tuple of its further arguments.")

    def _fitted(self, x: Tree) -> Proximal:
        return Objective(state_problem(self.fun, x, as_set(None), self.args, False, Layout.of))


class Objective(Differentiable):
    """The objective of a `minimize` problem."""

    problem: Any

    def _evaluate(self, x: Array) -> Point:
        return self.problem.evaluate(x)


class OnBlock(Differentiable):
    """A smooth function of x and of one block of data."""

    block: Any
    function: Any = None

    def _evaluate(self, x: Array) -> Point:
        f, g = jax.value_and_grad(lambda x: self.function(self._tree(x), self.block))(x)
        return Point(x, f.astype(x.dtype), g, None)


class LeastSquares(Differentiable):
    """|Ax - b|^2 / 2, with A in any form that `QP` takes. A function takes x as it is."""

    A: Any
    b: Any

    def _fitted(self, x: Tree) -> Proximal:
        A, b = as_matrix("LeastSquares' A", self.A, x)[0], flat(as_floating("b", self.b))
        if len(b) != len(A):
            raise ValueError(f"LeastSquares' A gives {len(A)} numbers, but b has {len(b)}.")
        return self._with(A=A, b=b.astype(A.dtype), _spectrum=None)

    def _curvature(self, x: Array) -> Array:
        return jnp.ones_like(self.b) @ squared(self.A)

    def _prepared(self, d: Array) -> Proximal:
        m, n = self.A.shape
        if isinstance(self.A, Operator) or not 0 < m * n * min(m, n) <= _LARGEST_SVD:
            return self
        return self._with(_spectrum=svd(jnp.nan_to_num(self.A * jnp.sqrt(jnp.min(d) / d)))[1:])

    def _evaluate(self, x: Array) -> Point:
        error = times(self.A, x) - self.b
        return Point(x, error @ error / 2, error @ self.A, None)

    def _precondition(self, r: Array, t: Array) -> Array:
        """(I + tA'A)^-1 r, with which one step is exact for any t."""
        if vars(self)["_spectrum"] is None:
            return r
        values, Vt = vars(self)["_spectrum"]
        along = times(Vt, r)
        inside = (along / (1 + t * values**2)) @ Vt
        return inside if len(Vt) == len(r) else inside + (r - along @ Vt)
