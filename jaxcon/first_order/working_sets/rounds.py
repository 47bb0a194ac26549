"""Working sets, for an objective that shows its matrix. Each round is:

    1  Make a quadratic model of the objective at x (`model.py`).
    2  Minimize it over the free entries and those of steepest descent (`native.py`, `blocks.py`).
    3  Search the line from x to that minimum, in the image.
    4  Price all entries by one product, which also bounds the gap (`pricing.py`).

That bound gives the verdict. Rounding can keep it above the tolerance, as it does for an exact fit.
So it is eased after an *idle* round, which minimized its model in full and gained next to nothing.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.float64 import has_wide_form
from jaxcon.backend.lockstep import cond_any, select
from jaxcon.backend.progress import Bar
from jaxcon.backend.regions import Platform
from jaxcon.backend.sharding import mesh_of
from jaxcon.backend.tuning import FEWEST_FOR_WORKING_SETS, MOST_CURVATURES, block_size
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status, first_that_holds
from jaxcon.engine.driver import Limits, drive, running
from jaxcon.engine.stall import StallMonitor
from jaxcon.first_order.method import FirstOrder, Start
from jaxcon.first_order.problem import Problem
from jaxcon.first_order.projected_gradient import ProjectedGradient
from jaxcon.first_order.termination import initial_solution
from jaxcon.first_order.working_sets.blocks import on_block, suits_blocks
from jaxcon.first_order.working_sets.entries import Entries, has_entries
from jaxcon.first_order.working_sets.model import Columns, Goal, Model, Step, curvature, searched
from jaxcon.first_order.working_sets.native import by_kernel, suits_kernel
from jaxcon.first_order.working_sets.pricing import Scales, gap_bound, priced
from jaxcon.kernels.library import has_cpu_kernels
from jaxcon.linalg.vectors import norm_inf
from jaxcon.sets.balls import L1Ball
from jaxcon.sets.simplices import Simplex

_PATIENCE = 4  # rounds without progress that are allowed, and a quarter of those taken so far
_MOST_STEPS = 2000  # in one round
_MOST_ROUNDS = 100  # where projected gradient can take over
_MARGIN, _LEAST_SHARE = 0.3, 1e-6  # of the gap that would pass, and of the present one
_GROWTH = 2  # newcomers, for each entry that moved in the last round


class Iterate(NamedTuple):
    step: Step
    priority: Array  # (n,)
    D: Array  # (n,) each entry's last curvature, or zero
    moved: Array  # how many entries did
    has_settled: Array  # whether the last round's fall was within the tolerance


class WorkingSetState(NamedTuple):
    problem: Problem
    limits: Limits
    solution: Solution
    iterate: Iterate
    monitor: StallMonitor
    rounds: Array


def suits_working_sets(problem: Problem) -> bool:
    objective: Any = problem.structure
    if objective is None or problem.layout.size < FEWEST_FOR_WORKING_SETS:
        return False
    columns = Columns.of(objective)
    if not len(columns.matrix) or not suits_kernel(columns) or not has_entries(problem.region):
        return False
    curvatures = len(columns.matrix) * columns.outputs**2
    return _has_exact_model(objective) or curvatures <= MOST_CURVATURES


class WorkingSets(FirstOrder[WorkingSetState]):
    whole: FirstOrder[Any]  # the method for a platform on which working sets do not suit
    block: int = 0  # the size of a working set in plain JAX, or 0 for the kernel

    _static = ("block",)
    _default_steps = 100_000  # as those on a working set are cheap

    def _on(self, platform: Platform, problem: Problem) -> FirstOrder[Any]:
        is_alone = mesh_of(problem) is None and has_wide_form(problem)
        if platform.kernels == "cpu" and has_cpu_kernels() and is_alone:
            return self
        columns = Columns.of(problem.structure)
        if isinstance(self.whole, ProjectedGradient) and suits_blocks(columns, problem.region):
            m, n = columns.matrix.shape
            return self._with(block=block_size(m, n, columns.is_gram))
        return self.whole

    @property
    def _needs_float64(self) -> bool:
        return not self.block

    def _start(self, problem: Problem, limits: Limits, start: Start) -> WorkingSetState:
        now = first = _step_at(problem, problem.ask("project", start.x))
        if isinstance(problem.region, Simplex | L1Ball):  # a vertex has the fewest free entries
            is_dense = ~start.warm & (jnp.sum(first.point.x != 0) > self._newcomers(problem) // 2)
            vertex = cond_any(is_dense, lambda: _step_at(problem, problem.lmo(now.point.g)), now)
            now = select(vertex.point.is_finite, vertex, now)
        priority = priced(Entries.of(problem, now.point.x), now.point).priority
        free = jnp.sum(priority == jnp.inf, dtype=jnp.int32)
        iterate = Iterate(now, priority, jnp.zeros_like(priority), free // 2, jnp.bool_(False))
        solution, monitor = initial_solution(problem, first.point), StallMonitor.first(now.point.f)
        return WorkingSetState(problem, limits, solution, iterate, monitor, jnp.int32(0))

    def _step(self, state: WorkingSetState) -> WorkingSetState:
        problem, (tol, _), solution, old, *_ = state
        (x, _, g, _, _), goal = old.step.point, self._goal(state)
        h = curvature(problem.structure, old.step.outer, old.step.damping)
        entries = Entries.of(problem, x).on_orthant(x, g)
        model = Model(Columns.of(problem.structure), h, x, g, entries, old.priority)
        found = on_block(model, goal, self.block) if self.block else by_kernel(model, goal)
        step, fall = searched(problem, old.step, found.z, running(state))

        entries, D = Entries.of(problem, step.point.x), jnp.where(found.D > 0, found.D, old.D)
        prices, scales = priced(entries, step.point), Scales.of(step.point, D, found.spread)
        steps = solution.steps + jnp.maximum(found.steps, 1)
        rounding = scales.rounding(step.point, model.columns.is_gram)
        has_settled = fall <= tol * scales.objective + rounding
        is_idle = _is_true(problem, h, old.step.damping) & jnp.where(
            found.is_thorough & (found.steps < goal.most_steps),
            has_settled,
            (found.steps == _MOST_STEPS) & (fall <= rounding),
        )
        gap = gap_bound(entries, step.point, prices, D, scales, is_idle)
        moved = jnp.sum(found.z != x, dtype=jnp.int32)
        new = Iterate(step, prices.priority, D, moved, has_settled)
        return self._check_termination(state, new, steps, gap, gap / scales.objective)

    def _goal(self, state: WorkingSetState) -> Goal:
        (tol, max_steps), solution, old = state.limits, state.solution, state.iterate
        share = jnp.clip(_MARGIN * tol / solution.dual_residual, _LEAST_SHARE, _MARGIN)
        passes = jnp.where(old.has_settled, jnp.inf, (1 + state.rounds) / 4)
        most = jnp.where(running(state), jnp.minimum(max_steps - solution.steps, _MOST_STEPS), 0)
        return Goal(self._newcomers(state.problem) + _GROWTH * old.moved, share, passes, most)

    def _newcomers(self, problem: Problem) -> int:
        """The fewest. To copy so many dense columns costs a fraction of a product."""
        return self.block or max(problem.layout.size // 128, 128)

    def _check_termination(
        self, state: WorkingSetState, new: Iterate, steps: Array, gap: Array, error: Array
    ) -> WorkingSetState:
        problem, point, rounds = state.problem, new.step.point, state.rounds + running(state)
        monitor = state.monitor.after(error, f=point.f)
        stalled = monitor.stalled(_PATIENCE + rounds // 4)
        if self._has_successor(problem):
            is_crowded = 8 * jnp.sum(new.priority == jnp.inf) > 7 * self.block
            stalled |= (rounds >= _MOST_ROUNDS) | (is_crowded & (self.block > 0))
        most = jnp.finfo(gap.dtype).max
        is_finite = point.is_finite & (norm_inf(point.x) < most**0.5) & (point.f > -(most**0.8))
        status = first_that_holds(
            (~is_finite, Status.STALLED if self._has_successor(problem) else Status.DIVERGED),
            (error <= state.limits.tol, Status.SOLVED),
            (stalled, Status.STALLED),
        )
        violation = problem.ask("violation", point.x)
        errors = {"primal_residual": violation, "dual_residual": error, "gap": gap}
        solution = problem.solution_at(point, state.solution).replace(**errors)
        solution = select(is_finite, solution, state.solution).replace(status=status, steps=steps)
        return state._replace(solution=solution, iterate=new, monitor=monitor, rounds=rounds)

    def _has_successor(self, problem: Problem) -> bool:
        """A block may be too small, and a model too far from a loss that couples its samples."""
        return self.block > 0 or not _has_exact_model(problem.structure)

    def _drive(self, state: WorkingSetState, bar: Bar | None = None) -> WorkingSetState:
        state = drive(self._step, state, bar)
        problem, (tol, max_steps), last, *_ = state
        if not self._has_successor(problem):
            return state
        gave_up = last.status == Status.STALLED

        def on_whole() -> Solution:
            is_default = max_steps == self._default_steps
            most = jnp.where(is_default, ProjectedGradient._default_steps, max_steps - last.steps)
            limits, start = Limits(tol, jnp.where(gave_up, most, 0)), problem.flat(last.x)
            found = ProjectedGradient()._run(problem, limits, Start.cold(start.astype(tol.dtype)))
            return found.solution.replace(steps=last.steps + found.solution.steps)

        return state._replace(solution=cond_any(gave_up, on_whole, last))


def _has_exact_model(objective: Any) -> bool:
    return objective.is_quadratic or objective.loss.is_separable


def _is_true(problem: Problem, h: Array | None, damping: Array) -> Any:
    """Whether a model had the objective's curvature. More of it would hide a fall."""
    if h is None:
        return True
    return _has_exact_model(problem.structure) & (2 * damping <= jnp.mean(h))


def _step_at(problem: Problem, x: Array) -> Step:
    objective: Any = problem.structure
    outer = objective.of_image(objective.image(x))
    return Step(problem.completed(objective.at(x, outer)), outer, jnp.zeros_like(outer.f))
