"""Frank-Wolfe: move towards s = lmo(g), and never project.

For a convex f, the gap g'(x - s) bounds f(x) - f*. With x held as a mean of active atoms, of which
a is the highest along g and b the lowest, each variant picks among these directions:

    vanilla    s - x                  M. Frank and P. Wolfe (1956)
    away       s - x or x - a         P. Wolfe (1970)
    pairwise   s - a                  S. Lacoste-Julien and M. Jaggi (2015)
    blended    s - x or b - a         K. Tsuji, K. Tanaka and S. Pokutta (2022)

All but the first can take weight off a bad atom, and so converge linearly on polytopes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.core.causes import Cause
from jaxcon.core.driver import Limits, running
from jaxcon.core.linalg import epsilon, indices, ratio, top
from jaxcon.core.lockstep import select, when
from jaxcon.core.options import check_choice, check_count, check_positive
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status, first_that_holds
from jaxcon.first_order import line_search
from jaxcon.first_order.line_search import Line, Step
from jaxcon.first_order.method import FirstOrder, Start, is_positive
from jaxcon.first_order.mixtures import Listed, Move, Pooled, listed, pooled, towards
from jaxcon.first_order.monitor import Monitor, begin, conclude
from jaxcon.first_order.optimality import Verdict, gap_test
from jaxcon.first_order.problem import Point, Problem
from jaxcon.sets.base import Set

_LIST_ENTRIES = 2**18  # by default the atoms hold about this many numbers, and so stay in cache
_LEAST_CAPACITY = 4  # the start, the source of a move, and two atoms to merge


class FrankWolfeState(NamedTuple):
    problem: Problem
    limits: Limits
    solution: Solution
    monitor: Monitor
    point: Point
    vertex: Array  # (n,) the lmo of the gradient
    mixture: Listed | Pooled
    curvature: Array  # of f, along the last directions
    ceiling: Array  # the fall of f is counted from here
    doubted: Array  # whether the start may be outside the set


class FrankWolfe(FirstOrder[FrankWolfeState]):
    """The Frank-Wolfe method, for a convex set with a linear minimization oracle.

    Attributes:
        variant: "away", "pairwise", "blended" or "vanilla".
        step_size: The line searches "secant" and "adaptive"; "short", which needs `lipschitz`; or
            "diminishing", which is 2 / (k + 2).
        lipschitz: A bound on the curvature of `fun`.
        trust_region: The most that one step may change an entry of x. The step's target then comes
            from that box, which damps the zig-zag of far vertices.
        capacity: How many atoms are kept, on a set whose faces are not known. The default is twice
            the size of x, at most 512 and fewer for a large x.
    """

    variant: str = "away"
    step_size: str = "secant"
    lipschitz: Any = None
    trust_region: Any = None
    capacity: int | None = None

    _static = ("capacity",)

    def __post_init__(self) -> None:
        check_choice("variant", self.variant, "away", "pairwise", "blended", "vanilla")
        check_choice("step_size", self.step_size, "secant", "adaptive", "short", "diminishing")
        if (self.step_size == "short") != (self.lipschitz is not None):
            raise ValueError("step_size='short' and lipschitz must be given together.")
        for name in ("lipschitz", "trust_region"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
        if self.capacity is not None:
            check_count("capacity", self.capacity, _LEAST_CAPACITY)

    def _check_set(self, region: Set) -> None:
        name = region._name
        other = " Use method=ProjectedGradient()." * region._offers("project")
        if not region._offers("lmo"):
            reason = region._why_not("lmo")
            raise TypeError(f"FrankWolfe needs an lmo, and this {name} has none{reason}.{other}")
        if not region._is_convex():
            raise TypeError(f"FrankWolfe needs a convex set, and this {name} is not.{other}")
        if self.trust_region is not None and not region._offers("lmo_within"):
            raise TypeError(
                f"trust_region needs an lmo within a box, and this {name} has none. Use "
                "method=FrankWolfe() without it."
            )

    def _start(self, problem: Problem, limits: Limits, start: Start) -> FrankWolfeState:
        x, doubted, n = start.x, jnp.bool_(False), len(start.x)
        if "project" in problem.oracles:
            x = problem.ask("project", x)
        elif "violation" in problem.oracles:
            doubted = ~(problem.ask("violation", x) <= limits.tol * top(x))
        else:
            doubted = ~start.solved
        mixture: Listed | Pooled = pooled(x, start.warm & ~doubted)
        if self.variant != "vanilla" and "face_lmo" not in problem.oracles:
            mixture = listed(x, self.capacity or min(2 * n + 4, 512, max(_LIST_ENTRIES // n, 8)))
            mixture = _resumed(problem, start, mixture, x)
        point = problem.evaluate(x)
        vertex = problem.ask("lmo", point.g)
        solution, monitor = begin(
            problem,
            limits,
            point,
            (~is_positive(self), Cause.OPTION),
            (~(top(vertex) < jnp.inf), Cause.SET),
        )
        curvature = jnp.asarray(0 if self.lipschitz is None else self.lipschitz, x.dtype)
        gap = jnp.where(jnp.isnan(solution.objective), jnp.inf, jnp.abs(point.g @ (x - vertex)))
        return FrankWolfeState(
            problem,
            limits,
            solution.replace(gap=gap),
            monitor,
            point,
            vertex,
            mixture,
            curvature,
            point.f + start.scale,
            doubted,
        )

    def _step(self, state: FrankWolfeState) -> FrankWolfeState:
        problem, old = state.problem, state.point
        move, is_new = self._choose(state)
        mixture, move = state.mixture.ready_for(move, old.g, is_new)
        d, room = move.direction, move.room
        if self.trust_region is not None:
            room = jnp.minimum(room, ratio(jnp.asarray(self.trust_region, d.dtype), top(d)))

        def at(t: Array) -> Point:
            return problem.evaluate(mixture.moved(problem, move, t).point(problem))

        line = Line(old, d, room, at, running(state) & (old.g @ d < 0))
        t, new, curvature = self._search(line, state.curvature, state.solution.steps)
        vertex = problem.ask("lmo", new.g)

        gap, size = new.g @ (new.x - vertex), jnp.maximum(jnp.abs(new.f), state.ceiling - new.f)
        solution, monitor = conclude(
            problem,
            state,
            state.monitor,
            new,
            Verdict(ratio(jnp.maximum(gap, 0), size), jnp.maximum(gap, 0)),
            stuck=(t == 0) | ~jnp.isfinite(gap),
            test=lambda: gap_test(problem, new, vertex, size, state.limits.tol),
        )
        state = state._replace(
            solution=solution,
            monitor=monitor,
            point=new,
            vertex=vertex,
            mixture=mixture.moved(problem, move, t),
            curvature=curvature,
        )
        return state if "project" in problem.oracles else _without_doubtful_start(state)

    def _result(self, state: FrankWolfeState) -> Solution:
        is_listed = isinstance(state.mixture, Listed)
        return state.solution.replace(active_set=state.mixture if is_listed else None)

    def _choose(self, state: FrankWolfeState) -> tuple[Move, Array]:
        """The variant's move, and whether its target is the lmo's vertex."""
        problem, (x, _, g, _), s = state.problem, state.point, state.vertex
        if self.trust_region is not None:
            radius = jnp.asarray(self.trust_region, x.dtype)
            s = problem.ask("lmo_within", g, x - radius, x + radius)
        toward = towards(x, s)
        whole, vertex = toward
        if self.variant == "vanilla":
            return toward, jnp.bool_(True)
        lowest, highest = state.mixture.extremes(problem, g)
        if self.variant == "pairwise":
            return Move(highest, vertex), jnp.bool_(True)
        other = Move(highest, whole if self.variant == "away" else lowest)
        steeper = (g @ other.direction < g @ (state.vertex - x)) & (highest.weight < 1)
        return select(steeper, other, toward), ~steeper

    def _search(self, line: Line, curvature: Array, count: Array) -> Step:
        if self.step_size == "secant":
            return line_search.secant(line, curvature)
        if self.step_size == "adaptive":
            return line_search.adaptive(line, curvature)
        if self.step_size == "short":
            return line_search.given(line, line.minimum(curvature), curvature)
        return line_search.given(line, 2 / (count + 2).astype(curvature.dtype), curvature)


def _resumed(problem: Problem, start: Start, fresh: Listed, x: Array) -> Listed:
    """The warm start's active set, if it still makes x and its atoms are still in the set."""
    earlier = start.active_set
    if earlier is None or earlier.atoms.shape != fresh.atoms.shape:
        return fresh
    atoms, weights = (a.astype(x.dtype) for a in earlier)
    rounding = 64 * epsilon(x) * top(atoms)
    usable = start.warm & (top(weights @ atoms - x) <= rounding)
    if "violation" in problem.oracles:
        violations = jax.vmap(lambda atom: problem.ask("violation", atom))(atoms)
        usable &= jnp.all((violations <= rounding) | (weights == 0))
    return select(usable, Listed(atoms, weights), fresh)


def _without_doubtful_start(state: FrankWolfeState) -> FrankWolfeState:
    """Before a solve ends, take out a start that the set could not vouch for, and go on.

    What is left came from the lmo, so it is feasible. If f is not finite there, the solve has
    stalled: x may be optimal, but only if the start was feasible.
    """
    problem, solution, weights = state.problem, state.solution, state.mixture.weights
    ends = solution.ok | (solution.status == Status.STALLED)
    needed = state.doubted & ends & (weights[0] > 0)
    rest = jnp.where(indices(weights) > 0, weights, 0)
    # With nothing else to keep, go all the way to the vertex.
    alone, move = jnp.sum(rest) == 0, towards(state.point.x, state.vertex)
    mixture, move = state.mixture.ready_for(move, state.point.g, needed & alone)

    def restart() -> tuple[Any, ...]:
        without = mixture._replace(weights=jnp.where(alone, weights, ratio(rest, jnp.sum(rest))))
        without = without.moved(problem, move, alone.astype(rest.dtype))
        point = problem.evaluate(without.point(problem))
        _, monitor = begin(problem, state.limits, point)
        status = first_that_holds((~point.is_finite, Status.STALLED))
        return without, point, problem.ask("lmo", point.g), monitor, status

    current = mixture, state.point, state.vertex, state.monitor, solution.status
    mixture, point, s, monitor, status = when(needed, restart, current)
    return state._replace(
        solution=solution.replace(status=status),
        monitor=monitor,
        point=point,
        vertex=s,
        mixture=mixture,
    )
