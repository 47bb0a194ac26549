"""Norms, safe division and other small operations on vectors."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.accumulation import accumulated, stays_narrow
from jaxcon.backend.indexing import indices
from jaxcon.backend.lockstep import cond_any
from jaxcon.backend.products import product
from jaxcon.backend.reductions import fused_reduce, largest, max_abs, total
from jaxcon.backend.target import GPU, on_gpu, target

Pair = tuple[Array, Array]


def matvec(matrix: Any, vector: Array) -> Array:
    """`matrix @ vector`, for an array or an operator."""
    if stays_narrow(matrix) and vector.dtype != matrix.dtype:
        return accumulated(matrix, vector, 1)
    return product(matrix, vector) if isinstance(matrix, Array) else matrix @ vector


def vecmat(vector: Array, matrix: Any) -> Array:
    """`vector @ matrix`, likewise."""
    if stays_narrow(matrix) and vector.dtype != matrix.dtype:
        return accumulated(matrix, vector, 0)
    return product(vector, matrix) if isinstance(matrix, Array) else vector @ matrix


def split_at(z: Array, n: int) -> list[Array]:
    """Slices, as JAX 0.7.2 cannot transpose `jnp.split` in a `shard_map` if a part is unused."""
    return [z[..., :n], z[..., n:]]


def reciprocal(sizes: Array) -> Array:
    """1 / sizes, with 0 for a size of 0."""
    return jnp.where(sizes > 0, 1 / sizes, 0)


def or_one(size: Array) -> Array:
    """`size` where it is positive, and 1 elsewhere."""
    return jnp.where(size > 0, size, 1)


def normalize_inf(v: Array) -> Array:
    """v with a largest entry of 1 in size, or zero for zero."""
    return safe_divide(v, norm_inf(v))


def signed(positive: Array, size: Array) -> Array:
    """`size` where `positive`, and `-size` elsewhere."""
    return jnp.where(positive, size, -size)


def safe_divide(part: Array, whole: Array) -> Array:
    """`part / whole` for a `whole` that is never negative, with 0/0 = 0."""
    tiny = jnp.finfo(whole.dtype).tiny
    # The floor alone would not do: XLA may turn (a / b) / tiny into a / (b tiny), which underflows.
    return jnp.where((part == 0) & (whole < tiny), 0, part / jnp.maximum(whole, tiny))


def diagonal(matrix: Any) -> Array:
    """The diagonal; of an array, as a strided slice."""
    return matrix.ravel()[:: len(matrix) + 1] if isinstance(matrix, Array) else matrix.diagonal()


def norm_inf(v: Array) -> Array:
    """The largest absolute entry, or 0 if there is none. It is NaN if any entry is."""
    return max_abs(v)


def norms_inf(*vectors: Array) -> list[Array]:
    """Those of several vectors of one length, in one pass. It has no derivative."""
    return fused_reduce(*map(largest, vectors))


def dots(*pairs: Pair) -> list[Array]:
    """Inner products of vectors of one length. A GPU takes them in one launch."""
    if target() != GPU:
        return [u @ v for u, v in pairs]
    return fused_reduce(*(total(u * v) for u, v in pairs))


def without_largest(v: Array) -> Array:
    """With zero for the entry of largest size."""
    return jnp.where(indices(v) == jnp.argmax(jnp.abs(v)), 0, v)


def rms(v: Array) -> Array:
    """The root mean square of the entries that are not zero, or 0 if there is none."""
    squares = jnp.sum(jnp.square(normalize_inf(v)))
    return norm_inf(v) * jnp.sqrt(safe_divide(squares, jnp.sum(v != 0, dtype=v.dtype)))


@jax.custom_jvp
def norm2(v: Array) -> Array:
    """The Euclidean length, even where squares overflow or vanish."""
    return on_gpu(_norm2_at_three_scales, _norm2_if_in_range, v)


def _norm2_if_in_range(v: Array) -> Array:
    """One pass, and two more only if that fails."""

    def scaled() -> Array:
        return norm_inf(v) * jnp.sqrt(jnp.sum(jnp.square(normalize_inf(v))))

    squares = jnp.sum(v * v)
    return cond_any(~_is_in_range(squares), scaled, jnp.sqrt(squares))


def _norm2_at_three_scales(v: Array) -> Array:
    """One pass and no branch, much as in J. Blue, ACM TOMS 4 (1978)."""
    huge = 2.0 ** (11 * jnp.finfo(v.dtype).maxexp // 16)
    # `abs` keeps XLA from merging the two factors, whose product is out of range.
    small, plain, large = (jnp.sum(jnp.square(jnp.abs(v * s))) for s in (huge, 1, 1 / huge))
    rescaled = jnp.where(plain < 1, jnp.sqrt(small) / huge, jnp.sqrt(large) * huge)
    return jnp.where(_is_in_range(plain), jnp.sqrt(plain), rescaled)


def _is_in_range(squares: Array) -> Array:
    info = jnp.finfo(squares.dtype)
    return (squares > info.tiny**0.5) & (squares < info.max)


@norm2.defjvp
def _length_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    size, direction = normalize(*primals)
    return size, jnp.sum(direction * tangents[0])


def normalize(v: Array) -> tuple[Array, Array]:
    """The length of v, and v divided by it (zero for zero)."""
    size = norm2(v)
    return size, v / or_one(size)


def one_hot(like: Array, index: Array | int, value: Array | float) -> Array:
    """A vector that is zero except at `index`."""
    return jnp.where(indices(like) == index, value, jnp.zeros_like(like))


def random_probe(like: Array, seed: Array | int) -> Array:
    """A vector of pseudo-random numbers, each between 1/2 and 3/2 in size and of either sign.

    This is MurmurHash3's finaliser on each index: far less code than `jax.random` compiles to.
    """
    word = jnp.uint32
    bits = (lax.iota(word, len(like)) + 1) * word(0x9E3779B9) + jnp.asarray(seed).astype(word)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * word(factor)
    uniform = (bits >> 8).astype(like.dtype) / 2**23 - 1
    return uniform + signed(uniform >= 0, jnp.full_like(uniform, 0.5))


def with_diagonal(matrix: Array, entries: Array) -> Array:
    return jnp.where(indices(matrix) == indices(matrix)[:, None], entries, matrix)
