"""ADMM for f(x) + g(z) subject to Ax + Bz = c.

S. Boyd et al., Foundations and Trends in Machine Learning 3 (2011). With r = Ax + Bz - c, a step is

    x = prox of f at x - A'(y + rho r) / (rho |A|^2)
    z = prox of g at z - B'(y + rho alpha r) / (rho |B|^2),  with the new x in r
    y += rho (alpha r + B (change in z))

That is the textbook's step where A'A and B'B are multiples of the identity, and its linearised form
otherwise. rho follows the ratio of the residuals (`engine/balancing.py`). rho, |A|^2 and
|B|^2 are diagonal matrices, which carry the units (`scaling.py`).
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import cond_any, select
from jaxcon.core.causes import Cause
from jaxcon.core.solution import Solution, refused, unsolved
from jaxcon.core.status import RUNNING, Status, first_that_holds
from jaxcon.engine.balancing import balancing_factor, next_change
from jaxcon.engine.driver import Limits
from jaxcon.engine.method import Method
from jaxcon.engine.stall import StallMonitor
from jaxcon.linalg.vectors import norm_inf
from jaxcon.splitting.problem import Iterate, Split
from jaxcon.splitting.scaling import Metric, measured, plain
from jaxcon.splitting.termination import residuals

_IMBALANCE = 2.0
_PATIENCE = 500  # steps without progress before giving up, and half of those taken so far


def admm_step(problem: Split, metric: Metric, rho: Array, alpha: float, old: Iterate) -> Iterate:
    (f, g, A, B, c), (x, z, y) = problem, old
    W, (s, t), Bz = rho * metric.rows, metric.step_sizes(rho), B @ z.x
    x = f._prox(x.x - s * ((y + W * (A @ x.x + Bz - c)) @ A), s, x)
    relaxed = alpha * (A @ x.x + Bz - c)
    z = g._prox(z.x - t * ((y + W * relaxed) @ B), t, z)
    return Iterate(x, z, y + W * (relaxed + B @ z.x - Bz))


class Penalty(NamedTuple):
    rho: Array
    next_change: Array  # the step before which it stays as it is


class SplittingState(NamedTuple):
    problem: Split
    limits: Limits
    solution: Solution  # its x, z and dual are flat
    metrics: tuple[Metric, Metric]  # of the steps, and of the test
    iterate: Iterate
    penalty: Penalty
    monitor: StallMonitor
    polishing: Any = None


class SplittingADMM(Method[SplittingState]):
    """What `jaxcon.ADMM` runs on anything but a QP."""

    rho: Any
    adaptive: bool
    alpha: float

    _static = ("rho", "adaptive", "alpha")
    _equilibrates: ClassVar[bool] = True

    def _start(self, problem: Split, limits: Limits, start: Any) -> SplittingState:
        (f, g, A, B, _), (x, z, y) = problem, start
        metrics = (measured if self._equilibrates else plain)((f, A, x), (g, B, z))
        f, g = f._prepared(metrics[0].x), g._prepared(metrics[0].z)
        iterate, rho = Iterate(f._start(x), g._start(z), y), jnp.asarray(self.rho, x.dtype)
        fields = {"dual": y, "z": jnp.nan_to_num(z), "aux": iterate.x.aux}
        solution = unsolved(
            jnp.nan_to_num(x), jnp.full_like(rho, jnp.nan), jnp.int32(RUNNING), **fields
        )
        rest = metrics, iterate, Penalty(rho, jnp.int32(0)), StallMonitor.first(rho)
        return SplittingState(problem._replace(f=f, g=g), limits, solution, *rest)

    def _step(self, state: SplittingState) -> SplittingState:
        problem, (metric, of_test), penalty = state.problem, state.metrics, state.penalty
        new = admm_step(problem, metric, penalty.rho, self.alpha, state.iterate)
        errors = residuals(problem, new, of_test, metric.step_sizes(penalty.rho))
        solution, monitor = _check_termination(state, new, errors)
        penalty = _balanced(penalty, *errors, solution.steps) if self.adaptive else penalty
        return state._replace(solution=solution, iterate=new, penalty=penalty, monitor=monitor)


def _check_termination(state: SplittingState, at: Iterate, errors: Any) -> Any:
    problem, tol, steps = state.problem, state.limits.tol, state.solution.steps + 1

    def at_zero() -> tuple[Iterate, Any]:
        zero = Iterate(problem.f._at_zero(at.x), problem.g._at_zero(at.z), at.y)
        step_sizes = state.metrics[0].step_sizes(state.penalty.rho)
        return zero, residuals(problem, zero, state.metrics[1], step_sizes)

    # No relative test can pass on the way to zero. So where one side is zero, try zero for both.
    vanishes = (norm_inf(problem.c) == 0) & ((norm_inf(at.x.x) == 0) | (norm_inf(at.z.x) == 0))
    zero = cond_any(vanishes, at_zero, (at, errors))
    (x, z, y), (primal, dual) = select(jnp.maximum(*zero[1]) <= tol, zero, (at, errors))

    error = jnp.maximum(primal, dual)
    monitor = state.monitor.after(error)
    status = first_that_holds(
        (error <= tol, Status.SOLVED),
        (jnp.isnan(error), Status.DIVERGED),
        (monitor.stalled(_PATIENCE + steps // 2 + 1), Status.STALLED),
    )
    found = state.solution.replace(x=x.x, z=z.x, dual=y, aux=x.aux, primal_residual=primal)
    found = found.replace(objective=jnp.sum(x.f) + jnp.sum(z.f), dual_residual=dual)
    found = select(jnp.isnan(error), state.solution, found).replace(status=status, steps=steps)
    return refused(found, jnp.isnan(error) & (steps == 1), Cause.TERM), monitor


def _balanced(penalty: Penalty, primal: Array, dual: Array, steps: Array) -> Penalty:
    change, most = balancing_factor(primal, dual), float(jnp.finfo(primal.dtype).max) ** 0.4
    due = (steps >= penalty.next_change) & (jnp.maximum(change, 1 / change) > _IMBALANCE)
    changed = Penalty(jnp.clip(penalty.rho * change, 1 / most, most), next_change(steps))
    return select(due, changed, penalty)
