"""Gradient projection (J. Rosen, Journal of the SIAM 8, 1960).

1. Project -g onto the rows that are at a bound, releasing those whose multiplier has the wrong
   sign. What remains is the steepest direction that breaks none of them.
2. Follow it to the minimum of f, or to the first row that blocks the way.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.core.driver import Limits, running
from jaxcon.core.linalg import epsilon, times, top
from jaxcon.core.precision import precision
from jaxcon.core.solution import Solution
from jaxcon.first_order.line_search import Line, secant
from jaxcon.first_order.method import Start
from jaxcon.first_order.problem import Point
from jaxcon.nonlinear.linear import OverPolyhedron, feasible_start
from jaxcon.nonlinear.monitor import Watch, conclude
from jaxcon.nonlinear.program import Program
from jaxcon.nonlinear.subproblem import model_at
from jaxcon.qp.definite import solve_definite_qp
from jaxcon.sets.boxes import snap

_PATIENCE = 200


class RosenState(NamedTuple):
    problem: Program
    limits: Limits
    solution: Solution
    watch: Watch
    point: Point
    curvature: Array  # along the last direction


class Rosen(OverPolyhedron[RosenState]):
    """Rosen's gradient projection, for a smooth objective under linear constraints.

    Every iterate is feasible, and a step needs no second derivative and no projection onto the
    whole polyhedron. Like any steepest descent, it is slow if `fun` is badly conditioned.
    """

    def _start(self, problem: Program, limits: Limits, start: Start) -> RosenState:
        point, solution = feasible_start(problem, limits, start)
        curvature = top(point.g) / jnp.where(top(point.x) > 0, top(point.x), 1)
        return RosenState(problem, limits, solution, Watch.at(point.x), point, curvature)

    def _step(self, state: RosenState) -> RosenState:
        program, limits, _, watch, point, curvature = state
        x, busy, noise = point.x, running(state), precision(point.x.dtype).noise
        model = model_at(program, x, watch.length(x))
        near = 4 * noise * times(jnp.abs(model.C), jnp.abs(x))
        zero, low, high = model.rows.tangent_cone(near)
        identity = jnp.eye(len(x), dtype=x.dtype)
        d, y, *_ = solve_definite_qp(identity, point.g, model.C, low, high, zero, busy)

        def at(t: Array) -> Point:
            moved, lower, upper = program.box(x + t * d)
            return program.evaluate(snap(moved, lower, upper, noise * jnp.abs(t * d)))

        room = model.room(0 * d, d, jnp.isinf(low), jnp.isinf(high))
        _, new, found = secant(Line(point, d, room, at, busy), curvature)
        lower_f = new.f + 8 * epsilon(x) * jnp.abs(new.f) < point.f
        solution, watch, _ = conclude(state, new.x, y[: -len(x)], lower_f, _PATIENCE)
        curvature = jnp.where(found > 0, found, curvature / 10)
        return RosenState(program, limits, solution, watch, new, curvature)
