"""Frank-Wolfe: x <- x + gamma d, in a direction d from s = lmo(g). It never projects.

For a convex f, the dual gap g'(x - s) bounds f(x) - f*. With x held as a mean of active atoms, of
which a is the highest along g and b the lowest, each variant picks the steeper of its directions:

    vanilla    s - x                  M. Frank and P. Wolfe (1956)
    away       s - x or x - a         P. Wolfe (1970)
    pairwise   s - a                  S. Lacoste-Julien and M. Jaggi (2015)
    blended    s - x or b - a         K. Tsuji, K. Tanaka and S. Pokutta (2022)

gamma is at most the gamma_max at which an atom has no weight left. All variants but the first can
take weight off a bad atom, and so converge linearly on polytopes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.backend.indexing import indices
from jaxcon.backend.lockstep import cond_any, select
from jaxcon.core.causes import Cause
from jaxcon.core.options import check_choice, check_count, check_positive
from jaxcon.core.precision import epsilon
from jaxcon.core.solution import Solution
from jaxcon.core.status import RUNNING, Status, first_that_holds
from jaxcon.engine.driver import running
from jaxcon.first_order import step_rules
from jaxcon.first_order.corrective import corrected
from jaxcon.first_order.loop import Context, GradientMethod, LoopState
from jaxcon.first_order.method import Start, is_positive
from jaxcon.first_order.mixtures import Listed, Move, Pooled, listed, pooled, towards
from jaxcon.first_order.optimality import Residuals, gap_test
from jaxcon.first_order.problem import Problem
from jaxcon.first_order.step_rules import Bracket, Line, Step
from jaxcon.first_order.termination import Fault, Monitor, Outcome
from jaxcon.linalg.vectors import norm_inf, safe_divide
from jaxcon.objectives.point import Point
from jaxcon.sets.base import Set

_LIST_ENTRIES = 2**18  # by default the atoms hold about this many numbers, and so stay in cache
_FIRST_CHECKPOINT, _WARM_CHECKPOINT = 128, 4  # the steps at which the weights are first corrected
_LEAST_CAPACITY = 4  # the start, the source of a move, and two atoms to merge


class Iterate(NamedTuple):
    point: Point
    s: Array  # (n,) the lmo of the gradient
    active_set: Listed | Pooled
    curvature: Array  # of f, along the last directions
    bracket: Bracket  # of the line search
    unverified: Array  # whether the start may be outside the set
    is_warm: Array

    @property
    def dual_gap(self) -> Array:
        return self.point.g @ (self.point.x - self.s)


class FrankWolfe(GradientMethod):
    """The Frank-Wolfe method, for a convex set with a linear minimization oracle.

        s = lmo(grad f(x)),    x <- x + gamma (s - x)

    x stays a mean of such vertices. An away step takes weight off the worst of them instead, which
    makes convergence linear on polytopes. The solution's `gap` bounds a convex objective's error.

    Args:
        variant: "away", "pairwise", "blended" or "vanilla".
        step_size: The rule for gamma: the line searches "secant" and "adaptive"; "short", which
            needs `lipschitz`; or "diminishing", which is 2 / (k + 2).
        lipschitz: A bound on the curvature of `fun`.
        trust_region: The most that one step may change an entry of x. The step's target then comes
            from that box, which damps the zig-zag of far vertices.
        capacity: How many atoms are kept, on a set whose faces are not known. The default is twice
            the size of x, at most 512 and fewer for a large x.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> def distance(x):
        ...     return jnp.sum((x - jnp.array([1.0, 0.5, -1.0])) ** 2)
        >>> solution = jc.minimize(distance, jnp.ones(3), jc.sets.Simplex(), (), jc.FrankWolfe())
        >>> print(np.array(solution.x).round(3))
        [0.75 0.25 0.  ]
    """

    variant: str = "away"
    step_size: str = "secant"
    lipschitz: Any = None
    trust_region: Any = None
    capacity: int | None = None

    _static = ("capacity",)
    _converges = "slow"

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
        if not region._is_convex:
            raise TypeError(f"FrankWolfe needs a convex set, and this {name} is not.{other}")
        if self.trust_region is not None and not region._offers("lmo_within"):
            raise TypeError(
                f"trust_region needs an lmo within a box, and this {name} has none. Use "
                "method=FrankWolfe() without it."
            )

    def _iterate(self, problem: Problem, old: Iterate, now: Context) -> tuple[Iterate, Outcome]:
        move, is_new = self._direction(problem, old)
        atoms, move = old.active_set.with_slot_for(move, old.point.g, is_new & now.needed)
        (gamma, point, curvature), bracket = self._line_search(problem, old, atoms, move, now)
        moved = point, problem.lmo(point.g), atoms.moved(problem, move, gamma), curvature
        stays = old.point, old.s, atoms, old.curvature
        new = Iterate(*select(gamma > 0, moved, stays), bracket, old.unverified, old.is_warm)

        estimate = safe_divide(jnp.maximum(new.dual_gap, 0), now.monitor.objective_size(point.f))
        stuck = (gamma == 0) | ~jnp.isfinite(new.dual_gap)
        return new, Outcome(bracket.is_closed, new.point.f, estimate, stuck)

    def _direction(self, problem: Problem, old: Iterate) -> tuple[Move, Array]:
        """The variant's move, and whether its target is the lmo's vertex."""
        x, g, s = old.point.x, old.point.g, old.s
        if self.trust_region is not None:
            radius = jnp.asarray(self.trust_region, x.dtype)
            s = problem.ask("lmo_within", g, x - radius, x + radius)
        forward = towards(x, s)
        if self.variant == "vanilla":
            return forward, jnp.bool_(True)
        b, a = old.active_set.extremes(problem, g)
        if self.variant == "pairwise":
            return Move(a, forward.target), jnp.bool_(True)
        away = Move(a, forward.source if self.variant == "away" else b)
        away_gap = -(g @ away.direction)
        goes_away = (away_gap > old.dual_gap) & (a.weight < 1)
        return select(goes_away, away, forward), ~goes_away

    def _line_search(
        self, problem: Problem, old: Iterate, atoms: Listed | Pooled, move: Move, now: Context
    ) -> tuple[Step, Bracket]:
        d, gamma_max, curvature = move.direction, move.gamma_max, old.curvature
        if self.trust_region is not None:
            radius = jnp.asarray(self.trust_region, d.dtype)
            gamma_max = jnp.minimum(gamma_max, safe_divide(radius, norm_inf(d)))

        def at(gamma: Array) -> Point:
            return problem.evaluate(atoms.moved(problem, move, gamma).point(problem))

        line = Line(old.point, d, gamma_max, at, now.needed & (old.point.g @ d < 0))
        if self.step_size == "secant":
            return step_rules.secant_trials(line, curvature, old.bracket)
        if self.step_size == "adaptive":
            return step_rules.adaptive(line, curvature), old.bracket
        diminishing = 2 / (now.steps + 2).astype(d.dtype)
        gamma = line.minimum(curvature) if self.step_size == "short" else diminishing
        return step_rules.given(line, gamma, curvature), old.bracket

    def _test(self, problem: Problem, iterate: Iterate, now: Context) -> Residuals:
        size = now.monitor.objective_size(iterate.point.f)
        return gap_test(problem, iterate.point, iterate.s, size, now.tol)

    def _answer(self, iterate: Iterate) -> tuple[Point, Array]:
        return iterate.point, jnp.abs(iterate.dual_gap)

    def _first_iterate(
        self, problem: Problem, tol: Array, start: Start
    ) -> tuple[Iterate, list[Fault]]:
        x, unverified, n = start.x, jnp.bool_(False), len(start.x)
        if "project" in problem.oracles:
            x = problem.ask("project", x)
        elif "violation" in problem.oracles:
            unverified = ~(problem.ask("violation", x) <= tol * norm_inf(x))
        else:
            unverified = ~start.solved
        atoms: Listed | Pooled = pooled(x, start.warm & ~unverified)
        if self._lists_atoms(problem):
            atoms = _resumed(problem, start, listed(x, self._capacity(n)), x)
        point = problem.evaluate(x)
        curvature = jnp.asarray(0 if self.lipschitz is None else self.lipschitz, x.dtype)
        flags = unverified, start.warm
        first = Iterate(point, problem.lmo(point.g), atoms, curvature, Bracket.first(x), *flags)
        has_no_vertex = ~(norm_inf(first.s) < jnp.inf)
        return first, [(~is_positive(self), Cause.OPTION), (has_no_vertex, Cause.SET)]

    def _lists_atoms(self, problem: Problem) -> bool:
        return self.variant != "vanilla" and "face_lmo" not in problem.oracles

    def _capacity(self, n: int) -> int:
        return self.capacity or min(2 * n + 4, 512, max(_LIST_ENTRIES // n, 8))

    def _resumed_fields(self, problem: Problem, dtype: Any) -> dict[str, Any]:
        if not self._lists_atoms(problem):
            return {}
        n, capacity = problem.layout.size, self._capacity(problem.layout.size)
        on_host: Any = np.zeros((capacity, n), dtype), np.zeros(capacity, dtype)
        return {"active_set": Listed(*on_host)}

    def _steps(self, state: LoopState, active: Array, until: Array, block: int) -> LoopState:
        if "project" in state.problem.oracles:
            return super()._steps(state, active, until, block)
        checkpoint = _checkpoint_after(state.solution.steps, state.iterate.is_warm)
        state = super()._steps(state, active, jnp.minimum(until, checkpoint), block)
        if self._lists_atoms(state.problem):
            is_slow = running(state) & (state.solution.steps == checkpoint)
            state = _corrected(
                state, active & (is_slow | (state.solution.status == Status.STALLED))
            )
        return _without_unverified_start(state)

    def _result(self, state: LoopState) -> Solution:
        atoms = state.iterate.active_set
        return state.solution.replace(active_set=atoms if isinstance(atoms, Listed) else None)


def _resumed(problem: Problem, start: Start, fresh: Listed, x: Array) -> Listed:
    """The warm start's active set, if it still makes x and its atoms are still in the set."""
    earlier = start.active_set
    if earlier is None or earlier.atoms.shape != fresh.atoms.shape:
        return fresh
    atoms, weights = (a.astype(x.dtype) for a in earlier)
    rounding = 64 * epsilon(x) * norm_inf(atoms)
    usable = start.warm & (norm_inf(weights @ atoms - x) <= rounding)
    if "violation" in problem.oracles:
        violations = jax.vmap(lambda atom: problem.ask("violation", atom))(atoms)
        usable &= jnp.all((violations <= rounding) | (weights == 0))
    return select(usable, Listed(atoms, weights), fresh)


def _checkpoint_after(steps: Array, is_warm: Array) -> Array:
    """Powers of two, and one more for a warm start, which often has the right atoms already."""
    usual = jnp.maximum(1 << (32 - lax.clz(steps)), _FIRST_CHECKPOINT)
    return jnp.where(is_warm & (steps < _WARM_CHECKPOINT), _WARM_CHECKPOINT, usual)


def _corrected(state: LoopState, needed: Array) -> LoopState:
    """After a fully corrective step. A set with a projection has projected gradient instead."""
    problem, (tol, _), solution, monitor, old, _ = state

    def correct() -> tuple[Solution, Monitor, Iterate]:
        negligible, most = monitor.negligible_fall(old.point, tol), solution.steps + 100
        atoms, moved = corrected(problem, old.active_set, tol, most, needed, negligible)
        point = problem.evaluate(atoms.point(problem))
        new = old._replace(point=point, s=problem.lmo(point.g), active_set=atoms)
        lower = problem.solution_at(point, solution).replace(status=jnp.int32(RUNNING))
        restarted = lower.replace(gap=jnp.abs(new.dual_gap)), monitor.restarted(tol, point), new
        return select(moved & point.is_finite, restarted, (solution, monitor, old))

    solution, monitor, new = cond_any(needed, correct, (solution, monitor, old))
    return state._replace(solution=solution, monitor=monitor, iterate=new)


def _without_unverified_start(state: LoopState) -> LoopState:
    """Before a solve ends, take out a start that the set could not verify, and go on.

    What is left came from the lmo, so it is feasible. If f is not finite there, the solve has
    stalled: x may be optimal, but only if the start was feasible.
    """
    problem, solution, old = state.problem, state.solution, state.iterate
    weights, ends = old.active_set.weights, solution.ok | (solution.status == Status.STALLED)
    needed = old.unverified & ends & (weights[0] > 0)
    rest = jnp.where(indices(weights) > 0, weights, 0)
    # With nothing else to keep, go all the way to the vertex.
    alone, move = jnp.sum(rest) == 0, towards(old.point.x, old.s)
    active_set, move = old.active_set.with_slot_for(move, old.point.g, needed & alone)

    def restart() -> tuple[Iterate, Monitor, Array]:
        kept = jnp.where(alone, weights, safe_divide(rest, jnp.sum(rest)))
        without = active_set._replace(weights=kept).moved(problem, move, alone.astype(rest.dtype))
        point = problem.evaluate(without.point(problem))
        status = first_that_holds((~point.is_finite, Status.STALLED))
        new = old._replace(point=point, s=problem.lmo(point.g), active_set=without)
        return new, state.monitor.restarted(state.limits.tol, point), status

    current = old._replace(active_set=active_set), state.monitor, solution.status
    new, monitor, status = cond_any(needed, restart, current)
    return state._replace(solution=solution.replace(status=status), monitor=monitor, iterate=new)
