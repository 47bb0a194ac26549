"""Products with the objective's Hessian H, and a diagonal metric D in which H has rows of size 1.

D follows any rescaling of a variable. It comes from D. Ruiz's iteration (2001), with the size of
each row taken from a few random products (A. Bradley and W. Murray, 2011).

A set projects in a metric M >= D. For most sets M is D. A set that cannot weigh single entries has
one weight for each part that it couples, and then D is left to precondition the linear solves.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.core.linalg import epsilon, inverse, length, ratio, scattered, top
from jaxcon.core.lockstep import count, repeat, select
from jaxcon.core.reductions import typical
from jaxcon.core.sharding import varying_like
from jaxcon.first_order.problem import Problem

Product = Callable[[Array], Array]

PROBES = 3
_MOST_SWEEPS = 10
_ABOVE_ROUNDING = 100  # on a flat face, the curvature that is measured is only rounding
_DIFFERENCE = 1e-3  # of x, for a gradient that cannot be differentiated


def hessian_product(gradient: Product, x: Array, onto: Product) -> Product:
    """v -> Hv. Reverse mode does it, so a `custom_vjp` is no obstacle."""
    try:
        g, pull = jax.vjp(gradient, x)
        jax.eval_shape(pull, g)
    except (TypeError, ValueError, NotImplementedError):  # a loop or a callback, say
        g = gradient(x)

        def difference(v: Array) -> Array:
            h = _DIFFERENCE * ratio(jnp.where(top(x) > 0, top(x), 1), top(v))
            return (gradient(onto(x + h * v)) - g) / h

        return difference
    return lambda v: pull(varying_like(v, g))[0]


def are_unlike(sizes: Array) -> Array:
    """The probes alone spread the sizes of n equal rows by about the cube root of n."""
    return top(sizes) > 30 * len(sizes) ** (1 / PROBES) * jnp.min(sizes)


def equilibrated(
    H: Product, x: Array, force: Array, D: Array, needed: Array
) -> tuple[Array, Array]:
    """D, from this guess at it, and the number of products that it took.

    Where f is nearly linear, D is just so large that `force` would move x by its own size.
    """

    def sweep(carry: tuple[Array, Array, Array]) -> Any:
        D, _, sweeps = carry
        unit = lax.rsqrt(D)

        def probe(i: Array, size: Array) -> Array:
            product = jnp.abs(unit * H(unit * scattered(x, PROBES * sweeps + i)))
            return jnp.maximum(size, jnp.where(jnp.isfinite(product), product, 0))

        size = count(PROBES, probe, jnp.abs(unit * force) * inverse(top(x / unit)))
        size = jnp.where(size > 0, size, typical(size, size > 0))
        info = jnp.finfo(x.dtype)
        D = jnp.clip(D * size, info.tiny**0.9, info.max**0.9)
        return select(busy(carry), (D, are_unlike(size), sweeps + 1), carry)

    def busy(carry: tuple[Array, Array, Array]) -> Array:
        return carry[1] & (carry[2] < _MOST_SWEEPS)

    D, _, sweeps = repeat(busy, sweep, (D, needed, jnp.int32(0)))
    return D, PROBES * sweeps


def metrics(
    problem: Problem, H: Product, x: Array, g: Array, share: float, guess: Array, needed: Array
) -> tuple[Array, Array, Array]:
    """D and M, and the products taken. On a convex set, this `share` of g is the `force`."""
    # A long step would jump to another part of a set that is not convex.
    force = g * (share if problem.region._is_convex() else 4)
    D, products = equilibrated(H, x, force, guess, needed)
    M = jnp.maximum(problem.ask("metric", D), D)
    return M if problem.region._weighs_entries() else D, M, products


class Face(NamedTuple):
    """What the Jacobian of a projection shows of the set."""

    D: Array  # with the set's curvature added
    binds: Array  # whether the set stops any move
    unresolved: Array  # whether the Jacobian's rounding hides the curvature along some entry


def face_at(problem: Problem, v: Array, nearest: Array, J: Product, D: Array, M: Array) -> Face:
    """For the projection of v, and its Jacobian J in the metric M."""
    probe = varying_like(scattered(D, 0), M) * lax.rsqrt(M)
    tangent = J(probe)
    binds = length((probe - tangent) * jnp.sqrt(M)) > _ABOVE_ROUNDING**2 * epsilon(D)
    if D is M:
        return Face(D, binds, jnp.bool_(False))
    bend = jnp.abs(tangent - J(tangent)) * jnp.sqrt(M)
    # Right on the boundary, JAX takes the mean of two Jacobians, which would pass for curvature.
    bend = jnp.minimum(bend, _ABOVE_ROUNDING * ratio(top(v - nearest), top(v)))
    curvature = problem.ask("metric", M * bend)
    hidden = (tangent != 0) & (jnp.maximum(D, curvature) < _ABOVE_ROUNDING * epsilon(D) * M)
    return Face(jnp.minimum(D + _ABOVE_ROUNDING * curvature, M), binds, binds & jnp.any(hidden))
