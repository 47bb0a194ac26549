"""Products of tall factors at some entries of a matrix, by products/factors.cc on a CPU.

The entries are a list of `rows` and `columns`, in any order. One that is out of range is absent.
The right factor's columns from `rank` on must be zero, and the kernel skips them.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcon.backend.sharding import axes_varied, mesh_of
from jaxcon.kernels.library import FACTOR_PRODUCT, SAMPLED_PRODUCT, plain_jax
from jaxcon.kernels.products import in_a_loop, lower


def _taken(factor: Array, places: Array) -> Array:
    return factor.at[places].get(mode="fill", fill_value=0)


def _sampled(rows: Array, columns: Array, rank: Array, L: Array, R: Array) -> Array:
    """These entries of LR'."""
    return jnp.sum(_taken(L, rows) * _taken(R, columns), axis=1)


def _product(rows: Array, columns: Array, rank: Array, G: Array, R: Array, *, m: int) -> Array:
    """GR, for the matrix of m rows that has the values G at these entries."""
    terms = G[:, None] * _taken(R, columns)
    return jnp.zeros((m, R.shape[1]), R.dtype).at[rows].add(terms, mode="drop")


def _with_kernel(target: str, plain: Callable[..., Array], shape: Any) -> Callable[..., Array]:
    """`plain`, which is linear in each of its last two operands. Its derivatives stay plain."""
    primitive = Primitive(target)

    def result_type(*operands: Any, **options: Any) -> Any:
        return jax.core.ShapedArray(shape(*operands, **options), operands[-1].dtype)

    def by_kernel(*operands: Array, **options: Any) -> Array:
        like = result_type(*operands, **options)
        return jax.ffi.ffi_call(target, jax.ShapeDtypeStruct(like.shape, like.dtype))(*operands)

    def along(place: int, tangent: Array, *operands: Array, **options: Any) -> Array:
        return plain(*operands[:place], tangent, *operands[place + 1 :], **options)

    def call(*operands: Array, **options: Any) -> Array:
        is_plain = plain_jax.value or mesh_of(operands) is not None or axes_varied(operands)
        return (plain if is_plain else primitive.bind)(*operands, **options)

    primitive.def_impl(lambda *a, **options: jax.jit(functools.partial(call, **options))(*a))
    primitive.def_abstract_eval(result_type)
    batching.primitive_batchers[primitive] = functools.partial(in_a_loop, primitive)
    ad.defjvp(primitive, None, None, None, functools.partial(along, 3), functools.partial(along, 4))
    mlir.register_lowering(primitive, mlir.lower_fun(plain, multiple_results=False))
    mlir.register_lowering(primitive, functools.partial(lower, by_kernel, plain), "cpu")
    return call


sampled_product = _with_kernel(SAMPLED_PRODUCT, _sampled, lambda rows, *_: rows.shape)
factor_product = _with_kernel(FACTOR_PRODUCT, _product, lambda *a, m: (m, a[-1].shape[1]))
