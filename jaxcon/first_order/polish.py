"""The verdict after Newton's method (`newton.py`), and when a gradient method turns to that.

It does so before a verdict, and if its steps are slow. Polishing costs many steps. So the problems
of a batch all take steps until each needs it or has ended, and go through it together.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import cond_any, in_loop, select, while_any
from jaxcon.backend.tuning import UNTESTED_TRIALS
from jaxcon.core.precision import from_float32, precision
from jaxcon.core.solution import Solution, with_status
from jaxcon.core.status import RUNNING, Status, first_that_holds
from jaxcon.engine.driver import Limits, running
from jaxcon.engine.tightening import stricter
from jaxcon.first_order.loop import GradientMethod, LoopState
from jaxcon.first_order.method import Start
from jaxcon.first_order.newton import Polish, polish, products_allowed
from jaxcon.first_order.problem import Problem
from jaxcon.linalg.vectors import norm_inf
from jaxcon.objectives.curvature import are_unlike
from jaxcon.objectives.point import Point

_FIRST_CHECKPOINT = 100  # steps; each later one is at twice as many
_FAST = 0.1  # the share to which the error must fall from one checkpoint to the next
_NEAR = 100  # in multiples of tol
_LEAST_PRODUCTS = 100  # too few to show that no fall is left


class Polishing(NamedTuple):
    checkpoint: Array
    error: Array  # the estimate at the last checkpoint
    is_slow: Array
    D: Array  # (n,) the metric
    products: Array  # spent so far
    fall: Array  # of Newton's last round

    @classmethod
    def first(cls, x: Array) -> "Polishing":
        one, checkpoint = jnp.ones((), x.dtype), jnp.int32(_FIRST_CHECKPOINT)
        return cls(checkpoint, one, jnp.bool_(False), jnp.ones_like(x), jnp.int32(0), one * jnp.inf)


class PolishedMethod(GradientMethod):
    _is_first: ClassVar[bool] = False  # if so, a solve in float64 follows, and has the last polish

    @property
    def _chooses_steps(self) -> bool:
        """Whether the method may be sped up. With a user's step size, it keeps to that."""
        raise NotImplementedError

    def _restarted(self, state: LoopState, point: Point, D: Array) -> Any:
        """The iterate at a lower point, where the objective has the diagonal metric D."""
        raise NotImplementedError

    def _first(self) -> "PolishedMethod":
        return self._with(_is_first=True)

    def _start(self, problem: Problem, limits: Limits, start: Start) -> LoopState:
        return super()._start(problem, limits, start)._replace(polishing=Polishing.first(start.x))

    def _step(self, state: LoopState) -> LoopState:
        return self._polished(running(state), self._with_pace(super()._step(state)))

    def _steps_to_test(self, state: LoopState) -> LoopState:
        def busy(state: LoopState) -> Array:
            return running(state) & ~state.polishing.is_slow

        def steps(state: LoopState) -> LoopState:
            until = state.polishing.checkpoint
            return self._with_pace(self._steps(state, in_loop(busy(state)), until, UNTESTED_TRIALS))

        return self._polished(in_loop(running(state)), while_any(busy, steps, state))

    def _with_pace(self, state: LoopState) -> LoopState:
        """At a checkpoint, with whether the steps since the last one were slow."""
        old, error = state.polishing, state.monitor.stall.error
        is_slow = self._chooses_steps & running(state) & (error > _FAST * old.error)
        new = old._replace(checkpoint=2 * old.checkpoint, error=error, is_slow=is_slow)
        return state._replace(polishing=select(state.solution.steps >= old.checkpoint, new, old))

    def _polished(self, was_running: Array, state: LoopState) -> LoopState:
        """The verdict on a point that has passed or stalled, or a restart from a lower one."""
        ends = state.solution.ok | (state.solution.status == Status.STALLED)
        needed = was_running & (state.polishing.is_slow | (ends & (not self._is_first)))
        # The problem stays outside, as a branch may copy what it returns.
        rest: Any = cond_any(
            needed, lambda: self._after_newton(state, in_loop(needed))[1:], state[1:]
        )
        return LoopState(state.problem, *rest)

    def _after_newton(self, state: LoopState, needed: Array) -> LoopState:
        problem, limits, solution, monitor, iterate, record = state
        found = _newton(state, self._answer(iterate)[0], needed)
        solution, restarts = verdict(solution, found, limits.tol), found.moved
        solution = select(found.moved, problem.solution_at(found.point, solution), solution)
        if from_float32.value:  # where Newton's method cannot tell, go on to float64's tolerance
            retries = found.inconclusive & (solution.status == Status.STALLED)
            retries &= limits.tol > 2 * precision(limits.tol.dtype).tol
            limits = limits._replace(tol=jnp.where(retries, stricter(limits.tol), limits.tol))
            solution, restarts = with_status(solution, retries, RUNNING), restarts | retries
        fresh = monitor.restarted(limits.tol, found.point)
        restarted = fresh, self._restarted(state, found.point, found.D)
        monitor, iterate = select(restarts, restarted, (monitor, iterate))
        record = record._replace(
            is_slow=jnp.bool_(False), D=found.D, products=found.products, fall=found.fall
        )
        return LoopState(problem, limits, solution, monitor, iterate, record)


def _newton(state: LoopState, point: Point, needed: Array) -> Polish:
    record, steps = state.polishing, state.solution.steps
    credit = products_allowed(point.x, steps) - record.products
    # Newton's method is the faster once it can afford a product for each variable, or if it knows
    # units that the steps do not. Until then it takes one step, which measures those units.
    pays = (steps >= 2 * len(point.x)) | are_unlike(record.D)
    share = jnp.where(pays, steps // 2 + _LEAST_PRODUCTS, 1)
    most = record.products + jnp.where(record.is_slow, jnp.minimum(credit, share), credit)
    start = Polish.first(point)._replace(D=record.D, products=record.products, fall=record.fall)
    needed &= credit >= _LEAST_PRODUCTS
    tested, tol = state.solution, state.limits.tol
    # Steps may stall just short of the test. Then a gain far below tol is worth having.
    stalled = tested.status == Status.STALLED
    is_near = stalled & (tested.dual_residual <= _NEAR * tol)
    wanted = jnp.where(is_near, tol / _NEAR, tol)
    # A kink excuses no fall at a point that is to be SOLVED.
    negligible = ~tested.ok * state.monitor.negligible_fall(point, tol, is_steep=stalled)
    return polish(state.problem, start, wanted, most, needed, negligible)


def verdict(tested: Solution, found: Polish, tol: Array) -> Solution:
    """What is left of a method's own verdict. From a lower point, the solve goes on."""
    residual, stalled = tested.dual_residual, tested.status == Status.STALLED
    # A stiff entry's gradient can be all rounding. Then a small gap passes in the test's place.
    by_gap = (tested.gap <= 10 * tol * jnp.abs(tested.objective)) & (residual**2 <= tol)
    by_gap &= stalled & (tol >= precision(tol.dtype).tol)
    # Any move is small beside an entry that has run off to the end of the range.
    overflows = (
        jnp.maximum(norm_inf(found.point.x), -found.point.f) > jnp.finfo(tol.dtype).max ** 0.9
    )
    status = first_that_holds(
        (overflows, Status.DIVERGED),
        (found.moved, RUNNING),
        ((tested.ok | stalled) & found.inconclusive, Status.STALLED),
        ((tested.ok | by_gap) & (found.error <= tol), Status.SOLVED),
        (stalled, Status.STALLED),
    )
    error = jnp.where(tested.ok, jnp.maximum(residual, found.error), residual)
    error = jnp.where(by_gap & (status == Status.SOLVED), found.error, error)
    error, gap = (jnp.where(found.moved, jnp.inf, a) for a in (error, tested.gap))
    return tested.replace(status=status, dual_residual=error, gap=gap)
