"""Dense linear algebra for one small problem, which is fast under `vmap` and in a kernel."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.core.decompositions import cholesky, cholesky_solve, one_at_a_time
from jaxcon.core.kernel import in_kernel, stored
from jaxcon.core.lockstep import count, when

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Up to this size a loop over the rows of the batch beats a LAPACK call per matrix.
_LARGEST_ELIMINATION = 48
# JAX 0.12 copies a matrix on the right of `times` for each product, and may keep the copies.
_LARGEST_ON_THE_RIGHT = 2**16
# For `array.at[index]`, to leave out the code that checks an index.
IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make each matrix product in `function` exact to its dtype.

    Accelerators otherwise round the factors to TF32 or bfloat16. It also gets JAX's usual rules of
    promotion, however strict the user's are.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return wrapped


def epsilon(array: Any) -> float:
    """The spacing of this array's dtype at 1."""
    return float(jnp.finfo(array.dtype).eps)


def pick(array: Array, index: Array, axis: int = 0) -> Array:
    """`array[index]` without the handling of negative indices, which costs compile time."""
    return lax.dynamic_index_in_dim(
        array, index, axis, keepdims=False, allow_negative_indices=False
    )


def put(array: Array, index: Array, value: Array) -> Array:
    """`array` with this value at `index` of its first axis."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def times(matrix: Any, vector: Array) -> Array:
    """`matrix @ vector`, but a batch with a shared array comes out batch first, not transposed."""
    if not isinstance(matrix, Array) or matrix.size > _LARGEST_ON_THE_RIGHT:
        return matrix @ vector
    return lax.dot_general(vector, matrix, (((0,), (1,)), ((), ())))


def indices(vector: Array) -> Array:
    """0, 1, ... for each entry of `vector`."""
    return lax.iota(jnp.int32, len(vector))


def inverse(sizes: Array) -> Array:
    """1 / sizes, with 0 for a size of 0."""
    return jnp.where(sizes > 0, 1 / sizes, 0)


def signed(positive: Array, size: Array) -> Array:
    """`size` where `positive`, and `-size` elsewhere."""
    return jnp.where(positive, size, -size)


def ratio(part: Array, whole: Array) -> Array:
    """`part / whole` for a `whole` that is never negative, with 0/0 = 0."""
    tiny = jnp.finfo(whole.dtype).tiny
    # The floor alone would not do: XLA may turn (a / b) / tiny into a / (b tiny), which underflows.
    return jnp.where((part == 0) & (whole < tiny), 0, part / jnp.maximum(whole, tiny))


def cholesky_and_inverse(K: Array) -> tuple[Array, Array]:
    """The lower triangular L with LL' = K, and its inverse. Not finite unless K is definite."""
    n = len(K)
    if n > _LARGEST_ELIMINATION and not in_kernel():
        return _by_lapack(K)

    # Row k of [L' | inverse] is row k of [K | I] less a mix of the rows above it (Crout).
    def next_row(k: Array, R: Array) -> Array:
        row = jnp.append(pick(K, k), indices(K) == k) - pick(R, k, axis=1) @ R
        row = jnp.where(indices(row) < k, 0, row * lax.rsqrt(pick(row, k)))
        return put(R, k, row)

    R = count(n, next_row, jnp.zeros((n, 2 * n), K.dtype))
    return R[:, :n].T, stored(R[:, n:])


@one_at_a_time
def _by_lapack(K: Array) -> tuple[Array, Array]:
    L, identity = lax.linalg.cholesky(K, symmetrize_input=False), jnp.eye(len(K), dtype=K.dtype)
    return L, lax.linalg.triangular_solve(L, identity, left_side=True, lower=True)


def factor_definite(K: Array) -> Array:
    """A factor for `solve_definite`. It is not finite unless K is definite."""
    return cholesky(K) if len(K) > _LARGEST_ELIMINATION else cholesky_and_inverse(K)[1]


def solve_definite(factor: Array, b: Array) -> Array:
    """K^-1 b, from K's factor."""
    return cholesky_solve(factor, b) if len(b) > _LARGEST_ELIMINATION else times(factor, b) @ factor


def diagonal(matrix: Any) -> Array:
    """The diagonal; of an array, as a strided slice."""
    return matrix.ravel()[:: len(matrix) + 1] if isinstance(matrix, Array) else matrix.diagonal()


def top(v: Array) -> Array:
    """The largest absolute entry, or 0 if there is none."""
    return jnp.max(jnp.abs(v), initial=0)


def typical_size(v: Array) -> Array:
    """The root mean square of the entries that are not zero, or 0 if there is none."""
    squares = jnp.sum(jnp.square(ratio(v, top(v))))
    return top(v) * jnp.sqrt(ratio(squares, jnp.sum(v != 0, dtype=v.dtype)))


@jax.custom_jvp
def length(v: Array) -> Array:
    """The Euclidean length. It takes one pass, unless squares overflow or vanish."""

    def scaled() -> Array:
        return top(v) * jnp.sqrt(jnp.sum(jnp.square(ratio(v, top(v)))))

    squares, info = jnp.sum(v * v), jnp.finfo(v.dtype)
    return when(~((squares > info.tiny**0.5) & (squares < info.max)), scaled, jnp.sqrt(squares))


@length.defjvp
def _length_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    size, direction = polar(*primals)
    return size, jnp.sum(direction * tangents[0])


def polar(v: Array) -> tuple[Array, Array]:
    """The length of v, and v divided by it (zero for zero)."""
    size = length(v)
    return size, v / jnp.where(size > 0, size, 1)


def one_hot(like: Array, index: Array | int, value: Array | float) -> Array:
    """A vector that is zero except at `index`."""
    return jnp.where(indices(like) == index, value, jnp.zeros_like(like))


def scattered(like: Array, seed: Array | int) -> Array:
    """A vector of pseudo-random numbers, each between 1/2 and 3/2 in size and of either sign.

    This is MurmurHash3's finaliser on each index: far less code than `jax.random` compiles to.
    """
    word = jnp.uint32
    bits = (lax.iota(word, len(like)) + 1) * word(0x9E3779B9) + jnp.asarray(seed).astype(word)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * word(factor)
    uniform = (bits >> 8).astype(like.dtype) / 2**23 - 1
    return uniform + signed(uniform >= 0, jnp.full_like(uniform, 0.5))
