"""A whole solve of a sum of terms, in the stages of `engine/verdict.py`."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.progress import Bar
from jaxcon.core.solution import Solution
from jaxcon.engine.driver import Limits, drive
from jaxcon.engine.fragility import (
    cancels,
    has_common_level,
    has_dominant_direction,
    has_huge_entry,
)
from jaxcon.engine.tightening import for_unpolished_admm, tightened
from jaxcon.engine.verdict import Found, Solver, Stage
from jaxcon.engine.warm_start import resume
from jaxcon.linalg.vectors import or_one
from jaxcon.objectives.curvature import hessian_product
from jaxcon.prox.base import Proximal
from jaxcon.splitting.admm import SplittingADMM
from jaxcon.splitting.derivative import with_derivative
from jaxcon.splitting.polish import PolishedADMM, with_smooth_derivative
from jaxcon.splitting.problem import Coupling, Linear, Split


@dataclasses.dataclass
class SumSolver(Solver):
    """A start is the flat x, z and multiplier."""

    method: SplittingADMM
    polishes: bool
    bar: Bar | None

    def solve(self, problem: Split, limits: Limits, start: Any, stage: Stage) -> Found:
        method = PolishedADMM.like(self.method) if self.polishes else self.method
        state, bar = method._start(problem, limits, start), self.bar
        bar = None if stage == Stage.FINISH else bar
        if self.polishes:
            return method._drive(state, bar).solution, None
        rule = for_unpolished_admm(limits.tol, self.is_fragile)
        state = tightened(functools.partial(drive, bar=bar), method._step, state, rule)
        return state.solution, (state.metrics[0], state.penalty.rho)

    def start_from(self, first: Found, start: Any) -> Any:
        earlier = first[0]
        return resume(earlier.status, [earlier.x, earlier.z, earlier.dual], start)[1]

    def is_fragile(self, problem: Split, solution: Solution) -> Array:
        first = _is_fragile(problem.f, problem.A, solution.x, solution.objective)
        return first | _is_fragile(problem.g, problem.B, solution.z, solution.objective)

    def with_derivative(self, problem: Split, found: Found) -> Solution:
        if self.polishes:
            return with_smooth_derivative(problem, found[0])
        return with_derivative(problem, found[0], *found[1])


def _is_fragile(term: Proximal, matrix: Coupling, x: Array, objective: Array) -> Array:
    """By one variable, its term and its matrix. A stack of blocks counts by their sum."""
    own = x.reshape(-1, x.shape[-1])[0]
    found = has_common_level(own)
    if term._is_smooth:

        def gradient(v: Array) -> Array:
            return term._start(jnp.broadcast_to(v, x.shape)).g.reshape(-1, len(v)).sum(axis=0)

        H, curvature = hessian_product(gradient, own, lambda v: v), term._curvature(x)
        unit = lax.rsqrt(or_one(curvature))
        found |= has_dominant_direction(lambda v: unit * H(unit * v), own)
        # Entries that should be zero are only small here, so a lone one would look huge.
        found |= has_huge_entry(own * jnp.sqrt(curvature)) & cancels(objective, curvature @ own**2)
    if isinstance(matrix, Linear) and len(matrix.matrix) > 1:
        D = lax.rsqrt(or_one(matrix.columns(jnp.ones_like(matrix @ x))))
        found |= has_dominant_direction(lambda v: D * (matrix @ (D * v) @ matrix), own)
    return found
