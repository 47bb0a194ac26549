"""Products of a large float32 matrix with float64 vectors, with no float64 copy of the matrix.

`kernels/products.py` lowers them for a CPU.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcon.backend.sharding import axes_varied, mesh_of
from jaxcon.backend.tuning import BLOCK_IN_FLOAT64, LEAST_UNWIDENED
from jaxcon.core.precision import for_cpu_alone, full_precision

_NARROWEST = 128  # of a block, below which a product with many vectors is slow


def stays_narrow(matrix: Any) -> bool:
    """Whether this is a float32 matrix that is too large to copy."""
    is_matrix = isinstance(matrix, Array) and matrix.ndim == 2
    return is_matrix and matrix.dtype == np.float32 and matrix.size >= LEAST_UNWIDENED


def accumulated(matrix: Array, vectors: Array, axis: int) -> Array:
    """The sums over this axis of the matrix, and over the last of the vectors."""
    if mesh_of((matrix, vectors)) is not None or axes_varied((matrix, vectors)):
        return _at_once(matrix, vectors, axis=axis)
    return product_p.bind(matrix, vectors, axis=axis)


@full_precision
def _at_once(matrix: Array, vectors: Array, *, axis: int) -> Array:
    """A GPU converts each entry as it reads it."""
    return jnp.tensordot(vectors, matrix.astype(vectors.dtype), (-1, axis))


def by_blocks(matrix: Array, vectors: Array, *, axis: int) -> Array:
    """A CPU converts a block at a time, which it cuts from the longer side."""
    cut, length = int(np.argmax(matrix.shape)), max(matrix.shape)
    size = min(max(BLOCK_IN_FLOAT64 // min(matrix.shape), _NARROWEST), length)

    def add(count: int, first: Any, result: Array) -> Array:
        block = lax.dynamic_slice_in_dim(matrix, first, count, cut)
        if cut == axis:
            part = lax.dynamic_slice_in_dim(vectors, first, count, -1)
            return result + _at_once(block, part, axis=axis)
        product = _at_once(block, vectors, axis=axis)
        return lax.dynamic_update_slice_in_dim(result, product, first, -1)

    zeros = jnp.zeros((*vectors.shape[:-1], matrix.shape[1 - axis]), vectors.dtype)
    whole, rest = divmod(length, size)
    with for_cpu_alone(True):
        result = lax.fori_loop(0, whole, lambda i, result: add(size, i * size, result), zeros)
        return add(rest, length - rest, result) if rest else result


def _result_type(matrix: Any, vectors: Any, *, axis: int) -> Any:
    return jax.core.ShapedArray((*vectors.shape[:-1], matrix.shape[1 - axis]), vectors.dtype)


def _batched(operands: Any, axes: Any, *, axis: int) -> tuple[Array, int]:
    (matrix, vectors), product = operands, functools.partial(product_p.bind, axis=axis)
    if axes[0] is None:
        return product(matrix, jnp.moveaxis(vectors, axes[1], 0)), 0
    given = zip(operands, axes, strict=True)
    each = [None if i is None else jnp.moveaxis(a, i, 0) for a, i in given]
    return lax.map(lambda own: product(own[0], vectors if own[1] is None else own[1]), each), 0


def _to_matrix(cotangent: Array, matrix: Any, vectors: Array, *, axis: int) -> Array:
    sides, leading = (vectors, cotangent)[:: 1 - 2 * axis], list(range(vectors.ndim - 1))
    left, right = (side.astype(matrix.aval.dtype) for side in sides)
    return jnp.tensordot(left, right, (leading, leading), precision="highest")


def _to_vectors(cotangent: Array, matrix: Array, _: Any, *, axis: int) -> Array:
    return product_p.bind(matrix, cotangent, axis=1 - axis)


product_p = Primitive("accumulated")
product_p.def_impl(_at_once)
product_p.def_abstract_eval(_result_type)
batching.primitive_batchers[product_p] = _batched
ad.defbilinear(product_p, _to_matrix, _to_vectors)
mlir.register_lowering(product_p, mlir.lower_fun(_at_once, multiple_results=False))
