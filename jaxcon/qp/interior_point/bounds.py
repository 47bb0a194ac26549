"""The geometry of a QP: each finite bound of a row has a slack s and a multiplier z.

A step goes towards feasibility and the central path at once (`newton.py`). If there is no solution,
its proximal terms make the direction itself tend to a certificate.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import select
from jaxcon.core.precision import epsilon
from jaxcon.linalg.vectors import Pair, norm_inf, reciprocal, safe_divide
from jaxcon.qp.interior_point import newton, start
from jaxcon.qp.interior_point.geometry import Progress
from jaxcon.qp.interior_point.newton import Iterate, System, complementarity, damped_step
from jaxcon.qp.setup.prepared import Prepared

_TO_BOUNDARY = 0.995
_NEAR = 0.4  # guesses are tried once the error is below this power of the dtype's epsilon


class Bounds:
    is_curved: ClassVar = False

    def __init__(self, problem: Prepared) -> None:
        self.problem, self.sides = problem, newton.sides_of(problem)

    def first_point(self) -> Iterate:
        return start.first_point(self.problem, self.sides)

    def moved_inside(self, point: Iterate) -> Iterate:
        return start.moved_inside(self.problem, self.sides, point)

    def warm_points(self, x: Array, y: Array, first: Iterate) -> tuple[Iterate, Iterate]:
        given = start.with_pairs(self.problem, self.sides, x, y)
        guess = start.on_face(self.problem, self.sides, given._replace(s=first.s), given.z > 0)
        return given, guess

    def linearized(self, point: Iterate, guessing: Array, sought: Pair) -> "AtPoint":
        q = jnp.where(sought[1], 0, self.problem.q)
        return AtPoint(newton.linearize(self.problem, self.sides, point, q))

    def guess(self, old: Iterate, new: Iterate, guessing: Array) -> Iterate:
        """A slack that shrinks faster than its multiplier is going to zero (R. Tapia, 1980)."""
        active = jnp.where(guessing, old.z > 0, new.s * old.z < new.z * old.s) & (new.z > 0)
        return start.on_face(self.problem, self.sides, new, active)


class AtPoint(NamedTuple):
    """An aim is what the products sz should be, with the opposite sign."""

    system: System

    def predictor(self) -> Array:
        return jnp.zeros_like(self.system.point.s)

    def corrector(self, d: Iterate, sigma: Array) -> Array:
        return d.s * d.z - sigma * complementarity(self.system.sides, self.system.point)

    def direction(self, aim: Array) -> Iterate:
        system, (_, s, z) = self.system, self.system.point
        return system.solve(system.dual, system.primal, s * z + aim)

    def short_step(self, fall: Array) -> Iterate:
        """The direction that lowers mu and the residuals by this share."""
        system, (_, s, z) = self.system, self.system.point
        target = (1 - fall) * complementarity(system.sides, system.point)
        return system.solve(fall * system.dual, fall * system.primal, s * z - target)

    def blank(self) -> Iterate:
        return self.system.point

    def gap_after(self, d: Iterate) -> Array:
        old = self.system.point
        new = damped_step(self.system.sides, old, d, 1)
        return safe_divide(jnp.sum(new.s * new.z), jnp.sum(old.s * old.z))

    def stepped(self, d: Iterate, is_damped: Array) -> Iterate:
        old = self.system.point
        damped = damped_step(self.system.sides, old, d, _TO_BOUNDARY)
        return select(is_damped, damped, jax.tree.map(jnp.add, old, d))

    def progress(self, d: Iterate) -> Progress:
        system, matrices, (x, s, z) = self.system, self.system.problem.matrices, self.system.point
        dual = norm_inf(system.dual * matrices.column_scale)
        primal = norm_inf(system.primal[:2] * reciprocal(matrices.row_size))
        x_size, y_size = newton.magnitudes(system.problem, system.point)
        terms = jnp.abs(x) @ (jnp.abs(system.q) + jnp.abs(x) * matrices.curvature)
        errors, eps = jnp.stack([dual, primal, jnp.sum(s * z)]), epsilon(x)
        scales = jnp.stack([y_size, x_size, terms + x_size * y_size / 1000])
        is_near = jnp.all(errors <= eps**_NEAR * scales)
        return Progress(errors + 16 * eps * scales, is_near, d.x, d.y)
