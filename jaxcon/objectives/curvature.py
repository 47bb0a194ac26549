"""Products with the objective's Hessian H, and a diagonal metric D in which H has rows of size 1.

D follows any rescaling of a variable. It comes from D. Ruiz's iteration (2001), with the size of
each row taken from a few random products (A. Bradley and W. Murray, 2011).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.jaxprs import needs_reverse_mode
from jaxcon.backend.lockstep import for_range, while_each
from jaxcon.backend.reductions import geometric_mean
from jaxcon.backend.sharding import varying_like
from jaxcon.linalg.operators import LinearMap
from jaxcon.linalg.vectors import Pair, norm_inf, or_one, random_probe, reciprocal, safe_divide

PROBES = 3
_MOST_SWEEPS = 10
_DIFFERENCE = 1e-3  # of x, for a gradient that cannot be differentiated


def hessian_product(gradient: LinearMap, x: Array, onto: LinearMap) -> LinearMap:
    """v -> Hv. Forward mode is first, as XLA multiplies by a transposed matrix ten times slower."""
    try:
        g, forward = jax.linearize(gradient, x)
        if not needs_reverse_mode(forward, x):
            return lambda v: forward(varying_like(v, x))
        g, vjp = jax.vjp(gradient, x)
        jax.eval_shape(vjp, g)
    except (TypeError, ValueError, NotImplementedError):  # a loop or a callback, say
        g = gradient(x)

        def difference(v: Array) -> Array:
            h = _DIFFERENCE * safe_divide(or_one(norm_inf(x)), norm_inf(v))
            return (gradient(onto(x + h * v)) - g) / h

        return difference
    return lambda v: vjp(varying_like(v, g))[0]


def are_unlike(sizes: Array) -> Array:
    """The probes alone spread the sizes of n equal rows by about the cube root of n."""
    return norm_inf(sizes) > 30 * len(sizes) ** (1 / PROBES) * jnp.min(sizes)


def equilibrated(H: LinearMap, x: Array, gradient: Array, D: Array, needed: Array) -> Pair:
    """D, from this guess at it, and the number of products that it took.

    Where f is nearly linear, D is just so large that `gradient` would move x by its own size.
    """

    def sweep(carry: tuple[Array, Array, Array]) -> Any:
        D, _, sweeps = carry
        scale = lax.rsqrt(D)

        def probe(i: Array, size: Array) -> Array:
            product = jnp.abs(scale * H(scale * random_probe(x, PROBES * sweeps + i)))
            return jnp.maximum(size, jnp.where(jnp.isfinite(product), product, 0))

        size = for_range(PROBES, probe, jnp.abs(scale * gradient) * reciprocal(norm_inf(x / scale)))
        size = jnp.where(size > 0, size, geometric_mean(size, size > 0))
        info = jnp.finfo(x.dtype)
        D = jnp.clip(D * size, info.tiny**0.9, info.max**0.9)
        return D, are_unlike(size), sweeps + 1

    D, _, sweeps = while_each(lambda c: c[1], sweep, (D, needed, jnp.int32(0)), _MOST_SWEEPS)
    return D, PROBES * sweeps
