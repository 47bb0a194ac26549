"""Products of a large matrix with vectors, by the kernels in products/ on a CPU.

Each is a primitive, which is plain JAX on other devices and in an export.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcon.backend import accumulation
from jaxcon.backend.sharding import axes_varied, mesh_of
from jaxcon.kernels.library import DENSE_PRODUCT, SPARSE_PRODUCT, use_on

MAPS = (jnp.positive, jnp.abs, jnp.square)  # in the order of products/sparse.h


def compressed_product(
    values: Array, indices: Array, starts: Array, vector: Array, **options: Any
) -> Array:
    """Mx, or y'M if `transposed`, for compressed rows of this `width`, with a `map` on each value.

    The arrays may be longer than the last of the `starts`.
    """
    operands = values, indices, starts, vector.astype(jnp.result_type(values, vector))
    if mesh_of(operands) is not None or axes_varied(operands):
        return _plain(*operands, **options)
    return _product_p.bind(*operands, **options)


def row_of_each(starts: Array, indices: Array) -> Array:
    """For each entry. One that is beyond the last row gets the number of rows."""
    ends = jnp.zeros_like(indices, np.int32).at[starts[1:]].add(1, mode="drop")
    return jnp.cumsum(ends, dtype=np.int32)


def _places(indices: Array, starts: Array, transposed: bool) -> tuple[Array, Array]:
    """Where each entry reads the vector, and where it adds to the result."""
    rows = row_of_each(starts, indices)
    columns = jnp.where(rows < len(starts) - 1, indices, np.iinfo(np.int32).max)
    return (rows, columns) if transposed else (columns, rows)


def _taken(vectors: Array, places: Array) -> Array:
    if not vectors.shape[-1]:
        return jnp.zeros(vectors.shape[:-1] + places.shape, vectors.dtype)
    return vectors.at[..., places].get(mode="fill", fill_value=0)


def _result_type(_: Any, __: Any, starts: Any, vectors: Any, **options: Any) -> Any:
    size = options["width"] if options["transposed"] else starts.shape[0] - 1
    return jax.core.ShapedArray((*vectors.shape[:-1], size), vectors.dtype)


def _plain(values: Array, indices: Array, starts: Array, vectors: Array, **options: Any) -> Array:
    sources, targets = _places(indices, starts, options["transposed"])
    terms = options["map"](values.astype(vectors.dtype)) * _taken(vectors, sources)
    like = _result_type(values, indices, starts, vectors, **options)
    return jnp.zeros(like.shape, like.dtype).at[..., targets].add(terms, mode="drop")


def _by_kernel(*operands: Array, **options: Any) -> Array:
    like = _result_type(*operands, **options)
    call = jax.ffi.ffi_call(SPARSE_PRODUCT, jax.ShapeDtypeStruct(like.shape, like.dtype))
    number = np.int32(MAPS.index(options["map"]))
    return call(*operands, transposed=options["transposed"], map=number)


def in_a_loop(primitive: Primitive, operands: Any, axes: Any, **options: Any) -> tuple[Array, int]:
    """The batching rule that takes one problem after the other."""
    each = {
        i: jnp.moveaxis(operands[i], axis, 0) for i, axis in enumerate(axes) if axis is not None
    }

    def product(own: dict[int, Array]) -> Array:
        return primitive.bind(*(own.get(i, a) for i, a in enumerate(operands)), **options)

    return lax.map(product, each), 0


def _batched(operands: Any, axes: Any, **options: Any) -> tuple[Array, int]:
    if any(axis is not None for axis in axes[:3]):
        return in_a_loop(_product_p, operands, axes, **options)
    return _product_p.bind(*operands[:3], jnp.moveaxis(operands[3], axes[3], 0), **options), 0


def _along_values(tangent: Array, values: Array, *rest: Array, **options: Any) -> Array:
    if options["map"] is not jnp.positive:
        tangent = jax.jvp(options["map"], (values,), (tangent,))[1]
    return _product_p.bind(tangent, *rest, **options | {"map": jnp.positive})


def _along_vectors(tangent: Array, *operands: Array, **options: Any) -> Array:
    return _product_p.bind(*operands[:3], tangent, **options)


def _transposed(cotangent: Any, values: Any, *rest: Any, **options: Any) -> list[Any]:
    (indices, starts, vectors), transposed = rest, options["transposed"]
    cotangent = ad.instantiate_zeros(cotangent)
    if ad.is_undefined_primal(vectors):
        options |= {"transposed": not transposed}
        return [None, None, None, _product_p.bind(values, indices, starts, cotangent, **options)]
    sources, targets = _places(indices, starts, transposed)
    terms = (_taken(vectors, sources) * _taken(cotangent, targets)).reshape(-1, len(indices))
    return [jnp.sum(terms, axis=0).astype(values.aval.dtype), None, None, None]


def _dense_by_kernel(matrix: Array, vectors: Array, *, axis: int) -> Array:
    """Several vectors are a product of matrices, for which XLA has a library."""
    if vectors.ndim > 1:
        return accumulation.by_blocks(matrix, vectors, axis=axis)
    like = jax.ShapeDtypeStruct((matrix.shape[1 - axis],), vectors.dtype)
    return jax.ffi.ffi_call(DENSE_PRODUCT, like)(matrix, vectors, transposed=axis == 0)


def lower(by_kernel: Any, plain: Any, context: Any, *operands: Any, **options: Any) -> Any:
    """For a CPU."""
    is_exported = context.module_context.lowering_parameters.for_export
    function = by_kernel if not is_exported and use_on("cpu").is_on else plain
    return mlir.lower_fun(function, multiple_results=False)(context, *operands, **options)


_product_p = Primitive("compressed_product")
_product_p.def_impl(jax.jit(_product_p.bind, static_argnames=("width", "transposed", "map")))
_product_p.def_abstract_eval(_result_type)
batching.primitive_batchers[_product_p] = _batched
ad.defjvp(_product_p, _along_values, None, None, _along_vectors)
ad.primitive_transposes[_product_p] = _transposed
mlir.register_lowering(_product_p, mlir.lower_fun(_plain, multiple_results=False))
mlir.register_lowering(_product_p, functools.partial(lower, _by_kernel, _plain), "cpu")
mlir.register_lowering(
    accumulation.product_p,
    functools.partial(lower, _dense_by_kernel, accumulation.by_blocks),
    "cpu",
)
