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
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status, first_that_holds
from jaxcon.qp.active_set import ActiveSet
from jaxcon.qp.certificates import Certificate
from jaxcon.qp.linearized import Linearized, LinearizedState
from jaxcon.qp.method import Method
from jaxcon.qp.optimality import best_of, decided, worst_residual
from jaxcon.qp.penalty import Penalty, adapt, factor, first_penalty
from jaxcon.qp.prepared import Prepared
from jaxcon.qp.problem import QP, has_operators
from jaxcon.qp.review import at_rest, review
from jaxcon.qp.warm_start import WarmStart, is_warm, starting_point

_BLOCK = 25  # steps between two tests, each of which costs a few steps
_ROUGH = 1e-3  # residuals at which the active rows are mostly known
_FIRST_FINISH = 200  # steps after which the finish is tried whatever the residuals
_FINISHES = 3
_FIRST_RHO = 0.1
# The most entries of P and A together for which factoring pays, if they are operators or arrays.
# For operators, it pays only by the finish.
_FEW_ENTRIES, _MANY_ENTRIES = 3e6, 5e7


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
        linearized: Only multiply by P and A, and never form or factor a matrix. There is then no
            finish. By default large QPs are solved so, and without `finish`, all sparse ones.

    `minimize` and `minimize_sum` take it too, and heed `rho`, `adaptive` and `alpha`.
    """

    finish: bool = True
    rho: float = _FIRST_RHO
    adaptive: bool = True
    alpha: float = 1.6
    linearized: bool | None = None

    def __post_init__(self) -> None:
        check_flag("finish", self.finish)
        check_flag("adaptive", self.adaptive)
        check_between("rho", self.rho, 0, float("inf"))
        check_between("alpha", self.alpha, 0, 2)
        if self.linearized is not None:
            check_flag("linearized", self.linearized)

    def _for(self, qp: QP) -> Method[Any]:
        most = _FEW_ENTRIES * self.finish if has_operators(qp) else _MANY_ENTRIES
        chosen = qp.n * (qp.n + qp.m) > most if self.linearized is None else self.linearized
        return self._linearized() if chosen else self

    def _linearized(self) -> Linearized:
        return Linearized(self.rho / _FIRST_RHO, self.adaptive, self.alpha)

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
        if isinstance(state, LinearizedState):
            return self._linearized()._step(state)
        problem, (tol, max_steps), old = state.problem, state.limits, state.iterate
        busy = running(state)
        # A warm start may be right already, so it is tested after one step.
        warm = (old.steps == 0) & is_warm(old.x, old.y)
        count = jnp.minimum(max_steps - state.solution.steps, _BLOCK)
        count = jnp.where(busy, jnp.where(warm, 1, count), 0)
        new = self._advance(
            problem._replace(q=jnp.where(state.ray.holds, 0, problem.q)), old, count
        )

        dx, dy = new.x - old.x, new.y - old.y
        found, ray = review(problem, new.x, new.y, dx, dy, state.ray, tol)
        settled = (count == _BLOCK) & ~old.penalty.stale & ~new.penalty.stale
        status = first_that_holds(
            (found.status != Status.MAX_STEPS, found.status),
            (settled & at_rest(problem, new.x, new.y, dx, dy), Status.STALLED),
        )
        found = found.replace(status=status, steps=state.solution.steps + count)
        found = best_of(state.solution, found)
        afresh = self._first_iterate(problem, None)._replace(steps=new.steps)
        new = select(ray.holds & ~state.ray.holds, afresh, new)
        state = state._replace(solution=found, iterate=new, ray=ray)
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
