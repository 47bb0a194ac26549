"""Several reductions in one pass.

XLA compiles a kernel for each reduction, or three if it has over 32 entries, and on small problems
both compile time and run time go by the number of kernels. One variadic reduction is one kernel.
Maxima are taken over bit patterns, which sort as floats of one sign do: that vectorises, and NaN,
whose pattern is the largest, is never lost.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.backend.sharding import mesh_of
from jaxcon.backend.target import CPU, on_gpu, target
from jaxcon.backend.tuning import LEAST_UNCOPIED
from jaxcon.backend.versions import MAX_LOSES_NAN

_BLOCK = 512


class Reduction(NamedTuple):
    """Entries, an array or a tuple of them, that `combine` folds from `initial`; and a reader."""

    entries: Any
    combine: Callable[[Any, Any], Any]
    read: Callable[[Any], Array] = lambda result: result
    initial: Any = 0


def fused_reduce(*reductions: Reduction, axes: tuple[int, ...] = (0,)) -> list[Array]:
    """The results of reductions over arrays of one shape."""
    padded = reductions if len(reductions) > 1 else reductions * 2  # a lone one would be split
    folds = [r.combine for r in padded]  # JAX caches `combine`, so it must hold no traced array

    def combine(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(fold(a, b) for fold, a, b in zip(folds, left, right, strict=True))

    entries = tuple(r.entries for r in padded)
    initial = jax.tree.map(
        lambda i, a: np.asarray(i, a.dtype), tuple(r.initial for r in padded), entries
    )
    results = lax.reduce(entries, initial, combine, axes)
    return [r.read(result) for r, result in zip(reductions, results, strict=False)]


def total(values: Array) -> Reduction:
    """The sum."""
    return Reduction(values, lax.add)


def sums(*vectors: Array) -> list[Array]:
    """The sums of vectors of one length. Long ones go by blocks, so that rounding stays small."""
    if mesh_of(vectors) is not None:  # blocks would straddle the devices
        return [jnp.sum(v, dtype=v.dtype) for v in vectors]
    whole = len(vectors[0]) // _BLOCK * _BLOCK
    if whole <= _BLOCK:
        return fused_reduce(*map(total, vectors))
    blocks = fused_reduce(*(total(v[:whole].reshape(-1, _BLOCK)) for v in vectors), axes=(1,))
    rest = fused_reduce(*(total(v[whole:]) for v in vectors))
    return [jnp.sum(parts, dtype=r.dtype) + r for parts, r in zip(blocks, rest, strict=True)]


def highest(values: Array) -> Reduction:
    """The maximum of floats."""
    return Reduction(values, lax.max, initial=-np.inf)


def largest(values: Array) -> Reduction:
    """The largest absolute value."""
    return Reduction(_bits(values), lax.max, lambda a: lax.bitcast_convert_type(a, values.dtype))


def max_abs(values: Array) -> Array:
    """The largest absolute value, on its own: 0 if there is none, and NaN if any is."""
    is_floating = jnp.issubdtype(jnp.result_type(values), jnp.floating)
    if not is_floating or not jnp.ndim(values):
        return _max_abs(values)
    # A maximum of floats across devices loses NaN too.
    if mesh_of(values) is not None or (MAX_LOSES_NAN and target() == CPU):
        return _by_bits(values)
    if target() != CPU or jnp.size(values) < LEAST_UNCOPIED:
        return _max_abs(values)
    return on_gpu(_max_abs, _max_abs_from_ends, values)


def _max_abs(values: Array) -> Array:
    return jnp.max(jnp.abs(values), initial=0)


def _max_abs_from_ends(values: Array) -> Array:
    return jnp.maximum(jnp.max(values, initial=0), jnp.abs(jnp.min(values, initial=0)))


@jax.custom_jvp
def _by_bits(values: Array) -> Array:
    return lax.bitcast_convert_type(jnp.max(_bits(values), initial=0), values.dtype)


_by_bits.defjvp(lambda v, dv: (_by_bits(*v), jax.jvp(_max_abs, v, dv)[1]))


def _union(bits: Array, over_a_mesh: Any) -> Any:
    """XLA cannot OR integers across devices."""
    return lax.bitwise_or if bits.dtype == bool or mesh_of(bits) is None else over_a_mesh


def argmax_where(scores: Array, eligible: Array) -> Array:
    """The index of the `eligible` score of largest size, or -1 if none is eligible.

    The index rides in the score's last bits, so scores that differ only there count as tied.
    """
    bits = _bits(scores)
    mask = 2 ** len(scores).bit_length() - 1
    keys = jnp.where(eligible, (bits & ~mask) | (lax.iota(bits.dtype, len(scores)) + 1), 0)
    return (jnp.max(keys) & mask).astype(jnp.int32) - 1


class Choice(NamedTuple):
    """The winner of `choose`, packed into one word: its rank, its score, its index and a flag."""

    key: Array

    @property
    def rank(self) -> Array:
        return (self.key >> (8 * self.key.dtype.itemsize - 4)).astype(jnp.int32)

    def read(self, count: int) -> tuple[Array, Array, Array, Array]:
        """The rank, index, flag and rounded size of the score, for a choice among `count`."""
        key, tags = self.key, _tags(count)
        score = (key & ~tags) << 3 & jnp.iinfo(key.dtype).max
        score = lax.bitcast_convert_type(score, np.dtype(f"f{key.dtype.itemsize}"))
        return self.rank, (key & tags).astype(jnp.int32) >> 1, key & 1 == 1, score


def choose(ranks: Array, scores: Array, flags: Array) -> Choice:
    """The entry of highest rank, from 0 to 7, and among those of largest score, in one maximum."""
    bits = _bits(scores)
    tags = 2 * lax.iota(bits.dtype, len(scores)) + flags
    ranks = ranks.astype(bits.dtype) << (8 * bits.dtype.itemsize - 4)
    return Choice(jnp.max(ranks | (bits >> 3 & ~_tags(len(scores))) | tags))


def _tags(count: int) -> int:
    return 2 ** (2 * count - 1).bit_length() - 1


def entry(values: Array, here: Array) -> Reduction:
    """The one value at which `here` holds, or 0 if it holds nowhere."""
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return Reduction(
            lax.select(here, values, lax.full_like(values, 0)), _union(values, lax.add)
        )
    bits = entry(lax.bitcast_convert_type(values, np.dtype(f"i{values.dtype.itemsize}")), here)
    return bits._replace(read=lambda result: lax.bitcast_convert_type(result, values.dtype))


def geometric_mean(values: Array, counted: Array) -> Array:
    """Roughly the geometric mean of the sizes of the `counted` values, or 1 if there are none.

    A float's bit pattern is its logarithm to within 6%, and far less code than `log`.
    """
    bits, weight = _bits(values), counted.astype(values.dtype)
    logs, count = fused_reduce(total(weight * bits.astype(values.dtype)), total(weight))
    mean = lax.bitcast_convert_type((logs / jnp.maximum(count, 1)).astype(bits.dtype), values.dtype)
    return jnp.where(count > 0, mean, 1)


def _bits(values: Array) -> Array:
    """Those of |values|. XLA would drop an `abs` of max(v, 0), and leave a NaN its sign."""
    integer = np.dtype(f"i{values.dtype.itemsize}")
    return lax.bitcast_convert_type(values, integer) & integer.type(np.iinfo(integer).max)
