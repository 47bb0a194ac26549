"""The softmax on a capped simplex: x = min(cap, exp(scores - tau)), with tau to meet the total."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.indexing import pick
from jaxcon.backend.lockstep import for_range
from jaxcon.linalg.vectors import Pair


def capped_softmax(scores: Array, cap: Array, total: Array) -> Array:
    """The entries below their caps share what the others leave, as in a plain softmax."""
    is_capped = _capped(*lax.stop_gradient((scores, jnp.minimum(cap, 2 * total), total)))
    left = jnp.maximum(total - jnp.sum(jnp.where(is_capped, cap, 0)), 0)
    x = left * jax.nn.softmax(jnp.where(is_capped, jnp.finfo(scores.dtype).min, scores))
    return jnp.where(is_capped | (x > cap), cap, x)


def _capped(scores: Array, cap: Array, total: Array) -> Array:
    """Bisection over the values of tau at which an entry reaches its cap.

    Each sum takes only differences of those, so large scores lose nothing.
    """
    most = jnp.finfo(scores.dtype).max
    reaches = jnp.where(cap > 0, scores - jnp.log(cap), most)
    ascending = jnp.sort(reaches)

    def halve(_: Array, ends: Pair) -> Pair:
        low, high = ends
        middle = (low + high) // 2
        tau = pick(ascending, jnp.minimum(middle, len(cap) - 1))
        fits = jnp.sum(cap * jnp.exp(jnp.minimum(reaches - tau, 0))) < total
        return jnp.where(fits, low, jnp.minimum(middle + 1, high)), jnp.where(fits, middle, high)

    first, _ = for_range(len(cap).bit_length(), halve, (jnp.int32(0), jnp.int32(len(cap))))
    return reaches >= pick(jnp.append(ascending, most), first)
