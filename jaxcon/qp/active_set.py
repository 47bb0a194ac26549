"""The active-set method, for small dense QPs.

The work is done in rounds. One round

1. solves the KKT system of the working set, as a correction to x and y;
2. pivots until every row is met (`pivoting`);
3. tests the result on the user's data (`optimality`, `certificates`).

With a definite P the first round solves the problem, and a second is iterative refinement. A
singular P is factored with a small shift, which makes the same round a proximal step from x. Alone,
those would creep along flat directions, so an exact line search follows each.

The primal form spends its first round on finding a feasible point (phase one), with the same dual
pivots and no objective. Its later rounds pivot from feasible point to feasible point (`primal`).
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.core.driver import Limits, running
from jaxcon.core.idioms import with_entry
from jaxcon.core.linalg import full_precision, pick, times
from jaxcon.core.lockstep import in_loop, select, when
from jaxcon.core.options import check_flag
from jaxcon.core.precision import precision
from jaxcon.core.reductions import at_once, best, largest, together
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status, first_that_holds
from jaxcon.qp.certificates import Certificate, along, certified, conflict
from jaxcon.qp.method import Method
from jaxcon.qp.optimality import Point, assess, best_of, origin, worst_residual
from jaxcon.qp.pivoting import DONE, STUCK, WANTED, Pivots, Rows, entering, pivot
from jaxcon.qp.prepared import Prepared
from jaxcon.qp.primal import primal_pivot
from jaxcon.qp.start import Start, first_working_set
from jaxcon.qp.warm_start import WarmStart, starting_point
from jaxcon.qp.working_set import EQUALITY, UNWANTED, WorkingSet

# The first step of an LP, against its typical bound: long enough that one round usually solves
# it, and short enough that coming back from there costs only two digits.
_REACH = 100
_PATIENCE = 6  # rounds without progress before giving up


class Progress(NamedTuple):
    rounds: Array
    residual: Array  # the lowest so far
    objective: Array  # the lowest so far at a nearly feasible point
    idle: Array  # rounds since either fell


class ActiveSetState(NamedTuple):
    problem: Prepared
    limits: Limits
    solution: Solution
    point: Point
    start: Start  # of the next round
    ray: Certificate
    gain: Array  # a factor on the objective, which sets the length of an LP's proximal steps
    progress: Progress


@dataclasses.dataclass(frozen=True)
class ActiveSet(Method[ActiveSetState]):
    """The dual active-set method of Goldfarb and Idnani, exact up to rounding.

    It handles dependent rows, a singular P and LPs. Each row that enters or leaves the working set
    is one step, of O(n^2 + mn). Solving for the equalities, or for a warm start's active rows,
    is one step in all.

    Attributes:
        primal: Use the primal method instead. It takes more steps, but after its phase one x is
            feasible and the objective falls, so the answer is usable whenever the steps run out.
    """

    primal: bool = False

    def __post_init__(self) -> None:
        check_flag("primal", self.primal)

    def _default_steps(self, n: int, m: int) -> int:
        return 200 + 20 * (n + m)

    def _patience(self, problem: Prepared) -> Array:
        """Where P has a low rank, the pivots can churn, and a larger shift takes far fewer."""
        matrices = problem.matrices
        most = 200 + 5 * sum(matrices.A.shape)
        return jnp.where(matrices.singular & ~matrices.linear, most, jnp.int32(2**30))

    @full_precision
    def _start(
        self, problem: Prepared, limits: Limits, warm_start: WarmStart | None
    ) -> ActiveSetState:
        matrices, cost = problem.matrices, problem.cost
        reach = _REACH * problem.typical_bound(matrices.row_size) * matrices.shift
        gain = jnp.where(matrices.linear & (cost > 0), reach / cost, 1)
        (x, y), point = starting_point(problem, warm_start), origin(problem)
        start = first_working_set(problem, y, gain)
        if self.primal:  # with this gradient the first round ends at x, or as near as is feasible
            proximal = matrices.shift * x / (gain * matrices.unit**2)
            point = point._replace(residual=-(x @ matrices.P + proximal + matrices.combine(y)))
        infinity = jnp.full_like(cost, jnp.inf)
        progress = Progress(jnp.int32(0), infinity, infinity, jnp.int32(0))
        return ActiveSetState(
            problem,
            limits,
            problem.unsolved(),
            point,
            start,
            Certificate.none(problem.q),
            gain,
            progress,
        )

    @full_precision
    def _step(self, state: ActiveSetState) -> ActiveSetState:
        """One round, of as many pivots as it takes."""
        problem, (tol, max_steps), solution, point, start, ray, gain, progress = state
        busy = in_loop(running(state))
        rows = _rows_around(problem, point, start.guess)
        steps = solution.steps + (progress.rounds != 1)  # refining once is no new step
        walks = self.primal & (solution.primal_residual <= tol) & ~ray.holds
        gradient, u = _gradient(problem, start.working, point, gain)
        w, du = start.working.solve_kkt(gradient, _targets(rows, start.working))
        allowed = jnp.where(busy & ~walks if self.primal else busy, max_steps, -1)
        pivots = pivot(rows, start.working, start.role, w, u + du, steps, allowed)
        if self.primal:
            allowed = jnp.where(busy & walks, max_steps, -1)
            walked = primal_pivot(rows, start.working, start.role, gradient, u, steps, allowed)
            pivots = select(walks, walked, pivots)

        found, point = assess(problem, *_moved(problem, point, pivots, gain), tol)
        infeasible, kind, role = when(
            pivots.task == STUCK,
            lambda: _unstuck(problem, point, rows, pivots),
            (Certificate.none(point.y), pivots.working.kind, pivots.role),
        )
        found = certified(problem, found, infeasible, ray)
        ray, descends, point = when(
            busy & problem.matrices.singular & (pivots.task == DONE) & ~ray.holds,
            lambda: _line_search(problem, point, pivots.working),
            (ray, jnp.bool_(False), point),
        )

        # A point that passes is held back while another round is likely to improve it.
        progress = _record(progress, found, tol)
        exact = worst_residual(found) <= precision(tol.dtype).exact
        refined = ~descends & (exact | ((progress.rounds > 1) & (pivots.steps == steps)))
        improving = ~refined & (progress.idle == 0) & (pivots.steps < max_steps)
        status = first_that_holds(
            (found.ok & (improving | ray.holds), Status.MAX_STEPS),
            (found.status != Status.MAX_STEPS, found.status),
            (progress.idle >= _PATIENCE, Status.STALLED),
        )
        found = found.replace(status=status, steps=pivots.steps)
        found = found if self.primal else best_of(solution, found)
        solution, progress = at_once((found, progress))
        start = Start(pivots.working._replace(kind=kind), role, start.guess)
        is_lp = busy & problem.matrices.linear & (problem.cost > 0)
        gain = when(is_lp, lambda: _next_gain(problem, point), gain)
        return ActiveSetState(problem, state.limits, solution, point, start, ray, gain, progress)


def _next_gain(problem: Prepared, point: Point) -> Array:
    """The gain for an LP's next round, now that it shows how large x is, and which costs count."""
    matrices = problem.matrices
    left, size = together(largest(point.residual * matrices.unit), largest(point.x / matrices.unit))
    size = jnp.maximum(problem.typical_bound(matrices.row_size), size / 10)
    has_outlier = (point.gradient_size > 0) & (problem.cost > _REACH * point.gradient_size)
    cost = jnp.where(has_outlier, jnp.clip(left, point.gradient_size, problem.cost), problem.cost)
    return _REACH * size * matrices.shift / cost


def _gradient(
    problem: Prepared, working: WorkingSet, point: Point, gain: Array
) -> tuple[Array, Array]:
    """The Lagrangian's gradient in the coordinates w, and the multiplier of each slot."""
    matrices = problem.matrices
    u = working.by_slot(point.y * gain * matrices.length)
    return gain * times(matrices.T, point.residual), u


def _targets(rows: Rows, working: WorkingSet) -> Array:
    """Where each slot's row is to be. One that is about to leave stays where it is."""
    return jnp.where(working.kind == UNWANTED, 0, working.bounds(rows.lower, rows.upper))


def _moved(problem: Prepared, point: Point, pivots: Pivots, gain: Array) -> tuple[Array, Array]:
    """x and y after the pivots, with x exactly on its active bounds."""
    matrices, working, m = problem.matrices, pivots.working, len(problem.matrices.A)
    y = working.multipliers(pivots.u, len(point.y)) / (gain * matrices.length)
    x = point.x + pivots.w @ matrices.T
    return jnp.where(y[m:] != 0, problem.bound(y)[m:], x) if matrices.has_bounds else x, y


def _rows_around(problem: Prepared, point: Point, guess: Array) -> Rows:
    lower, upper, Cx, length = problem.lower, problem.upper, point.Cx, problem.matrices.length
    size = point.Cx_terms + jnp.abs(jnp.clip(Cx, lower, upper))
    return Rows(
        problem.matrices.N, (lower - Cx) / length, (upper - Cx) / length, size / length, guess
    )


def _unstuck(problem: Prepared, point: Point, rows: Rows, pivots: Pivots) -> tuple[Any, ...]:
    """A proof of infeasibility if there is one, and the slots' kinds and rows' roles to go on with.

    Equalities that depend on each other conflict by the rounding of the largest. If a small one was
    left with that error, the largest makes room for it.
    """
    proof, working, stuck = _conflict(problem, point, rows, pivots), pivots.working, pivots.subject
    share = jnp.abs(proof.vector) * problem.matrices.length * rows.size
    shares = working.by_slot(share)
    (slot,) = together(best(shares, working.kind == EQUALITY))
    swaps = (slot >= 0) & (pick(shares, slot) > 4 * pick(share, stuck))
    swaps &= jnp.isinf(pick(rows.guess, stuck))
    kind = with_entry(working.kind, slot, jnp.int32(UNWANTED), swaps)
    return proof, kind, with_entry(pivots.role, stuck, jnp.int32(WANTED), swaps)


def _conflict(problem: Prepared, point: Point, rows: Rows, pivots: Pivots) -> Certificate:
    """The multipliers that cancel the stuck row with active ones, refined once."""
    matrices, working = problem.matrices, pivots.working
    y = entering(rows, pivots) / matrices.length

    def refine(_: Array, y: Array) -> Array:
        u = working.J @ times(matrices.T, matrices.combine(y))
        return y - working.by_row(u, len(y)) / matrices.length

    return conflict(problem, point, lax.fori_loop(jnp.int32(0), jnp.int32(2), refine, y))


def _line_search(
    problem: Prepared, point: Point, working: WorkingSet
) -> tuple[Certificate, Array, Point]:
    """Follow the steepest direction that keeps the active rows, to the next proximal centre."""
    T, J = problem.matrices.T, working.J
    ray = along(problem, point, -(jnp.where(working.free, J @ times(T, point.residual), 0) @ J) @ T)
    t = jnp.minimum(ray.lowest, ray.room)
    t = jnp.where(ray.descends & (t < jnp.inf), t, 0)
    centre = point._replace(
        x=point.x + t * ray.d, Cx=point.Cx + t * ray.Cd, residual=point.residual + t * ray.Pd
    )
    # Far out on a ray, rounding would hide an infeasibility. So the next round, which has only to
    # find a feasible point, starts from the origin with no gradient.
    centre = select(ray.endless, jax.tree.map(jnp.zeros_like, centre), centre)
    return Certificate(ray.endless, ray.d), ray.descends, centre


def _record(progress: Progress, found: Solution, tol: Array) -> Progress:
    residual, objective = worst_residual(found), found.objective
    rounding = 16 * precision(objective.dtype).noise * jnp.abs(objective)
    lower = (found.primal_residual <= jnp.sqrt(tol)) & (objective + rounding < progress.objective)
    closer = residual < progress.residual / 2
    return Progress(
        rounds=progress.rounds + 1,
        residual=jnp.where(closer, residual, progress.residual),
        objective=jnp.where(lower, objective, progress.objective),
        idle=jnp.where(lower | closer, 0, progress.idle + 1),
    )
