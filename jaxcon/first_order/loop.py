"""The one loop of projected gradient, Frank-Wolfe and mirror descent, on all platforms.

    until there is a verdict:
        until the method's own estimate of its error is small, or it stalls:
            make a trial of the line search, and move if it is accepted
        run the optimality test

A trial has no branch, so a GPU makes several without waiting for the host. In a batch, a problem
whose test is due waits for the others, so each takes the very steps that it would take alone.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.launches import while_in_blocks
from jaxcon.backend.lockstep import in_loop, select
from jaxcon.backend.tuning import UNTESTED_TRIALS
from jaxcon.core.solution import Solution
from jaxcon.engine.driver import Limits, running
from jaxcon.first_order.method import FirstOrder, Start
from jaxcon.first_order.optimality import Residuals
from jaxcon.first_order.problem import Problem
from jaxcon.first_order.termination import (
    Fault,
    Monitor,
    Outcome,
    Progress,
    check_termination,
    initial_solution,
)
from jaxcon.objectives.point import Point


class LoopState(NamedTuple):
    problem: Problem
    limits: Limits
    solution: Solution
    monitor: Monitor
    iterate: Any  # the method's own
    polishing: Any = None


class Context(NamedTuple):
    """What a step may read besides its iterate."""

    steps: Array
    tol: Array
    monitor: Monitor
    needed: Array  # false for a problem that waits for its batch, and whose iterate must stay


class GradientMethod(FirstOrder[LoopState]):
    """A method supplies its first iterate, its step and its test."""

    _uses_structure = True

    def _first_iterate(self, problem: Problem, tol: Array, start: Start) -> tuple[Any, list[Fault]]:
        raise NotImplementedError

    def _iterate(self, problem: Problem, old: Any, now: Context) -> tuple[Any, Outcome]:
        """The iterate after the next trial."""
        raise NotImplementedError

    def _test(self, problem: Problem, iterate: Any, now: Context) -> Residuals:
        raise NotImplementedError

    def _answer(self, iterate: Any) -> tuple[Point, Array]:
        """The point to report, and what is known of its gap without a test."""
        raise NotImplementedError

    def _start(self, problem: Problem, limits: Limits, start: Start) -> LoopState:
        iterate, faults = self._first_iterate(problem, limits.tol, start)
        point, gap = self._answer(iterate)
        solution = initial_solution(problem, point, *faults)
        solution = solution.replace(gap=jnp.where(jnp.isnan(solution.objective), jnp.inf, gap))
        monitor = Monitor.first(limits.tol, point, start.scale)
        return LoopState(problem, limits, solution, monitor, iterate)

    def _step(self, state: LoopState) -> LoopState:
        return self._steps(state, running(state), state.solution.steps + 1, block=1)

    def _steps_to_test(self, state: LoopState) -> LoopState:
        return self._steps(state, in_loop(running(state)), state.limits.max_steps, UNTESTED_TRIALS)

    def _steps(self, state: LoopState, active: Array, until: Array, block: int) -> LoopState:
        """Steps until a test is due, and that test; or until their count is `until`."""
        problem, (tol, max_steps) = state.problem, state.limits
        until = jnp.minimum(until, max_steps)

        def busy(carry: tuple[Any, Progress]) -> Array:
            return active & ~carry[1].is_due(until)

        def trial(needed: Array, carry: tuple[Any, Progress]) -> tuple[Any, Progress]:
            iterate, progress = carry
            now = Context(progress.steps, tol, progress.monitor, needed)
            iterate, outcome = self._iterate(problem, iterate, now)
            counts = now.needed & outcome.is_step
            return iterate, select(counts, progress.after(outcome, tol), progress)

        iterate, progress = while_in_blocks(busy, trial, (state.iterate, Progress.of(state)), block)

        def test() -> Residuals:
            now = Context(progress.steps, tol, progress.monitor, active)
            return self._test(problem, iterate, now)

        point, gap = self._answer(iterate)
        found = check_termination(state, point, progress, gap, test, active)
        solution, monitor = select(active, found, (state.solution, state.monitor))
        return state._replace(solution=solution, monitor=monitor, iterate=iterate)
