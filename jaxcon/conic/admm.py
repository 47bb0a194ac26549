"""The ADMM of QPs, whose projections are the cones', with Newton's method as its finish."""

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import cond_any, select
from jaxcon.conic.newton import Iterate, Program, polished
from jaxcon.core.solution import Solution
from jaxcon.qp.admm.method import ADMMState, QuadraticADMM
from jaxcon.qp.termination.check import check_termination


class ConicADMM(QuadraticADMM):
    def _default_steps(self, n: int, m: int) -> int:
        return 10_000

    def _polished(self, state: ADMMState, due: Array) -> Solution:
        """If that fails, ADMM may still get there."""
        problem, rough, (tol, max_steps) = state.problem, state.solution, state.limits

        def polish() -> Solution:
            program, (x, _, z, y) = Program.of(problem), state.iterate
            start = Iterate(x, jnp.where(problem.upper < jnp.inf, program.b - z, program.b), y)
            (x, _, y), steps = polished(program, start, jnp.where(due, max_steps - rough.steps, 0))
            found = check_termination(problem, x, y, 0 * x, 0 * y, state.ray, tol)[0]
            return select(found.ok, found, rough).replace(steps=rough.steps + steps)

        return cond_any(due, polish, rough)
