"""Small matrix products on an accelerator, as a multiplication and a sum.

XLA fuses those with their neighbours. A product proper is a launch of its own on a GPU, and on a
TPU it puts the batch's axis first, which pads the other two to 8 x 128.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.target import target
from jaxcon.backend.tuning import WIDEST_SUMMED

products_as_sums = jax.make_user_context(False)


def product(X: Array, Y: Array) -> Array:
    """`X @ Y`, with at least one matrix. It is a sum only within `products_as_sums`."""
    if not products_as_sums.value:
        return X @ Y
    if Y.ndim == 1:
        return jnp.sum(X * Y, 1)
    if X.ndim == 1:
        return jnp.sum(X[:, None] * Y, 0)
    is_small = max(X.shape + Y.shape) <= WIDEST_SUMMED[target()]
    return jnp.sum(X.T[:, :, None] * Y[:, None], 0) if is_small else X @ Y
