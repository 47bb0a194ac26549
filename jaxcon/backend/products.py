"""Small matrix products on an accelerator, as a multiplication and a sum.

XLA fuses those with their neighbours. A product proper is a launch of its own on a GPU, and on a
TPU it puts the batch's axis first, which pads the other two to 8 x 128.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.jaxprs import Operation
from jaxcon.backend.target import target
from jaxcon.backend.tuning import WIDEST_SUMMED

products_as_sums = jax.make_user_context(False)


def as_sum(equation: Any) -> Operation | None:
    """What replaces this operation, if it is a small product within `products_as_sums`."""
    if equation.primitive.name != "dot_general" or not products_as_sums.value:
        return None
    (left, right), (batch, _) = equation.params["dimension_numbers"]
    shapes = [atom.aval.shape for atom in equation.invars]
    is_small = min(map(len, shapes)) == 1 or max(map(max, shapes)) <= WIDEST_SUMMED[target()]
    if batch or len(left) != 1 or not is_small:
        return None
    return functools.partial(_summed, left[0], right[0])


def _summed(left: int, right: int, X: Array, Y: Array) -> list[Array]:
    if X.ndim == 1:
        X, Y, left, right = Y, X, right, left
    if Y.ndim == 1:
        return [jnp.sum(X * jax.lax.broadcast_in_dim(Y, X.shape, (left,)), left)]
    return [jnp.sum(jnp.moveaxis(X, left, 0)[:, :, None] * jnp.moveaxis(Y, right, 0)[:, None], 0)]
