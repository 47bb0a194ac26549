"""The geometry of cones for the interior-point method, on the homogeneous embedding

    Px + A'y + q tau = 0,    Ax + s = b tau,    kappa + q'x + b'y + x'Px / tau = 0

as in P. Goulart and Y. Chen, "Clarabel" (2024). A step is under each cone's scaling H. After it all
variables are divided by tau, so they stay in the user's units. If there is no solution, x or y then
grows into a certificate. A step from a guess is Newton's on the optimality conditions.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.lockstep import cond_any, select, zeros_unless
from jaxcon.conic.newton import Iterate, Program, complementary, linearize
from jaxcon.core.precision import precision
from jaxcon.linalg.vectors import Pair, matvec, rms, with_diagonal
from jaxcon.qp.interior_point.geometry import Progress
from jaxcon.qp.setup.prepared import Prepared

_TO_BOUNDARY = 0.99
_NEAR = 3e-3  # the relative error at which the first guess is tried
_FALL = 4.6  # and another each time that log(mu) passes a multiple of this
_SHORT, _PATIENCE = 0.02, 3  # the path ends after so many steps in a row that are so short


class Point(NamedTuple):
    x: Array
    s: Array
    y: Array
    kappa: Array
    left: Array  # the share of the first mu that is left, had nothing been divided by tau
    idle: Array  # short steps in a row

    @property
    def iterate(self) -> Iterate:
        return Iterate(self.x, self.s, self.y)


class Direction(NamedTuple):
    d: Iterate  # in the frame, and without dtau times the point itself, which would only cancel
    dtau: Array
    dkappa: Array
    rate: Array  # 1 over the longest step


class Aim(NamedTuple):
    fall: Array  # the share of the residuals to cancel
    third: Array
    of_kappa: Array


def _stage(left: Array) -> Array:
    return jnp.floor(jnp.log(left) / _FALL)


class InCones:
    is_curved: ClassVar = True

    def __init__(self, problem: Prepared) -> None:
        self.program, self.has_bound = Program.of(problem), problem.upper < jnp.inf

    def first_point(self) -> Point:
        q, b = self.program.q, self.program.b
        return self.moved_inside(Iterate(jnp.zeros_like(q), b, jnp.zeros_like(b)))

    def moved_inside(self, point: Any) -> Point:
        """On the central path, with s and y as large as these."""
        program, size, cones = self.program, self.program.matrices.row_size, self.program.cones
        x_size = (rms(point.x / program.matrices.column_scale) + program.x_scale) / 2
        mu = x_size * (rms(point.y * size) + program.y_scale)
        s_size, centre = cones.pooled(jnp.abs(point.s)) + x_size * size, cones.centre(size.dtype)
        y = jnp.where(np.arange(len(size)) < cones.cones.zero, point.y, mu / s_size * centre)
        return Point(point.x, s_size * centre, y, mu, jnp.ones_like(mu), jnp.int32(0))

    def warm_points(self, x: Array, y: Array, first: Point) -> tuple[Point, Point]:
        given = first._replace(x=x, s=self.program.b - matvec(self.program.matrices.A, x), y=y)
        return given, given

    def linearized(self, point: Point, guessing: Array, sought: Pair) -> "AtPoint":
        """On the path, Px falls too slowly for x to become a ray, unless P is zero. So a ray is
        sought as the solution for b = 0, with a little curvature added in every direction."""
        program, matrices = self.program, self.program.matrices
        added = precision(program.q.dtype).tol / 10 / matrices.column_scale**2
        P = with_diagonal(matrices.P, matrices.curvature + jnp.where(sought[0], added, 0))
        q, b = jnp.where(sought[1], 0, program.q), jnp.where(sought[0], 0, program.b)
        return AtPoint(program._replace(matrices=matrices._replace(P=P), q=q, b=b), point, guessing)

    def guess(self, old: Point, new: Point, guessing: Array) -> Point:
        """After a step from a guess, y has its true size, however far below the data's scale."""
        floor = jnp.where(guessing, precision(new.x.dtype).exact, jnp.asarray(0.01, new.x.dtype))
        rho = self.program.rho(new.iterate, floor)
        (x, s, y), _, _ = complementary(self.program, new.iterate, rho)
        return new._replace(x=x, s=s, y=jnp.where(self.has_bound, y, 0))


class AtPoint:
    def __init__(self, program: Program, point: Point, guessing: Array) -> None:
        cones, (x_size, y_size) = program.cones, program.magnitudes(point.iterate)
        self.scaling = zeros_unless(~guessing, lambda: cones.scaling(point.s, point.y))

        def on_face() -> Any:
            rho = program.rho(point.iterate)
            (_, s, y), frame, slope = complementary(program, point.iterate, rho)
            return point._replace(s=s, y=y), frame, rho * slope, 1 - slope

        on_path = point, self.scaling.frame, jnp.ones_like(point.s), self.scaling.h
        point, frame, on_ds, on_dy = cond_any(guessing, on_face, on_path)
        self.cones, self.point, self.frame, self.guessing = cones, point, frame, guessing
        self.solve = linearize(program, frame, on_ds, on_dy, y_size / x_size)
        self.dual, primal = program.residuals(point.iterate)
        self.primal, self.s, self.y = (cones.rotated(frame, v) for v in (primal, *point[1:3]))
        self.gap = jnp.sum(point.s * point.y) + point.kappa
        self.per_tau = self.solve(self.dual, self.primal, jnp.where(guessing, 0, 2 * self.s))
        self.residual = program.error(point.iterate, (self.dual, primal), (x_size, y_size))
        self.error = jnp.maximum(self.residual, self.gap / (x_size * y_size * len(point.x)))

    def predictor(self) -> Aim:
        return Aim(jnp.ones_like(self.gap), self.s, self.point.kappa)

    def corrector(self, d: Direction, sigma: Array) -> Aim:
        target = sigma * self.gap / (self.cones.degree + 1)
        third = self.s + self.cones.correction(self.scaling, *self._whole(d.d, d.dtau), target)
        return Aim(1 - sigma, third, self.point.kappa + d.dtau * d.dkappa - target)

    def direction(self, aim: Aim) -> Direction:
        dual, primal, per_tau, kappa = self.dual, self.primal, self.per_tau, self.point.kappa

        def on_path() -> Direction:
            d = self.solve(aim.fall * dual, aim.fall * primal, aim.third)
            pull = jnp.sum(dual * d.x) - jnp.sum(primal * d.y + self.y * aim.third)
            resistance = self.gap - jnp.sum(dual * per_tau.x) + jnp.sum(primal * per_tau.y)
            dtau = (pull + aim.fall * self.gap - aim.of_kappa) / resistance
            d = jax.tree.map(lambda a, b: a + dtau * b, d, per_tau)
            dkappa = -aim.of_kappa - kappa * dtau
            rate = self.cones.rate(self.scaling, *self._whole(d, dtau))
            return Direction(d, dtau, dkappa, jnp.maximum(rate, -jnp.minimum(dtau, dkappa / kappa)))

        return cond_any(~self.guessing, on_path, self.blank())

    def blank(self) -> Direction:
        """From a guess, this is the step."""
        return Direction(self.per_tau, *[jnp.zeros_like(self.gap)] * 3)

    def gap_after(self, d: Direction) -> Array:
        return 1 - 1 / jnp.maximum(d.rate, 1)

    def stepped(self, d: Direction, is_damped: Array) -> Point:
        """A full step keeps tau as it is."""
        old, t = self.point, _TO_BOUNDARY / jnp.maximum(d.rate, _TO_BOUNDARY)
        tau = 1 + t * d.dtau
        along, back = jnp.where(is_damped, t / tau, 1), jnp.where(is_damped, 0, d.dtau)
        dx, ds, dy = jax.tree.map(lambda a, b: along * (a - back * b), d.d, self.per_tau)
        s, y = (v + self.cones.restored(self.frame, dv) for v, dv in ((old.s, ds), (old.y, dy)))
        x, kappa = old.x + dx, (old.kappa + t * d.dkappa) / tau
        gap, idle = jnp.sum(s * y) + kappa, jnp.where(t < _SHORT, old.idle + 1, 0)
        new = Point(x, s, y, kappa, old.left * gap / self.gap * tau * tau, idle)
        has_failed = is_damped & ~(jnp.isfinite(jnp.sum(x) + gap) & (gap > 0))
        new = select(self.guessing, old._replace(x=x, s=s, y=y), new)
        return select(has_failed, old._replace(idle=jnp.int32(_PATIENCE)), new)

    def progress(self, d: Direction) -> Progress:
        """Until mu has fallen far, a problem with a distant solution may look as if it had none."""
        point, thresholds = self.point, precision(self.gap.dtype)
        has_ended = (point.idle >= _PATIENCE) | (point.left < thresholds.noise**2)
        is_late = has_ended | (point.left < thresholds.exact / 10)
        dx, dy = (jnp.where(is_late & ~self.guessing, v, 0) for v in (point.x, point.y))
        left = self.stepped(d, jnp.bool_(True)).left
        has_fallen = _stage(left) < _stage(point.left)
        is_near = (self.error * left < _NEAR * point.left) & (has_fallen | (self.error > _NEAR))
        return Progress(
            jnp.full(3, point.left), is_near | has_ended, dx, dy, has_ended, self.residual
        )

    def _whole(self, d: Iterate, dtau: Array) -> Pair:
        return d.s + dtau * self.s, d.y + dtau * self.y
