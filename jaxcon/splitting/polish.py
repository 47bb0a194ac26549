"""Polishing and the derivative of f(x) + g(x), for a smooth f and a set or a separable norm g.

ADMM's residuals are those of a gradient, so they miss errors in soft directions. Newton's method
(`first_order/newton.py`) finds those.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.layout import Layout
from jaxcon.backend.lockstep import in_loop, select, while_any, while_each
from jaxcon.core.precision import from_float32
from jaxcon.core.solution import Solution, holds_iterate, with_status
from jaxcon.core.status import RUNNING, Status, first_that_holds
from jaxcon.engine.driver import Limits, advance, reported, running
from jaxcon.engine.implicit import as_if
from jaxcon.engine.stall import StallMonitor
from jaxcon.first_order.derivative import polished_point, stationary
from jaxcon.first_order.newton import Polish, polish, products_allowed
from jaxcon.first_order.optimality import projection_test
from jaxcon.first_order.polish import verdict
from jaxcon.first_order.problem import Problem, oracles_of
from jaxcon.linalg.refinement import solve_semidefinite
from jaxcon.objectives.point import Point
from jaxcon.prox.base import Indicator, Proximal
from jaxcon.prox.entrywise import Entrywise
from jaxcon.prox.norms import GroupL1
from jaxcon.prox.penalty import as_penalty
from jaxcon.prox.smooth import Differentiable
from jaxcon.splitting.admm import SplittingADMM, SplittingState
from jaxcon.splitting.problem import Iterate, Split
from jaxcon.splitting.stacks import Blocks

_FIRST_PAUSE = 200  # steps; each later one is at twice as many
_MOST_POLISHES = 100


def can_polish(problem: Split) -> bool:
    """Whether the terms suit this test. The constraint must also say that z = x."""
    f = problem.f.terms if isinstance(problem.f, Blocks) else problem.f
    return isinstance(f, Differentiable) and isinstance(problem.g, Entrywise | GroupL1 | Indicator)


class OfProblem(Differentiable):
    """The objective of a `minimize` problem, as a term."""

    problem: Problem

    def _evaluate(self, x: Array) -> Point:
        return self.problem.evaluate(x)


class _Polishing(NamedTuple):
    newton: Polish
    pause: Array  # the step at which ADMM is next interrupted
    rounds: Array


class PolishedADMM(SplittingADMM):
    """ADMM, which goes on from any lower point that Newton's method finds at a stop."""

    _equilibrates = False  # Newton's method measures the units

    @classmethod
    def like(cls, admm: SplittingADMM) -> "PolishedADMM":
        return cls(admm.rho, admm.adaptive, admm.alpha)

    def _start(self, problem: Split, limits: Limits, start: Any) -> SplittingState:
        state = super()._start(problem, limits, start)
        z, zero = state.iterate.z.x, jnp.zeros_like(limits.tol)
        penalty = zero if isinstance(problem.g, GroupL1) else None
        newton = Polish.first(Point(z, zero, z, state.solution.aux, penalty))
        return state._replace(polishing=_Polishing(newton, jnp.int32(_FIRST_PAUSE), jnp.int32(0)))

    def _step(self, state: SplittingState) -> SplittingState:
        return _polished(running(state), super()._step(state))

    def _steps_to_test(self, state: SplittingState) -> SplittingState:
        step = super()._step

        def busy(state: SplittingState) -> Array:
            return running(state) & (state.solution.steps < state.polishing.pause)

        stopped = while_any(busy, lambda s: advance(step, s, in_loop(busy(s))), state)
        return _polished(in_loop(running(state)), stopped)


def _polished(was_running: Array, state: SplittingState) -> SplittingState:
    """At a verdict or a pause. A new point is polished again, as it may lie in another orthant."""
    solution, (tol, max_steps) = state.solution, state.limits
    stops = (solution.status != RUNNING) | (solution.steps >= state.polishing.pause)
    needed = was_running & stops & holds_iterate(reported(state).solution.status)
    needed &= solution.ok | (solution.steps < max_steps)

    def once(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        new = _after_newton(state._replace(**carry[1]), in_loop(carry[0]))
        newton = new.polishing.newton
        again = newton.moved & (newton.error <= tol) & (new.solution.status == RUNNING)
        return again, {name: getattr(new, name) for name in carry[1]}

    start = {name: getattr(state, name) for name in ("solution", "iterate", "monitor", "polishing")}
    return state._replace(**while_each(lambda carry: carry[0], once, (needed, start))[1])


def _after_newton(state: SplittingState, needed: Array) -> SplittingState:
    solution, tol, (newton, _, rounds) = state.solution, state.limits.tol, state.polishing
    problem, steps = smooth_problem(state.problem, solution.z), solution.steps
    start = newton._replace(point=problem.evaluate(solution.z), products=jnp.int32(0))
    found = polish(problem, start, tol, products_allowed(solution.z, steps // 4), needed)

    error = projection_test(problem, found.point, steps).residual
    passes = (found.error <= tol) & ~found.moved & (error <= tol) & ~solution.ok
    restarted = _restarted(state, found.point.x, jnp.where(passes, error, jnp.inf))
    state = select(found.moved | passes, restarted, state)
    solution = verdict(state.solution, found, tol)
    gives_up = (rounds >= _MOST_POLISHES) & (solution.status == RUNNING)
    pause = jnp.maximum(2 * jnp.minimum(steps, 2**28), _FIRST_PAUSE)
    solution = with_status(solution, gives_up, Status.STALLED)
    return state._replace(solution=solution, polishing=_Polishing(found, pause, rounds + 1))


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
    if isinstance(split.f, OfProblem):
        return split.f.problem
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
    solution = solution.replace(
        primal_residual=jnp.zeros_like(error), dual_residual=error, aux=x.aux
    )
    iterate, monitor = Iterate(x, state.iterate.z._replace(x=z), -x.g), StallMonitor.first(error)
    return state._replace(solution=solution, iterate=iterate, monitor=monitor)
