"""The active-set method as the finish of another one."""

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import cond_any, select
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status
from jaxcon.engine.driver import Limits
from jaxcon.linalg.vectors import Pair
from jaxcon.qp.active_set.method import ActiveSet
from jaxcon.qp.setup.prepared import Prepared
from jaxcon.qp.setup.warm_start import WarmStart
from jaxcon.qp.termination.residuals import decided


def polished(
    problem: Prepared, limits: Limits, rough: Solution, point: Pair, due: Array
) -> Solution:
    """If `due`, the verdict from the rows that are active at x and y. Failing that, `rough`."""

    def polish() -> Solution:
        method, (m, n) = ActiveSet(), problem.matrices.A.shape
        allowed = jnp.minimum(limits.max_steps - rough.steps, method._default_steps(n, m))
        start = WarmStart(point[0], **problem.split(point[1]), status=Status.SOLVED)
        exact = method._run(problem, Limits(limits.tol, jnp.where(due, allowed, 0)), start).solution
        return select(decided(exact), exact, rough).replace(steps=rough.steps + exact.steps)

    return cond_any(due, polish, rough)
