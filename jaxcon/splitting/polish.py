"""Polishing and the derivative of f(x) + g(x), for a smooth f and a set or a separable norm g.

ADMM's residuals are those of a gradient, so they miss errors in soft directions. Newton's method
(`first_order/newton.py`) finds those.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.layout import Layout
from jaxcon.backend.lockstep import select, while_each
from jaxcon.core.precision import from_float32
from jaxcon.core.solution import Solution, holds_iterate, with_status
from jaxcon.core.status import Status, first_that_holds
from jaxcon.engine.driver import drive, reported, resumed
from jaxcon.engine.implicit import as_if
from jaxcon.engine.stall import StallMonitor
from jaxcon.first_order.derivative import polished_point, stationary
from jaxcon.first_order.newton import Polish, polish, products_allowed
from jaxcon.first_order.optimality import projection_test
from jaxcon.first_order.problem import Problem, oracles_of
from jaxcon.linalg.refinement import solve_semidefinite
from jaxcon.objectives.point import Point
from jaxcon.prox.base import Indicator, Proximal
from jaxcon.prox.entrywise import Entrywise
from jaxcon.prox.norms import GroupL1
from jaxcon.prox.penalty import as_penalty
from jaxcon.prox.smooth import Differentiable
from jaxcon.splitting.admm import SplittingState
from jaxcon.splitting.problem import Iterate, Split
from jaxcon.splitting.stacks import Blocks

_FIRST_PAUSE = 200  # steps; each later one is at twice as many
_MOST_POLISHES = 100


def can_polish(problem: Split) -> bool:
    """Whether the terms suit this test. The constraint must also say that z = x."""
    f = problem.f.terms if isinstance(problem.f, Blocks) else problem.f
    return isinstance(f, Differentiable) and isinstance(problem.g, Entrywise | GroupL1 | Indicator)


class _Progress(NamedTuple):
    state: SplittingState
    newton: Polish
    pause: Array  # the step at which ADMM is next interrupted
    goes_on: Array


def drive_and_polish(step: Any, state: SplittingState, bar: Any) -> SplittingState:
    """ADMM, which goes on from any lower point that Newton's method finds at a stop."""
    limits, z = state.limits, state.iterate.z.x

    def run(progress: _Progress) -> _Progress:
        most = jnp.where(progress.goes_on, jnp.minimum(limits.max_steps, progress.pause), 0)
        state = resumed(progress.state._replace(limits=limits._replace(max_steps=most)))
        state = drive(step, state, bar)
        solution = state.solution
        has_steps = solution.steps < limits.max_steps
        needed = progress.goes_on & holds_iterate(solution.status) & (solution.ok | has_steps)
        problem = smooth_problem(state.problem, solution.z)
        start = progress.newton._replace(point=problem.evaluate(solution.z), products=jnp.int32(0))
        credit = products_allowed(z, solution.steps // 4)
        found = polish(problem, start, limits.tol, credit, needed)

        settled = found.error <= limits.tol
        error = projection_test(problem, found.point, solution.steps).residual
        passes = needed & settled & ~found.moved & (error <= limits.tol) & ~solution.ok
        restarted = _restarted(state, found.point.x, jnp.where(passes, error, jnp.inf))
        state = select(found.moved | passes, restarted, state)
        inconclusive = needed & found.inconclusive & state.solution.ok
        state = state._replace(solution=with_status(state.solution, inconclusive, Status.STALLED))
        # A new point is polished at once, as it may lie in another orthant.
        later = jnp.maximum(2 * jnp.minimum(solution.steps, 2**28), _FIRST_PAUSE)
        pause = jnp.where(found.moved & settled, solution.steps, later)
        goes_on = needed & has_steps & (state.solution.status == Status.MAX_STEPS)
        return _Progress(state, found, pause, goes_on)

    zero = jnp.zeros((), z.dtype)
    penalty = zero if isinstance(state.problem.g, GroupL1) else None
    newton = Polish.first(Point(z, zero, z, None, penalty))
    start = _Progress(state, newton, jnp.int32(_FIRST_PAUSE), jnp.bool_(True))
    found = while_each(lambda progress: progress.goes_on, run, start, _MOST_POLISHES)
    return found.state._replace(limits=limits)


def with_smooth_derivative(problem: Split, solution: Solution) -> Solution:
    """The solution as a differentiable function of `problem`, through `smooth_problem`."""
    values = solution.x, solution.z, solution.dual, solution.objective
    x, z, y, objective = as_if(_optimum, values, problem, solution, holds_iterate(solution.status))
    return solution.replace(x=x, z=z, dual=y, objective=objective)


def _optimum(split: Split, solution: Solution) -> tuple[Array, ...]:
    problem, z = smooth_problem(split, solution.z), solution.z
    z = polished_point(problem, z, solution.ok) if from_float32.value else z
    z = stationary(problem, z, holds_iterate(solution.status), solution.ok, solve_semidefinite)
    x = _smooth_part(split.f, z)
    return x.x, z, -x.g, problem.value(z)[0]


def _smooth_part(f: Proximal, x: Array) -> Any:
    """f at x, with one row for each block if it has blocks."""
    return f._start(jnp.broadcast_to(x, (f.count, len(x))) if isinstance(f, Blocks) else x)


def _objective(f: Proximal, x: Any) -> Array:
    return jnp.sum(_smooth_part(f, Layout.of(x).flat(x)).f)


def smooth_problem(split: Split, z: Array) -> Problem:
    """The same problem near z, as a smooth objective over a set."""
    g, objective = split.g, jax.tree_util.Partial(_objective, split.f)
    region = g.region if isinstance(g, Indicator) else as_penalty(g)
    problem = Problem(objective, region, vars(g)["_layout"], False, oracles_of(region))
    if not problem.has_penalty:
        return problem
    return problem.on_orthant(z, jax.lax.stop_gradient(problem).evaluate(z).g)


def _restarted(state: SplittingState, z: Array, error: Array) -> SplittingState:
    """The state at this point, with the multiplier that makes it stationary. It may be SOLVED."""
    f, g, *_ = state.problem
    x = _smooth_part(f, z)
    objective = jnp.sum(x.f) + (0 if g._is_set else g._penalty(z))
    status = first_that_holds((error <= state.limits.tol, Status.SOLVED))
    solution = state.solution.replace(x=x.x, z=z, dual=-x.g, objective=objective, status=status)
    solution = solution.replace(primal_residual=jnp.zeros_like(error), dual_residual=error)
    iterate, monitor = Iterate(x, state.iterate.z._replace(x=z), -x.g), StallMonitor.first(error)
    return reported(state._replace(solution=solution, iterate=iterate, monitor=monitor))
