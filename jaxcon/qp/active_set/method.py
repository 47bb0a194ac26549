"""The active-set method, for small dense QPs.

The work is done in rounds. One round

1. solves the KKT system of the working set, as a correction to x and y;
2. pivots until every row is met (`dual.py`);
3. tests the result on the user's data (`termination/`).

With a definite P the first round solves the problem, and a second is iterative refinement. A
singular P is factored with a small shift, which makes the same round a proximal step from x. Alone,
those would creep along flat directions, so an exact line search follows each.

The primal form spends its first round on finding a feasible point (phase one), with the same dual
pivots and no objective. Its later rounds pivot from feasible point to feasible point (`primal.py`).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import cond_any, select
from jaxcon.core.options import check_flag
from jaxcon.core.precision import precision
from jaxcon.core.solution import Solution
from jaxcon.core.status import RUNNING, Status, first_that_holds
from jaxcon.engine.driver import Limits, running
from jaxcon.engine.stall import StallMonitor
from jaxcon.qp.active_set import rounds, soft_rounds
from jaxcon.qp.active_set.breakpoints import count_slots
from jaxcon.qp.active_set.dual import Iterate, Phase, Rows, dual_pivots
from jaxcon.qp.active_set.primal import primal_pivots
from jaxcon.qp.active_set.start import Start, first_working_set
from jaxcon.qp.method import QPMethod
from jaxcon.qp.setup.prepared import Prepared
from jaxcon.qp.setup.warm_start import WarmStart, starting_point
from jaxcon.qp.termination.certificates import Certificate, certified
from jaxcon.qp.termination.residuals import Point, best_of, kkt_residuals, origin, worst_residual

_PATIENCE = 6  # rounds without progress before giving up


class ActiveSetState(NamedTuple):
    problem: Prepared
    limits: Limits
    solution: Solution
    point: Point
    start: Start  # of the next round
    ray: Certificate
    cost_scale: Array  # as in `first_cost_scale`
    rounds: Array
    monitor: StallMonitor


class ActiveSet(QPMethod[ActiveSetState]):
    """The dual active-set method of Goldfarb and Idnani, for small dense QPs.

    It keeps x optimal for a working set of rows. It adds the most violated row, and drops any whose
    multiplier reaches zero on the way, until no row is violated. The residuals then are at rounding
    level. It handles dependent rows, a singular P and LPs.

    Each row that enters or leaves is one step, of O(n^2 + mn). Solving for the equalities, or for a
    warm start's active rows, is one step in all.

    Args:
        primal: Use the primal method instead. It takes more steps, but after its phase one x is
            feasible and the objective falls, so the answer is usable whenever the steps run out.
            A QP with soft rows gets the dual method all the same.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> qp = jc.QP(np.eye(2), [-1, -1.5], A=[[1, 1]], upper=1, x_lower=0)
        >>> solution = jc.solve_qp(qp, jc.ActiveSet())
        >>> print(np.array(solution.x).round(3), np.array(solution.dual).round(3))
        [0.25 0.75] [0.75]
    """

    primal: bool = False

    _static = ("primal",)

    def __post_init__(self) -> None:
        check_flag("primal", self.primal)

    def _default_steps(self, n: int, m: int) -> int:
        return 200 + 20 * (n + m)

    def _own_entries(self, n: int, m: int) -> int:
        return 3 * n * n // 2  # J, which is updated in place

    def _patience(self, problem: Prepared) -> Array:
        """Where P has a low rank, the pivots can churn, and a larger shift takes far fewer."""
        matrices = problem.matrices
        most = 200 + 5 * sum(matrices.A.shape)
        return jnp.where(matrices.singular & ~matrices.linear, most, jnp.int32(2**30))

    def _start(self, problem: Prepared, limits: Limits, start: WarmStart | None) -> ActiveSetState:
        matrices, cost_scale = problem.matrices, rounds.first_cost_scale(problem)
        (x, y), point = starting_point(problem, start), origin(problem)
        first = first_working_set(problem, y, cost_scale)
        if first.levels is not None:
            point = soft_rounds.origin_at(problem, point, first.levels)
        elif self.primal:  # with this gradient the first round ends at x, or as near as is feasible
            proximal = matrices.shift * x / (cost_scale * matrices.column_scale**2)
            point = point._replace(residual=-(x @ matrices.P + proximal + matrices.Ct_dot(y)))
        iterate = point, first, Certificate.none(problem.q), cost_scale
        progress = jnp.int32(0), StallMonitor.first(cost_scale)
        return ActiveSetState(problem, limits, problem.unsolved(), *iterate, *progress)

    def _step(self, state: ActiveSetState) -> ActiveSetState:
        """One round, of as many pivots as it takes."""
        problem, ray, active = state.problem, state.ray, running(state)
        rows = rounds.rows_around(problem, state.point, state.start.guess, state.cost_scale)
        steps = state.solution.steps + (state.rounds != 1)  # refining once is no new step
        pivots = self._pivots(state, rows, steps, active)
        tol = state.limits.tol
        if pivots.levels is None:
            x, y = rounds.in_user_units(problem, state.point, pivots, state.cost_scale)
            found, point = kkt_residuals(problem, x, y, tol)
        else:
            pivots = soft_rounds.recounted(rows, pivots)
            found, point = soft_rounds.tested(problem, state.point, pivots, state.cost_scale, tol)

        infeasible, kind, role = cond_any(
            pivots.phase == Phase.INFEASIBLE,
            lambda: rounds.after_conflict(problem, point, rows, pivots),
            (Certificate.none(point.y), pivots.working.kind, pivots.role),
        )
        found = certified(problem, found, infeasible, ray).replace(steps=pivots.steps)
        ray, descends, point = cond_any(
            active & problem.matrices.singular & (pivots.phase == Phase.OPTIMAL) & ~ray.holds,
            lambda: rounds.next_centre(problem, point, pivots.working),
            (ray, jnp.bool_(False), point),
        )
        is_lp = active & problem.matrices.linear & (problem.cost > 0)
        is_lp &= count_slots(problem) == len(
            point.x
        )  # J holds the cost scale of the rows that give
        cost_scale = cond_any(
            is_lp, lambda: rounds.next_cost_scale(problem, point), state.cost_scale
        )
        start = Start(pivots.working._replace(kind=kind), role, state.start.guess, pivots.levels)
        state = state._replace(point=point, start=start, ray=ray, cost_scale=cost_scale)
        return self._check_termination(state, found, descends, pivoted=pivots.steps != steps)

    def _pivots(self, state: ActiveSetState, rows: Rows, steps: Array, active: Array) -> Iterate:
        (working, role, _, levels), (tol, max_steps) = state.start, state.limits
        given = state.problem, working, levels, state.point, state.cost_scale
        gradient, u = rounds.lagrangian_gradient(*given)
        w, du = working.solve_kkt(gradient, rounds.slot_targets(rows, working, levels, u))
        allowed = jnp.where(active, max_steps, -1)
        if not self.primal or levels is not None:
            return dual_pivots(rows, working, role, w, u + du, steps, allowed, levels)
        feasible = (state.solution.primal_residual <= tol) & ~state.ray.holds
        first, second = jnp.where(feasible, -1, allowed), jnp.where(feasible, allowed, -1)
        phase_one = dual_pivots(rows, working, role, w, u + du, steps, first)
        phase_two = primal_pivots(rows, working, role, gradient, u, steps, second)
        return select(feasible, phase_two, phase_one)

    def _check_termination(
        self, state: ActiveSetState, found: Solution, descends: Array, pivoted: Array
    ) -> ActiveSetState:
        """A point that passes is held back while another round is likely to improve it."""
        (tol, max_steps), error = state.limits, worst_residual(found)
        f = jnp.where(found.primal_residual <= jnp.sqrt(tol), found.objective, jnp.inf)
        monitor = state.monitor.after(error, 0.5, f, ulps=64)
        refined = (error <= precision(tol.dtype).exact) | ((state.rounds > 0) & ~pivoted)
        improving = (descends | ~refined) & (monitor.idle == 0) & (found.steps < max_steps)
        status = first_that_holds(
            (found.ok & (improving | state.ray.holds), RUNNING),
            (found.status != RUNNING, found.status),
            (monitor.stalled(_PATIENCE), Status.STALLED),
        )
        found = found.replace(status=status)
        found = found if self.primal else best_of(state.solution, found)
        return state._replace(solution=found, rounds=state.rounds + 1, monitor=monitor)


def is_dual_active_set(method: QPMethod[Any]) -> bool:
    return isinstance(method, ActiveSet) and not method.primal
