"""A sparse matrix over a mesh, as the sum of the devices' shares of its entries.

The entries may be dealt out in any order, and none ever moves. A product gathers the whole vector
on each device, multiplies by the share, and leaves each device the sum for its part of the result.
A share's tables cover only the range of rows that it touches, so sorted entries take least memory.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding

from jaxcon.backend.devices import summed_over_devices
from jaxcon.backend.indexing import IN_RANGE
from jaxcon.backend.sharding import mesh_of, with_vectors_cut
from jaxcon.core.record import Record
from jaxcon.linalg.packing import WIDTHS, Entries, cheapest_widths, tables, tail_groups
from jaxcon.linalg.sparse import Rows, Sparse, Table, Tables


class Shares(Record):
    """In the place of `Rows`. Each array has an axis for the devices, which the mesh `axes` cut."""

    rows: Rows
    first: Any  # the row of the matrix at which each device's rows begin
    size: int
    axes: Any

    _static = ("size", "axes")

    def ranks(self) -> "Shares":
        return self._with(rows=jax.tree.map(lambda rank: rank + 1, self.rows.ranks()), first=1)

    def matvec(self, x: Array, each: Any) -> Array:
        return self._summed(lambda rows, _, x: rows.matvec(x, each), x)

    def by_row(self, term: Any) -> Array:
        return self._summed(lambda rows, first: rows.by_row(lambda a, i, j: term(a, first + i, j)))

    def entries(self) -> tuple[Array, Array, Array]:
        values, rows, columns = jax.vmap(Rows.entries)(self.rows)
        return values.ravel(), (self.first[:, None] + rows).ravel(), columns.ravel()

    def _summed(self, function: Callable[..., Array], *whole: Array) -> Array:
        """The sum of `function(rows, first, *whole)`, which has an entry for each of those rows."""

        def placed(share: Any, *whole: Array) -> Array:
            part = function(*share, *whole)
            # To write it into zeros, XLA would make those for many products at once.
            spare = self.size - len(part)
            padded = jnp.pad(part, [(spare, spare)] + [(0, 0)] * (part.ndim - 1))
            return lax.dynamic_slice_in_dim(padded, spare - share[1], self.size)

        return summed_over_devices(placed, self.size, self.axes, (self.rows, self.first), *whole)


def distributed(entries: Entries, symmetric: bool, split: NamedSharding) -> Sparse:
    """`packed`, for one known pattern. A process reads only the entries of its own devices."""
    values, rows, columns, (m, n) = entries
    with jax.ensure_compile_time_eval():
        rows, columns = _dealt(rows, split, m), _dealt(columns, split, n)
        sides = [(rows, columns, m, n), (columns, rows, n, m)][: 2 - symmetric]
        numbered = [_numbered(*side, split) for side in sides]
    values = _dealt(values, split, 0)
    forward, *backward = (_filled(shares, values, split) for shares in numbered)
    return Tables(forward, backward[0] if backward else None)


def spread_like(matrices: Any, tree: Any) -> Any:
    """The tree, with its vectors cut as the products are, if one of the matrices is distributed."""
    shares = shares_in(matrices)
    return with_vectors_cut(tree, shares.axes, mesh_of(shares)) if shares else tree


def shares_in(matrices: Any) -> Shares | None:
    nodes = jax.tree.leaves(matrices, lambda node: isinstance(node, Shares))
    return next((node for node in nodes if isinstance(node, Shares)), None)


def _dealt(array: Any, split: NamedSharding, padding: int) -> Array:
    """With its last axis cut into equal parts, one for each device."""
    *batch, count = array.shape
    spare, sharding = -count % _parts(split), _along_last_axis(split, array.ndim)
    if isinstance(array, Array):
        widths = [(0, 0)] * len(batch) + [(0, spare)]
        padded = jnp.pad(array, widths, constant_values=padding) if spare else array
        return jax.device_put(padded, sharding)

    def part(index: Any) -> np.ndarray:
        own, shape = array[index], sharding.shard_shape((*batch, count + spare))
        widths = [(0, wanted - size) for size, wanted in zip(own.shape, shape, strict=True)]
        return np.pad(own, widths, constant_values=padding)

    return jax.make_array_from_callback((*batch, count + spare), sharding, part)


def _numbered(rows: Array, columns: Array, m: int, n: int, split: NamedSharding) -> Shares:
    """Tables of one shape for all devices. They hold an entry's number in its share, from 1."""

    def listed(row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, ...]:
        (real,) = np.nonzero((row < m) & (column < n))
        return (real + 1).astype(np.int32), row[real], column[real]

    def needs(*share: np.ndarray) -> np.ndarray:
        row = listed(*share)[1]
        return np.append(tail_groups(row), row.max(initial=0) + 1 - row.min(initial=m - 1))

    *groups, size = np.asarray(jnp.max(_on_hosts(needs, split, rows, columns), axis=0)).tolist()
    size = max(size, 1)
    choice = cheapest_widths(np.array(groups), size)

    def lengthened(array: np.ndarray) -> np.ndarray:
        return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, groups[choice] - array.shape[-1])])

    def pack(*share: np.ndarray) -> tuple[Rows, np.ndarray]:
        numbers, row, column = listed(*share)
        if not len(row):
            numbers = row = column = np.zeros(1, np.int32)
        first = np.int32(row.min(initial=m - size))
        found = tables(numbers, row - first, column, size, WIDTHS[choice].tolist(), np.asarray)
        tail, owners = jax.tree.map(lengthened, found[1:3])
        return Rows(found.head, tail, owners, found.groups[:0]), np.asarray(first)

    own, first = _on_hosts(pack, split, rows, columns)
    return Shares(own, first, m, split.spec[0])


def _on_hosts(function: Callable[..., Any], split: NamedSharding, *arrays: Array) -> Any:
    """A NumPy function of each device's parts. Its results are stacked, and stay on that device."""

    def on_one(*shards: Any) -> Any:
        results = function(*(np.asarray(shard.data) for shard in shards))
        return jax.tree.map(lambda a: jax.device_put(a[None], shards[0].device), results)

    def joined(*parts: Array) -> Array:
        shape = _parts(split), *parts[0].shape[1:]
        return jax.make_array_from_single_device_arrays(shape, split, list(parts))

    return jax.tree.map(joined, *map(on_one, *(a.addressable_shards for a in arrays)))


@functools.partial(jax.jit, static_argnums=2)
def _looked_up(numbers: Array, values: Array, split: NamedSharding) -> Array:
    def own(numbers: Array, values: Array) -> Array:
        return jnp.where(
            numbers > 0, values.at[..., jnp.maximum(numbers - 1, 0)].get(**IN_RANGE), 0
        )

    listed = _along_last_axis(split, values.ndim).spec
    specs: Any = {"in_specs": (split.spec, listed), "out_specs": listed}
    return jax.shard_map(own, mesh=split.mesh, **specs)(numbers, values)


def _filled(shares: Shares, values: Array, split: NamedSharding) -> Shares:
    def filled(numbers: Array) -> Array:
        if numbers.size:
            return _looked_up(numbers, values, split)
        # A compiled function would return an empty array whose parts have the wrong shape.
        empty = np.zeros(values.shape[:-1] + numbers.shape, values.dtype)
        return jax.device_put(empty, _along_last_axis(split, values.ndim))

    head, tail = (Table(filled(table.values), table.columns) for table in shares.rows[:2])
    return shares._with(rows=shares.rows._replace(head=head, tail=tail))


def _parts(split: NamedSharding) -> int:
    return math.prod(split.mesh.shape[name] for name in jax.tree.leaves(split.spec[0]))


def _along_last_axis(split: NamedSharding, ndim: int) -> NamedSharding:
    return NamedSharding(split.mesh, jax.P(*[None] * (ndim - 1), split.spec[0]))
