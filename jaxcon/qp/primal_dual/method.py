"""Linearised ADMM, for QPs whose matrices can only be multiplied by.

It splits off both z = Ax and a square root of P, and replaces the solve for x by one gradient step.
With w a running mean of x that stands for the second split's multiplier, one step is

    x+ = clip(x - tau (Pw + q + A'y))          e = 2 x+ - x
    w+ = (w + theta e) / (1 + theta)
    v  = Ae + y / rho                          y+ = rho (v - clip(v, lower, upper))

at one product each with P, A and A'. `step_sizes.py` chooses the diagonal tau and rho, and theta.

The steps are over-relaxed. A problem that is still open after a few hundred gets Halpern's
iteration instead: each step is reflected, and pulled towards the point of the last restart
(K. Chen, D. Sun, Y. Yuan, G. Zhang and X. Zhao, "HPR-QP", 2025). That is slower on an easy problem,
and far faster on a hard one.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.launches import repeated
from jaxcon.backend.lockstep import cond_any, select
from jaxcon.backend.stages import steps_between_tests
from jaxcon.backend.tuning import UNTESTED_STEPS
from jaxcon.core.solution import Solution, with_status
from jaxcon.core.status import RUNNING, Status
from jaxcon.engine.driver import Limits, running
from jaxcon.linalg.distributed import spread_like
from jaxcon.linalg.vectors import matvec, reciprocal
from jaxcon.qp.method import QPMethod
from jaxcon.qp.primal_dual.bounds import Bounds, bounds_of
from jaxcon.qp.primal_dual.step_sizes import Iterate, StepSizes, first_sizes, rebalance, refit
from jaxcon.qp.setup.prepared import Prepared
from jaxcon.qp.setup.warm_start import WarmStart, is_warm, starting_point
from jaxcon.qp.termination.certificates import Certificate
from jaxcon.qp.termination.check import at_rest, check_termination
from jaxcon.qp.termination.residuals import best_of

_SHORTEST_BLOCK, _LONGEST_BLOCK = 30, 400  # steps between two tests, each of which costs about ten
_RELAXED_STEPS = 400
# Restart once the residual has fallen by this factor, or has fallen a little and risen again, or
# after this share of all steps (D. Applegate et al., PDLP, 2021).
_SUFFICIENT, _NECESSARY, _SHARE = 0.2, 0.8, 0.25


class Epoch(NamedTuple):
    """The steps since the last restart."""

    anchor: Iterate
    steps: Array
    first: Array  # the length of a step at its start, and
    last: Array  # after its latest block


class LinearizedState(NamedTuple):
    problem: Prepared
    limits: Limits
    solution: Solution
    bounds: Bounds
    iterate: Iterate
    epoch: Epoch
    sizes: StepSizes
    ray: Certificate
    warm: Array  # a warm start may be right already, so it is tested after one step


def primal_dual_step(problem: Prepared, bounds: Bounds, sizes: StepSizes, old: Iterate) -> Iterate:
    P, A, (x, w, y) = problem.matrices.P, problem.matrices.A, old
    tau, rho, theta = sizes.tau(problem.matrices.column_scale), sizes.omega * sizes.R, sizes.theta
    new_x = jnp.clip(x - tau * (matvec(P, w) + problem.q + y @ A), bounds.lower, bounds.upper)
    e = 2 * new_x - x
    v = y + rho * matvec(A, e)  # rho times the v above, as rho is zero on the rows that are bounds
    return Iterate(new_x, (w + theta * e) / (1 + theta), problem.rows_of_A().multiplier(v, rho))


class LinearizedADMM(QPMethod[LinearizedState]):
    """What `ADMM` runs on large sparse and matrix-free problems."""

    rho: float
    adaptive: bool
    alpha: float

    _static = ("rho", "adaptive", "alpha")
    _factors_P: ClassVar = False
    _matrix_free: ClassVar = True
    _is_fast: ClassVar = False
    _is_exact: ClassVar = False

    def _default_steps(self, n: int, m: int) -> int:
        return 50_000

    def _start(self, problem: Prepared, limits: Limits, start: WarmStart | None) -> LinearizedState:
        bounds, (x, y) = bounds_of(problem), starting_point(problem, start)
        warm, x = is_warm(x, y), jnp.clip(x, bounds.lower, bounds.upper)
        iterate = Iterate(x, x, jnp.where(bounds.per_unit == 0, y, 0)[: len(problem.matrices.A)])
        epoch = _begin(iterate, jnp.full_like(problem.cost, jnp.inf))
        rest = epoch, first_sizes(problem, self.rho), Certificate.none(x), warm
        state = LinearizedState(problem, limits, problem.unsolved(), bounds, iterate, *rest)
        return spread_like(problem, state)

    def _step(self, state: LinearizedState) -> LinearizedState:
        """A block of steps, the tests, and a restart if it is due."""
        problem, bounds, sizes = state.problem, state.bounds, state.sizes
        steps, stepped = state.solution.steps, problem.without_cost(state.ray.holds)
        sizes = cond_any(running(state) & sizes.stale, lambda: refit(problem, bounds, sizes), sizes)
        block = steps_between_tests(jnp.clip(steps // 12, _SHORTEST_BLOCK, _LONGEST_BLOCK))
        count = jnp.where(state.warm, 1, block)
        count = jnp.where(running(state), jnp.minimum(count, state.limits.max_steps - steps), 0)
        step = functools.partial(primal_dual_step, stepped, bounds, sizes)
        iterate = self._halpern(step, state, count)
        new = step(iterate)
        solution, ray = spread_like(problem, _check_termination(state, new, count))
        state = state._replace(solution=solution, iterate=iterate, sizes=sizes)
        return self._restart_if_due(state, new, ray, count)

    def _halpern(self, step: Any, state: LinearizedState, count: Array) -> Iterate:
        """The iterate after `count` - 1 steps, each relaxed, or reflected and anchored."""
        epoch, dtype = state.epoch, state.problem.q.dtype
        anchored = state.solution.steps - epoch.steps >= _RELAXED_STEPS

        def one_step(k: Array, old: Iterate) -> Iterate:
            pull = jnp.where(anchored, 1 / (epoch.steps + k + 2).astype(dtype), 0)
            alpha = jnp.where(anchored, 2, jnp.full_like(pull, self.alpha))
            pull, alpha = (jnp.where(k < count - 1, weight, 0) for weight in (pull, alpha))

            def mixed(old: Array, new: Array, anchor: Array) -> Array:
                relaxed = old + alpha * (new - old)
                return relaxed + pull * (anchor - relaxed)

            return jax.tree.map(mixed, old, step(old), epoch.anchor)

        return repeated(one_step, state.iterate, count - 1, UNTESTED_STEPS)

    def _restart_if_due(
        self, state: LinearizedState, new: Iterate, ray: Certificate, count: Array
    ) -> LinearizedState:
        problem, old, epoch, sizes = state.problem, state.iterate, state.epoch, state.sizes
        squares = jnp.sum((new.x - old.x) ** 2 / sizes.tau(problem.matrices.column_scale))
        residual = jnp.sqrt(squares + (new.y - old.y) ** 2 @ reciprocal(sizes.omega * sizes.R))
        steps, length = state.solution.steps, epoch.steps + count
        rose = (residual <= _NECESSARY * epoch.first) & (residual > epoch.last)
        due = (residual <= _SUFFICIENT * epoch.first) | rose | (length >= _SHARE * steps)
        if self.adaptive:
            moved = jax.tree.map(jnp.subtract, new, epoch.anchor)
            needed = due & (state.solution.status == RUNNING) & (count > 1)
            given = problem, state.bounds, sizes, new, moved, steps
            sizes = cond_any(needed, lambda: rebalance(*given), sizes)
        found_ray = ray.holds & ~state.ray.holds
        new = select(found_ray, jax.tree.map(jnp.zeros_like, new), new)
        going_on = old, epoch._replace(steps=length - 1, last=residual)
        new, epoch = select(due | found_ray, (new, _begin(new, residual)), going_on)
        new, epoch, sizes = spread_like(problem, (new, epoch, sizes))
        return state._replace(iterate=new, epoch=epoch, sizes=sizes, ray=ray, warm=jnp.bool_(False))


def _check_termination(state: LinearizedState, new: Iterate, count: Array) -> Any:
    """The solution and the ray. A bound that x is at takes up what is left of its gradient."""
    problem, bounds, A = state.problem, state.bounds, state.problem.matrices.A
    dx, _, dy = jax.tree.map(jnp.subtract, new, state.epoch.anchor)
    rest = -(matvec(problem.matrices.P, new.x) + problem.q + new.y @ A)
    bound_dual = jnp.where(new.x == jnp.where(rest > 0, bounds.upper, bounds.lower), rest, 0)
    y, change = bounds.multipliers(new.y, bound_dual), bounds.multipliers(dy, -(dy @ A))
    found, ray = check_termination(problem, new.x, y, dx, change, state.ray, state.limits.tol)
    stalled = (found.status == RUNNING) & (count > 1) & at_rest(problem, new.x, new.y, dx, dy)
    found = with_status(found, stalled, Status.STALLED).replace(steps=state.solution.steps + count)
    return best_of(state.solution, found), ray


def _begin(anchor: Iterate, residual: Array) -> Epoch:
    return Epoch(anchor, jnp.int32(0), residual, residual)
