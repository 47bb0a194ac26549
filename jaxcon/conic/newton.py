"""Newton's system for a cone program, and Newton's method on its optimality conditions.

    Px + q + A'y = 0,    Ax + s = b,    y and s are complementary points of the cones

In a frame of the cones, each row's third equation is one in its own ds and dy. That leaves the
normal equations of a QP, with the same proximal terms (`qp/interior_point/newton.py`).

The third condition says that y is the projection of y - rho s. Newton's method on that converges
quadratically near a regular solution, though the projection has kinks (L. Qi and J. Sun, 1993). It
polishes the answers of the other methods, whose errors are about the root of their gap.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.lockstep import cond_any, for_range, select, while_each
from jaxcon.conic.product import Product
from jaxcon.core.precision import epsilon, precision
from jaxcon.linalg.operators import dense
from jaxcon.linalg.vectors import Pair, matvec, norm_inf, or_one, rms
from jaxcon.qp.setup.factors import Augmented, factor_of
from jaxcon.qp.setup.matrices import Matrices
from jaxcon.qp.setup.prepared import Prepared

_SOLVES = 2
_MOST_STEPS, _PATIENCE = 12, 2


class Iterate(NamedTuple):
    x: Array  # (n,)
    s: Array  # (m,)
    y: Array  # (m,)


class _Polish(NamedTuple):
    point: Iterate  # with s and y complementary
    frame: Any
    slope: Array
    residuals: Pair
    error: Array


class Program(NamedTuple):
    """A cone program as dense arrays. A row that has no bound is 0 <= b."""

    matrices: Matrices
    q: Array
    b: Array
    cones: Product
    x_scale: Array  # as from `Prepared.scales`
    y_scale: Array

    @classmethod
    def of(cls, problem: Prepared) -> "Program":
        matrices, (x_scale, y_scale), cones = problem.matrices, problem.scales(), problem.cones
        present, size = problem.upper < jnp.inf, or_one(matrices.row_size)
        A = jnp.where(present[:, None], dense(matrices.A), 0 * problem.q)
        b = jnp.where(present, problem.upper, x_scale * size * cones.centre(size.dtype))
        matrices = matrices._replace(P=dense(matrices.P), A=A, row_size=size)
        return cls(matrices, problem.q, b, cones, x_scale, y_scale)

    def residuals(self, point: Iterate) -> Pair:
        P, A = self.matrices.P, self.matrices.A
        return point.x @ P + self.q + point.y @ A, matvec(A, point.x) + point.s - self.b

    def magnitudes(self, point: Iterate, y_floor: Any = 0.01) -> Pair:
        """The sizes of x and y in equilibrated units, with floors from the data."""
        x, y = point.x / self.matrices.column_scale, point.y * self.matrices.row_size
        return rms(x) + self.x_scale / 100, rms(y) + y_floor * self.y_scale

    def rho(self, point: Iterate, y_floor: Any = 0.01) -> Array:
        """For each row, what makes s about as large as y."""
        x_size, y_size = self.magnitudes(point, y_floor)
        return 2 * y_size / x_size / self.matrices.row_size**2

    def error(self, point: Iterate, residuals: Pair, sizes: Pair) -> Array:
        """The larger residual beyond rounding, against these magnitudes."""
        (dual, primal), matrices = residuals, self.matrices
        rounding = precision(dual.dtype).noise * self.cones.pooled(jnp.abs(point.s))
        primal = norm_inf(jnp.maximum(jnp.abs(primal) - rounding, 0) / matrices.row_size)
        return jnp.maximum(primal / sizes[0], norm_inf(dual * matrices.column_scale) / sizes[1])


def complementary(program: Program, point: Iterate, rho: Array) -> tuple[Iterate, Any, Array]:
    """The point with y - rho s split into its parts, and the frame and slope of that projection."""
    v = point.y - rho * point.s
    y, frame, slope = program.cones.split(v)
    return Iterate(point.x, (y - v) / rho, y), frame, slope


def linearize(
    program: Program, frame: Any, on_ds: Array, on_dy: Array, stiffness: Array
) -> Callable[[Array, Array, Array], Iterate]:
    """From the three residuals to the step that cancels them, with all rows in this frame.

    The third equation is `on_ds * ds + on_dy * dy = -residual`. Only the normal equations need
    proximal terms far above rounding.
    """
    rotated = jax.vmap(lambda column: program.cones.rotated(frame, column), 1, 1)
    matrices, eps = program.matrices, epsilon(stiffness)
    matrices = matrices._replace(A=rotated(matrices.A))
    small: Any = np.array([[eps**0.5 / 8, eps**0.75], [4 * eps, eps**1.5]], stiffness.dtype)
    small = small[0] if matrices.retry is None else jnp.where(matrices.retry, *small[::-1])
    delta = small[0] * matrices.row_size**2 / stiffness
    scale = 1 / (on_dy + delta * on_ds)
    reduced = _solver(matrices, on_ds * scale, small[1] * stiffness / matrices.column_scale**2)

    def solve(dual: Array, primal: Array, third: Array) -> Iterate:
        def refine(_: Array, d: Iterate) -> Iterate:
            r = dual + d.x @ matrices.P + d.y @ matrices.A
            p, c = primal + matvec(matrices.A, d.x) + d.s, third + on_ds * d.s + on_dy * d.y
            known = (on_ds * p - c) * scale
            dx, Adx = reduced(r, known)
            ds, dy = -(c * delta + on_dy * (p + Adx)) * scale, known + on_ds * scale * Adx
            return Iterate(d.x + dx, d.s + ds, d.y + dy)

        return for_range(_SOLVES, refine, Iterate(*map(jnp.zeros_like, (dual, primal, third))))

    return solve


def _solver(matrices: Matrices, W: Array, rho: Array) -> Callable[[Array, Array], Pair]:
    """By the normal equations, or in a second attempt by the augmented system.

    That rare attempt factors for each solve, so that the first need not carry its large matrix.
    """
    usual = functools.partial(factor_of(matrices, W, rho).solve, matrices)

    def solve(r: Array, y: Array) -> Pair:
        def augmented() -> Pair:
            return Augmented.of(matrices, W, rho).solve(matrices, r, y)

        return cond_any(matrices.retry, augmented, usual(r, y))

    return usual if matrices.retry is None else solve


def polished(program: Program, start: Iterate, most: Array) -> tuple[Iterate, Array]:
    """The best point of at most so many Newton steps, and their number."""
    cones, rho, sizes = program.cones, program.rho(start), program.magnitudes(start)
    enough = precision(rho.dtype).noise

    def at(point: Iterate) -> _Polish:
        point, frame, slope = complementary(program, point, rho)
        residuals = program.residuals(point)
        return _Polish(point, frame, slope, residuals, program.error(point, residuals, sizes))

    def busy(carry: Any) -> Array:
        _, _, least, steps, idle = carry
        is_open = (least > 4 * enough) & (idle < jnp.where(least < 100 * enough, 1, _PATIENCE))
        return is_open & (steps < jnp.minimum(most, _MOST_STEPS))

    def step(carry: Any) -> Any:
        old, best, least, steps, idle = carry
        solve = linearize(program, old.frame, rho * old.slope, 1 - old.slope, sizes[1] / sizes[0])
        dual, primal = old.residuals
        d = solve(dual, cones.rotated(old.frame, primal), jnp.zeros_like(primal))
        (x, s, y), (ds, dy) = old.point, (cones.restored(old.frame, v) for v in d[1:])
        new = at(Iterate(x + d.x, s + ds, y + dy))
        idle = jnp.where(new.error < least / 2, 0, idle + 1)
        best, least = select(new.error < least, (new.point, new.error), (best, least))
        return new, best, least, steps + 1, idle

    first, zero = at(start), jnp.int32(0)
    _, best, _, steps, _ = while_each(busy, step, (first, first.point, first.error, zero, zero))
    return best, steps
