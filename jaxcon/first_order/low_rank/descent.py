"""Descent on the factors Z = (L, R), as in S. Burer and R. Monteiro (2003).

The nuclear norm of LR' is the least N(Z) = (|L|^2 + |R|^2) / 2 among its factors. So a penalty on
it is smooth in Z, and a ball is the sphere N(Z) = radius, once Z has a last part for the slack.

The method is nonlinear conjugate gradients (E. Polak and G. Ribiere, 1969), with the Hessian's
diagonal D as the metric. Along a line, the entries of X are a parabola, so the trials of a search
take no product with the factors.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import select, while_each
from jaxcon.first_order.line_search import Search, backtrack
from jaxcon.first_order.low_rank.factorization import Atoms, Sides
from jaxcon.first_order.low_rank.problem import Fit, Norm
from jaxcon.linalg.vectors import or_one, safe_divide
from jaxcon.objectives.point import Point, bregman

_ENOUGH = 0.01  # the share to which r'r / D must fall before the oracle is asked again
_MOST_SLACK = 100  # against the norm


class _Conjugate(NamedTuple):
    Z: Sides  # the factors, and then the slack
    point: Point
    r: Sides  # the last gradient, along the sphere
    rz: Array  # its squared length, r'r / D, and
    first: Array  # that of the first
    d: Sides  # the last direction
    fall: Array
    done: Array
    steps: Array


class _Step(NamedTuple):
    t: Array
    shrink: Array  # the factor on X that brings Z + td back to the sphere
    point: Point
    change: Array  # in the objective


def descended(
    fit: Fit, norm: Norm, atoms: Atoms, point: Point, damping: Array, most: Array
) -> tuple[Sides, Array]:
    """The factors after at `most` so many steps, and how far the objective fell.

    `damping` is the curvature that the gradient itself gives to a factor.
    """
    factors, rank, gradient = atoms.factors(), atoms.rank, fit.factorization.gradient
    sides, total = len(factors), jnp.sum(atoms.s)
    zero = slack = jnp.zeros_like(total)
    if norm.radius is not None:
        slack = zero if norm.is_equality else jnp.clip(norm.radius - total, 0, _MOST_SLACK * total)
        norm = norm._replace(radius=total + slack)
    squares = gradient(fit.curvatures(point), _times(factors, factors), rank)
    inverse = tuple(1 / or_one(a + 2 * damping / sides) for a in (*squares, zero))

    def step(old: _Conjugate) -> _Conjugate:
        Z, last, is_first = old.Z, old.d, old.steps == 0
        g = *gradient(old.point.g, Z[:-1], rank), zero
        if norm.radius is None:
            r = _plus(g, 2 * norm.weight / sides, Z)
        else:
            normal = _times(inverse, Z)
            across = or_one(_dot(normal, Z))
            r = _plus(g, -_dot(normal, g) / across, Z)
            last = _plus(last, -_dot(last, Z) / across, normal)
        z = _times(inverse, r)
        rz = _dot(r, z)
        beta = jnp.maximum(safe_divide(rz - _dot(old.r, z), old.rz), 0)
        beta = jnp.where(~is_first & (beta * _dot(r, last) < rz / 2), beta, 0)
        d = tuple(beta * a - b for a, b in zip(last, z, strict=True))

        t, shrink, there, change = _search(fit, norm, rank, Z, old.point, d, _dot(r, d))
        moved = select(t > 0, tuple(jnp.sqrt(shrink) * a for a in _plus(Z, t, d)), Z)
        first = jnp.where(is_first, rz, old.first)
        done = ~(t > 0) | ~(rz > _ENOUGH * first)
        return _Conjugate(moved, there, r, rz, first, d, old.fall - change, done, old.steps + 1)

    Z = *factors, jnp.sqrt(sides * slack)
    none = tuple(map(jnp.zeros_like, Z))
    state = _Conjugate(Z, point, none, zero, zero, none, zero, jnp.bool_(False), jnp.int32(0))
    state = while_each(lambda state: ~state.done & (state.steps < most), step, state)
    return state.Z[:-1], state.fall


def _search(
    fit: Fit, norm: Norm, rank: Array, Z: Sides, point: Point, d: Sides, slope: Array
) -> _Step:
    """From Newton's step along d. The change in f is made of terms that do not cancel."""
    entries, factors, moves = fit.factorization.entries, Z[:-1], d[:-1]
    linear = entries(moves, factors, rank) + entries(factors, moves, rank)
    square, growth = entries(moves, moves, rank), _dot(d, d) / len(factors)
    price = norm.weight if norm.radius is None else -safe_divide(point.g @ point.x, norm.radius)
    bend, zero = point.g @ square + price * growth, jnp.zeros_like(slope)

    def trial(search: Search, _: _Step) -> tuple[Search, _Step]:
        t = search.t
        lost = zero if norm.radius is None else t * t * growth / (norm.radius + t * t * growth)
        there = fit.at(point.x + ((1 - lost) * t * (linear + t * square) - lost * point.x))
        change = (1 - lost) * t * (slope + t * bend) + bregman(point, there)
        change = jnp.where(there.is_finite, change, jnp.nan)
        return search.after(t * slope, change), _Step(t, 1 - lost, there, change)

    newton = -slope / jnp.abs(fit.curvature_along(point, linear) + 2 * bend)
    longest = jnp.sqrt(safe_divide(_dot(factors, factors) / len(factors), growth))
    stays = _Step(zero, zero + 1, point, zero)
    found, step = backtrack(trial, jnp.fmin(newton, longest), stays, slope < 0)
    return select(found.accepted, step, stays)


def _dot(a: Sides, b: Sides) -> Any:
    return sum(map(jnp.sum, _times(a, b)))


def _times(a: Sides, b: Sides) -> Sides:
    return tuple(u * v for u, v in zip(a, b, strict=True))


def _plus(a: Sides, amount: Any, b: Sides) -> Sides:
    return tuple(u + amount * v for u, v in zip(a, b, strict=True))
