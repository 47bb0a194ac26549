"""The last test and the derivative of f(x) + g(x), where f is smooth and g is an L1 norm or a set.

ADMM's residuals are those of a gradient, so they miss errors in soft directions. Newton's method
(`first_order/newton.py`) finds those. An L1 norm is linear on an orthant, which is a box.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.core.driver import drive
from jaxcon.core.implicit import as_if
from jaxcon.core.layout import Layout
from jaxcon.core.lockstep import repeat, select
from jaxcon.core.refinement import solve_semidefinite
from jaxcon.core.solution import Solution, holds_iterate
from jaxcon.core.status import Status, first_that_holds
from jaxcon.first_order.derivative import stationary
from jaxcon.first_order.newton import Polish, polish, products_allowed
from jaxcon.first_order.optimality import projection_test
from jaxcon.first_order.problem import Point, Problem, oracles_of
from jaxcon.first_order.splitting.admm import Split, SplittingState
from jaxcon.first_order.splitting.norms import L1
from jaxcon.first_order.splitting.proximal import Indicator, Proximal
from jaxcon.first_order.splitting.smooth import Differentiable
from jaxcon.first_order.splitting.stacks import Blocks
from jaxcon.sets.boxes import Box

_FIRST_PAUSE = 200  # steps; each later one is at twice as many
_MOST_REVIEWS = 100


def can_review(problem: Split) -> bool:
    """Whether the terms suit this test. The constraint must also say that z = x."""
    f = problem.f.terms if isinstance(problem.f, Blocks) else problem.f
    return isinstance(f, Differentiable) and isinstance(problem.g, L1 | Indicator)


class _Course(NamedTuple):
    state: SplittingState
    newton: Polish
    pause: Array  # the step at which ADMM is next interrupted
    reviews: Array


def drive_and_review(step: Any, state: SplittingState, bar: Any) -> SplittingState:
    """ADMM, which goes on from any lower point that Newton's method finds at a stop."""
    limits, z = state.limits, state.z.x

    def busy(course: _Course) -> Array:
        return (course.pause >= 0) & (course.reviews < _MOST_REVIEWS)

    def run(course: _Course) -> _Course:
        most = jnp.where(busy(course), jnp.minimum(limits.max_steps, course.pause), 0)
        state = drive(step, course.state._replace(limits=limits._replace(max_steps=most)), bar)
        solution = state.solution
        has_steps = solution.steps < limits.max_steps
        needed = busy(course) & holds_iterate(solution) & (solution.ok | has_steps)
        problem = smooth_problem(state.problem, solution.z)
        start = course.newton._replace(point=problem.evaluate(solution.z), products=jnp.int32(0))
        credit = products_allowed(z, solution.steps // 4)
        found = polish(problem, start, limits.tol, credit, needed)

        settled = found.error <= limits.tol
        error = projection_test(problem, found.point, solution.steps).residual
        passes = needed & settled & ~found.moved & (error <= limits.tol) & ~solution.ok
        restarted = _restarted(state, found.point.x, jnp.where(passes, error, jnp.inf))
        state = select(found.moved | passes, restarted, state)
        blind = needed & found.blind & state.solution.ok
        status = jnp.where(blind, jnp.int32(Status.STALLED), state.solution.status)
        state = state._replace(solution=state.solution.replace(status=status))
        # A new point is reviewed at once, as it may lie in another orthant.
        later = jnp.maximum(2 * jnp.minimum(solution.steps, 2**28), _FIRST_PAUSE)
        pause = jnp.where(found.moved & settled, solution.steps, later)
        goes_on = needed & has_steps & (state.solution.status == Status.MAX_STEPS)
        new = _Course(state, found, jnp.where(goes_on, pause, -1), course.reviews + 1)
        return select(busy(course), new, course)

    newton = Polish.first(Point(z, jnp.zeros((), z.dtype), z, None))
    found = repeat(busy, run, _Course(state, newton, jnp.int32(_FIRST_PAUSE), jnp.int32(0)))
    return found.state._replace(limits=limits)


def with_smooth_derivative(problem: Split, state: SplittingState) -> Solution:
    """The state's solution as a differentiable function of `problem`, through `smooth_problem`."""
    solution = state.solution
    values = solution.x, solution.z, solution.dual, solution.objective
    x, z, y, objective = as_if(_optimum, values, problem, solution, holds_iterate(solution))
    return solution.replace(x=x, z=z, dual=y, objective=objective)


def _optimum(split: Split, solution: Solution) -> tuple[Array, ...]:
    problem = smooth_problem(split, solution.z)
    z = stationary(problem, solution.z, holds_iterate(solution), solution.ok, solve_semidefinite)
    x = _smooth_part(split.f, z)
    return x.x, z, -x.g, problem.value(z)[0]


def _smooth_part(f: Proximal, x: Array) -> Any:
    """f at x, with one row for each block if it has blocks."""
    return f._start(jnp.broadcast_to(x, (f.count, len(x))) if isinstance(f, Blocks) else x)


def _objective(f: Proximal, slope: Array, x: Array) -> Array:
    return jnp.sum(_smooth_part(f, x).f) + slope @ x


def smooth_problem(split: Split, z: Array) -> Problem:
    """The same problem near z, as a smooth objective over a set."""
    g, layout, slope = split.g, vars(split.g)["_layout"], jnp.zeros_like(z)
    if not isinstance(g, L1):
        region = vars(g)["region"]
    else:
        gradient = jax.grad(_objective, 2)(*jax.lax.stop_gradient((split.f, slope, z)))
        positive, far = jnp.where(z == 0, gradient < 0, z > 0), jnp.full_like(z, jnp.inf)
        slope = g._slope(positive, z)
        region = Box()._with(lower=jnp.where(positive, 0, -far), upper=jnp.where(positive, far, 0))
        layout = Layout.of(z)
    objective = jax.tree_util.Partial(_on_tree, split.f, slope)
    return Problem(objective, region, layout, False, oracles_of(region))


def _on_tree(f: Proximal, slope: Array, x: Any) -> Array:
    return _objective(f, slope, Layout.of(x).flat(x))


def _restarted(state: SplittingState, z: Array, error: Array) -> SplittingState:
    """The state at this point, with the multiplier that makes it stationary. It may be SOLVED."""
    f, g, *_ = state.problem
    x, unknown = _smooth_part(f, z), jnp.full_like(error, jnp.inf)
    solution = state.solution.replace(
        x=x.x,
        z=z,
        dual=-x.g,
        objective=jnp.sum(x.f) + (g._slope(z > 0, z) @ z if isinstance(g, L1) else 0),
        status=first_that_holds((error <= state.limits.tol, Status.SOLVED)),
        primal_residual=jnp.zeros_like(error),
        dual_residual=error,
    )
    return state._replace(
        solution=solution, x=x, z=state.z._replace(x=z), y=-x.g, lowest=unknown, idle=jnp.int32(0)
    )
