"""The metric in which a set projects, and the curvature that its boundary adds.

The objective has a diagonal metric D (`objectives/curvature.py`), and a set projects in a metric
M >= D. For most sets M is D. A set that cannot weigh single entries has one weight for each part
that it couples, and then D is left to precondition the linear solves.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.sharding import varying_like
from jaxcon.core.precision import epsilon
from jaxcon.first_order.problem import Problem
from jaxcon.linalg.operators import LinearMap
from jaxcon.linalg.vectors import norm2, norm_inf, random_probe, safe_divide
from jaxcon.objectives.curvature import equilibrated, hessian_product

_ABOVE_ROUNDING = 100  # on a flat face, the curvature that is measured is only rounding


def metrics(
    problem: Problem, H: LinearMap, x: Array, g: Array, share: float, guess: Array, needed: Array
) -> tuple[Array, Array, Array]:
    """D and M, and the products taken. On a convex set, this `share` of g is the `gradient`."""
    # A long step would jump to another part of a set that is not convex.
    gradient = g * (share if problem.region._is_convex else 4)
    D, products = equilibrated(H, x, gradient, guess, needed)
    M = jnp.maximum(problem.ask("metric", D), D)
    return M if problem.region._weighs_entries else D, M, products


def entropic_curvature(problem: Problem, x: Array) -> Array:
    """The objective's curvature against that of sum(x log x), along one random direction."""
    probe = random_probe(x, 0)
    H = hessian_product(lambda x: problem.evaluate(x).g, x, lambda v: jnp.maximum(v, x / 2))
    curvature = jnp.abs((x * probe) @ H(x * probe)) / ((x * probe) @ probe)
    return jnp.where(jnp.isfinite(curvature), curvature, 0)


class Face(NamedTuple):
    """What the Jacobian of a projection shows of the set."""

    D: Array  # with the set's curvature added
    binds: Array  # whether the set stops any move
    unresolved: Array  # whether the Jacobian's rounding hides the curvature along some entry


def face_at(problem: Problem, v: Array, nearest: Array, J: LinearMap, D: Array, M: Array) -> Face:
    """For the projection of v, and its Jacobian J in the metric M."""
    probe = varying_like(random_probe(D, 0), M) * lax.rsqrt(M)
    tangent = J(probe)
    binds = norm2((probe - tangent) * jnp.sqrt(M)) > _ABOVE_ROUNDING**2 * epsilon(D)
    if D is M:
        return Face(D, binds, jnp.bool_(False))
    bend = jnp.abs(tangent - J(tangent)) * jnp.sqrt(M)
    # Right on the boundary, JAX takes the mean of two Jacobians, which would pass for curvature.
    bend = jnp.minimum(bend, _ABOVE_ROUNDING * safe_divide(norm_inf(v - nearest), norm_inf(v)))
    curvature = problem.ask("metric", M * bend)
    hidden = (tangent != 0) & (jnp.maximum(D, curvature) < _ABOVE_ROUNDING * epsilon(D) * M)
    return Face(jnp.minimum(D + _ABOVE_ROUNDING * curvature, M), binds, binds & jnp.any(hidden))
