"""Working sets of a fixed size. Each round is:

    1  Price all entries, and choose a block of them (`pricing.py`).
    2  Minimize over the block, with the other entries fixed.
    3  Update the image Ax or Px from the block's columns, and the whole gradient from that.

A block is *complete* if it has every entry that is free, or that would gain by moving. Its minimum
is the whole problem's if it still is complete afterwards. Where those entries are too many, rounds
take few steps and swap the block, as in T. Joachims's decomposition (1999), and the Frank-Wolfe gap
gives the verdict.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import cond_any, in_turn, select
from jaxcon.backend.tuning import block_sizes
from jaxcon.core.solution import Solution, with_status
from jaxcon.core.status import Status
from jaxcon.engine.driver import Limits, running
from jaxcon.first_order.method import FirstOrder, Start
from jaxcon.first_order.optimality import Residuals, gap_test
from jaxcon.first_order.problem import Problem
from jaxcon.first_order.termination import Monitor, Progress, check_termination, initial_solution
from jaxcon.first_order.working_sets.entries import Entries, is_entrywise
from jaxcon.first_order.working_sets.pricing import Choice, Prices, chosen, gap_bound, priced
from jaxcon.linalg.operators import Operator
from jaxcon.linalg.vectors import norm_inf, safe_divide
from jaxcon.objectives.point import Point
from jaxcon.objectives.structure import QuadraticForm, Structure
from jaxcon.prox.entrywise import weighted_size
from jaxcon.sets.balls import L1Ball
from jaxcon.sets.simplices import Simplex

_PATIENCE = 4  # rounds without progress that are allowed, and a quarter of those taken so far


class Iterate(NamedTuple):
    point: Point
    image: Array
    is_exact: Array  # whether the image is from the data, as it is after a complete block
    prices: Prices
    in_block: Array  # (n,) the last round's


class Subproblem(NamedTuple):
    objective: Structure  # of x[choice.places], without their penalty
    choice: Choice
    entries: Entries
    x: Array  # (k,)
    others: Array  # (n,) x, with zeros in the block


class Found(NamedTuple):
    x: Array
    steps: Array
    residual: Array  # infinite, unless the block was at its minimum already
    stuck: Array  # whether the method failed, and left x where it was


class Move(NamedTuple):
    found: Found  # with the whole x
    image: Array
    is_complete: Array
    in_block: Array


class WorkingSetState(NamedTuple):
    problem: Problem
    limits: Limits
    solution: Solution
    monitor: Monitor
    iterate: Iterate
    rounds: Array
    start: Point

    def objective_size(self, point: Point) -> Array:
        return self.monitor.objective_size(point.f)


def sizes_for(problem: Problem) -> tuple[int, ...]:
    """The sizes of block that suit the problem, if any do."""
    structure: Any = problem.structure
    if structure is None or not structure.has_columns or not is_entrywise(problem.region):
        return ()
    (m, n), is_sparse = structure.matrix.shape, isinstance(structure.matrix, Operator)
    return block_sizes(m, n, isinstance(structure, QuadraticForm), is_sparse)


class WorkingSets(FirstOrder[WorkingSetState]):
    """A subclass says how to minimize over a block."""

    size: int

    _static: ClassVar[tuple[str, ...]] = ("size",)
    _default_steps = 100_000  # as those on a block are cheap
    _confirms: ClassVar[bool] = False  # whether it can find that a block is at its minimum

    def _on_block(self, state: WorkingSetState, block: Subproblem) -> Found:
        raise NotImplementedError

    def _gives_up(self, state: WorkingSetState, new: Iterate, estimate: Array) -> Any:
        return False

    def _gap_test(self, state: WorkingSetState, point: Point) -> Residuals:
        problem, size = state.problem, state.objective_size(point)
        return gap_test(problem, point, problem.lmo(point.g), size, state.limits.tol)

    def _iterate(self, state: WorkingSetState) -> tuple[Iterate, Found]:
        """In a batch, each problem moves on its own, and the gradients are one matrix product."""
        problem, (found, image, is_complete, in_block) = state.problem, _each_move(self, state)
        point = problem.completed(_structure(problem).at(found.x, image))
        prices = priced(problem, Entries.of(problem, point.x), point)
        return Iterate(point, image, is_complete, prices, in_block), found

    def _move(self, state: WorkingSetState) -> Move:
        problem, old, objective = state.problem, state.iterate, _structure(state.problem)
        is_sparing = isinstance(objective.matrix, Operator) and problem.region._is_box
        choice = chosen(old.prices, old.in_block, self.size, state.rounds, is_sparing)
        entries, (index, used, is_complete) = Entries.of(problem, old.point.x), choice

        z, others = old.point.x[index], old.point.x.at[index].set(0)
        f = old.point.f - weighted_size(z, entries.l1[index], entries.l2[index])
        own, columns = objective.block(old.point._replace(f=f), old.image, index, used)
        found = self._on_block(state, Subproblem(own, choice, entries, z, others))

        left_out = others.at[index].set(jnp.where(used, 0, z))
        image = cond_any(is_complete, lambda: _image(objective, left_out), old.image)
        image += columns @ jnp.where(is_complete, found.x, found.x - z)
        in_block = jnp.zeros_like(old.in_block).at[index].set(used)
        return Move(found._replace(x=others.at[index].set(found.x)), image, is_complete, in_block)

    def _start(self, problem: Problem, limits: Limits, start: Start) -> WorkingSetState:
        now = first = _iterate_at(problem, problem.ask("project", start.x))
        if isinstance(problem.region, Simplex | L1Ball):  # a vertex has the fewest free entries
            is_dense = ~start.warm & (jnp.sum(first.prices.free) > self.size // 2)
            vertex = cond_any(is_dense, lambda: _iterate_at(problem, problem.lmo(now.point.g)), now)
            now = select(vertex.point.is_finite, vertex, now)
        monitor = Monitor.first(limits.tol, first.point, start.scale).restarted(
            limits.tol, now.point
        )
        rest = initial_solution(problem, first.point), monitor, now, jnp.int32(0), first.point
        return self._unless_hopeless(WorkingSetState(problem, limits, *rest))

    def _unless_hopeless(self, state: WorkingSetState) -> WorkingSetState:
        unknown = jnp.full_like(state.limits.tol, jnp.inf)
        hopeless = running(state) & self._gives_up(state, state.iterate, unknown)
        return state._replace(solution=with_status(state.solution, hopeless, Status.STALLED))

    def _step(self, state: WorkingSetState) -> WorkingSetState:
        new, found = self._iterate(state)
        return self._check_termination(state, new, found)

    def _check_termination(self, state: WorkingSetState, new: Iterate, found: Found) -> Any:
        problem, point, rounds = state.problem, new.point, state.rounds + running(state)
        is_minimum = state.iterate.is_exact & new.is_exact & (found.residual < jnp.inf)
        is_minimum &= point.is_finite & ~jnp.any(new.prices.wanted & ~new.in_block)

        gap = gap_bound(problem, Entries.of(problem, point.x), point, new.prices)
        guess = jnp.max(new.prices.descent, initial=0) * jnp.sum(jnp.abs(point.x))
        estimate = safe_divide(jnp.where(gap < jnp.inf, gap, guess), state.objective_size(point))
        stall = state.monitor.stall.after(jnp.where(estimate > 0, estimate, jnp.inf), f=point.f)
        stalled = found.stuck | ~point.is_finite | stall.stalled(_PATIENCE + rounds // 4)
        stalled |= self._gives_up(state, new, estimate)

        # To confirm a complete block's minimum costs less than the test by the gap.
        estimate = jnp.where(
            is_minimum, 0, jnp.where(self._confirms & new.is_exact, jnp.inf, estimate)
        )
        steps = state.solution.steps + jnp.maximum(found.steps, 1)
        progress = Progress(steps, state.monitor._replace(stall=stall), estimate, stalled)

        def by_gap() -> Residuals:
            exact = cond_any(~new.is_exact, lambda: problem.evaluate(point.x), point)
            return self._gap_test(state, exact)

        def test() -> Residuals:
            known = Residuals(jnp.where(is_minimum, found.residual, jnp.inf), gap)
            if "lmo" not in problem.oracles:
                return known
            due = running(state) & progress.is_due(state.limits.max_steps)
            return cond_any(due & ~is_minimum & (gap < jnp.inf), by_gap, known)

        solution, monitor = check_termination(state, point, progress, gap, test)
        return state._replace(solution=solution, monitor=monitor, iterate=new, rounds=rounds)


@in_turn
@jax.jit
def _each_move(method: WorkingSets, state: WorkingSetState) -> Move:
    old = state.iterate
    found = Found(old.point.x, jnp.int32(0), jnp.full_like(old.point.f, jnp.inf), jnp.bool_(False))
    none = Move(found, old.image, old.is_exact, old.in_block)
    return cond_any(running(state), lambda: method._move(state), none)


def _structure(problem: Problem) -> Structure:
    assert problem.structure is not None
    return problem.structure


def _image(objective: Structure, x: Array) -> Array:
    zero = jnp.zeros(len(objective.matrix), x.dtype)
    return cond_any(norm_inf(x) != 0, lambda: objective.image(x), zero)


def _iterate_at(problem: Problem, x: Array) -> Iterate:
    image = _image(_structure(problem), x)
    point = problem.completed(_structure(problem).at(x, image))
    prices = priced(problem, Entries.of(problem, x), point)
    return Iterate(point, image, jnp.bool_(True), prices, jnp.zeros_like(prices.free))
