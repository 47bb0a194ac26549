"""ADMM for QPs, on the splitting z = Cx with z within the bounds.

B. Stellato et al., "OSQP: an operator splitting solver for quadratic programs", Mathematical
Programming Computation 12 (2020). With K = P + sigma + C' rho C, one step is

    dx = -K^-1 (Px + q + C'(y + rho (Cx - z)))
    v  = z + alpha (C(x + dx) - z) + y / rho
    x += alpha dx,   z = clip(v, lower, upper),   y = rho (v - z)

A soft row then limits its y, and z goes beyond the bound by what is left.

Solving for the correction dx, and not for x, keeps errors in K^-1 out of the answer. The diagonal
matrices sigma and rho carry the equilibration, so the iterates stay in the user's units.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.launches import repeated
from jaxcon.backend.lockstep import cond_any, select
from jaxcon.core.options import check_between, check_flag
from jaxcon.core.solution import Solution, with_status
from jaxcon.core.status import RUNNING, Status
from jaxcon.engine.driver import Limits, running
from jaxcon.qp.active_set.method import ActiveSet
from jaxcon.qp.active_set.polish import polished
from jaxcon.qp.admm.penalty import Penalty, adapt, factor, first_penalty, inverse
from jaxcon.qp.method import QPMethod
from jaxcon.qp.primal_dual.method import LinearizedADMM
from jaxcon.qp.problem import QP, has_operators
from jaxcon.qp.setup.prepared import Prepared
from jaxcon.qp.setup.sparse_kkt import plan_of
from jaxcon.qp.setup.warm_start import WarmStart, is_warm, starting_point
from jaxcon.qp.termination.certificates import Certificate
from jaxcon.qp.termination.check import at_rest, check_termination
from jaxcon.qp.termination.residuals import best_of, worst_residual

_BLOCK = 25  # steps between two tests, each of which costs a few steps
_ROUGH = 1e-3  # residuals at which the active rows are mostly known
_FIRST_POLISH = 200  # steps after which polishing is tried whatever the residuals
_POLISHES = 3
_FIRST_RHO = 0.1
# The most entries of P and A together for which factoring pays, if they are operators or arrays.
# For operators, it pays only by polishing.
_FEW_ENTRIES, _MANY_ENTRIES = 3e6, 5e7


class Iterate(NamedTuple):
    x: Array  # (n,)
    Cx: Array  # (k,)
    z: Array  # (k,)
    y: Array  # (k,)


def admm_step(problem: Prepared, T: Any, rho: Array, alpha: float, iterate: Iterate) -> Iterate:
    """T is the factor of K."""
    matrices, (x, Cx, z, y) = problem.matrices, iterate
    dx = -inverse(problem, T, x @ matrices.P + problem.q + matrices.Ct_dot(y + rho * (Cx - z)))
    Cdx = matrices.C_dot(dx)
    v = z + alpha * (Cx + Cdx - z) + y / rho
    return Iterate(x + alpha * dx, Cx + alpha * Cdx, *problem.proximal(v, rho))


class ADMMState(NamedTuple):
    problem: Prepared
    limits: Limits
    solution: Solution
    iterate: Iterate
    penalty: Penalty
    ray: Certificate  # once it holds, the steps only seek a feasible point
    steps: Array  # of ADMM, without those of polishing
    polishes: Array  # how often polishing has failed


class QuadraticADMM(QPMethod[Any], kw_only=True):
    """`jaxcon.ADMM`, as far as `solve_qp` needs it."""

    finish: bool = True
    rho: float = _FIRST_RHO
    adaptive: bool = True
    alpha: float = 1.6
    linearized: bool | None = None

    _static = ("finish", "rho", "adaptive", "alpha", "linearized")
    _is_fast: ClassVar = False
    _is_exact: ClassVar = False

    def __post_init__(self) -> None:
        check_flag("finish", self.finish)
        check_flag("adaptive", self.adaptive)
        check_between("rho", self.rho, 0, float("inf"))
        check_between("alpha", self.alpha, 0, 2)
        if self.linearized is not None:
            check_flag("linearized", self.linearized)

    def _for(self, qp: QP) -> QPMethod[Any]:
        most = _FEW_ENTRIES * self.finish if has_operators(qp) else _MANY_ENTRIES
        chosen = qp.n * (qp.n + qp.m) > most if self.linearized is None else self.linearized
        if not chosen and qp.n * (qp.n + qp.m) > _MANY_ENTRIES * self.finish and plan_of(qp):
            return _SparseADMM(finish=False, rho=self.rho, adaptive=self.adaptive, alpha=self.alpha)
        return self._linearized() if chosen else self

    def _linearized(self) -> LinearizedADMM:
        return LinearizedADMM(self.rho / _FIRST_RHO, self.adaptive, self.alpha)

    def _default_steps(self, n: int, m: int) -> int:
        return 10_000 + self.finish * ActiveSet()._default_steps(n, m)

    def _start(self, problem: Prepared, limits: Limits, start: WarmStart | None) -> ADMMState:
        rest = *self._first(problem, start), Certificate.none(problem.q), jnp.int32(0), jnp.int32(0)
        return ADMMState(problem, limits, problem.unsolved(), *rest)

    def _first(self, problem: Prepared, start: WarmStart | None) -> tuple[Iterate, Penalty]:
        x, y = starting_point(problem, start)
        Cx = problem.matrices.C_dot(x)
        return Iterate(x, Cx, problem.nearest(Cx, y), y), first_penalty(problem, self.rho)

    def _step(self, state: ADMMState) -> ADMMState:
        """A block of steps with one penalty, the tests, and polishing if it is due."""
        problem, penalty = state.problem.without_cost(state.ray.holds), state.penalty
        count = _block_length(state)
        T = cond_any(penalty.stale & (count > 0), lambda: factor(problem, penalty), penalty.T)
        step = functools.partial(admm_step, problem, T, penalty.rho, float(self.alpha))
        iterate = state.iterate._replace(Cx=problem.matrices.C_dot(state.iterate.x))
        iterate = repeated(lambda k, old: select(k < count, step(old), old), iterate, count, _BLOCK)
        penalty = penalty._replace(T=T, stale=jnp.bool_(False))
        if self.adaptive:
            penalty = adapt(problem, penalty, *iterate, state.steps + count)
        new = self._check_termination(state, iterate, penalty, count)
        return self._polish_if_due(new, running(state)) if self.finish else new

    def _check_termination(
        self, state: ADMMState, new: Iterate, penalty: Penalty, count: Array
    ) -> ADMMState:
        problem, dx, dy = state.problem, new.x - state.iterate.x, new.y - state.iterate.y
        found, ray = check_termination(problem, new.x, new.y, dx, dy, state.ray, state.limits.tol)
        settled = (found.status == RUNNING) & (count == _BLOCK) & ~state.penalty.stale
        stalled = settled & ~penalty.stale & at_rest(problem, new.x, new.y, dx, dy)
        found = with_status(found, stalled, Status.STALLED)
        found = best_of(state.solution, found.replace(steps=state.solution.steps + count))
        kept = select(ray.holds & ~state.ray.holds, self._first(problem, None), (new, penalty))
        counts = state.steps + count, state.polishes
        return ADMMState(problem, state.limits, found, *kept, ray, *counts)

    def _polish_if_due(self, state: ADMMState, active: Array) -> ADMMState:
        """If polishing fails, wait four times as long to try again."""
        found, is_late = state.solution, state.steps >= _FIRST_POLISH * 4**state.polishes
        ready = (state.polishes == 0) & (state.ray.holds | (worst_residual(found) <= _ROUGH))
        due = (found.status == RUNNING) & (ready | is_late)
        due = active & (due | found.ok | (found.status == Status.STALLED))
        return state._replace(solution=self._polished(state, due), polishes=state.polishes + due)

    def _polished(self, state: ADMMState, due: Array) -> Solution:
        """By the active-set method, from the iterate."""
        gives_up = due & (state.solution.status == RUNNING) & (state.polishes + 1 >= _POLISHES)
        rough = with_status(state.solution, gives_up, Status.STALLED)
        return polished(state.problem, state.limits, rough, (state.iterate.x, state.iterate.y), due)


class _SparseADMM(QuadraticADMM):
    """With a sparse factorisation, and so with no finish."""

    _factors_P: ClassVar = False
    _matrix_free: ClassVar = True
    _takes_plan: ClassVar = True

    def _for(self, qp: QP) -> QPMethod[Any]:
        return self


def _block_length(state: ADMMState) -> Array:
    """A warm start may be right already, so it is tested after one step."""
    warm = (state.steps == 0) & is_warm(state.iterate.x, state.iterate.y)
    count = jnp.minimum(state.limits.max_steps - state.solution.steps, _BLOCK)
    return jnp.where(running(state), jnp.where(warm, 1, count), 0)
