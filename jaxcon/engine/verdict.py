"""A solve of float32 data, whose verdict and derivative are reached in float64.

a CPU, small data       every step in float64, which compiles once and costs little more
large data, or a GPU    steps in float32, and then the same method in float64 from their answer
no float64              steps in float32, and fragile data are not SOLVED (`fragility.py`)
"""

import enum
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.float64 import has_wide_form, in_two_parts, joined, rounded, widened
from jaxcon.backend.regions import Platform, in_float64, per_platform
from jaxcon.backend.target import CPU
from jaxcon.backend.tuning import LEAST_UNWIDENED
from jaxcon.core.arrays import Tree, is_floating
from jaxcon.core.solution import Solution, with_status
from jaxcon.core.status import Status
from jaxcon.engine.driver import Limits, recorded
from jaxcon.engine.implicit import as_if

Found = tuple[Solution, Tree]  # with whatever else the derivative needs
Parts = tuple[Found, Found | None]  # in the data's dtype, and for float32 what that rounds off
_DIFFERENTIABLE = ("x", "objective", "dual", "bound_dual", "aux", "z", "slack")


class Stage(enum.Enum):
    OWN = enum.auto()  # all of a solve, in the dtype of the data
    FIRST = enum.auto()  # in float32, with a FINISH to follow
    FINISH = enum.auto()  # in float64, from that answer
    WHOLE = enum.auto()  # in float64 for float32 data, from the user's start

    @property
    def is_widened(self) -> bool:
        return self in (Stage.FINISH, Stage.WHOLE)


class Solver:
    """What one kind of problem supplies. It holds no traced array: those are in the `problem`."""

    def on(self, platform: Platform) -> "Solver":
        return self

    def solve(self, problem: Any, limits: Limits, start: Any, stage: Stage) -> Found:
        raise NotImplementedError

    def start_from(self, first: Found, start: Any) -> Any:
        raise NotImplementedError

    def is_fragile(self, problem: Any, solution: Solution) -> Array:
        raise NotImplementedError

    def with_derivative(self, problem: Any, found: Found) -> Solution:
        raise NotImplementedError

    def begins_in_float32(self, problem: Any, platform: Platform) -> bool:
        return platform.kind != CPU or is_large(problem)

    def with_default_steps(self, problem: Any, limits: Limits) -> Limits:
        return limits

    def needs_finish(self, first: Solution) -> Array:
        return first.status != Status.MAX_STEPS

    def stands(self, problem: Any, first: Solution, second: Solution) -> Array:
        """Whether the verdict in float32 holds, as rounding has left the data no exact answer."""
        has_none = (second.status == Status.INFEASIBLE) | (second.status == Status.UNBOUNDED)
        return first.ok & has_none

    def widened(self, problem: Any) -> Any:
        return widened(problem)


def is_large(problem: Tree) -> bool:
    sizes = [a.size for a in jax.tree.leaves(problem) if is_floating(a)]
    return not all(isinstance(size, int) for size in sizes) or sum(sizes) >= LEAST_UNWIDENED


def solved(solver: Solver, problem: Any, limits: Limits, start: Any) -> Solution:
    """The solution in the dtype of `limits.tol`, as a differentiable function of `problem`."""
    fixed = jax.lax.stop_gradient((problem, limits, start))
    found = per_platform(functools.partial(judged, solver), *fixed)
    solution, function = found[0][0], functools.partial(_differentiable, solver)
    return solution.replace(**as_if(function, _fields(solution), problem, found, None))


def confirmed(solver: Solver, problem: Any, limits: Limits, start: Any, first: Found) -> Solution:
    """The verdict on what a user's own loop has found in float32."""
    given = jax.lax.stop_gradient((problem, limits, start, first))
    return per_platform(functools.partial(judged, solver), *given)[0][0]


def judged(
    solver: Solver,
    platform: Platform,
    problem: Any,
    limits: Limits,
    start: Any,
    first: Found | None = None,
) -> Parts:
    """What a solve finds. For float32 data, it may go on from a `first` stage."""
    solver = solver.on(platform)
    if limits.tol.dtype == np.float64:
        return solver.solve(problem, limits, start, Stage.OWN), None
    has_float64 = platform.has_float64 and has_wide_form(problem)
    if first is None and (not has_float64 or solver.begins_in_float32(problem, platform)):
        first = solver.solve(problem, limits, start, Stage.FIRST if has_float64 else Stage.OWN)
    if first is not None and not has_float64:
        doubtful = first[0].ok & solver.is_fragile(problem, first[0])
        return in_two_parts((with_status(first[0], doubtful, Status.STALLED), first[1]))

    def finish(problem: Any, *rest: Any) -> Parts:
        problem, (limits, start, first) = solver.widened(problem), widened(rest)
        if first is None:
            solution, more = solver.solve(problem, limits, start, Stage.WHOLE)
        else:
            solution, more = _second_stage(solver, problem, limits, start, first)
        return in_two_parts((_within_float32(solution), more))

    return in_float64(finish, problem, limits, start, first)


def _second_stage(solver: Solver, problem: Any, limits: Limits, start: Any, first: Found) -> Found:
    """Its first step only confirms a good answer, and is not counted."""
    old, needed = first[0], solver.needs_finish(first[0])
    left = solver.with_default_steps(problem, limits).max_steps - old.steps
    limits = limits._replace(max_steps=jnp.where(needed, left + 1, 0))
    new, rest = solver.solve(problem, limits, solver.start_from(first, start), Stage.FINISH)
    new = new.replace(steps=old.steps + jnp.maximum(new.steps - 1, 0))
    new = new.replace(history=old.history and recorded(old.history, new))
    kept = ~needed | solver.stands(problem, old, new)
    return where_each(kept, first, (new, rest))


def _within_float32(solution: Solution) -> Solution:
    """An x beyond the range of float32 is DIVERGED, and stays finite."""
    most, batch = float(np.finfo(np.float32).max), solution.status.ndim
    leaves = jax.tree.leaves(solution.x)
    beyond = [jnp.any(jnp.abs(a) > most, tuple(range(batch, a.ndim))) for a in leaves]
    solution = with_status(solution, functools.reduce(jnp.logical_or, beyond), Status.DIVERGED)
    return solution.replace(x=jax.tree.map(lambda a: jnp.clip(a, -most, most), solution.x))


def where_each(flags: Array, chosen: Found, other: Found) -> Found:
    """For each problem of a batch, one or the other."""

    def of(a: Array, b: Array) -> Array:
        return jnp.where(flags.reshape(flags.shape + (1,) * (a.ndim - flags.ndim)), a, b)

    return jax.tree.map(of, chosen, other)


def _differentiable(solver: Solver, problem: Any, parts: Parts) -> dict[str, Any]:
    def wide(problem: Any, parts: Parts) -> Tree:
        return rounded(_fields(solver.with_derivative(solver.widened(problem), joined(*parts))))

    def on(platform: Platform, problem: Any, parts: Parts) -> Tree:
        if parts[1] is None:
            return _fields(solver.with_derivative(problem, parts[0]))
        if platform.has_float64 and has_wide_form(problem):
            return in_float64(wide, problem, parts)
        return rounded(_fields(solver.with_derivative(problem, parts[0])))

    return per_platform(on, problem, parts)


def _fields(solution: Solution) -> dict[str, Any]:
    return {name: getattr(solution, name) for name in _DIFFERENTIABLE}
