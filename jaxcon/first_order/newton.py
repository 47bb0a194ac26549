"""Newton's method on a face of the set, which polishes the answer of a first-order method.

A small gradient leaves a large error in a direction of low curvature. With P the projection in the
diagonal metric M, J its Jacobian at v = x - g / M, and R = x - P(v), the Newton step on R = 0 is

    d = -R + e,    (H + M (J^-1 - I)) e = HR - g  on the range of J

Conjugate gradients find e, with J / M as the preconditioner (N. Gould, M. Hribar and J. Nocedal,
2001), and a second term for the entries whose curvature D is below M.
On a flat face the term in J vanishes. A step that runs into another face holds it for the
next, until one is taken in full. That ends a round, and frees what was held, as in J. More and
G. Toraldo's method for bounds (1991).

An entrywise penalty is smooth on an orthant, which is a box. Any other counts as a curved set,
whose kinks are held as faces are.

On a curved face, rounding can hide the set's curvature. Then a step promises a fall that no search
finds, and the round is `inconclusive`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.jaxprs import needs_reverse_mode
from jaxcon.backend.lockstep import cond_any, select, while_each
from jaxcon.core.precision import epsilon, from_float32, precision
from jaxcon.engine.fragility import cancels
from jaxcon.engine.tightening import FURTHER
from jaxcon.first_order.metric import face_at, metrics
from jaxcon.first_order.newton_search import search
from jaxcon.first_order.problem import Problem
from jaxcon.linalg.krylov import Conjugate, Directions, conjugate_step
from jaxcon.linalg.operators import LinearMap
from jaxcon.linalg.vectors import norm_inf, safe_divide, without_largest
from jaxcon.objectives.curvature import are_unlike, hessian_product
from jaxcon.objectives.point import Point

_FAR = 3e-3  # against the size of x, in the metric
_FAR_SHORTER = 0.1
_SETTLED = 0.1  # the relative change in a multiplier
_ABOVE_ROUNDING = 1e4  # in epsilons: a negative curvature that is not an error of its product
_LONGEST_STEP = 100  # against the size of x, in the metric


class Polish(NamedTuple):
    point: Point
    D: Array  # (n,)
    products: Array  # with the Hessian, and evaluations, so far
    fall: Array  # that of the last round
    error: Array  # the same, as a relative error to be compared with tol
    moved: Array  # whether a round was worth taking
    inconclusive: Array  # whether rounding kept the last one from telling

    @classmethod
    def first(cls, point: Point) -> "Polish":
        unknown = jnp.full_like(point.f, jnp.inf)
        no = jnp.bool_(False)
        return cls(point, jnp.ones_like(point.x), jnp.int32(0), unknown, unknown, no, no)


class _Round(NamedTuple):
    point: Point
    normal: Array  # (n,) in the units of g, to the faces or kinks that are held,
    holds: Array  # if any are
    fall: Array  # so far
    first: Array


def products_allowed(x: Array, steps: Array) -> Array:
    """A few times the steps that came before, beyond what a small problem needs."""
    return 200 + 50 * min(len(x), 200) + 4 * jnp.minimum(steps, 2**27)


def polish(
    problem: Problem, start: Polish, tol: Array, most: Array, needed: Array, negligible: Any = 0
) -> Polish:
    """Take rounds until one gains nothing worth having, or the products have reached `most`.

    A `negligible` fall is not worth having if it took a far shorter step than Newton's. That shows
    a kink in the objective, along which such steps could go on without end.
    """
    if (smooth := problem.on_orthant(start.point.x, start.point.g)) is not problem:
        found = polish(
            smooth,
            start._replace(point=smooth.evaluate(start.point.x)),
            tol,
            most,
            needed,
            negligible,
        )
        lower = cond_any(found.moved, lambda: problem.evaluate(found.point.x), start.point)
        return found._replace(point=lower)

    def busy(carry: tuple[Polish, _Round]) -> Array:
        return needed & (carry[0].error > tol) & (carry[0].products < most)

    def step(carry: tuple[Polish, _Round]) -> tuple[Polish, _Round]:
        state, now = carry
        x, g, is_flat = now.point.x, now.point.g, problem.region._has_flat_faces
        H = hessian_product(lambda x: problem.evaluate(x).g, x, lambda v: problem.project(v))
        D, M, probes = metrics(problem, H, x, g, 0.1, state.D, busy(carry) & now.first)

        def onto(v: Array) -> Array:
            return problem.ask("nearest_in_metric", v, M)

        v = x + jnp.where(now.holds, now.normal, -g) / M
        nearest, J = _linearized(onto, v, M)
        D, binds, unresolved = face_at(problem, v, nearest, J, D, M)
        left = jnp.where(busy(carry), most - state.products, 0)
        d, scale, model = _direction(problem, H, now.point, (v, nearest, J, D, M), tol, left)
        # A proximal map would move even a point that is in the right place.
        shift = problem.where_penalized(v - nearest) if problem.has_penalty else 0
        trial = search(problem, M, now.point, (d, shift, model.fall), busy(carry))

        products = state.products + probes + model.steps + trial.tries + 1
        goes_on, held = norm_inf(trial.normal) > 0, now.holds
        normal, fall = M * (v - nearest + trial.normal), now.fall - trial.change
        now = _Round(trial.point, normal, goes_on, fall, now.first)
        error, inconclusive = _error(state, now, D, scale), state.inconclusive
        # A round that runs out of products has not ruled out the fall that its model promised.
        is_cut_short = goes_on & (products >= most) & (model.fall > tol * jnp.abs(now.point.f))
        error = jnp.where(is_cut_short & (now.fall > 0), jnp.maximum(error, 2 * tol), error)
        # To meet a new face changes the derivative, however small the fall.
        falls = (now.fall > _rounding(now.point, D)) & (now.fall < state.fall / 4)
        is_worth = held & falls & (are_unlike(D) | (not is_flat))
        if x.dtype == jnp.float64:
            # An error in a stiff direction costs little of f, but can have chosen the wrong face.
            multipliers = M * jnp.abs(v - nearest)
            change = (multipliers > 0) & (jnp.abs(now.point.g - g) > _SETTLED * multipliers)
            is_worth |= falls & cancels(now.point.f, _energy(x, D)) & jnp.any(change)
        if not is_flat:
            # The set's curvature was measured at an x whose error may have hidden it.
            is_hidden = _energy(x - nearest, M) > _energy(v - nearest, M) / 100
            goes_on |= now.first & binds & is_hidden
            is_worth |= _travels(state, now, D, scale)
            inconclusive = unresolved | (
                model.fall > 10 * tol * (jnp.abs(now.point.f) + tol * scale)
            )
            if from_float32.value:
                is_long = _energy(d, D) > (10 * tol) ** 2 * _energy(x, D)
                inconclusive |= is_long & (model.fall > FURTHER * tol * jnp.abs(now.point.f))
        error = jnp.where(is_worth, jnp.maximum(error, 2 * tol), error)
        is_at_kink = (trial.low < _FAR_SHORTER) & ~trial.blocked & (now.fall < negligible)
        error = jnp.where(is_at_kink & ~goes_on, jnp.minimum(error, tol), error)
        state, worthwhile = state._replace(D=D, products=products), error > tol
        point, moved = select(worthwhile, now.point, state.point), state.moved | worthwhile
        ended = Polish(point, D, products, now.fall, error, moved, inconclusive), _begin(point)
        unfinished = state, now._replace(first=jnp.bool_(False))
        return select(goes_on & (products < most), unfinished, ended)

    start = start._replace(error=jnp.full_like(tol, jnp.inf), moved=jnp.bool_(False))
    return while_each(busy, step, (start, _begin(start.point)))[0]


def _begin(point: Point) -> _Round:
    no = jnp.bool_(False)
    return _Round(point, jnp.zeros_like(point.x), no, jnp.zeros_like(point.f), ~no)


def _error(before: Polish, now: _Round, D: Array, scale: Array) -> Array:
    """A round's fall is negligible if it is so beside both x's energy, `scale`, and f itself.

    The first ignores a constant in f, and the second sees soft directions beside stiff ones.
    """
    f, noise = jnp.abs(now.point.f), precision(D.dtype).noise
    fall = jnp.maximum(now.fall - _rounding(now.point, D), 0)
    measured = jnp.clip(before.point.f - now.point.f, 0, fall)
    # Steps on a noisy gradient seem to fall for ever, but f does not show it.
    is_noise = (measured <= 4 * noise * f) & (now.fall > before.fall / 4)
    error = jnp.maximum(jnp.sqrt(safe_divide(fall, scale)), safe_divide(measured, f))
    if from_float32.value:  # x must have settled too, unless the fall is negligible in float64
        move = _energy(now.point.x - before.point.x, D) / _detail(now.point.x, D)
        error = jnp.fmax(error, jnp.minimum(jnp.sqrt(move), error / FURTHER))
    return jnp.where(is_noise, 0, error)


def _travels(before: Polish, now: _Round, D: Array, scale: Array) -> Array:
    """Whether a round has moved x far, for a small fall. On a curved set the derivative changes."""
    far = _energy(now.point.x - before.point.x, D) > _FAR**2 * scale
    return far & (now.point.f < before.point.f) & (now.fall < before.fall / 4)


def _energy(v: Array, D: Array) -> Array:
    return v @ (D * v)


def _detail(x: Array, D: Array) -> Array:
    """The energy of x without its largest entry, or without its common level if that is less."""
    return jnp.minimum(jnp.sum(without_largest(D * x * x)), _energy(x - D @ x / jnp.sum(D), D))


def _rounding(point: Point, D: Array) -> Array:
    """The fall that rounding x, or the gradient, can leave."""
    return precision(D.dtype).noise ** 2 * (_energy(point.x, D) + 16 * jnp.abs(point.f))


def _linearized(onto: LinearMap, v: Array, M: Array) -> tuple[Array, LinearMap]:
    """A user's projection may have no derivative. Then steps ignore the set until projected."""
    try:
        nearest, J = jax.linearize(onto, v)
        if not needs_reverse_mode(J, v):
            return nearest, J
        _, pull = jax.vjp(onto, v)  # it has a custom_vjp, and MJ is symmetric
        jax.eval_shape(pull, v)
        return nearest, lambda u: pull(M * u)[0] / M
    except (TypeError, ValueError, NotImplementedError):
        return onto(v), lambda u: u


_Projection = tuple[Array, Array, LinearMap, Array, Array]  # v, P(v), J, D and M


def _direction(
    problem: Problem, H: LinearMap, point: Point, face: _Projection, tol: Array, most: Array
) -> tuple[Array, Array, Conjugate]:
    """d, the energy x'Dx of the entries that are free to move, and how the solve for d went."""
    (v, nearest, J, D, M), x, is_flat = face, point.x, problem.region._has_flat_faces
    R = x - nearest
    # Without its part across the set, whose rounding would swamp that along it.
    g = point.g if is_flat else point.g + problem.multiplier(v, nearest, M)
    r, energy = g - H(R), D * x * x
    scale = jnp.sum(jnp.where((v == nearest) | (J(x * r) != 0), energy, 0))
    wanted = jnp.minimum(tol**2 * scale, tol * jnp.abs(point.f))
    # An f far below x's energy shows that large terms cancel, and that soft directions make it up.
    # Along those, x can be far off for a fall below tol.
    softest: Any = precision(x.dtype).softest
    if x.dtype == jnp.float64:
        share = safe_divide(jnp.abs(point.f), jnp.sum(energy)) / 100
        wanted *= jnp.where(share < softest, FURTHER, 1)
        softest = jnp.clip(share, epsilon(x), softest)
    wanted += _rounding(point, D)
    trust_radius_squared = _LONGEST_STEP**2 * (jnp.sum(energy) + _energy(R, D))

    def precondition(r: Array) -> tuple[Array, Directions]:
        """The directions come with their preimages under J."""
        z = J(r / M)
        r, more = M * z if is_flat else r, (M / D - 1) * z
        return r, (z, r / M) if D is M else (z + J(more), r / M + more)

    def product(p: Array, preimage: Array) -> Array:
        return H(p) if is_flat else H(p) + M * (preimage - p)

    def longest(fall: Array, p: Array, curvature: Array, rz: Array) -> Array:
        # What is left of r could hide at most rz / softest of a fall.
        least, squared = softest, _energy(p, D)
        if x.dtype == jnp.float64:  # unless p itself is soft, and x can be far off along it
            own = jnp.abs(curvature) / squared * (FURTHER if from_float32.value else 1)
            least = jnp.fmin(softest, jnp.maximum(own, epsilon(x)))
        is_concave = curvature < -_ABOVE_ROUNDING * epsilon(x) * squared
        is_curved = is_concave | (curvature > epsilon(x) ** 1.5 * squared)
        goes = (rz > least * jnp.maximum(wanted, fall)) & is_curved
        return jnp.where(goes, jnp.sqrt(trust_radius_squared / squared), 0)

    def step(old: Conjugate) -> Conjugate:
        return conjugate_step(old, product, functools.partial(longest, old.fall), precondition)

    found = while_each(lambda s: ~s.done & (s.steps < most), step, Conjugate.first(-r, images=1))
    return found.x - R, scale, found
