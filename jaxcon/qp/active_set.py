"""The dual active-set method, for small dense QPs.

The work is done in rounds. One round

1. solves the KKT system of the working set, as a correction to x and y (`face`);
2. pivots until every row is met (`pivoting`);
3. tests the result on the user's data (`optimality`), and looks for a certificate;
4. if P is singular, moves the centre of the proximal term (`proximal`).

With a definite P the first round solves the problem, and the second refines the answer.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.core.driver import Limits, running
from jaxcon.core.linalg import full_precision, indices, pick
from jaxcon.core.lockstep import select, when
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status, first_that_holds
from jaxcon.qp.certificates import certify_infeasible
from jaxcon.qp.face import Plan, optimal_face
from jaxcon.qp.method import Method
from jaxcon.qp.optimality import assess, magnitude, worst_residual
from jaxcon.qp.pivoting import Pivots, Rows, pivot
from jaxcon.qp.precision import precision
from jaxcon.qp.prepared import Prepared
from jaxcon.qp.proximal import follow_descent, objective_gain
from jaxcon.qp.warm_start import WarmStart, starting_point
from jaxcon.qp.working_set import WorkingSet, nearest_start

_REFINED = 0.01  # a round that moves this little, against all before it, only refines
_PATIENCE = 6  # rounds without progress before giving up
_POLISH = 8  # rounds that may go on improving a point that already passes


class Progress(NamedTuple):
    rounds: Array
    travel: Array  # how far w has moved in all
    residual: Array  # the lowest so far
    objective: Array  # the lowest so far at a feasible point
    idle: Array  # rounds since either fell
    passes: Array  # rounds whose result passed the test


class ActiveSetState(NamedTuple):
    problem: Prepared
    limits: Limits
    solution: Solution
    x: Array  # (n,)
    y: Array  # (k,)
    working: WorkingSet
    plan: Plan
    gain: Array
    progress: Progress


@dataclasses.dataclass(frozen=True)
class ActiveSet(Method[ActiveSetState]):
    """The dual active-set method of Goldfarb and Idnani, exact up to rounding.

    It handles dependent rows, a singular P and LPs. Each row that enters or leaves the working set
    is one step, of O(n^2 + mn). Solving for the equalities, or for a warm start's active rows,
    is one step in all.
    """

    def _default_steps(self, n: int, m: int) -> int:
        return 200 + 20 * (n + m)

    @full_precision
    def _start(
        self, problem: Prepared, limits: Limits, warm_start: WarmStart | None
    ) -> ActiveSetState:
        matrices = problem.matrices
        x, y = starting_point(problem, warm_start)
        most_urgent = jnp.finfo(y.dtype).max
        wanted = jnp.where(problem.lower == problem.upper, most_urgent, y * matrices.length)
        zero, never, infinity = jnp.zeros_like(x[0]), jnp.int32(0), jnp.full_like(x[0], jnp.inf)
        return ActiveSetState(
            problem,
            limits,
            problem.unsolved(),
            # The working set is all that a definite P needs, and a wrong x could only add rounding.
            x=jnp.where(matrices.singular, x, 0),
            y=jnp.zeros_like(y),
            working=nearest_start(matrices, wanted),
            plan=Plan(wanted, rebuild=jnp.bool_(False), cold=jnp.all(y == 0)),
            gain=objective_gain(problem),
            progress=Progress(never, zero, infinity, infinity, never, never),
        )

    @full_precision
    def step(self, state: ActiveSetState) -> ActiveSetState:
        """One round, of as many pivots as it takes."""
        problem, (tol, max_steps), gain = state.problem, state.limits, state.gain
        matrices, busy = problem.matrices, running(state.solution, max_steps)

        rows = _rows_around(problem, state.x)
        face = optimal_face(problem, rows, state.working, state.plan, state.x, state.y, gain, busy)
        steps = state.solution.steps + (state.progress.rounds != 1)  # refining is no new step
        pivots = pivot(rows, *face, steps, jnp.where(busy, max_steps, 0))
        working = pivots.working
        x = state.x + pivots.w @ matrices.T
        y = working.by_row(pivots.u) / (gain * matrices.length)
        if matrices.has_bounds:
            m = len(matrices.A)
            x = jnp.where(working.side[m:] != 0, problem.bound(working.side)[m:], x)

        signed = jnp.where(rows.equality | (working.side * y > 0), y, 0)
        found = assess(problem, x, signed, tol)
        found = when(
            pivots.stuck,
            lambda: certify_infeasible(problem, found, _conflict(problem, pivots)),
            found,
        )
        found, centre, descends = when(
            busy & matrices.singular & (pivots.side == 0),
            lambda: follow_descent(problem, working, found, x, y),
            (found, x, jnp.bool_(False)),
        )

        progress = _record(state.progress, found, pivots.travel, tol)
        refined = jnp.where(
            matrices.singular,
            ~descends & (pivots.steps == steps) & (progress.rounds > 1),
            pivots.travel <= _REFINED * progress.travel,
        )
        solution = _verdict(state, found, progress, refined, pivots.steps)
        # Errors gather in J, so try a fresh one before giving up.
        plan = Plan(working.side, rebuild=progress.idle % 3 == 2, cold=jnp.bool_(False))
        return state._replace(
            solution=solution, x=centre, y=y, working=working, plan=plan, progress=progress
        )


def _rows_around(problem: Prepared, x: Array) -> Rows:
    matrices = problem.matrices
    Cx, terms = matrices.rows(x), matrices.absolute().rows(magnitude(x, matrices.unit))
    nearest = jnp.clip(Cx, problem.lower, problem.upper)
    lower, upper, size = problem.lower - Cx, problem.upper - Cx, terms + jnp.abs(nearest)
    length = matrices.length
    return Rows(
        matrices.M, lower / length, upper / length, problem.lower == problem.upper, size / length
    )


def _conflict(problem: Prepared, pivots: Pivots) -> Array:
    """Multipliers that cancel the stuck row with active ones, refined once."""
    matrices, working = problem.matrices, pivots.working
    y = jnp.where(indices(matrices.length) == pivots.row, pivots.side, 0) / matrices.length
    for _ in range(2):
        y -= working.by_row(working.J @ (matrices.T @ matrices.combine(y))) / matrices.length
    return y


def _record(progress: Progress, found: Solution, travel: Array, tol: Array) -> Progress:
    residual, objective = worst_residual(found), found.objective
    rounding = 16 * precision(objective.dtype).noise * jnp.abs(objective)
    lower = (found.primal_residual <= tol) & (objective + rounding < progress.objective)
    closer = residual < progress.residual / 2
    return Progress(
        rounds=progress.rounds + 1,
        travel=progress.travel + travel,
        residual=jnp.where(closer, residual, progress.residual),
        objective=jnp.where(lower, objective, progress.objective),
        idle=jnp.where(lower | closer, 0, progress.idle + 1),
        passes=progress.passes + found.ok,
    )


def _verdict(
    state: ActiveSetState, found: Solution, progress: Progress, refined: Array, steps: Array
) -> Solution:
    """The solution after a round. One that passes is still held back until it is refined."""
    tol, max_steps = state.limits
    proven = (found.status == Status.INFEASIBLE) | (found.status == Status.UNBOUNDED)
    keep_old = (state.progress.passes > 0) & ~found.ok & ~proven
    enough = refined | (progress.idle > 0) | (progress.passes > _POLISH) | (steps >= max_steps)
    status = first_that_holds(
        (proven, found.status),
        ((progress.passes > 0) & enough, Status.SOLVED),
        (~jnp.isfinite(found.objective), Status.DIVERGED),
        (progress.idle >= _PATIENCE, Status.STALLED),
    )
    return select(keep_old, state.solution, found).replace(status=status, steps=steps)
