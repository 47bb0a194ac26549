"""When a first-order method runs its optimality test, and when it gives up."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import cond_any
from jaxcon.core.causes import Cause, invalid_input
from jaxcon.core.solution import Solution, unsolved
from jaxcon.core.status import Status, first_that_holds
from jaxcon.engine.driver import running
from jaxcon.engine.stall import StallMonitor
from jaxcon.first_order.optimality import Residuals
from jaxcon.first_order.problem import Problem
from jaxcon.linalg.vectors import norm_inf
from jaxcon.objectives.point import Point

_PATIENCE = 40  # steps without progress that are allowed, and a quarter of those taken so far
_EASING = 1.02  # of the threshold, at each step

Fault = tuple[Array, Cause]


def initial_solution(problem: Problem, point: Point, *faults: Fault) -> Solution:
    """The solution before the first step, or for good if the start has one of these faults."""
    x_is_finite, value = jnp.all(jnp.isfinite(point.x)), (~jnp.isfinite(point.f), Cause.VALUE)
    term = point.h is not None and ~jnp.isfinite(point.h), Cause.PENALTY
    own = (~x_is_finite, Cause.SET), term, value, (~point.is_finite, Cause.GRADIENT)
    code = invalid_input(*own, *faults)
    x = problem.as_given(jnp.where(jnp.isfinite(point.x), point.x, 0))
    return unsolved(x, point.f, code, aux=point.aux)


class Monitor(NamedTuple):
    threshold: Array  # the estimate at which the test is next run
    stall: StallMonitor
    first_objective: Array  # the fall of f is counted from here

    @classmethod
    def first(cls, tol: Array, point: Point, earlier_fall: Any = 0) -> "Monitor":
        return cls(jnp.asarray(tol), StallMonitor.first(point.f, point.f), point.f + earlier_fall)

    def restarted(self, tol: Array, point: Point) -> "Monitor":
        return Monitor.first(tol, point)._replace(first_objective=self.first_objective)

    def objective_size(self, f: Array) -> Array:
        """What a gap is measured against."""
        return jnp.maximum(jnp.abs(f), self.first_objective - f)

    def negligible_fall(self, point: Point, share: Array, is_steep: Any = False) -> Array:
        """Small beside f, and beside its fall so far, which a constant in f does not change.

        A warm start at a kink has no such fall. So where f `is_steep`, its slope counts as one.
        """
        slope = jnp.where(is_steep, jnp.abs(point.g) @ jnp.abs(point.x), 0)
        return share * jnp.clip(self.first_objective - point.f, slope, jnp.abs(point.f))


class Outcome(NamedTuple):
    """Of a trial of the line search."""

    is_step: Array  # whether the search is over
    f: Array
    estimate: Array  # the method's own guess at the residual, which costs nothing
    stuck: Array  # whether it found no step
    # For the stall monitor:
    trials: Any = 1
    is_nearer: Any = True  # whether a fall in the estimate counts as progress
    negligible: Any = 0  # a fall in f that does not


class Progress(NamedTuple):
    """What the steps since the last test have shown."""

    steps: Array
    monitor: Monitor
    estimate: Array
    stalled: Array

    @classmethod
    def of(cls, state: Any) -> "Progress":
        unknown = jnp.full_like(state.monitor.threshold, jnp.inf)
        return cls(state.solution.steps, state.monitor, unknown, jnp.bool_(False))

    def after(self, outcome: Outcome, tol: Array) -> "Progress":
        """After one more step. The wait that a failed test began slowly wears off."""
        steps, (threshold, stall, first), estimate = self.steps + 1, self.monitor, outcome.estimate
        error = jnp.where((estimate > 0) & outcome.is_nearer, estimate, jnp.inf)
        stall = stall.after(error, f=outcome.f, negligible=outcome.negligible)
        stall = stall._replace(idle=stall.idle + (stall.idle > 0) * (outcome.trials - 1))
        stalled = outcome.stuck | stall.stalled(_PATIENCE + steps // 4 + 1)
        monitor = Monitor(jnp.minimum(_EASING * threshold, tol), stall, first)
        return Progress(steps, monitor, estimate, stalled)

    def is_due(self, max_steps: Array) -> Array:
        """Whether the estimate is within the tolerance, or the solve has to end anyway."""
        return self.stalled | (self.estimate <= self.monitor.threshold) | (self.steps >= max_steps)


def check_termination(
    state: Any,
    point: Point,
    progress: Progress,
    gap: Array,
    test: Callable[[], Residuals],
    active: Any = True,
) -> tuple[Solution, Monitor]:
    """The solution after some steps to `point`. `test()` costs a step, so it waits until due."""
    (tol, max_steps), (steps, monitor, guess, stalled) = state.limits, progress
    problem, due = state.problem, active & running(state) & progress.is_due(max_steps)

    def tested() -> tuple[Residuals, Array]:
        checkable = "violation" in problem.oracles
        return test(), problem.ask("violation", point.x) if checkable else jnp.zeros_like(guess)

    untested = Residuals(guess, gap), state.solution.primal_residual
    found, violation = cond_any(due, tested, untested)
    overflows = jnp.maximum(norm_inf(point.x), jnp.abs(point.f)) > jnp.finfo(guess.dtype).max ** 0.8
    status = first_that_holds(
        (due & (found.residual <= tol), Status.SOLVED),
        (stalled & overflows, Status.DIVERGED),
        (stalled, Status.STALLED),
    )
    errors = {"primal_residual": violation, "dual_residual": found.residual, "gap": found.gap}
    solution = problem.solution_at(point, state.solution).replace(**errors)
    # After a failed test, wait for as much progress as it lacked.
    wanted = guess * jnp.clip(jnp.nan_to_num(tol / found.residual), 0.01, 0.5) / _EASING
    monitor = monitor._replace(threshold=jnp.where(due & (guess > 0), wanted, monitor.threshold))
    return solution.replace(status=status, steps=steps), monitor
