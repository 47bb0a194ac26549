"""`solve_qp` outside `jit` on a CPU. It compiles only what the data needs, and uses every core."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.eager import eager_size, in_parts, outermost_jit, plan_for
from jaxcon.backend.lockstep import batch_max
from jaxcon.core.arrays import is_concrete
from jaxcon.core.precision import full_precision
from jaxcon.core.solution import Solution
from jaxcon.qp.problem import QP
from jaxcon.qp.search import has_shortcut_on_cpu, search, work_of
from jaxcon.qp.setup.warm_start import WARM_RANKS


def search_eagerly(method: Any, qp: QP, kept: Any, limits: Any, start: Any) -> Solution | None:
    """As `search`, or None if the call is not eager or its work is not for a kernel."""
    work, rest = work_of(method, qp), (kept, limits, start)
    mapped = eager_size((qp, rest)) if work.suits_kernel else 0
    if not mapped or not math.prod(shape := _batch_shape(qp, limits, start)):
        return None
    shared = all(M is None or M.ndim == 2 for M in (qp.P, qp.A))
    shared &= mapped == 1 or eager_size((qp.P, qp.A)) == 1
    most = shape[0] if shape and is_concrete((qp, rest)) else 1
    plan = plan_for(work, mapped * math.prod(shape), shared, has_shortcut_on_cpu(qp, method), most)

    def solve(length: int | None, first: Any) -> Solution:
        given, earlier = (length, first, method, qp, rest), None
        if plan.shortcut:
            earlier, is_open = outermost_jit(_by_shortcut, plan.shortcut)(*given)
            if not is_open:
                return earlier
        return outermost_jit(_in_full, plan.in_full)(*given, earlier)

    return solve(None, None) if plan.parts == 1 else in_parts(solve, shape[0], plan.parts)


def _batch_shape(qp: QP, limits: Any, start: Any) -> tuple[int, ...]:
    """A warm start may have more axes than the problem."""
    others = [*zip(limits, (0, 0), strict=True), *zip(start or (), WARM_RANKS, strict=False)]
    return np.broadcast_shapes(qp.batch_shape, *(a.shape[: a.ndim - rank] for a, rank in others))


@full_precision
def _by_shortcut(length: Any, first: Any, method: Any, qp: QP, rest: Any) -> tuple[Solution, Array]:
    found = search(method, None, qp, *rest, part=length and (first, length), only_shortcut=True)
    return found, batch_max(jnp.any(~found.ok))


@full_precision
def _in_full(length: Any, first: Any, method: Any, qp: QP, rest: Any, earlier: Any) -> Solution:
    return search(method, None, qp, *rest, part=length and (first, length), earlier=earlier)
