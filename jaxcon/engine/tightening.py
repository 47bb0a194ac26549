"""From float32's tolerance to float64's, for float32 data that are solved in float64.

A small residual bounds the error only as far as the data are well conditioned. So a method that
converges fast aims at float64's tolerance, and a slow one does where the data are fragile.
Fragile data that were float64 from the start get three more digits too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.lockstep import cond_any, select
from jaxcon.core.precision import from_float32, precision
from jaxcon.core.solution import Solution, with_status
from jaxcon.core.status import RUNNING, Status
from jaxcon.engine.driver import Limits, S, running

FURTHER = precision(np.float64).tol / precision(np.float32).tol
_STRICTEST = 1e-11


class Tightening(NamedTuple):
    is_fast: bool
    error: Callable[[Solution], Array]  # what is compared with tol
    is_fragile: Callable[[Any, Solution], Array]  # of the state's problem
    further: Any = FURTHER  # the factor on tol
    rounding: float = 0  # the error at which rounding in the input can stop a fast method
    falls_back: bool = False  # to the answer that passed tol, if no further digits are reached


class _State(NamedTuple):
    limits: Limits
    solution: Solution
    inner: Any
    nearest: Solution  # the one with the least error so far, or the one that passed tol


def larger_residual(solution: Solution) -> Array:
    return jnp.maximum(solution.primal_residual, solution.dual_residual)


def stricter(tol: Array, further: Any = FURTHER) -> Array:
    return jnp.maximum(further * tol, jnp.minimum(tol, _STRICTEST))


def for_float64(tol: Array, error: Any, is_fragile: Any, falls_back: bool = False) -> Tightening:
    """The rule for float64 data. A tol looser than the default asks for a rough answer."""
    further = jnp.where(tol <= precision(np.float64).tol, FURTHER, 1)
    return Tightening(False, error, is_fragile, further, falls_back=falls_back)


def for_unpolished_admm(tol: Array, is_fragile: Any) -> Tightening | None:
    """The rule for general ADMM, in whichever stage of a solve."""
    if from_float32.value:
        return Tightening(False, larger_residual, is_fragile)
    return for_float64(tol, larger_residual, is_fragile) if tol.dtype == np.float64 else None


def tightened(
    drive: Callable[[Any, Any], Any], step: Callable[[S], S], state: S, rule: Tightening | None
) -> S:
    """`drive(step, state)`, under this rule if there is one."""
    if rule is None:
        return drive(step, state)
    tol, no = state.limits.tol, jnp.bool_(False)
    strict = stricter(tol, rule.further)

    def stepped(old: _State) -> Any:
        return step(old.inner._replace(limits=old.limits, solution=_bare(old.solution)))

    def fast(old: _State) -> _State:
        new = stepped(old)
        is_nearer = running(old) & (rule.error(new.solution) < rule.error(old.nearest))
        is_nearer &= jnp.isfinite(new.solution.objective)
        return _State(new.limits, new.solution, new, select(is_nearer, new.solution, old.nearest))

    def slow(old: _State) -> _State:
        new = stepped(old)
        passes = running(old) & new.solution.ok & (old.limits.tol > strict)
        goes_on = cond_any(passes, lambda: rule.is_fragile(new.problem, new.solution), no)
        limits = new.limits._replace(tol=jnp.where(goes_on, strict, old.limits.tol))
        passed = select(goes_on, new.solution, old.nearest) if rule.falls_back else old.nearest
        return _State(limits, with_status(new.solution, goes_on, RUNNING), new, passed)

    limits = state.limits._replace(tol=strict) if rule.is_fast else state.limits
    last = drive(
        fast if rule.is_fast else slow, _State(limits, state.solution, state, state.solution)
    )
    solution = _bare(last.solution)
    if rule.is_fast:  # The last digits may be out of reach, or rounding may have left no answer.
        error = rule.error(last.nearest)
        stands = ~solution.ok & (
            error <= jnp.where(solution.status == Status.MAX_STEPS, tol / 10, tol)
        )
        has_none = (solution.status == Status.INFEASIBLE) | (solution.status == Status.UNBOUNDED)
        is_rough = stands & ~has_none & (error > jnp.maximum(stricter(tol), rule.rounding))
        stands &= ~cond_any(is_rough, lambda: rule.is_fragile(last.inner.problem, last.nearest), no)
        nearest = with_status(last.nearest, stands, Status.SOLVED).replace(steps=solution.steps)
        solution = select(stands, nearest, solution)
    if rule.falls_back:
        passed = last.nearest.replace(steps=solution.steps)
        solution = select(~solution.ok & passed.ok, passed, solution)
    solution = solution.replace(history=last.solution.history)
    return last.inner._replace(limits=state.limits, solution=solution)


def _bare(solution: Solution) -> Solution:
    return solution.replace(history=None)
