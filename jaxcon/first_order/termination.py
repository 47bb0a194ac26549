"""When a first-order method runs its optimality test, and when it gives up."""

from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.launches import while_in_blocks
from jaxcon.backend.lockstep import cond_any, select
from jaxcon.backend.tuning import UNTESTED_TRIALS
from jaxcon.core.causes import Cause, decode, invalid_input, is_invalid
from jaxcon.core.solution import Solution, unsolved
from jaxcon.core.status import Status, first_that_holds
from jaxcon.engine.driver import Limits, running
from jaxcon.engine.stall import StallMonitor
from jaxcon.first_order.optimality import Residuals
from jaxcon.first_order.problem import Problem
from jaxcon.linalg.vectors import norm_inf
from jaxcon.objectives.point import Point

T = TypeVar("T")

_PATIENCE = 40  # steps without progress that are allowed, and a quarter of those taken so far
_EASING = 1.02  # of the threshold, at each step


class Monitor(NamedTuple):
    threshold: Array  # the estimate at which the test is next run
    stall: StallMonitor

    @classmethod
    def first(cls, limits: Limits, point: Point) -> "Monitor":
        return cls(jnp.asarray(limits.tol), StallMonitor.first(point.f, point.f))


def initial_solution(problem: Problem, point: Point, *faults: tuple[Array, Cause]) -> Solution:
    """The solution before the first step, or for good if the start has one of these faults."""
    x_is_finite, value = jnp.all(jnp.isfinite(point.x)), (~jnp.isfinite(point.f), Cause.VALUE)
    term = point.h is not None and ~jnp.isfinite(point.h), Cause.PENALTY
    own = (~x_is_finite, Cause.SET), term, value, (~point.is_finite, Cause.GRADIENT)
    code = invalid_input(*own, *faults)
    x = problem.as_given(jnp.where(jnp.isfinite(point.x), point.x, 0))
    solution = unsolved(x, **decode(code, point.f.dtype), aux=point.aux)
    return solution.replace(objective=jnp.where(is_invalid(code), solution.objective, point.f))


class Progress(NamedTuple):
    """What the steps since the last test have shown."""

    steps: Array
    monitor: Monitor
    estimate: Array  # the method's own guess at the residual, which costs nothing
    stalled: Array

    @classmethod
    def of(cls, state: Any) -> "Progress":
        unknown = jnp.full_like(state.monitor.threshold, jnp.inf)
        return cls(state.solution.steps, state.monitor, unknown, jnp.bool_(False))

    def after(self, f: Array, estimate: Array, stuck: Array, tol: Array) -> "Progress":
        """After one more step. The wait that a failed test began slowly wears off."""
        steps, (threshold, stall) = self.steps + 1, self.monitor
        stall = stall.after(jnp.where(estimate > 0, estimate, jnp.inf), f=f)
        stalled = stuck | stall.stalled(_PATIENCE + steps // 4 + 1)
        monitor = Monitor(jnp.minimum(_EASING * threshold, tol), stall)
        return Progress(steps, monitor, estimate, stalled)

    def is_due(self, max_steps: Array) -> Array:
        """Whether the estimate is within the tolerance, or the solve has to end anyway."""
        return self.stalled | (self.estimate <= self.monitor.threshold) | (self.steps >= max_steps)


class Outcome(NamedTuple):
    """Of a turn, which ends a step unless a GPU has left its line search open."""

    is_step: Array
    f: Array
    estimate: Array
    stuck: Array


def take_steps(
    turn: Any, first: T, state: Any, until: Array | None, active: Array
) -> tuple[T, Progress]:
    """Steps until a test is due or their count is `until`; for None, just one.

    `turn(iterate, progress, needed)` gives the next iterate, which is the same unless `needed`, and
    an `Outcome`. In a batch, a problem that is due waits for the others, so each still takes the
    very steps that it would take alone.
    """
    (tol, max_steps), block = state.limits, 1 if until is None else UNTESTED_TRIALS
    until = jnp.minimum(state.solution.steps + 1 if until is None else until, max_steps)

    def busy(carry: tuple[T, Progress]) -> Array:
        return active & ~carry[1].is_due(until)

    def one_turn(carry: tuple[T, Progress]) -> tuple[T, Progress]:
        iterate, (is_step, f, estimate, stuck) = turn(*carry, busy(carry))
        progress = carry[1].after(f, estimate, stuck, tol)
        return iterate, select(is_step & busy(carry), progress, carry[1])

    return while_in_blocks(busy, one_turn, (first, Progress.of(state)), block)


def check_termination(
    state: Any, point: Point, progress: Progress, gap: Array, test: Any, active: Any = True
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
