"""The logarithmic barrier method (A. Fiacco and G. McCormick, 1968), with primal-dual steps.

With s the slacks of all inequalities and bounds, Newton steps (`merit`) minimize

    f(x) - mu sum(log s)  subject to the equalities

and mu falls each time x is near that minimum. There z = mu / s are multipliers, and sum(zs) bounds
how far a convex problem's f is above its least value. In the Hessian, z is the last step's
estimate, which lets a single step follow a large fall in mu.

Phase one takes the same steps with no objective, towards inequalities that are tightened by a
margin. It ends at a point that is strictly inside them and nearly meets the equalities, since steps
towards those would jam against the walls (A. Waechter and L. Biegler, 2000).
"""

import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.core.driver import Limits, running
from jaxcon.core.linalg import epsilon, times, top
from jaxcon.core.lockstep import select
from jaxcon.core.precision import precision
from jaxcon.core.solution import Solution
from jaxcon.first_order.method import Start
from jaxcon.first_order.problem import Point
from jaxcon.nonlinear.merit import Course, Step, newton_step
from jaxcon.nonlinear.method import Nonlinear, first_iterate, first_solution
from jaxcon.nonlinear.monitor import Watch, conclude
from jaxcon.nonlinear.optimality import Verdict
from jaxcon.nonlinear.program import Program, Rows
from jaxcon.nonlinear.subproblem import Model, all_rows, hessian, model_at
from jaxcon.qp.newton import both

_FALL = 0.1  # of mu, and of a margin that cannot be met
_MARGIN = 0.1  # the first, against each row's size
_TO_BOUNDARY = 0.01  # the least share of a slack that a step leaves
_NEARLY = 1e-3
_SHORT = 0.5  # a step below this share of the full one shows that x is far from the minimum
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
    _finds_units: ClassVar[bool] = True

    def _start(self, problem: Program, limits: Limits, start: Start) -> BarrierState:
        x, y = first_iterate(problem, start)
        model, point, zero = (
            model_at(problem, x, top(x)),
            problem.evaluate(x),
            jnp.zeros((), x.dtype),
        )
        rows = model.rows
        point = select(_is_inside(model), point, point._replace(f=zero, g=jnp.zeros_like(x)))
        solution, z = first_solution(problem, limits, point), jnp.zeros((2, len(rows.c)), x.dtype)
        rest = 0 * y, z, zero, zero + _MARGIN, Course.first(rows.c)
        return BarrierState(problem, limits, solution, Watch.at(x), x, *rest)

    def _step(self, state: BarrierState) -> BarrierState:
        program, limits, _, watch, x, y, z, mu, margin, course = state
        model = model_at(program, x, watch.length(x))
        rows, C, inside, m = model.rows, model.C, (mu > 0) | _is_inside(model), len(y)
        walls, s = _walls(rows) & inside, jnp.where(inside, _slacks(rows), 1)
        g = jnp.where(inside, program.evaluate(x).g, 0)

        enters, effort = inside & (mu == 0), jnp.abs(g) @ model.size
        count = jnp.maximum(walls.sum(dtype=x.dtype), 1)
        first = _FALL * jnp.where(effort > 0, effort, 1) / count
        mu, course = select(enters, (first, Course.first(rows.c)), (mu, course))
        z = jnp.where(walls, jnp.where(enters, mu / s, z), 0)
        y = jnp.where(enters, (z[0] - z[1])[:m], y)
        # A row's own mu stops falling once its slack is well within tol, before rounding hides it.
        terms, enough = z * times(jnp.abs(C), jnp.abs(x)), limits.tol / 10
        least = jnp.maximum(enough * jnp.minimum(terms, effort), precision(x.dtype).noise * terms)
        weights = jnp.where(walls, jnp.maximum(mu, jnp.minimum(least, z * s)), 0)

        H = jnp.where(inside, hessian(lambda x: program.value(x)[0], x), 0)
        H += hessian(lambda x: y @ program.rows(x).c, x) + C.T * jnp.sum(z / s, axis=0) @ C
        evaluate = functools.partial(_barrier, program, weights, s, inside)
        model = _tightened(model, jnp.where(inside, -jnp.inf, margin * model.row_size))
        step = newton_step(program, model, evaluate, evaluate(x), H, course, running(state), g)

        x, t = step.point.x, step.course.t
        z += t * (weights / s - z + z / s * both(times(C, step.d)))
        s = _slacks(all_rows(program, x))
        z = jnp.where(walls, jnp.clip(z, weights / s / 100, weights / s * 1e6), 0)
        y = jnp.where(inside | step.course.elastic, step.y + z[0] - z[1], 0)[:m]

        def judge(verdict: Verdict) -> Verdict:
            dual, gap = (jnp.where(inside, v, jnp.inf) for v in (verdict.dual, jnp.sum(z * s)))
            return verdict._replace(dual=dual, gap=gap)

        solution, watch, _ = conclude(state, x, y, step.progressed, _PATIENCE, True, judge)
        mu = _next_mu(
            mu, step, step.d @ H @ step.d / count, jnp.sum(weights) / count, effort / count
        )
        margin = jnp.where(step.course.elastic | (t == 0), _FALL * margin, margin)
        rest = x, y, z, mu, jnp.maximum(margin, 8 * epsilon(x)), step.course
        return BarrierState(program, limits, solution, watch, *rest)


def _barrier(program: Program, weights: Array, s: Array, inside: Array, x: Array) -> Point:
    """f less the weighted logarithms of the slacks, which were s. In phase one it is zero."""

    def value(x: Array) -> Array:
        shares = jnp.where(weights > 0, _slacks(all_rows(program, x)) / s, 1)
        logs = jnp.where(shares > _TO_BOUNDARY, jnp.log(shares), jnp.nan)
        return program.value(x)[0] - jnp.sum(weights * logs)

    f, g = jax.value_and_grad(value)(x)
    return Point(x, jnp.where(inside, f, 0), jnp.where(inside, g, 0), None)


def _tightened(model: Model, margins: Array) -> Model:
    """With the walls moved inwards. A margin of -inf removes them."""
    c, lower, upper = model.rows
    margins = jnp.where(lower < upper, jnp.minimum(margins, (upper - lower) / 4), 0)
    return model._replace(rows=Rows(c, lower + margins, upper - margins))


def _next_mu(mu: Array, step: Step, decrement: Array, weight: Array, effort: Array) -> Array:
    """Newton's squared decrement, the weight and the objective's effort are per wall."""
    t = step.course.t
    centred = ((t == 1) & (decrement <= 2 * weight)) | ~step.progressed
    # Far from the minimum a small mu would only pin x to a curved wall, so there it rises.
    raised = jnp.where(t < _SHORT, _FALL * jnp.minimum(decrement, effort), 0)
    least = epsilon(mu) ** 3 * effort
    return jnp.where(centred, _FALL * mu + least, jnp.maximum(mu, raised))


def _walls(rows: Rows) -> Array:
    """Which sides of the rows are inequalities."""
    return jnp.isfinite(jnp.stack([rows.upper, rows.lower])) & (rows.lower < rows.upper)


def _slacks(rows: Rows) -> Array:
    """Those of the walls, and 1 for the other sides."""
    return jnp.where(_walls(rows), jnp.stack([rows.upper - rows.c, rows.c - rows.lower]), 1)


def _is_inside(model: Model) -> Array:
    met = jnp.abs(model.rows.excess) <= _NEARLY * model.row_size
    return jnp.all((_slacks(model.rows) > 0) & met)
