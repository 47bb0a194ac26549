"""Smooth terms, whose proximal point is approached by nonlinear conjugate gradients.

Each call goes on from the last one's point, and cuts its error by a fixed factor. The gradient that
it returns is the true one, so the optimality test does not depend on how near it came.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.float64 import with_narrow_matrices
from jaxcon.backend.layout import working_shapes
from jaxcon.backend.lockstep import select, while_each
from jaxcon.core.arrays import Tree
from jaxcon.core.precision import epsilon
from jaxcon.linalg.decompositions import svd
from jaxcon.linalg.operators import Operator, squared
from jaxcon.linalg.vectors import Pair, matvec, norm_inf, normalize_inf, random_probe, vecmat
from jaxcon.objectives.curvature import equilibrated, hessian_product
from jaxcon.objectives.point import PROBE, Point, bregman, trace_objective
from jaxcon.prox.base import Proximal

_REDUCTION, _MOST_STEPS = 0.05, 40
_LARGEST_SVD = 1e9  # m n min(m, n)


class _Search(NamedTuple):
    point: Point
    d: Array
    damping: Array


class Differentiable(Proximal):
    _is_smooth = True

    def _evaluate(self, x: Array) -> Point:
        raise NotImplementedError

    def _precondition(self, r: Array, t: Array) -> Array:
        return r

    def _curvature(self, x: Array) -> Array:
        H = hessian_product(lambda x: self._evaluate(x).g, x, lambda v: v)
        D, _ = equilibrated(H, x, jnp.zeros_like(x), jnp.ones_like(x), jnp.bool_(True))
        return jnp.where(H(random_probe(x, 0)) != 0, D, 0)

    def _metric(self, d: Array) -> Array:
        return d

    def _start(self, x: Array) -> Point:
        return self._evaluate(x)

    def _at_zero(self, point: Point) -> Point:
        return self._evaluate(jnp.zeros_like(point.x))

    def _value(self, x: Array, subgradient: Array) -> Array:
        return self._evaluate(x).f

    def _stationarity(self, x: Array, Aty: Array, t: Array) -> Array:
        return t * (self._evaluate(x).g + Aty)

    def _rounding(self, point: Point, t: Array) -> Pair:
        perturbed = self._evaluate(point.x * (1 + PROBE * random_probe(point.x, 0)))
        terms = jnp.abs(perturbed.g - point.g) / PROBE
        return jnp.zeros_like(terms), jnp.where(jnp.isfinite(terms), terms, 0)

    def _prox(self, v: Array, t: Array, last: Point) -> Point:
        scale, t = jnp.sqrt(t / norm_inf(t)), norm_inf(t)  # slopes and directions are in this unit

        def slope(point: Point) -> Array:
            return t * scale * point.g + (point.x - v) / scale

        # Measuring in units of the first slope keeps its squares in range.
        size = jnp.maximum(norm_inf(slope(last)), jnp.finfo(v.dtype).tiny)

        def busy(search: _Search) -> Array:
            enough = _REDUCTION * size + epsilon(v) * norm_inf(search.point.x / scale)
            return norm_inf(slope(search.point)) > enough

        def step(search: _Search) -> _Search:
            old, d, damping = search
            r, u, reach = slope(old) / size, normalize_inf(d), norm_inf(old.x / scale)
            h = damping * jnp.where(reach > 0, jnp.minimum(PROBE * reach, 100 * size), size)
            curvature = t * (self._evaluate(old.x + h * scale * u).g - old.g) @ (scale * u) / h
            curvature = u @ u + jnp.maximum(jnp.nan_to_num(curvature), 0)
            alpha = -damping * size * (r @ u) / curvature
            new = self._evaluate(old.x + alpha * scale * u)
            change = size * (r @ u) + t * bregman(old, new) / alpha + alpha * (u @ u) / 2
            good = new.is_finite & (change < 0)

            following = jnp.where(good, slope(new) / size, r)
            p = self._precondition(following, t)
            beta = jnp.maximum(p @ (following - r) / (r @ self._precondition(r, t)), 0)
            d = jnp.where((beta * d - p) @ following < 0, beta * d - p, -p)  # Polak and Ribiere
            damping = jnp.where(good, jnp.minimum(4 * damping, 1), damping / 4)
            return _Search(select(good, new, old), d, damping)

        d = -self._precondition(slope(last) / size, t)
        found = while_each(busy, step, _Search(last, d, jnp.ones_like(t)), _MOST_STEPS).point
        return found._replace(x=jnp.where(jnp.isfinite(size), found.x, jnp.nan))


class Smooth(Differentiable):
    """A smooth convex function. Its proximal map is found by nonlinear conjugate gradients.

    Args:
        fun: `fun(x, *args)`, with a scalar value.
        args: Its further arguments.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> fit = jc.prox.Smooth(lambda x, y: jnp.sum((x - y) ** 2) / 2, (jnp.array([3.0, 0.5]),))
        >>> print(np.array(jc.minimize_sum(fit, jc.prox.L1(1.0), jnp.zeros(2)).z).round(3))
        [2. 0.]
    """

    fun: Callable[..., Any]
    args: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        if not callable(self.fun) or not isinstance(self.args, tuple):
            raise TypeError("Smooth takes a function, and a tuple of its further arguments.")

    def _bound_to(self, x: Tree) -> Proximal:
        fun = trace_objective(self.fun, working_shapes(x), self.args, like=x)
        return super()._bound_to(x)._with(fun=fun, args=())

    def _evaluate(self, x: Array) -> Point:
        def value(x: Array) -> Array:
            return jnp.asarray(self.fun(self._tree(x), *self.args), x.dtype)

        f, g = jax.value_and_grad(value)(x)
        return Point(x, f, g, None)


class Squares(Differentiable):
    """`LeastSquares` as a term. A dense A is decomposed once, and a step takes a few products."""

    A: Any
    b: Any

    _widened = with_narrow_matrices

    def _bound_to(self, x: Tree) -> Proximal:
        return self._with(_spectrum=None)

    def _curvature(self, x: Array) -> Array:
        return vecmat(jnp.ones_like(self.b), squared(self.A))

    def _prepared(self, d: Array) -> Proximal:
        m, n = self.A.shape
        if isinstance(self.A, Operator) or not 0 < m * n * min(m, n) <= _LARGEST_SVD:
            return self
        scaled = self.A * jnp.sqrt(jnp.min(d) / d).astype(self.A.dtype)
        return self._with(_spectrum=svd(jnp.nan_to_num(scaled))[1:])

    def _evaluate(self, x: Array) -> Point:
        error = matvec(self.A, x) - self.b
        return Point(x, error @ error / 2, vecmat(error, self.A), None)

    def _precondition(self, r: Array, t: Array) -> Array:
        """(I + tA'A)^-1 r, with which one step is exact for any t."""
        if vars(self)["_spectrum"] is None:
            return r
        values, Vt = vars(self)["_spectrum"]
        along = matvec(Vt, r)
        inside = vecmat(along / (1 + t * values**2), Vt)
        return inside if len(Vt) == len(r) else inside + (r - vecmat(along, Vt))
