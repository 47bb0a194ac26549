"""An infeasible primal-dual interior-point method, with Mehrotra's predictor and corrector.

Each finite bound of a row gets a slack s and a multiplier z. A step is Newton's (`newton.py`) for

    Px + q + C'y = 0,    +-(Cx - bound) + s = 0,    sz = mu

while mu falls to zero (S. Mehrotra, SIAM Journal on Optimization 2, 1992). Near the end, every
other step starts from a guess of the active rows, with each s or z exactly zero. That step is exact
if the guess is right (S. Mehrotra and Y. Ye, Mathematical Programming 62, 1993), and is forgotten
if not.

The short-step rule takes full steps towards 1 - 0.4 / sqrt(n) times mu, for n inequalities (S.
Wright, Primal-Dual Interior-Point Methods, chapter 5). Any infeasibility falls at the same rate.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.lockstep import for_range, select
from jaxcon.core.options import check_flag
from jaxcon.core.precision import epsilon
from jaxcon.core.solution import Solution, with_status
from jaxcon.core.status import RUNNING, Status, first_that_holds
from jaxcon.engine.driver import Limits, running
from jaxcon.engine.stall import StallMonitor
from jaxcon.linalg.vectors import Pair, norm_inf, reciprocal, safe_divide
from jaxcon.qp.active_set.method import ActiveSet
from jaxcon.qp.active_set.polish import polished
from jaxcon.qp.interior_point import newton
from jaxcon.qp.interior_point.newton import Iterate, System, complementarity, damped_step
from jaxcon.qp.interior_point.start import first_point, moved_inside, on_face, with_pairs
from jaxcon.qp.method import QPMethod
from jaxcon.qp.problem import QP, has_soft_rows
from jaxcon.qp.setup.prepared import Prepared
from jaxcon.qp.setup.sparse_kkt import plan_of
from jaxcon.qp.setup.warm_start import is_warm, starting_point
from jaxcon.qp.termination.certificates import Certificate
from jaxcon.qp.termination.check import check_termination
from jaxcon.qp.termination.residuals import decided, worst_residual

_TO_BOUNDARY = 0.995
_SHORT = 0.4
_NEAR = 0.4  # guesses are tried once the error is below this power of the dtype's epsilon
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
    iterate: Iterate
    guess: Iterate
    ray: Certificate
    monitor: StallMonitor  # of the iterates' two residuals and gap

    @property
    def mu(self) -> Array:
        """The iterate's mean complementarity."""
        return complementarity(newton.sides_of(self.problem), self.iterate)


def predictor_corrector(system: System, interior: Array) -> Iterate:
    """Mehrotra's direction. From a point that is not `interior`, it is the predictor's alone."""
    sides, point = system.sides, system.point
    products, mu = point.s * point.z, complementarity(sides, point)

    def solve(_: Array, carry: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        d = system.solve(system.dual, system.primal, products + carry[1])
        _, s, z = damped_step(sides, point, d, 1)
        sigma = jnp.minimum(safe_divide(jnp.sum(s * z), jnp.sum(products)), 1) ** 3
        return d, jnp.where(interior, d.s * d.z - mu * sigma, 0)

    # The first pass is the predictor, which tells the second where to aim.
    return for_range(2, solve, (point, jnp.zeros_like(products)))[0]


def short_step(system: System, fall: Array) -> Iterate:
    """The direction that lowers mu and the residuals by this share."""
    products = system.point.s * system.point.z
    target = (1 - fall) * complementarity(system.sides, system.point)
    return system.solve(fall * system.dual, fall * system.primal, products - target)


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
        sides, (x, y) = newton.sides_of(problem), starting_point(problem, start)
        iterate, given = first_point(problem, sides), with_pairs(problem, sides, x, y)
        phase = jnp.where(is_warm(x, y), Phase.WARM, jnp.int32(Phase.FIRST))
        if self.short_step:
            interior = is_warm(x, y) & jnp.all(~sides.slack | ((given.s > 0) & (given.z > 0)))
            phase, iterate = select(interior, (jnp.int32(Phase.PATH), given), (phase, iterate))
        guess = on_face(problem, sides, given._replace(s=iterate.s), given.z > 0)
        solution = problem.unsolved()
        rest = Certificate.none(x), StallMonitor.first(jnp.zeros(3, x.dtype))
        return InteriorPointState(problem, limits, solution, solution, phase, iterate, guess, *rest)

    def _step(self, state: InteriorPointState) -> InteriorPointState:
        problem, on_path = state.problem, state.phase == Phase.PATH
        sides = newton.sides_of(problem)
        guessing = (state.phase == Phase.WARM) | (state.phase == Phase.GUESS)
        old = select(guessing, state.guess, state.iterate)
        system = newton.linearize(problem, sides, old, jnp.where(state.ray.holds, 0, problem.q))
        if self.short_step:
            fall = jnp.minimum(_SHORT * lax.rsqrt(jnp.sum(sides.slack, dtype=old.x.dtype)), 1)
            d, share = short_step(system, jnp.where(on_path, fall, 1)), 1 - fall / 4
        else:
            d, share = predictor_corrector(system, on_path), jnp.asarray(_PROGRESS, old.x.dtype)
        full = jax.tree.map(jnp.add, old, d)
        new = select(on_path, damped_step(sides, old, d, _TO_BOUNDARY), full)

        # A slack that shrinks faster than its multiplier is on its way to zero (R. Tapia, 1980).
        active = jnp.where(guessing, old.z > 0, new.s * old.z < new.z * old.s) & (new.z > 0)
        iterate = select(on_path, new, moved_inside(problem, sides, new))
        iterate = select(guessing, state.iterate, iterate)
        guess = on_face(problem, sides, new, active)
        new_state = _check_termination(
            state._replace(iterate=iterate, guess=guess), system, d, share
        )
        return new_state if problem.softness is None else self._polish(new_state, running(state))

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


def _check_termination(
    state: InteriorPointState, system: System, d: Iterate, share: Any
) -> InteriorPointState:
    """Test the guess, and choose the next phase. An error must fall to this `share`."""
    problem, (tol, max_steps), phase, best = state.problem, state.limits, state.phase, state.best
    found, ray = check_termination(problem, state.guess.x, state.guess.y, d.x, d.y, state.ray, tol)
    residual, least = worst_residual(found), worst_residual(best)
    best = with_status(best, best.ok & (least > tol), RUNNING)  # tol may have been tightened
    better = jnp.where(decided(found) == best.ok, residual < least, decided(found))
    best = select(better, found, best).replace(steps=best.steps + 1)

    (errors, scales), eps = _errors(system), epsilon(tol)
    near = jnp.all(errors <= eps**_NEAR * scales)
    errors = jnp.where(phase == Phase.PATH, errors + 16 * eps * scales, jnp.inf)
    progressed = (phase == Phase.FIRST) | (residual < least / 2)
    monitor = state.monitor.after(errors, share, progressed=progressed)
    may_guess = (phase == Phase.FIRST) | (phase == Phase.PATH)
    retry = problem.matrices.retry
    patience = _PATIENCE if retry is None else _PATIENCE * (1 + 2 * retry)
    status = first_that_holds(
        (best.ok & may_guess & (best.steps < max_steps), RUNNING),
        (decided(best), best.status),
        (monitor.stalled(patience), Status.STALLED),
    )
    following = jnp.where(may_guess & (best.ok | near), Phase.GUESS, jnp.int32(Phase.PATH))
    found_ray = ray.holds & ~state.ray.holds
    phase = jnp.where(found_ray | (phase == Phase.WARM), Phase.FIRST, following)
    iterate = select(found_ray, first_point(problem, system.sides), state.iterate)
    monitor = monitor._replace(error=jnp.where(found_ray, jnp.inf, monitor.error))
    state = state._replace(phase=phase, iterate=iterate, ray=ray, monitor=monitor)
    return state._replace(solution=best.replace(status=status), best=best)


def _errors(system: System) -> Pair:
    """The residuals and gap of the point that a step starts from, and their scales."""
    problem, matrices, (x, s, z) = system.problem, system.problem.matrices, system.point
    dual = norm_inf(system.dual * matrices.column_scale)
    primal = norm_inf(system.primal[:2] * reciprocal(matrices.row_size))
    x_size, y_size = newton.magnitudes(problem, system.point)
    terms = jnp.abs(x) @ (jnp.abs(system.q) + jnp.abs(x) * matrices.curvature)
    scales = y_size, x_size, terms + x_size * y_size / 1000
    return jnp.stack([dual, primal, jnp.sum(s * z)]), jnp.stack(scales)
