"""A short first attempt at a QP with a definite P, and at the system of its derivative.

An answer stands only if its refinement has settled. All else, and so every status but SOLVED, is
left to the active-set method. So is a problem in which a soft row has to give way.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.lockstep import batch_max, for_range, while_any
from jaxcon.backend.stages import Stage, stages_of_pivots
from jaxcon.core.precision import full_precision, precision
from jaxcon.core.solution import Solution
from jaxcon.engine.driver import Limits
from jaxcon.linalg.vectors import Pair
from jaxcon.qp.setup.matrices import Matrices
from jaxcon.qp.setup.prepared import Prepared
from jaxcon.qp.setup.warm_start import WarmStart, starting_point
from jaxcon.qp.tableau.pivots import Basis, Bounds, pivot
from jaxcon.qp.tableau.refinement import Round, bounds_of, end_of, first_round, next_round
from jaxcon.qp.tableau.storage import Tableau
from jaxcon.qp.termination.residuals import kkt_residuals


class _Optimum(NamedTuple):
    x: Array  # (n,)
    y: Array  # (k,)
    active: Array  # (k,)
    steps: Array
    settled: Array


def suits_tableau(n: int, k: int) -> bool:
    """Whether a tableau of k rows is not much larger than the data."""
    return k <= max(64, 8 * n)


@full_precision
def solve_by_tableau(
    problem: Prepared, limits: Limits, start: WarmStart | None, shared: bool
) -> tuple[Solution, Array]:
    """The solution, and whether it stands. `shared` says that the batch has one P and one A."""
    found = _optimum(problem._replace(softness=None), starting_point(problem, start)[1], shared)
    tol = jnp.minimum(limits.tol, precision(found.x.dtype).tol)
    solution = kkt_residuals(problem, found.x, found.y, tol)[0].replace(steps=found.steps)
    holds = problem.softness is None or ~jnp.any(problem.softness.gave_way(found.y))
    return solution, holds & found.settled & solution.ok & (found.steps <= limits.max_steps)


@full_precision
def solve_kkt_by_tableau(
    matrices: Matrices, system: tuple[Array, Array, Array], shared: bool
) -> tuple[Pair, Array]:
    """x and y with Px + C'y = r and Cx = s on the active rows. They stand if those all enter."""
    active, r, s = system
    lower, upper = jnp.where(active, s, -jnp.inf), jnp.where(active, s, jnp.inf)
    one = jnp.ones((), r.dtype)
    problem = Prepared(matrices, -r, lower, upper, one, one, matrices.status)
    found = _optimum(problem, active.astype(r.dtype), shared)
    return (found.x, found.y), found.settled & jnp.all(found.active == active)


def _optimum(problem: Prepared, guess: Array, shared: bool) -> _Optimum:
    stages = stages_of_pivots(len(problem.q), len(guess), shared)
    return _finish(problem, stages, *first_round(problem, guess))


def _finish(problem: Prepared, stages: list[Stage], tableau: Tableau, state: Round) -> _Optimum:
    """Pivot and refine. The batch goes on to the next stage if any problem needs more room."""
    stage, *later = stages

    def optimum(state: Round) -> _Optimum:
        basis = state.basis
        return _Optimum(*end_of(problem, state), basis.active, basis.steps, state.settled)

    def last_stage_round(carry: tuple[Tableau, Round]) -> tuple[Tableau, Round]:
        tableau, state = _pivots(problem, stage, *carry)
        return tableau, next_round(problem, tableau, state.given_up(state.basis.busy))

    if not later:
        start = tableau.flushed() if stage.flushes else tableau.with_room(stage.room), state
        return optimum(while_any(lambda carry: carry[1].is_open, last_stage_round, start)[1])

    def has_room(tableau: Tableau, state: Round) -> Array:
        return (tableau.used < stage.room) | ~batch_max(state.is_open & state.basis.busy)

    def one_round(carry: tuple[Tableau, Round]) -> tuple[Tableau, Round]:
        tableau, state = _pivots(problem, stage, *carry)
        refined = functools.partial(next_round, problem, tableau)
        return tableau, lax.cond(has_room(tableau, state), refined, lambda state: state, state)

    start = tableau.with_room(stage.room), state
    tableau, state = while_any(lambda carry: carry[1].is_open & has_room(*carry), one_round, start)
    go_on = functools.partial(_finish, problem, later, tableau)
    return lax.cond(batch_max(state.is_open), go_on, optimum, state)


def _pivots(
    problem: Prepared, stage: Stage, tableau: Tableau, state: Round
) -> tuple[Tableau, Round]:
    """Blocks of pivots, while there are rows to choose and the stage has room."""
    bounds = bounds_of(problem, state.rounding)

    def goes_on(carry: tuple[Array, Tableau, Basis]) -> Array:
        return carry[2].busy & state.is_open & (carry[0] < stage.room)

    def block(carry: tuple[Array, Tableau, Basis]) -> tuple[Array, Tableau, Basis]:
        return carry[0] + stage.block, *_block(stage, bounds, *carry[1:])

    _, tableau, basis = while_any(goes_on, block, (tableau.used, tableau, state.basis))
    return tableau, state.after_pivots(basis)


def _block(stage: Stage, bounds: Bounds, tableau: Tableau, basis: Basis) -> tuple[Tableau, Basis]:
    def filed_pivot(_: Array, carry: tuple[Tableau, Basis]) -> tuple[Tableau, Basis]:
        tableau, basis = pivot(bounds, *carry)
        return tableau.filed(), basis

    if stage.unrolled:
        for _ in range(stage.block):
            tableau, basis = pivot(bounds, tableau, basis)
        return tableau.flushed() if stage.flushes else tableau.filed(), basis
    tableau = tableau.with_room(stage.block) if stage.flushes else tableau
    tableau, basis = for_range(stage.block, filed_pivot, (tableau, basis))
    return tableau.flushed() if stage.flushes else tableau, basis
