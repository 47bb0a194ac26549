"""Directional derivatives by forward mode, reverse mode and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np


def slopes_of(function):
    """For f(t, *args) with a scalar t: its value, its forward derivative, and the reverse one."""

    def both(t, *args):
        value, forward = jax.linearize(lambda t: function(t, *args), t)
        weights = jnp.cos(jnp.arange(value.size)).reshape(value.shape).astype(value.dtype)
        slope = forward(jnp.ones_like(t))
        reverse = jax.linear_transpose(forward, t)(weights)[0]
        return value, slope, jnp.vdot(weights, slope), reverse

    return jax.jit(both)


def assert_slopes_agree(slopes, *args, h=1e-6, accuracy=1e-5, agreement=1e-8):
    _, forward, weighted, reverse = slopes(0.0, *args)
    difference = (slopes(h, *args)[0] - slopes(-h, *args)[0]) / (2 * h)
    size = max(np.abs(difference).max(), 1e-3)
    np.testing.assert_allclose(forward, difference, rtol=0, atol=accuracy * size, equal_nan=False)
    np.testing.assert_allclose(reverse, weighted, rtol=agreement, atol=agreement * size)
    return np.asarray(forward)


def nudged(tree, t, seed=0, alike=False):
    """Each floating entry changed by its own share of t, or all by the same share."""
    rng = np.random.default_rng(seed)

    def nudge(a):
        if not jnp.issubdtype(jnp.result_type(a), jnp.floating):
            return a
        share = 1 if alike else rng.uniform(-1, 1, np.shape(a)).astype(jnp.result_type(a))
        return a + t * share * jnp.where(jnp.isfinite(a), a, 0)

    return jax.tree.map(nudge, tree)
