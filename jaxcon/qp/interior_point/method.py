"""The primal-dual interior-point method, for QPs and cone programs alike.

The rows have slacks s and multipliers z. A step is Newton's for

    Px + q + C'y = 0,    each row with its slack meets its bound,    sz = mu

with Mehrotra's predictor and corrector, while mu falls to zero (S. Mehrotra, SIAM Journal on
Optimization 2, 1992). A `Geometry` says what those mean for bounds or for cones.

Near the end, steps also start from a guess at the solution, with s and z exactly complementary. For
bounds one such step is exact if the guess is right (S. Mehrotra and Y. Ye, Mathematical Programming
62, 1993), and for curved cones a few are. A wrong guess is forgotten.

The short-step rule takes full steps towards 1 - 0.4 / sqrt(n) times mu, for n inequalities (S.
Wright, Primal-Dual Interior-Point Methods, chapter 5). Any infeasibility falls at the same rate.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.lockstep import for_range, select
from jaxcon.core.options import check_flag
from jaxcon.core.precision import precision
from jaxcon.core.solution import Solution, with_status
from jaxcon.core.status import RUNNING, Status, first_that_holds
from jaxcon.engine.driver import Limits, running
from jaxcon.engine.stall import StallMonitor
from jaxcon.qp.active_set.method import ActiveSet
from jaxcon.qp.active_set.polish import polished
from jaxcon.qp.interior_point import newton
from jaxcon.qp.interior_point.bounds import Bounds
from jaxcon.qp.interior_point.geometry import Geometry, Linearized, Progress
from jaxcon.qp.interior_point.newton import complementarity
from jaxcon.qp.method import QPMethod
from jaxcon.qp.problem import QP, has_soft_rows
from jaxcon.qp.setup.prepared import Prepared
from jaxcon.qp.setup.sparse_kkt import plan_of
from jaxcon.qp.setup.warm_start import is_warm, starting_point
from jaxcon.qp.termination.certificates import Certificate
from jaxcon.qp.termination.check import check_termination
from jaxcon.qp.termination.residuals import decided, worst_residual

_SHORT = 0.4
_PROGRESS = 0.7  # the share to which an error must fall
_PATIENCE = 12  # steps without progress before giving up


class Phase:
    """Where the next step starts."""

    WARM = 0  # at the warm start's active rows
    FIRST = 1  # at a point that is not yet interior
    PATH = 2
    GUESS = 3  # at the rows that look active


class InteriorPointState(NamedTuple):
    problem: Prepared
    limits: Limits
    solution: Solution
    best: Solution  # the same, but SOLVED even while a guess may yet make it exact
    phase: Array
    iterate: Any
    guess: Any
    ray: Certificate
    monitor: StallMonitor  # of the iterates' two residuals and gap
    seeks_ray: Any = None  # these two are for curved cones
    last_residual: Any = None  # of the guess before

    @property
    def is_guessing(self) -> Array:
        return (self.phase == Phase.WARM) | (self.phase == Phase.GUESS)

    @property
    def mu(self) -> Array:
        """The iterate's mean complementarity."""
        return complementarity(newton.sides_of(self.problem), self.iterate)


def predictor_corrector(system: Linearized, interior: Array) -> Any:
    """Mehrotra's direction. From a point that is not `interior`, it is the predictor's alone."""

    def solve(_: Array, carry: Any) -> Any:
        d = system.direction(carry[1])
        sigma = jnp.minimum(system.gap_after(d), 1) ** 3
        return d, select(interior, system.corrector(d, sigma), carry[1])

    # The first pass is the predictor, which tells the second where to aim.
    return for_range(2, solve, (system.blank(), system.predictor()))[0]


class InteriorPoint(QPMethod[InteriorPointState]):
    """A primal-dual interior-point method, for QPs and LPs that can be factored.

    Each inequality gets a slack s and a multiplier z. Newton steps, with Mehrotra's predictor and
    corrector, solve the optimality conditions with `sz = mu` while mu falls to zero.

    A step factors one matrix, and tens of steps solve even a degenerate or badly scaled problem.
    For those it needs float64. Sparse data with over 500 variables gets a sparse factorisation, if
    that fits. Otherwise the matrix is dense, and with soft rows, whose weights may be huge, the
    active-set method finishes from the rows that look active.

    Args:
        short_step: Follow the central path closely, in about 50 sqrt(n) steps for n inequalities.
            A warm start with all slacks and their multipliers positive is then the first iterate.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> lp = jc.QP(None, [-1, -2], A=[[1, 1]], upper=3, x_lower=0, x_upper=2)
        >>> print(np.array(jc.solve_qp(lp, jc.InteriorPoint()).x).round(3))
        [1. 2.]
    """

    short_step: bool = False

    _static = ("short_step",)
    _geometry: ClassVar[Any] = Bounds
    _factors_P: ClassVar = False
    _is_exact: ClassVar = False

    def __post_init__(self) -> None:
        check_flag("short_step", self.short_step)

    def _for(self, qp: QP) -> QPMethod[Any]:
        if plan_of(qp):
            return _Sparse(self.short_step)
        return _Polishing(self.short_step) if has_soft_rows(qp) else self

    def _default_steps(self, n: int, m: int) -> int:
        return 200 + self.short_step * int(200 * (n + m) ** 0.5)

    def _start(self, problem: Prepared, limits: Limits, start: Any) -> InteriorPointState:
        rows, (x, y) = self._geometry(problem), starting_point(problem, start)
        iterate = rows.first_point()
        given, guess = rows.warm_points(x, y, iterate)
        phase = jnp.where(is_warm(x, y), Phase.WARM, jnp.int32(Phase.FIRST))
        if self.short_step:
            interior = is_warm(x, y) & jnp.all(~rows.sides.slack | ((given.s > 0) & (given.z > 0)))
            phase, iterate = select(interior, (jnp.int32(Phase.PATH), given), (phase, iterate))
        solution, monitor = problem.unsolved(), StallMonitor.first(jnp.zeros(3, x.dtype))
        curved = (jnp.bool_(False), monitor.objective) if rows.is_curved else ()
        rest: Any = phase, iterate, guess, Certificate.none(x), monitor, *curved
        return InteriorPointState(problem, limits, solution, solution, *rest)

    def _step(self, state: InteriorPointState) -> InteriorPointState:
        return self._step_from(state, state.is_guessing)

    def _step_from(self, state: InteriorPointState, guessing: Array) -> InteriorPointState:
        rows, on_path = self._geometry(state.problem), state.phase == Phase.PATH
        old = select(guessing, state.guess, state.iterate)
        system = rows.linearized(old, guessing, (state.seeks_ray, state.ray.holds))
        if self.short_step:
            fall = jnp.minimum(_SHORT * lax.rsqrt(jnp.sum(rows.sides.slack, dtype=old.x.dtype)), 1)
            d, share = system.short_step(jnp.where(on_path, fall, 1)), 1 - fall / 4
        else:
            d, share = predictor_corrector(system, on_path), jnp.asarray(_PROGRESS, old.x.dtype)
        new = system.stepped(d, is_damped=on_path)
        iterate = select(guessing, state.iterate, select(on_path, new, rows.moved_inside(new)))
        progress = system.progress(d)
        guess, found, ray = self._test(state, rows, (old, new, guessing), progress)
        stepped = state._replace(iterate=iterate, guess=guess)
        tested = _next_phase(stepped, rows, (found, ray), progress, share)
        return tested if state.problem.softness is None else self._polish(tested, running(state))

    def _test(self, state: InteriorPointState, rows: Any, step: Any, progress: Progress) -> Any:
        """The guess that a step leads to, how good that is, and any ray."""
        guess, (_, _, dx, dy, *_) = rows.guess(*step), progress
        tested = check_termination(
            state.problem, guess.x, guess.y, dx, dy, state.ray, state.limits.tol
        )
        return guess, *tested

    def _polish(self, state: InteriorPointState, active: Array) -> InteriorPointState:
        found, (m, n) = state.solution, state.problem.matrices.A.shape
        is_late = found.steps >= InteriorPoint._default_steps(self, n, m)
        found = with_status(found, is_late & (found.status == RUNNING), Status.STALLED)
        due = active & (found.ok | (found.status == Status.STALLED))
        point = state.guess.x, jnp.nan_to_num(state.guess.y)
        return state._replace(solution=polished(state.problem, state.limits, found, point, due))


class _Polishing(InteriorPoint):
    """With the factorisation and the steps that the active-set method needs."""

    _factors_P: ClassVar = True

    def _default_steps(self, n: int, m: int) -> int:
        return super()._default_steps(n, m) + ActiveSet()._default_steps(n, m)


class _Sparse(InteriorPoint):
    """With a sparse factorisation."""

    _matrix_free: ClassVar = True
    _takes_plan: ClassVar = True

    def _default_steps(self, n: int, m: int) -> int:
        return 200 + super()._default_steps(n, m)

    def _patience(self, problem: Prepared) -> int:
        return super()._default_steps(*problem.matrices.A.shape[::-1])

    def _polish(self, state: InteriorPointState, active: Array) -> InteriorPointState:
        return state


def _next_phase(
    state: InteriorPointState, rows: Geometry, tested: Any, progress: Progress, share: Any
) -> InteriorPointState:
    """Keep the best answer, and choose the next phase. An error must fall to this `share`."""
    problem, (tol, max_steps), phase, best = state.problem, state.limits, state.phase, state.best
    (found, ray), may_guess = tested, ~state.is_guessing
    residual, least = worst_residual(found), worst_residual(best)
    best = with_status(best, best.ok & (least > tol), RUNNING)  # tol may have been tightened
    better = jnp.where(decided(found) == best.ok, residual < least, decided(found))
    best = select(better, found, best).replace(steps=best.steps + 1)

    errors = jnp.where(phase == Phase.PATH, progress.errors, jnp.inf)
    progressed = (phase == Phase.FIRST) | (residual < least / 2)
    monitor = state.monitor.after(errors, share, progressed=progressed)
    retry = problem.matrices.retry
    stalls = monitor.stalled(_PATIENCE if retry is None else _PATIENCE * (1 + 2 * retry))
    guesses, restarts = may_guess & (best.ok | progress.is_near), ray.holds & ~state.ray.holds
    if rows.is_curved:
        # Newton's method goes on while it converges. Once the path has ended, a ray is sought.
        is_inexact = residual > 2 * precision(tol.dtype).noise
        guesses |= ~may_guess & is_inexact & (progress.residual < state.last_residual / 2)
        stalls = (stalls | progress.has_ended) & ~guesses
        may_have_ray = ~problem.matrices.linear & (problem.cost > 0) & (least > 1e3 * tol)
        turns = stalls & may_have_ray & ~state.seeks_ray & ~ray.holds
        stalls, restarts = stalls & ~turns & ~restarts, restarts | turns
        state = state._replace(
            seeks_ray=(state.seeks_ray | turns) & ~ray.holds,
            last_residual=jnp.where(may_guess, jnp.inf, progress.residual),
        )
    status = first_that_holds(
        (best.ok & guesses & (best.steps < max_steps), RUNNING),
        (decided(best), best.status),
        (stalls, Status.STALLED),
    )
    from_warm = jnp.where(guesses, Phase.WARM, jnp.int32(Phase.FIRST))
    following = jnp.where(guesses, Phase.GUESS, jnp.int32(Phase.PATH))
    phase = jnp.where(restarts, Phase.FIRST, jnp.where(phase == Phase.WARM, from_warm, following))
    iterate = select(restarts, rows.first_point(), state.iterate)
    monitor = monitor._replace(error=jnp.where(restarts, jnp.inf, monitor.error))
    state = state._replace(phase=phase, iterate=iterate, ray=ray, monitor=monitor)
    return state._replace(solution=best.replace(status=status), best=best)
