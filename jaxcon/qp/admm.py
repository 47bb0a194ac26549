"""ADMM for QPs, on the splitting z = Cx with z within the bounds.

B. Stellato et al., "OSQP: an operator splitting solver for quadratic programs", Mathematical
Programming Computation 12 (2020). With K = P + sigma + C' rho C, one step is

    dx = -K^-1 (Px + q + C'(y + rho (Cx - z)))
    v  = z + alpha (C(x + dx) - z) + y / rho
    x += alpha dx,   z = clip(v, lower, upper),   y = rho (v - z)

Solving for the correction dx, and not for x, keeps errors in K^-1 out of the answer. The diagonal
matrices sigma and rho carry the equilibration, so the iterates stay in the user's units.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.core.driver import Limits, running
from jaxcon.core.linalg import full_precision, times
from jaxcon.core.lockstep import repeat, select, when
from jaxcon.core.options import check_between, check_flag
from jaxcon.core.precision import precision
from jaxcon.core.reductions import every, largest, together
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status, first_that_holds
from jaxcon.qp.active_set import ActiveSet
from jaxcon.qp.certificates import Certificate, along, certified, conflict
from jaxcon.qp.method import Method
from jaxcon.qp.optimality import Point, assess, decided, worst_residual
from jaxcon.qp.penalty import Penalty, adapt, factor, first_penalty
from jaxcon.qp.prepared import Prepared
from jaxcon.qp.warm_start import WarmStart, starting_point

_BLOCK = 25  # steps between two tests, each of which costs a few steps
_ROUGH = 1e-3  # residuals at which the active rows are mostly known
_FIRST_FINISH = 200  # steps after which the finish is tried whatever the residuals
_FINISHES = 3


class Iterate(NamedTuple):
    x: Array  # (n,)
    z: Array  # (k,)
    y: Array  # (k,)
    penalty: Penalty
    steps: Array


class ADMMState(NamedTuple):
    problem: Prepared
    limits: Limits
    solution: Solution
    iterate: Iterate
    ray: Certificate  # once it holds, the steps only seek a feasible point
    finishes: Array  # how often the finish has failed


@dataclasses.dataclass(frozen=True, kw_only=True)
class ADMM(Method[ADMMState]):
    """The alternating direction method of multipliers, with an exact finish.

    Attributes:
        finish: Hand the rows that look active to the active-set method, which makes the answer
            exact. Without it, the accuracy is `tol`, and reaching that can take many steps.
        rho: The first penalty, relative to the equilibrated problem.
        adaptive: Adapt each row's penalty as the solve goes. Each change costs a factorisation.
        alpha: The over-relaxation, between 0 and 2.
    """

    finish: bool = True
    rho: float = 0.1
    adaptive: bool = True
    alpha: float = 1.6

    def __post_init__(self) -> None:
        check_flag("finish", self.finish)
        check_flag("adaptive", self.adaptive)
        check_between("rho", self.rho, 0, float("inf"))
        check_between("alpha", self.alpha, 0, 2)

    def _default_steps(self, n: int, m: int) -> int:
        return 10_000 + self.finish * ActiveSet()._default_steps(n, m)

    @full_precision
    def _start(self, problem: Prepared, limits: Limits, warm_start: WarmStart | None) -> ADMMState:
        iterate = self._first_iterate(problem, warm_start)
        no_ray = Certificate.none(problem.q)
        return ADMMState(problem, limits, problem.unsolved(), iterate, no_ray, jnp.int32(0))

    def _first_iterate(self, problem: Prepared, warm_start: WarmStart | None) -> Iterate:
        x, y = starting_point(problem, warm_start)
        z = jnp.clip(problem.matrices.rows(x), problem.lower, problem.upper)
        return Iterate(x, z, y, first_penalty(problem, self.rho), jnp.int32(0))

    @full_precision
    def _step(self, state: ADMMState) -> ADMMState:
        """A block of steps, the tests, and the finish if it is due."""
        problem, (tol, max_steps), old = state.problem, state.limits, state.iterate
        busy = running(state)
        # A warm start may be right already, so it is tested after one step.
        warm = (old.steps == 0) & (jnp.any(old.x != 0) | jnp.any(old.y != 0))
        count = jnp.minimum(max_steps - state.solution.steps, _BLOCK)
        count = jnp.where(busy, jnp.where(warm, 1, count), 0)
        new = self._advance(
            problem._replace(q=jnp.where(state.ray.holds, 0, problem.q)), old, count
        )

        # On a problem with no solution, the change in y or x tends to a certificate.
        found, point = assess(problem, new.x, new.y, tol)
        infeasible = conflict(problem, point, new.y - old.y)
        found = certified(problem, found, infeasible, state.ray)
        status = first_that_holds(
            (found.ok & ~_near_its_bounds(problem, point, tol), Status.MAX_STEPS),
            (found.status != Status.MAX_STEPS, found.status),
            ((count == _BLOCK) & _at_rest(problem, old, new), Status.STALLED),
        )
        found = found.replace(status=status, steps=state.solution.steps + count)

        # Far out on a ray, rounding would hide an infeasibility. So the search for a feasible
        # point starts again from the origin, without q.
        ray = along(problem, point, new.x - old.x)
        turns = ray.endless & ~state.ray.holds
        new = select(turns, self._first_iterate(problem, None)._replace(steps=new.steps), new)
        ray_so_far = select(turns, Certificate(turns, ray.d), state.ray)
        state = state._replace(solution=found, iterate=new, ray=ray_so_far)
        return _finish_if_due(state, busy) if self.finish else state

    def _advance(self, problem: Prepared, iterate: Iterate, count: Array) -> Iterate:
        """Take `count` steps with one penalty, and then adapt it."""
        matrices, q, lower, upper = problem[:4]
        x, z, y, penalty, steps = iterate
        T = when(penalty.stale & (count > 0), lambda: factor(problem, penalty), penalty.T)
        rho, alpha = penalty.rho, float(self.alpha)

        def one_step(carry: Any) -> Any:
            left, x, Cx, z, y = carry
            dx = -times(T, x @ matrices.P + q + matrices.combine(y + rho * (Cx - z))) @ T
            Cdx = matrices.rows(dx)
            v = z + alpha * (Cx + Cdx - z) + y / rho
            z = jnp.clip(v, lower, upper)
            new = left - 1, x + alpha * dx, Cx + alpha * Cdx, z, rho * (v - z)
            return select(left > 0, new, carry)

        _, x, Cx, z, y = repeat(lambda c: c[0] > 0, one_step, (count, x, matrices.rows(x), z, y))
        penalty, steps = penalty._replace(T=T, stale=jnp.bool_(False)), steps + count
        if self.adaptive:
            penalty = adapt(problem, penalty, x, Cx, z, y, steps)
        return Iterate(x, z, y, penalty, steps)


def _near_its_bounds(problem: Prepared, point: Point, tol: Array) -> Array:
    """Whether each row's violation is small beside its bound too, or else is only rounding.

    On an infeasible LP x can drift so far that any violation is small beside the row's terms.
    """
    nearest, row_size = jnp.clip(point.Cx, problem.lower, problem.upper), problem.matrices.row_size
    size = jnp.abs(nearest) + problem.typical_bound(row_size) * row_size
    rounding = 4 * precision(tol.dtype).noise * point.Cx_terms
    return together(every(jnp.abs(point.Cx - nearest) <= 100 * tol * size + rounding))[0]


def _at_rest(problem: Prepared, old: Iterate, new: Iterate) -> Array:
    """Whether a whole block changed nothing beyond rounding."""
    noise, matrices = precision(new.x.dtype).noise, problem.matrices
    dx, x = together(largest((new.x - old.x) / matrices.unit), largest(new.x / matrices.unit))
    dy, y = together(
        largest((new.y - old.y) * matrices.row_size), largest(new.y * matrices.row_size)
    )
    return (dx <= noise * x) & (dy <= noise * y) & ~old.penalty.stale & ~new.penalty.stale


def _finish_if_due(state: ADMMState, busy: Array) -> ADMMState:
    """Run the active-set method from the iterate. If it fails, wait four times as long to retry."""
    problem, (tol, max_steps), found, iterate, ray, finishes = state
    ready = (finishes == 0) & (ray.holds | (worst_residual(found) <= _ROUGH))
    overdue = iterate.steps >= _FIRST_FINISH * 4**finishes
    due = (found.status == Status.MAX_STEPS) & (ready | overdue)
    due = busy & (due | found.ok | (found.status == Status.STALLED))

    def finish() -> Solution:
        method, (m, n) = ActiveSet(), problem.matrices.A.shape
        allowed = jnp.minimum(max_steps - found.steps, method._default_steps(n, m))
        start = WarmStart(iterate.x, **problem.split(iterate.y), status=Status.MAX_STEPS)
        exact = method._run(problem, Limits(tol, jnp.where(due, allowed, 0)), start)
        gives_up = (found.status == Status.MAX_STEPS) & (finishes + 1 >= _FINISHES)
        rough = found.replace(status=jnp.where(gives_up, jnp.int32(Status.STALLED), found.status))
        return select(decided(exact), exact, rough).replace(steps=found.steps + exact.steps)

    return state._replace(solution=when(due, finish, found), finishes=finishes + due)
