"""ADMM as a method of `minimize`: each set of an intersection gets its own copy of x."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import select
from jaxcon.core.precision import full_precision
from jaxcon.core.solution import Solution, with_status
from jaxcon.core.status import Status
from jaxcon.engine.driver import Limits
from jaxcon.engine.tightening import larger_residual
from jaxcon.first_order.method import FirstOrder, Start
from jaxcon.first_order.newton import Polish, polish, products_allowed
from jaxcon.first_order.optimality import projection_test
from jaxcon.first_order.problem import Problem
from jaxcon.objectives.point import Point
from jaxcon.prox.base import Indicator
from jaxcon.prox.smooth import Differentiable
from jaxcon.sets.base import Set
from jaxcon.sets.intersection import Intersection
from jaxcon.splitting.admm import SplittingADMM, SplittingState
from jaxcon.splitting.problem import Multiple, Split
from jaxcon.splitting.stacks import Several


class _Objective(Differentiable):
    """The objective of a `minimize` problem."""

    problem: Problem

    def _evaluate(self, x: Array) -> Point:
        return self.problem.evaluate(x)


class LoopState(NamedTuple):
    """For a user's own loop, in which each solution is as `minimize` would return it."""

    limits: Limits
    solution: Solution
    inner: SplittingState


class OverSets(FirstOrder[SplittingState]):
    admm: SplittingADMM

    def _check_set(self, region: Set) -> None:
        Indicator(region)  # which refuses a set with no projection

    def _start(self, problem: Problem, limits: Limits, start: Start) -> SplittingState:
        parts = tuple(Indicator(s)._with(_layout=problem.layout) for s in _parts(problem.region))
        A, B = Multiple(1, len(parts)), Multiple(-1)
        split = Split(_Objective(problem), Several(parts), A, B, jnp.zeros((), start.x.dtype))
        x = start.x  # `fun` is likelier to be finite in the sets
        for part in parts:
            x = part._prox(x, jnp.ones_like(split.c), part._start(x)).x
        return self.admm._start(split, limits, (x, A @ x, A @ (0 * x)))

    def _step(self, state: SplittingState) -> SplittingState:
        return self.admm._step(state)

    @jax.jit
    @full_precision
    def _in_loop(self, state: SplittingState) -> LoopState:
        return LoopState(state.limits, self._result(state), state)

    def _result(self, state: SplittingState) -> Solution:
        problem, solution = vars(state.problem.f)["problem"], state.solution
        if not isinstance(problem.region, Intersection) or problem.region._is_exact():
            solution = _polished(problem, state.limits.tol, solution)
        x, history = solution.x, solution.history
        if history is not None and history.x is not None:
            history = history._replace(x=jax.vmap(problem.layout.as_given)(history.x))
        violation = problem.ask("violation", x) if "violation" in problem.oracles else 0
        primal = jnp.where(solution.steps > 0, violation, solution.primal_residual)
        dual = larger_residual(solution)
        solution = solution.replace(primal_residual=primal, dual_residual=dual, history=history)
        return solution.replace(x=problem.layout.as_given(x), z=None, dual=None)


def _polished(problem: Problem, tol: Array, solution: Solution) -> Solution:
    """The solution, or a lower point that Newton's method finds (`first_order/newton.py`)."""
    start = Polish.first(problem.evaluate(problem.ask("project", solution.x)))
    needed = solution.ok | (solution.status == Status.STALLED)
    found = polish(problem, start, tol, products_allowed(solution.x, solution.steps), needed)
    x, f, aux = found.point.x, found.point.f, found.point.aux
    error = jnp.maximum(found.error, projection_test(problem, found.point, solution.steps).residual)
    lower = solution.replace(x=x, objective=f, aux=aux, primal_residual=0 * f, dual_residual=error)
    replaced = needed & (found.moved | ~solution.ok) & found.point.is_finite
    solution = select(replaced, lower, solution)
    passes = needed & ~found.inconclusive & (solution.dual_residual <= tol)
    passes &= solution.primal_residual <= tol
    return with_status(with_status(solution, needed, Status.STALLED), passes, Status.SOLVED)


def _parts(region: Set) -> list[Set]:
    if isinstance(region, Intersection):
        return [part for member in region.sets for part in _parts(member)]
    return [region]
