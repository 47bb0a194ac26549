"""Newton's system for a cone program, and Newton's method on its optimality conditions.

    Px + q + A'y = 0,    Ax + s = b,    y and s are complementary points of the cones

In a frame of the cones, each row's third equation is one in its own ds and dy. That leaves the
normal equations of a QP, with the same proximal terms (`qp/interior_point/newton.py`).

The third condition says that y is the projection of y - rho s. Newton's method on that converges
quadratically near a regular solution, though the projection has kinks (L. Qi and J. Sun, 1993). It
polishes the answers of the other methods, whose errors are about the root of their gap.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import for_range, select, while_each
from jaxcon.conic.product import Product
from jaxcon.core.precision import epsilon, precision
from jaxcon.linalg.operators import dense
from jaxcon.linalg.vectors import Pair, matvec, norm_inf, or_one, rms
from jaxcon.qp.interior_point.newton import normal_equations
from jaxcon.qp.setup.matrices import Matrices
from jaxcon.qp.setup.prepared import Prepared

_SOLVES = 2
_MOST_STEPS, _PATIENCE = 12, 2


class Iterate(NamedTuple):
    x: Array  # (n,)
    s: Array  # (m,)
    y: Array  # (m,)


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

    def magnitudes(self, point: Iterate) -> Pair:
        """The sizes of x and y in equilibrated units, with floors from the data."""
        x, y = point.x / self.matrices.column_scale, point.y * self.matrices.row_size
        return rms(x) + self.x_scale / 100, rms(y) + self.y_scale / 100


def linearize(
    program: Program, frame: Any, on_ds: Array, on_dy: Array, stiffness: Array
) -> Callable[[Array, Array, Array], Iterate]:
    """From the three residuals to the step that cancels them, with all rows in this frame.

    The third equation is `on_ds * ds + on_dy * dy = -residual`.
    """
    rotated = jax.vmap(lambda column: program.cones.rotated(frame, column), 1, 1)
    matrices, eps = program.matrices, epsilon(stiffness)
    matrices = matrices._replace(A=rotated(matrices.A))
    delta = eps**0.5 / 8 * matrices.row_size**2 / stiffness
    scale = 1 / (on_dy + delta * on_ds)
    rho = eps**0.75 * stiffness / matrices.column_scale**2
    reduced = normal_equations(matrices, on_ds * scale, rho)

    def solve(dual: Array, primal: Array, third: Array) -> Iterate:
        def left(d: Iterate) -> tuple[Array, Array, Array]:
            P, A = matrices.P, matrices.A
            r, p = dual + d.x @ P + d.y @ A, primal + matvec(A, d.x) + d.s
            return r, p, third + on_ds * d.s + on_dy * d.y

        def refine(i: Array, d: Iterate) -> Iterate:
            r, p, c = left(d)
            dx, Adx = reduced(r, (on_ds * p - c) * scale)
            ds, dy = -(c * delta + on_dy * (p + Adx)) * scale, (on_ds * (p + Adx) - c) * scale
            return Iterate(d.x + dx, d.s + ds, d.y + dy)

        return for_range(_SOLVES, refine, Iterate(*map(jnp.zeros_like, (dual, primal, third))))

    return solve


class _Polish(NamedTuple):
    point: Iterate  # with s and y complementary
    frame: Any
    slope: Array
    residuals: Pair
    error: Array


def polished(program: Program, start: Iterate, most: Array) -> tuple[Iterate, Array]:
    """The best point of at most so many Newton steps, and their number."""
    matrices, cones, (x_size, y_size) = program.matrices, program.cones, program.magnitudes(start)
    stiffness, size = y_size / x_size, matrices.row_size
    rho, enough = 2 * stiffness / size**2, precision(size.dtype).noise

    def at(point: Iterate) -> _Polish:
        v = point.y - rho * point.s
        y, frame, slope = cones.split(v)
        point = Iterate(point.x, (y - v) / rho, y)
        dual, primal = program.residuals(point)
        rounded = jnp.maximum(jnp.abs(primal) - enough * cones.pooled(jnp.abs(point.s)), 0)
        errors = norm_inf(dual * matrices.column_scale) / y_size, norm_inf(rounded / size) / x_size
        return _Polish(point, frame, slope, (dual, primal), jnp.maximum(*errors))

    def busy(carry: Any) -> Array:
        _, _, least, steps, idle = carry
        is_open = (least > 4 * enough) & (idle < jnp.where(least < 100 * enough, 1, _PATIENCE))
        return is_open & (steps < jnp.minimum(most, _MOST_STEPS))

    def step(carry: Any) -> Any:
        old, best, least, steps, idle = carry
        solve = linearize(program, old.frame, rho * old.slope, 1 - old.slope, stiffness)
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
