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

from jaxcon.core.linalg import ratio, scattered, top
from jaxcon.core.precision import precision
from jaxcon.core.reductions import typical
from jaxcon.core.sharding import varying_like
from jaxcon.first_order.optimality import FLOOR, PROBE, step_error
from jaxcon.first_order.problem import Point
from jaxcon.nonlinear.program import Program, Rows

_MOST_CANCELLATION = 10  # huge multipliers never widen the test by more than this factor
_STEEP = 3  # the growth of a row's gradient over a probe that shows it to be near zero
_NEIGHBOURS, _NEIGHBOURHOOD = 8, 0.1


class Verdict(NamedTuple):
    point: Point
    rows: Rows
    y: Array  # (m,) zero on the rows that count as inactive
    force: Array  # (n,) that of the set
    primal: Array
    dual: Array  # the worse of these two
    stationarity: Array
    complementarity: Array
    gap: Array  # the sum of each multiplier times its slack
    effort: Array  # about how much f changes when x changes by its own size
    row_size: Array  # (m,) the same for each row

    @property
    def objective_size(self) -> Array:
        """What an error in f is measured against. Unlike f itself, it ignores a constant."""
        return jnp.abs(self.point.g) @ jnp.abs(self.point.x) + FLOOR * self.effort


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


def shakes(size: Array, seed: Array | int, count: int) -> Array:
    """Random moves of about this size."""
    seeds = count * seed + jnp.arange(count, dtype=jnp.int32)
    return size * jax.vmap(scattered, (None, 0))(size, seeds)


def objective_terms(program: Program, point: Point, shaken: Array) -> Array:
    """The size of each entry of the gradient, and of its change on the way to a probe."""
    return jnp.abs(point.g) + _change(program.evaluate(shaken).g, point.g)


@jax.jit
def kkt_test(
    program: Program, x: Array, y: Array, length: Array, tol: Array, seed: Array
) -> Verdict:
    """How far x and y are from meeting the Karush-Kuhn-Tucker conditions."""
    size, thresholds = sizes(x, length), precision(x.dtype)
    moves = shakes(size, seed, 3)
    point, (rows, pull) = program.evaluate(x), linearized(program, x)
    changes = row_changes(rows, pull, jnp.vstack([x, x * jnp.sign(moves[1]), moves]))
    row_size = jnp.max(changes, axis=0)
    shaken = program.onto(x + PROBE * moves[0])
    own = objective_terms(program, point, shaken)
    effort = size @ own

    # Of a slack and a multiplier, the one that is relatively smaller counts as zero.
    y = jnp.where(top(point.g) > 0, rows.admissible(y), 0)
    slack = ratio(jnp.where(rows.excess == 0, jnp.abs(rows.beyond(y)), 0), row_size)
    y = jnp.where(slack <= jnp.maximum(tol, ratio(jnp.abs(y) * row_size, effort)), y, 0)
    lost = y * jnp.maximum(jnp.abs(rows.beyond(y)) - thresholds.noise * row_size, 0)
    slackness = jnp.maximum(top(jnp.where(y != 0, slack, 0)), ratio(top(lost), effort))

    force = pull(y)
    # Where a row's gradient vanishes, as at the tip of a cone, its multiplier can grow without
    # limit and balance anything. Such a row widens no scale, and must hold by its own terms.
    nearby = linearized(program, shaken)[1]
    is_steep = (y != 0) & (row_changes(rows, nearby, moves[:1])[0] > _STEEP * row_size)
    own_size = jnp.where(is_steep, jnp.max(changes[:2], axis=0), row_size)
    near = nearby(y)
    near = jnp.where(jnp.any(is_steep) & (jnp.abs(near - force) > own), force, near)
    terms = _terms(pull, y, force, near, seed)
    terms = own + jnp.minimum(terms, _MOST_CANCELLATION * effort / size)
    # An entry that is absent from the objective has no scale of its own, and borrows one.
    usual = jnp.where(effort > 0, typical(terms * size, own > 0), 0) / size
    terms += jnp.where(own > 0, thresholds.cancellation * usual, FLOOR * usual)
    error, set_force = _stationarity(program, x, point.g + force, terms, length)
    if program.unfolded:
        set_force += pull(y.at[: program.duals.size].set(0))
    primal = top(ratio(rows.excess, own_size))
    finite = point.is_finite & jnp.isfinite(top(row_size) + top(rows.c) + effort + error + primal)
    primal, error = (jnp.where(finite, e, jnp.inf) for e in (primal, error))
    dual, gap = jnp.fmax(error, slackness), jnp.abs(y) @ jnp.abs(rows.beyond(y))
    return Verdict(point, rows, y, set_force, primal, dual, error, slackness, gap, effort, row_size)


def is_infeasible(program: Program, verdict: Verdict, y: Array, length: Array) -> Array:
    """Whether y shows that no point near x is feasible, nor any at all if the rows are convex.

    That is so where the sum of y times each row's excess over its bound is positive and at a
    minimum. `length` is the largest size that x has had.
    """
    x, rows, tol = verdict.point.x, verdict.rows, precision(y.dtype).tol
    y, length = ratio(rows.admissible(y), top(y)), jnp.where(length > 0, length, 1)
    violation, pull = y @ rows.beyond(y), linearized(program, x)[1]
    size = sizes(x, length)
    shaken = program.onto(x + PROBE * size * scattered(x, 0))
    slope = pull(y)
    terms = _terms(pull, y, slope, linearized(program, shaken)[1](y), 1)
    terms += FLOOR * top(terms * size) / size
    error, force = _stationarity(program, x, slope, terms, length)
    significant = violation > tol * (jnp.abs(y) @ verdict.row_size)
    # How much that sum falls, to first order, within ten times the length.
    way = jnp.sign(slope) if program.is_boxed else ratio(slope, top(slope))
    fall = slope @ (x - program.onto(x - 10 * length * way))
    if not program.is_boxed:  # where the set resists, that step is short along it
        fall += 10 * length * jnp.sum(jnp.abs(slope + force))
    flat = (error <= tol**0.75) & (fall <= violation)

    def weighted_violation(move: Array) -> Array:
        return jnp.abs(y) @ jnp.abs(program.rows(program.onto(x + move)).excess)

    moves = shakes(jnp.full_like(x, _NEIGHBOURHOOD * length), 1, _NEIGHBOURS)
    is_saddle = jnp.any(jax.lax.map(weighted_violation, moves) < (1 - tol) * violation)
    return significant & flat & ~is_saddle


def _change(shaken: Array, gradient: Array) -> Array:
    change = jnp.abs(shaken - gradient) / PROBE
    return jnp.where(jnp.isfinite(change), change, 0)


def _terms(
    pull: Callable[[Array], Array], y: Array, force: Array, shaken: Array, seed: Array | int
) -> Array:
    """The size that each entry of J'y would have without cancellation, among rows or within one."""
    return jnp.abs(force) + jnp.abs(pull(y * scattered(y, seed))) + _change(shaken, force)


def _stationarity(
    program: Program, x: Array, gradient: Array, terms: Array, length: Array
) -> tuple[Array, Array]:
    """The relative move of a projected gradient step, and the force with which the set resists."""
    if not program.is_boxed:
        return step_error(program, x, gradient, terms, length)
    box, size, wanted = program.box(x), sizes(x, length), -ratio(gradient, terms)
    allowed = jnp.clip(wanted, (box.lower - x) / size, (box.upper - x) / size)
    return top(allowed), jnp.where(allowed == wanted, 0, -gradient)
