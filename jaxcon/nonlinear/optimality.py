"""The tests that SOLVED and INFEASIBLE stand for under constraint functions, by products alone.

A row is measured against how much it changes when each entry of x changes by its own size. So its
error is a relative distance, whatever the row's units. An entry of the Lagrangian's gradient is
measured against its terms, found as in `first_order/optimality.py` by moving x about 1%.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.reductions import geometric_mean
from jaxcon.backend.sharding import varying_like
from jaxcon.core.precision import precision
from jaxcon.first_order.optimality import step_error
from jaxcon.linalg.vectors import Pair, norm_inf, normalize_inf, or_one, random_probe, safe_divide
from jaxcon.nonlinear.program import Program, Rows
from jaxcon.objectives.point import FLOOR, PROBE, Point

_MOST_CANCELLATION = 10  # huge multipliers never widen the test by more than this factor
_MOST_BORROWED = 1000  # against an entry's own terms. With more, one that falls for ever would pass
_STEEP = 3  # the growth of a row's gradient over a probe that shows it to be near zero
_NEIGHBOURS, _NEIGHBOURHOOD = 8, 0.1


class Residuals(NamedTuple):
    point: Point
    rows: Rows
    y: Array  # (m,) zero on the rows that count as inactive
    bound_dual: Array  # (n,) the multiplier of the set constraint
    primal: Array
    dual: Array  # the worse of these two
    stationarity: Array
    complementarity: Array
    gap: Array  # the sum of each multiplier times its slack
    f_scale: Array  # about how much f changes when x changes by its own size
    row_size: Array  # (m,) the same for each row

    @property
    def objective_size(self) -> Array:
        """What an error in f is measured against. Unlike f itself, it ignores a constant."""
        return jnp.abs(self.point.g) @ jnp.abs(self.point.x) + FLOOR * self.f_scale


def sizes(x: Array, length: Array) -> Array:
    """The size that each entry of x counts as, if the largest counts as `length`."""
    return jnp.abs(x) + FLOOR * jnp.where(length > 0, length, jnp.finfo(x.dtype).tiny ** 0.25)


def linearized(program: Program, x: Array) -> tuple[Rows, Callable[[Array], Array]]:
    """The rows at x, and y -> J'y."""
    _, pull, rows = jax.vjp(lambda x: ((rows := program.rows(x)).c, rows), x, has_aux=True)
    return rows, lambda y: pull(varying_like(y, rows.c))[0]


def transposed(rows: Rows, pull: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """v -> Jv. Reverse mode alone does it, so a `custom_vjp` is no obstacle."""
    zero, push = jax.vjp(pull, jnp.zeros_like(rows.c))
    return lambda v: push(varying_like(v, zero))[0]


def row_changes(rows: Rows, pull: Callable[[Array], Array], moves: Array) -> Array:
    """|J move| for each move."""
    return jnp.abs(jax.vmap(transposed(rows, pull))(moves))


def perturbations(size: Array, seed: Array | int, count: int) -> Array:
    """Random moves of about this size."""
    seeds = count * seed + jnp.arange(count, dtype=jnp.int32)
    return size * jax.vmap(random_probe, (None, 0))(size, seeds)


def objective_terms(program: Program, point: Point, perturbed: Array) -> Array:
    """The size of each entry of the gradient, and of its change on the way to a probe."""
    return jnp.abs(point.g) + _change(program.evaluate(perturbed).g, point.g)


@jax.jit
def kkt_test(
    program: Program, x: Array, y: Array, length: Array, tol: Array, seed: Array
) -> Residuals:
    """How far x and y are from meeting the Karush-Kuhn-Tucker conditions."""
    size, thresholds = sizes(x, length), precision(x.dtype)
    moves = perturbations(size, seed, 3)
    point, (rows, pull) = program.evaluate(x), linearized(program, x)
    changes = row_changes(rows, pull, jnp.vstack([x, x * jnp.sign(moves[1]), moves]))
    row_size = jnp.max(changes, axis=0)
    perturbed = program.onto(x + PROBE * moves[0])
    own = objective_terms(program, point, perturbed)
    f_scale = size @ own

    # Of a slack and a multiplier, the one that is relatively smaller counts as zero.
    y = jnp.where(norm_inf(point.g) > 0, rows.admissible(y), 0)
    slack = safe_divide(jnp.where(rows.excess == 0, jnp.abs(rows.beyond(y)), 0), row_size)
    y = jnp.where(slack <= jnp.maximum(tol, safe_divide(jnp.abs(y) * row_size, f_scale)), y, 0)
    lost = y * jnp.maximum(jnp.abs(rows.beyond(y)) - thresholds.noise * row_size, 0)
    slackness = norm_inf(jnp.where(y != 0, slack, 0))
    slackness = jnp.maximum(slackness, safe_divide(norm_inf(lost), f_scale))

    Jty = pull(y)
    # Where a row's gradient vanishes, as at the tip of a cone, its multiplier can grow without
    # limit and balance anything. Such a row widens no scale, and must hold by its own terms.
    nearby = linearized(program, perturbed)[1]
    is_steep = (y != 0) & (row_changes(rows, nearby, moves[:1])[0] > _STEEP * row_size)
    own_size = jnp.where(is_steep, jnp.max(changes[:2], axis=0), row_size)
    near = nearby(y)
    near = jnp.where(jnp.any(is_steep) & (jnp.abs(near - Jty) > own), Jty, near)
    terms = _terms(pull, y, Jty, near, seed)
    terms = own + jnp.minimum(terms, _MOST_CANCELLATION * f_scale / size)
    # An entry that is absent from the objective has no scale of its own, and borrows one.
    usual = jnp.where(f_scale > 0, geometric_mean(terms * size, own > 0), 0) / size
    borrowed = jnp.minimum(thresholds.cancellation * usual, _MOST_BORROWED * terms)
    terms += jnp.where(own > 0, borrowed, FLOOR * usual)
    error, bound_dual = _stationarity(program, x, point.g + Jty, terms, length)
    if program.unfolded:
        bound_dual += pull(y.at[: program.duals.size].set(0))
    primal = norm_inf(safe_divide(rows.excess, own_size))
    all_sizes = norm_inf(row_size) + norm_inf(rows.c) + f_scale + error + primal
    finite = point.is_finite & jnp.isfinite(all_sizes)
    primal, error = (jnp.where(finite, e, jnp.inf) for e in (primal, error))
    dual, gap = jnp.fmax(error, slackness), jnp.abs(y) @ jnp.abs(rows.beyond(y))
    errors = primal, dual, error, slackness, gap
    return Residuals(point, rows, y, bound_dual, *errors, f_scale, row_size)


def is_infeasible(program: Program, kkt: Residuals, y: Array, length: Array) -> Array:
    """Whether y shows that no point near x is feasible, nor any at all if the rows are convex.

    That is so where the sum of y times each row's excess over its bound is positive and at a
    minimum. `length` is the largest size that x has had.
    """
    x, rows, tol = kkt.point.x, kkt.rows, precision(y.dtype).tol
    y, length = safe_divide(rows.admissible(y), norm_inf(y)), or_one(length)
    violation, pull = y @ rows.beyond(y), linearized(program, x)[1]
    size = sizes(x, length)
    perturbed = program.onto(x + PROBE * size * random_probe(x, 0))
    slope = pull(y)
    terms = _terms(pull, y, slope, linearized(program, perturbed)[1](y), 1)
    terms += FLOOR * norm_inf(terms * size) / size
    error, bound_dual = _stationarity(program, x, slope, terms, length)
    significant = violation > tol * (jnp.abs(y) @ kkt.row_size)
    # How much that sum falls, to first order, within ten times the length.
    way = jnp.sign(slope) if program.is_boxed else normalize_inf(slope)
    fall = slope @ (x - program.onto(x - 10 * length * way))
    if not program.is_boxed:  # where the set resists, that step is short along it
        fall += 10 * length * jnp.sum(jnp.abs(slope + bound_dual))
    flat = (error <= tol**0.75) & (fall <= violation)

    def weighted_violation(move: Array) -> Array:
        return jnp.abs(y) @ jnp.abs(program.rows(program.onto(x + move)).excess)

    moves = perturbations(jnp.full_like(x, _NEIGHBOURHOOD * length), 1, _NEIGHBOURS)
    is_saddle = jnp.any(jax.lax.map(weighted_violation, moves) < (1 - tol) * violation)
    return significant & flat & ~is_saddle


def _change(perturbed: Array, gradient: Array) -> Array:
    change = jnp.abs(perturbed - gradient) / PROBE
    return jnp.where(jnp.isfinite(change), change, 0)


def _terms(
    pull: Callable[[Array], Array], y: Array, Jty: Array, perturbed: Array, seed: Array | int
) -> Array:
    """The size that each entry of J'y would have without cancellation, among rows or within one."""
    return jnp.abs(Jty) + jnp.abs(pull(y * random_probe(y, seed))) + _change(perturbed, Jty)


def _stationarity(program: Program, x: Array, gradient: Array, terms: Array, length: Array) -> Pair:
    """The relative move of a projected gradient step, and the multiplier of the set constraint."""
    if not program.is_boxed:
        return step_error(program, x, gradient, terms, length)
    box, size, wanted = program.box(x), sizes(x, length), -safe_divide(gradient, terms)
    allowed = jnp.clip(wanted, (box.lower - x) / size, (box.upper - x) / size)
    return norm_inf(allowed), jnp.where(allowed == wanted, 0, -gradient)
