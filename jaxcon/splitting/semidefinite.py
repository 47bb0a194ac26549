"""Semidefinite programs by general ADMM (Z. Wen, D. Goldfarb and W. Yin, 2010).

It splits F(x) as S = Z, with S among the matrices F(x) and Z in the cone. The multiplier Y of that
equation solves the dual. `conic/lmi.py` states both problems.
"""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.lockstep import cond_any, select
from jaxcon.backend.progress import Bar
from jaxcon.conic.lmi import LMI, scaled_lmi
from jaxcon.conic.termination import check_termination
from jaxcon.core.causes import decode
from jaxcon.core.precision import full_precision
from jaxcon.core.solution import Solution, holds_iterate, with_status
from jaxcon.core.status import RUNNING, Status
from jaxcon.engine.driver import Limits, running
from jaxcon.engine.implicit import as_if
from jaxcon.engine.method import Method
from jaxcon.linalg.vectors import matvec, norm2, norm_inf, safe_divide
from jaxcon.prox.base import Indicator
from jaxcon.sets.spectral import PSDCone
from jaxcon.splitting.admm import SplittingADMM, SplittingState
from jaxcon.splitting.derivative import with_derivative
from jaxcon.splitting.problem import Multiple, Split

_EVERY = 10  # steps between tests


class SemidefiniteState(NamedTuple):
    limits: Limits
    solution: Solution
    inner: SplittingState
    tested: tuple[Array, Array, Array]  # S, Z and Y at the last test


class SemidefiniteADMM(Method[SemidefiniteState]):
    admm: SplittingADMM

    def _start(self, problem: Split, limits: Limits, start: Array) -> SemidefiniteState:
        """`start` is the code from `scaled_lmi`."""
        inner = self._at_origin(problem, limits, self.admm.rho)
        zero = jnp.zeros_like(vars(problem.f)["c"])
        solution = inner.solution.replace(x=zero, ray=zero, z=None, **decode(start, zero.dtype))
        return SemidefiniteState(limits, solution, inner, (inner.iterate.y,) * 3)

    def _at_origin(self, problem: Split, limits: Limits, rho: float) -> SplittingState:
        """`rho` is in the natural unit, the size of the costs over that of F0."""
        c, F0, F_inverse = (vars(problem.f)[name] for name in ("c", "F0", "F_inverse"))
        unit = safe_divide(norm2(matvec(F_inverse, c)), norm2(F0))
        unit = jnp.where((unit > 0) & (norm_inf(F0) > 0), unit, 1)
        admm = self.admm._with(rho=rho * unit, equilibrates=False)
        return admm._start(problem, limits, (jnp.zeros_like(F0),) * 3)

    def _step(self, state: SemidefiniteState) -> SemidefiniteState:
        inner = select(running(state), self.admm._step(state.inner), state.inner)
        limits, old, lmi = state.limits, state.solution, cast(LMI, inner.problem.f)
        steps, (S, Z, _) = old.steps + 1, inner.iterate

        def test() -> tuple[Solution, Any]:
            found = check_termination(lmi, old, (S.x, Z.x, -Z.g), state.tested, limits.tol)
            stalled = (found.status == RUNNING) & (inner.solution.status == Status.STALLED)
            return with_status(found, stalled, Status.STALLED), (S.x, Z.x, -Z.g)

        due = running(state) & ((steps % _EVERY == 0) | (steps >= limits.max_steps))
        found, tested = cond_any(due, test, (old, state.tested))
        # Far out on a ray, rounding would hide an infeasibility, so seek only a feasible point.
        found_ray = (norm_inf(found.ray) > 0) & (norm_inf(old.ray) == 0)
        afresh = self._at_origin(inner.problem._replace(f=lmi._with(c=0 * lmi.c)), limits, 1)
        inner = select(found_ray, afresh, inner)
        return SemidefiniteState(limits, found.replace(steps=steps), inner, tested)


@functools.partial(jax.jit, static_argnames="progress")
@full_precision
def solve_lmi(data: Any, admm: SplittingADMM, limits: Limits, progress: bool) -> Solution:
    """`data` holds c, F0 and F."""
    lmi, scale, code = scaled_lmi(*data)
    cone = Indicator(PSDCone())._bound_to(scale)
    problem = Split(lmi, cone, Multiple(1), Multiple(-1), jnp.zeros((), scale.dtype))
    bar = Bar("solve_sdp") if progress else None
    state = SemidefiniteADMM(admm)._run(*lax.stop_gradient((problem, limits)), code, bar)
    found, inner, alive = state.solution, state.inner, holds_iterate(state.solution.status)
    if bar:
        bar.close(found)
    # The search for a feasible point has dropped c.
    objective = jnp.where(alive, lax.stop_gradient(lmi.c) @ found.x, found.objective)
    status = jnp.where(alive, found.status, jnp.int32(Status.DIVERGED))
    inner = inner._replace(solution=inner.solution.replace(status=status))
    values, moving = (found.x, found.dual, objective), with_derivative(problem, inner)
    x, Y, objective = as_if(_results, values, (lmi, moving), (), alive)
    ray = jnp.where(found.status == Status.UNBOUNDED, found.ray, 0)
    return found.replace(x=x, objective=objective, ray=ray, dual=Y.reshape(scale.shape) * scale)


def _results(data: tuple[LMI, Solution], _: Any) -> tuple[Array, Array, Array]:
    return data[0].x(data[1].x), -data[1].dual, data[1].objective
