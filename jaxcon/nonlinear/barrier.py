"""The logarithmic barrier method (A. Fiacco and G. McCormick, 1968), with primal-dual steps.

With s the slacks of all inequalities and bounds, Newton steps (`merit`) minimize

    f(x) - mu sum(log s)  subject to the equalities

and mu falls each time x is near that minimum. There z = mu / s are multipliers, and sum(zs) bounds
how far a convex problem's f is above its least value. In the Hessian, z is the last step's
estimate, which lets a single step follow a large fall in mu.

Phase one takes the same steps with no objective, towards inequalities that are tightened by a
margin. It ends at the first point that is strictly inside them.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.core.driver import Limits, running
from jaxcon.core.linalg import epsilon, times
from jaxcon.core.lockstep import select
from jaxcon.core.precision import precision
from jaxcon.core.solution import Solution
from jaxcon.first_order.method import Start
from jaxcon.first_order.problem import Point
from jaxcon.nonlinear.merit import Course, newton_step
from jaxcon.nonlinear.method import Nonlinear, first_iterate, first_solution
from jaxcon.nonlinear.monitor import Watch, conclude
from jaxcon.nonlinear.program import Program, Rows
from jaxcon.nonlinear.subproblem import all_rows, hessian, model_at
from jaxcon.qp.newton import both

_FALL = 0.1  # of mu, and of a margin that cannot be met
_MARGIN = 0.1  # the first, against each row's size
_TO_BOUNDARY = 0.01  # the least share of a slack that a step leaves
_SHORT = 0.5
_PATIENCE = 15


class BarrierState(NamedTuple):
    problem: Program
    limits: Limits
    solution: Solution
    watch: Watch
    x: Array  # (n,)
    y: Array  # (m,)
    z: Array  # (2, k) for the upper and the lower side of each row and bound
    mu: Array  # zero in phase one
    margin: Array
    course: Course


class Barrier(Nonlinear[BarrierState]):
    """A log-barrier method, for an answer that is strictly inside every inequality and bound.

    It finds such a point itself, and from then on every iterate is one, so `fun` may be undefined
    elsewhere. The solution's `gap` is the barrier's bound on the objective's error.
    """

    _default_steps: ClassVar[int] = 500

    def _start(self, problem: Program, limits: Limits, start: Start) -> BarrierState:
        x, y = first_iterate(problem, start)
        rows, point, zero = all_rows(problem, x), problem.evaluate(x), jnp.zeros((), x.dtype)
        point = select(_is_inside(rows), point, point._replace(f=zero, g=jnp.zeros_like(x)))
        solution, z = first_solution(problem, limits, point), jnp.zeros((2, len(rows.c)), x.dtype)
        rest = 0 * y, z, zero, zero + _MARGIN, Course.first(rows.c)
        return BarrierState(problem, limits, solution, Watch.at(x), x, *rest)

    def _step(self, state: BarrierState) -> BarrierState:
        program, limits, _, watch, x, y, z, mu, margin, course = state
        model = model_at(program, x, watch.length(x))
        rows, C, inside, m = model.rows, model.C, _is_inside(model.rows), len(y)
        walls, s = _walls(rows) & inside, jnp.where(inside, _slacks(rows), 1)
        g = jnp.where(inside, program.evaluate(x).g, 0)

        enters, effort = inside & (mu == 0), jnp.abs(g) @ model.size
        count = jnp.maximum(walls.sum(dtype=x.dtype), 1)
        first = _FALL * jnp.where(effort > 0, effort, 1) / count
        mu, course = select(enters, (first, Course.first(rows.c)), (mu, course))
        z = jnp.where(walls, jnp.where(enters, mu / s, z), 0)
        y = jnp.where(enters, (z[0] - z[1])[:m], y)
        # A row's own mu stops falling once its slack is well within tol, before rounding hides it.
        terms, enough = z * times(jnp.abs(C), jnp.abs(x)), limits.tol / 30
        least = jnp.maximum(enough * jnp.minimum(terms, effort), precision(x.dtype).noise * terms)
        weights = jnp.where(walls, jnp.maximum(mu, jnp.minimum(least, z * s)), 0)

        def evaluate(x: Array) -> Point:
            def barrier(x: Array) -> Array:
                shares = jnp.where(walls, _slacks(all_rows(program, x)) / s, 1)
                logs = jnp.where(shares > _TO_BOUNDARY, jnp.log(shares), jnp.nan)
                return program.value(x)[0] - jnp.sum(weights * logs)

            value, gradient = jax.value_and_grad(barrier)(x)
            return Point(x, jnp.where(inside, value, 0), jnp.where(inside, gradient, 0), None)

        H = hessian(lambda x: y @ program.rows(x).c, x)
        H += jnp.where(inside, hessian(lambda x: program.value(x)[0], x), 0)
        H += C.T * jnp.sum(z / s, axis=0) @ C
        margins = jnp.minimum(margin * model.row_size, (rows.upper - rows.lower) / 4)
        margins = jnp.where(inside & (rows.lower < rows.upper), -jnp.inf, margins)
        model = model._replace(rows=Rows(rows.c, rows.lower + margins, rows.upper - margins))
        step = newton_step(program, model, evaluate, evaluate(x), H, course, running(state), g)

        x, t = step.point.x, step.course.t
        z += t * (weights / s - z + z / s * both(times(C, step.d)))
        s = _slacks(all_rows(program, x))
        z = jnp.where(walls, jnp.clip(z, weights / s / 100, weights / s * 1e6), 0)
        y = jnp.where(inside | step.course.elastic, step.y + z[0] - z[1], 0)[:m]
        solution, watch, _ = conclude(state, x, y, step.progressed, _PATIENCE, refine=True)
        held = solution.ok & jnp.any(program.layout.flat(solution.x) != x)
        gap = jnp.where(held, state.solution.gap, jnp.where(inside, jnp.sum(z * s), jnp.inf))

        # Far from the minimum a small mu would only pin x to a curved wall, so there it rises.
        decrement = step.d @ H @ step.d / count
        centred = ((t == 1) & (decrement <= 2 * jnp.sum(weights) / count)) | ~step.progressed
        raised = jnp.where(inside & (t < _SHORT), _FALL * jnp.minimum(decrement, effort / count), 0)
        mu = jnp.where(
            centred, _FALL * mu + epsilon(x) ** 3 * effort / count, jnp.maximum(mu, raised)
        )
        margin = jnp.where(step.course.elastic | (t == 0), _FALL * margin, margin)
        rest = x, y, z, mu, jnp.maximum(margin, 8 * epsilon(x)), step.course
        return BarrierState(program, limits, solution.replace(gap=gap), watch, *rest)


def _walls(rows: Rows) -> Array:
    """Which sides of the rows are inequalities."""
    return jnp.isfinite(jnp.stack([rows.upper, rows.lower])) & (rows.lower < rows.upper)


def _slacks(rows: Rows) -> Array:
    """Those of the walls, and 1 for the other sides."""
    return jnp.where(_walls(rows), jnp.stack([rows.upper - rows.c, rows.c - rows.lower]), 1)


def _is_inside(rows: Rows) -> Array:
    return jnp.all(_slacks(rows) > 0)
