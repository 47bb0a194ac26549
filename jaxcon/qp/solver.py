"""A whole solve of a batch of QPs in plain JAX, in the stages of `engine/verdict.py`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.batching import over_batch
from jaxcon.backend.float64 import widened
from jaxcon.backend.lockstep import cond_any
from jaxcon.backend.progress import Bar
from jaxcon.backend.regions import Platform
from jaxcon.backend.sharding import automatically
from jaxcon.backend.target import CPU
from jaxcon.core.precision import precision
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status
from jaxcon.engine.driver import Limits
from jaxcon.engine.verdict import Found, Solver, Stage, is_large
from jaxcon.linalg.operators import ranks
from jaxcon.qp.problem import QP
from jaxcon.qp.setup.prepared import matrices_of
from jaxcon.qp.setup.warm_start import warm_arrays
from jaxcon.qp.termination.fragility import is_fragile
from jaxcon.qp.termination.residuals import decided, worst_residual


@dataclasses.dataclass
class QPSolver(Solver):
    """A start is what a prepared problem kept, and a warm start. Either may be None."""

    search: Callable[..., Solution]  # as in `search.py`
    method: Any  # for the dtype of the data
    in_float64: Any  # for a solve that is all in float64
    bar: Bar | None
    cones: Any = None

    def solve(self, qp: Any, limits: Limits, start: Any, stage: Stage) -> Found:
        method = self.in_float64 if stage == Stage.WHOLE else self.method
        limits = limits.with_default(method._default_steps(qp.n, qp.m))
        kept, is_own = start[0], not stage.is_widened
        bar, kept = None if stage == Stage.FINISH else self.bar, kept if is_own else None
        return self.search(method, bar, qp, kept, limits, start[1], self.cones, not is_own), None

    def with_default_steps(self, qp: Any, limits: Limits) -> Limits:
        return limits.with_default(self.method._default_steps(qp.n, qp.m))

    def start_from(self, first: Found, start: Any) -> Any:
        return None, warm_arrays(first[0], first[0].x.dtype)

    def is_fragile(self, qp: Any, solution: Solution) -> Array:
        def each(qp: QP, x: Array) -> Array:
            (P, A), cones = matrices_of(qp), self.cones
            P, of_cones = (
                P.astype(x.dtype),
                (qp.q, qp.upper, jnp.asarray(cones.curved)) if cones else (),
            )
            axes = ranks(P), ranks(A), 1, (1,) * len(of_cones)
            return over_batch(is_fragile, (P, A, x, of_cones), axes)

        return automatically(each, qp, solution.x, like=solution.status)

    def begins_in_float32(self, qp: Any, platform: Platform) -> bool:
        """The active-set method has to, as it can tell rounding in a singular P only there."""
        method = self.in_float64
        only_multiplies = method._matrix_free and not method._takes_plan
        has_active_set = method._factors_P and self.cones is None
        return platform.kind != CPU or has_active_set or (only_multiplies and is_large(qp))

    def needs_finish(self, first: Solution) -> Array:
        """A ray with no more curvature than rounding counts as one."""
        return super().needs_finish(first) & (first.status != Status.UNBOUNDED)

    def stands(self, qp: Any, first: Solution, second: Solution) -> Array:
        is_lost = decided(first) & (second.status != first.status)
        # A P that rounding has made indefinite stops the second stage at about that level.
        is_near = first.ok & (worst_residual(second) <= 2 * precision(np.float32).noise)
        is_near &= second.status == Status.STALLED
        is_tidy = cond_any(is_lost.any(), lambda: ~self.is_fragile(qp, first), is_lost)
        return super().stands(qp, first, second) | is_near | (is_lost & is_tidy)

    def widened(self, qp: Any) -> Any:
        """P keeps its dtype, which tells how negative an eigenvalue may be."""
        fields = widened(vars(qp) | {"P": None}) | {"P": qp.P}
        return QP.tree_unflatten(None, [fields[name] for name in vars(qp)])
