"""The primal-dual interior-point method for cone programs, on the homogeneous embedding.

    Px + A'y + q tau = 0,    Ax + s = b tau,    kappa + q'x + b'y + x'Px / tau = 0

as in P. Goulart and Y. Chen, "Clarabel" (2024). A step is Mehrotra's predictor and corrector, under
each cone's scaling H. After it all variables are divided by tau, so they stay in the user's units.
If there is no solution, x or y then grows into a certificate.

The work is done in rounds. One round follows the path until its error meets a goal, polishes
a copy of that point by Newton's method, and tests the result. A warm start is polished first.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.lockstep import for_range, select, while_each
from jaxcon.conic.native import words_of
from jaxcon.conic.newton import Iterate, Program, linearize, polished
from jaxcon.core.precision import precision
from jaxcon.core.solution import Solution, with_status
from jaxcon.core.status import RUNNING, Status
from jaxcon.engine.driver import Limits, running
from jaxcon.linalg.vectors import matvec, norm_inf, rms, with_diagonal
from jaxcon.qp.method import QPMethod
from jaxcon.qp.native import suits_kernel
from jaxcon.qp.problem import QP
from jaxcon.qp.setup.prepared import Prepared
from jaxcon.qp.setup.warm_start import WarmStart, is_warm, starting_point
from jaxcon.qp.termination.certificates import Certificate
from jaxcon.qp.termination.check import check_termination
from jaxcon.qp.termination.residuals import best_of, decided

_TO_BOUNDARY = 0.99
_FIRST_GOAL, _FALL = 3e-3, 3e-2  # the relative error that ends the first round, and its fall
_SHORT, _PATIENCE = 0.02, 3  # the path ends after so many steps in a row that are so short


class Phase:
    """What the rounds seek."""

    WARM = 0  # the solution, from a warm start
    OPTIMUM = 1
    RAY = 2
    FEASIBLE = 3  # any feasible point, once there is a ray


class Path(NamedTuple):
    point: Iterate
    kappa: Array
    left: Array  # the share of the first mu that is left, had nothing been divided by tau
    error: Array  # the largest of the relative residuals and gap; infinite before the first step
    idle: Array
    steps: Array

    @property
    def has_ended(self) -> Array:
        return (self.idle >= _PATIENCE) | (self.left < precision(self.left.dtype).noise ** 2)


class ConicState(NamedTuple):
    problem: Prepared
    limits: Limits
    solution: Solution
    phase: Array
    program: Program
    path: Path
    goal: Array  # the path's error at which the round ends
    warm: Iterate
    ray: Certificate


def path_step(program: Program, path: Path) -> Path:
    """The steps in x, s and y leave out dtau times the point itself, which would only cancel."""
    (x, s, y), kappa, cones = path.point, path.kappa, program.cones
    D, size = program.matrices.column_scale, program.matrices.row_size
    scaling, (x_size, y_size) = cones.scaling(s, y), program.magnitudes(path.point)
    solve = linearize(program, scaling.frame, jnp.ones_like(s), scaling.h, y_size / x_size)
    dual, primal = program.residuals(path.point)
    primal, s_in, y_in = (cones.rotated(scaling.frame, v) for v in (primal, s, y))
    gap = jnp.sum(s * y) + kappa
    mu, per_tau = gap / (cones.degree + 1), solve(dual, primal, 2 * s_in)
    is_first = path.error == jnp.inf
    resistance = gap - jnp.sum(dual * per_tau.x) + jnp.sum(primal * per_tau.y)

    def direction(_: Array, carry: Any) -> Any:
        """The first pass is the predictor, which tells the second where to aim."""
        (fall, third, of_kappa), _ = carry
        d = solve(fall * dual, fall * primal, third)
        pull = jnp.sum(dual * d.x) - jnp.sum(primal * d.y + y_in * third)
        dtau = (pull + fall * gap - of_kappa) / resistance
        dtau = jnp.where(is_first, 0, dtau)
        d, dkappa = jax.tree.map(lambda a, b: a + dtau * b, d, per_tau), -of_kappa - kappa * dtau
        ds, dy = d.s + dtau * s_in, d.y + dtau * y_in
        rate = jnp.maximum(cones.rate(scaling, ds, dy), -jnp.minimum(dtau, dkappa / kappa))
        sigma = (1 - 1 / jnp.maximum(rate, 1)) ** 3
        third = s_in + cones.correction(scaling, ds, dy, sigma * mu)
        aim = 1 - sigma, third, kappa + dtau * dkappa - sigma * mu
        return select(is_first, carry[0], aim), (d, dtau, dkappa, rate, fall)

    predictor = (jnp.ones_like(mu), s_in, kappa), (per_tau, mu, mu, mu, mu)
    d, dtau, dkappa, rate, fall = for_range(2, direction, predictor)[1]
    t = jnp.where(is_first, 1, _TO_BOUNDARY / jnp.maximum(rate, _TO_BOUNDARY))
    tau, (ds, dy) = 1 + t * dtau, (cones.restored(scaling.frame, v) for v in d[1:])
    point = Iterate(x + t / tau * d.x, s + t / tau * ds, y + t / tau * dy)
    point, kappa = select(is_first, _centred(program, point), (point, (kappa + t * dkappa) / tau))
    new_gap = jnp.sum(point.s * point.y) + kappa
    left = jnp.where(is_first, 1, path.left * new_gap / gap * tau * tau)
    errors = norm_inf(dual * D) / y_size, norm_inf(primal / size) / x_size
    error = jnp.maximum(
        jnp.maximum(*errors) * (1 - t * fall) / tau, new_gap / (x_size * y_size * len(x))
    )
    error = jnp.where(is_first, 1, error)
    new = Path(point, kappa, left, error, jnp.where(t < _SHORT, path.idle + 1, 0), path.steps + 1)
    is_finite = jnp.isfinite(jnp.sum(point.x) + new_gap) & (new_gap > 0)
    return select(is_finite, new, path._replace(idle=jnp.int32(_PATIENCE), steps=new.steps))


def first_path(program: Program) -> Path:
    """The first step is taken in full, and fits x to the rows by least squares."""
    point, mu = _centred(program, Iterate(jnp.zeros_like(program.q), program.b, 0 * program.b))
    return Path(point, mu, jnp.ones_like(mu), jnp.full_like(mu, jnp.inf), *jnp.zeros(2, jnp.int32))


def _centred(program: Program, point: Iterate) -> tuple[Iterate, Array]:
    """A point of the central path with this x, whose s and y are as large as these. And its mu."""
    size, cones = program.matrices.row_size, program.cones
    x_size = (rms(point.x / program.matrices.column_scale) + program.x_scale) / 2
    mu = x_size * (rms(point.y * size) + program.y_scale)
    s_size, centre = cones.pooled(jnp.abs(point.s)) + x_size * size, cones.centre(size.dtype)
    y = jnp.where(np.arange(len(size)) < cones.cones.zero, point.y, mu / s_size * centre)
    return Iterate(point.x, s_size * centre, y), mu


class ConicInteriorPoint(QPMethod[ConicState]):
    """What `InteriorPoint` runs on a cone program."""

    _factors_P: ClassVar = False

    def _cones_for_kernel(self, qp: QP, cones: Any) -> Any:
        is_plain = suits_kernel(qp.P, qp.A, qp.n, has_slacks=False)
        return words_of(cones.cones, qp.n) if is_plain else None

    def _default_steps(self, n: int, m: int) -> int:
        return 300

    def _own_entries(self, n: int, m: int) -> int:
        return 3 * n * (n + m)

    def _start(self, problem: Prepared, limits: Limits, start: WarmStart | None) -> ConicState:
        program, (x, y) = Program.of(problem), starting_point(problem, start)
        path, warm = first_path(program), Iterate(x, program.b - matvec(program.matrices.A, x), y)
        phase = jnp.where(is_warm(x, y), Phase.WARM, jnp.int32(Phase.OPTIMUM))
        rest = path, _FIRST_GOAL * path.left, warm, Certificate.none(x)
        return ConicState(problem, limits, problem.unsolved(), phase, program, *rest)

    def _step(self, state: ConicState) -> ConicState:
        """One round."""
        program, is_warm = _for_phase(state.program, state.phase), state.phase == Phase.WARM
        allowed = jnp.where(running(state), state.limits.max_steps - state.solution.steps, 0)
        least = jnp.minimum(_FALL * state.path.left, _late(state.goal))

        def goes_on(path: Path) -> Array:
            is_open = (path.error > state.goal) & (path.left > least) & ~path.has_ended
            return is_open & ~is_warm & (path.steps < allowed)

        start = state.path._replace(steps=jnp.int32(0))
        path = while_each(goes_on, functools.partial(path_step, program), start)
        rough = select(is_warm, state.warm, path.point)
        exact, steps = polished(program, rough, allowed - path.steps)
        steps = state.solution.steps + jnp.maximum(path.steps + steps, 1)
        return _check_termination(state._replace(path=path), exact, steps)


def _for_phase(program: Program, phase: Array) -> Program:
    """On the path, Px falls too slowly for x to become a ray, unless P is zero.

    A ray is then the solution for b = 0, with a little curvature added in every direction.
    """
    matrices, seeks_ray = program.matrices, phase == Phase.RAY
    added = precision(program.q.dtype).tol / 10 / matrices.column_scale**2
    P = with_diagonal(matrices.P, matrices.curvature + jnp.where(seeks_ray, added, 0))
    q, b = jnp.where(phase == Phase.FEASIBLE, 0, program.q), jnp.where(seeks_ray, 0, program.b)
    return program._replace(matrices=matrices._replace(P=P), q=q, b=b)


def _late(like: Array) -> float:
    """Until mu has fallen so far, a problem with a distant solution may look as if it had none."""
    return precision(like.dtype).exact / 10


def _check_termination(state: ConicState, exact: Iterate, steps: Array) -> ConicState:
    """Test the polished point, and choose the next phase."""
    problem, path, phase, tol = state.problem, state.path, state.phase, state.limits.tol
    is_late = path.has_ended | (path.left < _late(tol))
    dx = jnp.where(phase == Phase.RAY, exact.x, jnp.where(is_late, path.point.x, 0))
    y, dy = jnp.where(problem.upper < jnp.inf, exact.y, 0), jnp.where(is_late, path.point.y, 0)
    found, ray = check_termination(problem, exact.x, y, dx, dy, state.ray, tol)

    seeks_ray = path.has_ended & (phase == Phase.OPTIMUM) & ~problem.matrices.linear
    following = jnp.where(seeks_ray, Phase.RAY, jnp.maximum(phase, Phase.OPTIMUM))
    following = jnp.where(ray.holds, Phase.FEASIBLE, following)
    goes_on, goal = following == phase, _FALL * jnp.minimum(path.error, state.goal)
    found = with_status(found, ~decided(found), RUNNING)
    found = with_status(found, ~decided(found) & path.has_ended & goes_on, Status.STALLED)
    path = select(goes_on, path, first_path(state.program))
    state = state._replace(phase=following, path=path, goal=jnp.where(goes_on, goal, _FIRST_GOAL))
    return state._replace(solution=best_of(state.solution, found.replace(steps=steps)), ray=ray)
