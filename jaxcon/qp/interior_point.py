"""An infeasible primal-dual interior-point method, with Mehrotra's predictor and corrector.

Each finite bound of a row gets a slack s and a multiplier z. A step is Newton's (`newton`) for

    Px + q + C'y = 0,    +-(Cx - bound) + s = 0,    sz = mu

while mu falls to zero (S. Mehrotra, SIAM Journal on Optimization 2, 1992). Near the end, every
other step starts from a guess of the active rows, with each s or z exactly zero. That step is exact
if the guess is right (S. Mehrotra and Y. Ye, Mathematical Programming 62, 1993), and is forgotten
if not.

The short-step rule takes full steps towards 1 - 0.4 / sqrt(n) times mu, for n inequalities (S.
Wright, Primal-Dual Interior-Point Methods, chapter 5). Any infeasibility falls at the same rate.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.core.driver import Limits
from jaxcon.core.linalg import epsilon, full_precision, inverse, ratio, top, typical_size
from jaxcon.core.lockstep import select
from jaxcon.core.operators import Matrix
from jaxcon.core.options import check_flag
from jaxcon.core.reductions import typical
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status, first_that_holds
from jaxcon.qp.certificates import Certificate
from jaxcon.qp.matrices import Matrices, unfactored
from jaxcon.qp.method import Method
from jaxcon.qp.newton import Iterate, Sides, both, linear_part, newton_solver, sides_of
from jaxcon.qp.optimality import decided, worst_residual
from jaxcon.qp.prepared import Prepared
from jaxcon.qp.review import review
from jaxcon.qp.warm_start import WarmStart, is_warm, starting_point

_TO_BOUNDARY = 0.995
_SHORT = 0.4
_NEAR = 0.4  # guesses are tried once the error is below this power of the dtype's epsilon
_OUTLIER = 100  # against the geometric mean of the costs
_PATIENCE = 12  # steps without progress before giving up


class InteriorPointState(NamedTuple):
    problem: Prepared
    limits: Limits
    solution: Solution
    best: Solution  # the same, but SOLVED even while a guess may yet make it exact
    iterate: Iterate
    guess: Iterate
    guessing: Array  # whether the next step starts from the guess
    ray: Certificate
    errors: Array  # (3,) the iterates' lowest residuals and gap; infinite before the first step
    idle: Array  # steps since one of those, or the best solution's error, fell

    @property
    def mu(self) -> Array:
        """The iterate's mean complementarity."""
        return _mean_product(sides_of(self.problem), self.iterate)


@dataclasses.dataclass(frozen=True)
class InteriorPoint(Method[InteriorPointState]):
    """A primal-dual interior-point method, for QPs and LPs of up to a few thousand variables.

    A step factors one dense n by n matrix, and tens of steps solve even a degenerate or badly
    scaled problem. For those it needs float64.

    Attributes:
        short_step: Follow the central path closely, in about 50 sqrt(n) steps for n inequalities.
            A warm start with all slacks and their multipliers positive is then the first iterate.
    """

    short_step: bool = False

    def __post_init__(self) -> None:
        check_flag("short_step", self.short_step)

    def _default_steps(self, n: int, m: int) -> int:
        return 200 + self.short_step * int(200 * (n + m) ** 0.5)

    def _attempts(self) -> int:
        return 1

    def _prepare(self, P: Matrix, A: Matrix, has_bounds: bool, retry: Array) -> Matrices:
        return unfactored(P, A, has_bounds, by_products=False)

    @full_precision
    def _start(
        self, problem: Prepared, limits: Limits, warm_start: WarmStart | None
    ) -> InteriorPointState:
        sides, (x, y) = sides_of(problem), starting_point(problem, warm_start)
        iterate = _origin(problem, sides)
        z = jnp.where(sides.slack | sides.equal, both(y), 0)
        interior = jnp.bool_(False)
        if self.short_step:
            s = jnp.where(sides.slack, sides.bound - both(problem.matrices.rows(x)), 0)
            interior = is_warm(x, y) & jnp.all(~sides.slack | ((s > 0) & (z > 0)))
            iterate = select(interior, Iterate(x, s, z), iterate)
        return InteriorPointState(
            problem,
            limits,
            solution=problem.unsolved(),
            best=problem.unsolved(),
            iterate=iterate,
            guess=_on_face(sides, Iterate(x, iterate.s, z), z > 0),
            guessing=is_warm(x, y) & ~interior,
            ray=Certificate.none(problem.q),
            errors=jnp.full(3, jnp.where(interior, jnp.finfo(x.dtype).max, jnp.inf), x.dtype),
            idle=jnp.int32(0),
        )

    @full_precision
    def _step(self, state: InteriorPointState) -> InteriorPointState:
        problem, (tol, max_steps), _, best, iterate, guess, guessing, ray, lowest, idle = state
        sides, old = sides_of(problem), select(guessing, guess, iterate)
        q, first = jnp.where(ray.holds, 0, problem.q), lowest[0] == jnp.inf
        count = jnp.sum(sides.slack, dtype=q.dtype)
        fall = jnp.minimum(_SHORT * lax.rsqrt(count), 1) if self.short_step else None
        d, errors, scales = _direction(problem, q, sides, old, ~guessing & ~first, fall)
        full = jax.tree.map(jnp.add, old, d)
        new = select(guessing | first, full, _moved(sides, old, d, _TO_BOUNDARY))

        # A slack that shrinks faster than its multiplier is on its way to zero (R. Tapia, 1980).
        active = jnp.where(guessing, old.z > 0, new.s * old.z < new.z * old.s) & (new.z > 0)
        guess = _on_face(sides, new, active)
        found, new_ray = review(problem, guess.x, guess.y, d.x, d.y, ray, tol)
        residual, least = worst_residual(found), worst_residual(best)
        better = jnp.where(decided(found) == best.ok, residual < least, decided(found))
        best = select(better, found, best).replace(steps=best.steps + 1)

        near = jnp.all(errors <= epsilon(q) ** _NEAR * scales)
        errors = jnp.where(guessing, jnp.inf, errors + 16 * epsilon(q) * scales)
        closer = jnp.any(errors < (0.7 if fall is None else 1 - fall / 4) * lowest)
        idle = jnp.where(closer | (residual < least / 2), 0, idle + 1)
        # The first step's errors say nothing, as its point is then moved inside.
        errors = jnp.where(first & ~guessing, jnp.finfo(q.dtype).max, errors)
        status = first_that_holds(
            (best.ok & ~guessing & (best.steps < max_steps), Status.MAX_STEPS),
            (decided(best), best.status),
            (idle >= _PATIENCE, Status.STALLED),
        )
        turns = new_ray.holds & ~ray.holds
        new = select(guessing, iterate, select(first, _inside(problem, sides, new), new))
        return state._replace(
            solution=best.replace(status=status),
            best=best,
            iterate=select(turns, _origin(problem, sides), new),
            guess=guess,
            guessing=~guessing & ~turns & (best.ok | near),
            ray=new_ray,
            errors=jnp.where(turns, jnp.inf, jnp.minimum(errors, lowest)),
            idle=idle,
        )


def _direction(
    problem: Prepared, q: Array, sides: Sides, point: Iterate, corrected: Array, fall: Array | None
) -> tuple[Iterate, Array, Array]:
    """The step, the residuals and gap of the point that it starts from, and their scales.

    `fall` is the share by which a short step lowers mu and the residuals.
    """
    matrices, (x_scale, y_scale) = problem.matrices, problem.scales()
    x_size = typical_size(point.x / matrices.unit) + x_scale / 1000
    y_size = typical_size(point.y * matrices.row_size) + y_scale
    stiffness = jnp.sqrt(y_size / x_size) * jnp.sqrt(y_scale / x_scale)
    # A few huge costs would make the proximal term hold back every variable.
    usual = _OUTLIER * typical(problem.q * matrices.unit, problem.q != 0)
    stiffness *= jnp.where(problem.cost > 0, jnp.minimum(usual / y_scale, 1), 1)
    solve = newton_solver(problem, sides, point, stiffness)
    dual, primal = linear_part(problem, sides, point)
    dual, primal, products = dual + q, primal - sides.bound, point.s * point.z
    gap, mean = jnp.sum(products), _mean_product(sides, point)

    def correct(_: Array, carry: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        d = solve(dual, primal, jnp.where(sides.slack, products + carry[1], 0))
        _, s, z = _moved(sides, point, d, 1)
        mu = mean * jnp.minimum(ratio(jnp.sum(s * z), gap), 1) ** 3
        return d, jnp.where(corrected, d.s * d.z - mu, 0)

    if fall is None:  # the first pass is the predictor, which tells the second where to aim
        start = point, jnp.zeros_like(products)
        d, _ = lax.fori_loop(jnp.int32(0), jnp.int32(2), correct, start)
    else:
        fall = jnp.where(corrected, fall, 1)
        d = solve(
            fall * dual, fall * primal, jnp.where(sides.slack, products - (1 - fall) * mean, 0)
        )
    terms = jnp.abs(point.x) @ (jnp.abs(q) + jnp.abs(point.x) * matrices.curvature)
    errors = jnp.stack([top(dual * matrices.unit), top(primal * inverse(matrices.row_size)), gap])
    return d, errors, jnp.stack([y_size, x_size, terms + x_size * y_size / 1000])


def _mean_product(sides: Sides, point: Iterate) -> Array:
    return ratio(jnp.sum(point.s * point.z), jnp.sum(sides.slack, dtype=point.s.dtype))


def _moved(sides: Sides, point: Iterate, d: Iterate, share: float) -> Iterate:
    """A primal and a dual step, each full or else this share of the way to the nearest zero."""
    primal, dual = (
        share / jnp.max(jnp.where(sides.slack, ratio(-dv, v), 0), initial=share)
        for v, dv in ((point.s, d.s), (point.z, d.z))
    )
    return Iterate(point.x + primal * d.x, point.s + primal * d.s, point.z + dual * d.z)


def _origin(problem: Prepared, sides: Sides) -> Iterate:
    """Where the first step starts. Taken in full, it fits x to the bounds by least squares."""
    point = Iterate(jnp.zeros_like(problem.q), sides.bound, jnp.zeros_like(sides.bound))
    return _centred(problem, sides, point, *problem.scales())


def _inside(problem: Prepared, sides: Sides, point: Iterate) -> Iterate:
    """After the first step: with s and z positive, and as large as any that was negative."""
    matrices, (x_scale, y_scale) = problem.matrices, problem.scales()
    s, z = point.s * inverse(matrices.row_size), point.z * matrices.row_size
    x_size = jnp.maximum(top(point.x / matrices.unit), 1.5 * top(jnp.minimum(s, 0)))
    return _centred(problem, sides, point, x_size + x_scale / 1000, 1.5 * top(z) + y_scale)


def _centred(
    problem: Prepared, sides: Sides, point: Iterate, s_size: Array, z_size: Array
) -> Iterate:
    """With each slack of at least this size, and all products sz equal."""
    row_size = problem.matrices.row_size
    s = jnp.maximum(jnp.abs(point.s), s_size * jnp.where(row_size > 0, row_size, 1))
    z = jnp.where(sides.slack, z_size * (s_size / s), point.z)
    return Iterate(point.x, jnp.where(sides.slack, s, 0), z)


def _on_face(sides: Sides, point: Iterate, active: Array) -> Iterate:
    """The point with no slack on the active sides, and no multiplier on the others."""
    z = jnp.where(active | sides.equal, point.z, 0)
    return Iterate(point.x, jnp.where(active, 0, jnp.abs(point.s)), z)
