"""A whole solve by a method of `minimize`, in the stages of `engine/verdict.py`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.lockstep import cond_any
from jaxcon.backend.progress import Bar
from jaxcon.backend.regions import Platform
from jaxcon.core.arrays import widest, with_dtype
from jaxcon.core.precision import from_float32
from jaxcon.core.solution import Solution, with_status
from jaxcon.core.status import Status
from jaxcon.engine import driver
from jaxcon.engine.driver import Limits
from jaxcon.engine.fragility import (
    cancels,
    has_common_level,
    has_dominant_direction,
    has_huge_entry,
)
from jaxcon.engine.tightening import tightened
from jaxcon.engine.verdict import Found, Solver, Stage
from jaxcon.first_order.problem import Problem
from jaxcon.objectives.curvature import equilibrated, hessian_product

_ROUGHNESS = 1e-7  # the relative error of a projection that was made for float32


@dataclasses.dataclass
class Minimizer(Solver):
    """A start is the method, x0, and an earlier solution or None."""

    method: Any  # for what does not depend on its numbers
    bar: Bar | None = None
    history: tuple[int, bool, float] | None = None  # as `drive_recording` takes it
    platform: Any = None

    def on(self, platform: Platform) -> "Minimizer":
        return dataclasses.replace(self, platform=platform)

    def solve(self, problem: Problem, limits: Limits, start: Any, stage: Stage) -> Found:
        method, x0, earlier = start
        bar, history = (None, None) if stage == Stage.FINISH else (self.bar, self.history)
        method = method._on(self.platform, problem)
        method = method._finisher(problem) if stage == Stage.FINISH else method
        method = method._first() if stage == Stage.FIRST else method
        rule = method._tightening(problem, limits.tol, self.is_fragile)
        state = method._init(problem, limits, x0, earlier)
        if history:
            rows, with_x, fill = history
            options: Any = {"rows": rows, "with_x": with_x, "fill": fill, "bar": bar}
            drive = functools.partial(driver.drive_recording, **options)
            state = tightened(drive, method._step, state, rule)
        elif rule:
            step = method._step if bar else method._steps_to_test
            state = tightened(functools.partial(driver.drive, bar=bar), step, state, rule)
        else:
            state = method._drive(state, bar)
        solution = method._result(state)
        if limits.tol.dtype == jnp.float64 and problem.has_users_projection:
            solution = with_status(solution, self._is_misled(problem, solution), Status.STALLED)
        if type(method) is not type(self.method):
            solution = solution.replace(active_set=None)
        return solution, method._for_derivative(state)

    def _is_misled(self, problem: Problem, solution: Solution) -> Array:
        """Whether a user's projection is too rough to tell the set's faces apart on these data."""
        x = problem.flat(solution.x).astype(solution.objective.dtype)

        def is_too_stiff() -> Array:
            Hx = hessian_product(lambda x: problem.evaluate(x).g, x, lambda v: v)(x)
            is_hidden = jnp.abs(solution.objective) < _ROUGHNESS * jnp.abs(x) @ jnp.abs(Hx)
            return (is_hidden | from_float32.value) & self.is_fragile(problem, solution)

        return cond_any(solution.ok & problem.projects_roughly(x), is_too_stiff, jnp.bool_(False))

    def start_from(self, first: Found, start: Any) -> Any:
        return *start[:2], self.method._as_start(*first).replace(aux=None, history=None)

    def is_fragile(self, problem: Problem, solution: Solution) -> Array:
        # An entropy's curvature spans many decades on any data, and the factors' gap counts its
        # own rounding.
        if problem.takes_log or self.method._takes_factors:
            return jnp.bool_(False)
        x = problem.flat(solution.x).astype(widest(jax.tree.leaves(solution.x)))
        H = hessian_product(lambda x: problem.evaluate(x).g, x, lambda v: v)
        D, _ = equilibrated(H, x, jnp.zeros_like(x), jnp.ones_like(x), jnp.bool_(True))
        unit = lax.rsqrt(D)
        has_level = has_common_level(x * problem._scale) | has_huge_entry(x / unit)
        has_level &= cancels(solution.objective, x @ (D * x))
        return has_level | has_dominant_direction(lambda v: unit * H(unit * v), x)

    def with_derivative(self, problem: Problem, found: Found) -> Solution:
        return self.method._with_derivative(problem, *found)

    def begins_in_float32(self, problem: Problem, platform: Platform) -> bool:
        usual = not self.history and super().begins_in_float32(problem, platform)
        usual &= not self.method._on(platform, problem)._needs_float64
        return usual or self.method._is_users

    def needs_finish(self, first: Solution) -> Array:
        return first.ok if self.method._is_users else super().needs_finish(first)


def in_given_dtypes(problem: Problem, solution: Solution) -> Solution:
    """With x in the dtypes of x0, and `aux` in those that the objective gives it."""
    history, aux = solution.history, solution.aux
    if history is not None and history.x is not None:
        history = history._replace(x=problem.layout.cast(history.x))
    if aux is not None:
        x = problem.layout.flat(solution.x).astype(solution.objective.dtype)
        types = jax.eval_shape(problem.value, x)[1]
        aux = jax.tree.map(lambda a, like: with_dtype(a, like.dtype), aux, types)
    return solution.replace(x=problem.layout.cast(solution.x), history=history, aux=aux)
