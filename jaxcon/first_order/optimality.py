"""The tests that SOLVED stands for in `minimize`.

A gradient is small only against something, and at an inner minimum it has no size of its own. Both
tests therefore measure how the gradient changes when x moves by about 1%, with one more evaluation
inside the set. That scale follows any rescaling of f or x, and ignores a constant added to f.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import cond_any
from jaxcon.backend.reductions import geometric_mean
from jaxcon.core.precision import epsilon, precision
from jaxcon.first_order.problem import Problem
from jaxcon.linalg.vectors import Pair, norm_inf, or_one, random_probe, safe_divide
from jaxcon.objectives.curvature import hessian_product
from jaxcon.objectives.point import FLOOR, PROBE, Point

_BESIDE_F = 100  # in multiples of tol


class Residuals(NamedTuple):
    residual: Array  # to be compared with tol
    gap: Array


class Gap(NamedTuple):
    value: Array
    rounding: Array  # its error
    terms: Array  # the size of those that it sums
    curvature: Array  # of f, as the change in its slope over a move as long as x
    d: Array  # (n,) the direction that it is for


def projection_test(problem: Problem, point: Point, seed: Array) -> Residuals:
    """How far a projected gradient step of natural length moves x, against the size of x.

    Each entry has its own scale, so that a few stiff ones cannot hide errors in the others.
    """
    x, g = point.x, point.g
    near = problem.project(x + PROBE * (jnp.abs(x) + FLOOR * norm_inf(x)) * random_probe(x, seed))
    terms = jnp.abs(problem.evaluate(jnp.where(jnp.isnan(norm_inf(near)), x, near)).g - g) / PROBE
    residual, _ = step_error(problem, x, g, jnp.where(jnp.isfinite(terms), terms, 0), norm_inf(x))
    return Residuals(residual, frank_wolfe_gap(problem, point))


def frank_wolfe_gap(problem: Problem, point: Point) -> Array:
    """The most that a convex f can be above its minimum, or infinity if that is not known."""
    if "lmo" not in problem.oracles or not problem.region._is_convex:
        return jnp.full_like(point.f, jnp.inf)
    gap = point.g @ (point.x - problem.lmo(point.g))
    return jnp.where(jnp.isnan(gap), jnp.inf, jnp.maximum(gap, 0))


def step_error(problem: Problem, x: Array, g: Array, terms: Array, length: Array) -> Pair:
    """The relative move of a step of about this length, and the multiplier of the set constraint.

    `terms` holds the size that each entry of g is measured against.
    """
    thresholds = precision(x.dtype)
    usual = geometric_mean(terms, terms > 0)
    usual = jnp.where(norm_inf(terms) > 0, usual, geometric_mean(g, g != 0))
    if not problem.region._is_convex:  # a long step would jump to another part of the set
        usual = jnp.maximum(usual, 4 * norm_inf(jnp.where(x != 0, g, 0)))
    stride = or_one(length)  # at x = 0 any will do, as only no move can pass
    target = x - stride * (g / usual)
    nearest = problem.prox(target, stride / usual)
    allowance = (terms + thresholds.cancellation * jnp.abs(g)) / usual
    error = norm_inf((nearest - x) / jnp.clip(allowance, 1, thresholds.tol**-0.5))
    return safe_divide(error, length), (target - nearest) / stride * usual


def gap_test(
    problem: Problem, point: Point, vertex: Array, objective_size: Array, tol: Array
) -> Residuals:
    """The Frank-Wolfe gap, against the smaller of the objective's size and its curvature's.

    Either alone can be far too large: the first if f has a constant or began very high, and the
    second if some variables are much stiffer than others.
    """
    x, g, d, thresholds = point.x, point.g, vertex - point.x, precision(point.x.dtype)
    # x is a mean of vertices, so it is known only to their rounding.
    size = norm_inf(x) + epsilon(x) / thresholds.tol * norm_inf(vertex)
    t = PROBE * jnp.minimum(safe_divide(size, norm_inf(d)), 1)
    curvature = jnp.abs((problem.evaluate(x + t * d).g - g) @ d) / PROBE
    terms, rounding = (
        jnp.abs(g) @ (jnp.abs(x) + jnp.abs(vertex)),
        epsilon(x) * (jnp.abs(g) @ jnp.abs(d)),
    )
    return relative_gap(
        problem, point, Gap(-g @ d, rounding, terms, curvature, d), objective_size, tol
    )


def relative_gap(
    problem: Problem, point: Point, found: Gap, objective_size: Array, tol: Array
) -> Residuals:
    """What `gap_test` makes of a gap, from any oracle."""
    x, g, (gap, rounding, terms, curvature, d) = point.x, point.g, found
    cancellation = precision(x.dtype).cancellation
    curvature = jnp.where(jnp.isfinite(curvature), curvature, 0)
    scale = jnp.clip(objective_size, cancellation * curvature, curvature)
    # A gap below zero shows that x is outside the set, or that the oracle is wrong.
    residual = safe_divide(jnp.abs(gap) + rounding, scale + cancellation * terms)

    # Both can be too large at once. So the gap must also be small beside f, unless f is all but
    # zero, or x is on its way to a minimum at the origin.
    def is_zero() -> Array:
        Hx = hessian_product(lambda x: problem.evaluate(x).g, x, lambda v: v)(x)
        share = jnp.minimum(tol / _BESIDE_F, _BESIDE_F * tol**2)
        is_tiny = jnp.abs(point.f) <= share * (jnp.abs(x) @ (jnp.abs(Hx) + jnp.abs(g)))
        return is_tiny | (jnp.abs(g - Hx) @ jnp.abs(d) <= jnp.abs(Hx) @ jnp.abs(d) / 10)

    beside_f = safe_divide(jnp.abs(gap), _BESIDE_F * jnp.abs(point.f))
    matters = ~(beside_f <= jnp.maximum(residual, tol))
    beside_f = jnp.where(cond_any(matters, is_zero, jnp.bool_(False)), 0, beside_f)
    return Residuals(jnp.fmax(residual, beside_f), jnp.maximum(gap, 0))
