"""Gradient projection (J. Rosen, Journal of the SIAM 8, 1960).

1. Project -g onto the rows that are at a bound, releasing those whose multiplier has the wrong
   sign. What remains is the steepest direction that breaks none of them.
2. Follow it to the minimum of f, or to the first row that blocks the way.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.core.precision import epsilon, precision
from jaxcon.core.solution import Solution
from jaxcon.engine.driver import Limits, running
from jaxcon.first_order.method import Start
from jaxcon.first_order.step_rules import Line, secant
from jaxcon.linalg.vectors import matvec, norm_inf, or_one
from jaxcon.nonlinear.linear import OverPolyhedron, feasible_start
from jaxcon.nonlinear.program import Program
from jaxcon.nonlinear.subproblem import model_at
from jaxcon.nonlinear.termination import Monitor, check_termination
from jaxcon.objectives.point import Point
from jaxcon.qp.active_set.definite import solve_definite_qp
from jaxcon.sets.boxes import snap

_PATIENCE = 200


class RosenState(NamedTuple):
    problem: Program
    limits: Limits
    solution: Solution
    monitor: Monitor
    point: Point
    curvature: Array  # along the last direction


class Rosen(OverPolyhedron[RosenState]):
    """Rosen's gradient projection, for a smooth objective under linear constraints.

    Each step projects the negative gradient onto the active constraints, and searches along it.
    Every iterate is feasible, and a step needs no second derivative and no projection onto the
    whole polyhedron. Like any steepest descent, it is slow if `fun` is badly conditioned.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> line = jc.sets.Hyperplane(jnp.array([1.0, 2.0]), 5.0)
        >>> solution = jc.minimize(lambda x: x @ x, jnp.array([5.0, 0.0]), line, (), jc.Rosen())
        >>> print(np.array(solution.x).round(3))
        [1. 2.]
    """

    def _start(self, problem: Program, limits: Limits, start: Start) -> RosenState:
        point, solution = feasible_start(problem, start)
        curvature = norm_inf(point.g) / or_one(norm_inf(point.x))
        return RosenState(problem, limits, solution, Monitor.first(point.x), point, curvature)

    def _step(self, state: RosenState) -> RosenState:
        program, limits, _, monitor, point, curvature = state
        x, busy, noise = point.x, running(state), precision(point.x.dtype).noise
        model = model_at(program, x, monitor.length(x))
        near = 4 * noise * matvec(jnp.abs(model.C), jnp.abs(x))
        zero, low, high = model.rows.tangent_cone(near)
        identity = jnp.eye(len(x), dtype=x.dtype)
        d, y, *_ = solve_definite_qp(identity, point.g, model.C, low, high, zero, busy)

        def at(t: Array) -> Point:
            moved, lower, upper = program.box(x + t * d)
            return program.evaluate(snap(moved, lower, upper, noise * jnp.abs(t * d)))

        gamma_max = model.max_step(0 * d, d, jnp.isinf(low), jnp.isinf(high))
        _, new, found = secant(Line(point, d, gamma_max, at, busy), curvature)
        lower_f = new.f + 8 * epsilon(x) * jnp.abs(new.f) < point.f
        solution, monitor, _ = check_termination(state, new.x, y[: -len(x)], lower_f, _PATIENCE)
        curvature = jnp.where(found > 0, found, curvature / 10)
        return RosenState(program, limits, solution, monitor, new, curvature)
