"""Work over a mesh, in which each device has its own part of a batch or of a sum."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding

from jaxcon.backend.sharding import automatically, mesh_of, sharding_of
from jaxcon.backend.versions import reshard, varying_axes, with_varying_axes
from jaxcon.core.arrays import Tree


def on_each_device(
    function: Callable[..., Tree], arrays: list[Array], shape: tuple[int, ...], *shared: Tree
) -> Tree:
    """Run `function(arrays, *shared)` on each device's part of a batch of this shape.

    The arrays start with axes that broadcast to `shape`, and all results start with `shape`.
    """
    mesh, axes = mesh_of(arrays), _explicit_axes(arrays, len(shape))
    if mesh is not None and not any(axes):
        axes = _automatic_axes(mesh, shape)
    if not any(axes):
        return automatically(function, arrays, *shared)

    own = [jax.P(*(s if a.shape[i] > 1 else None for i, s in enumerate(axes))) for a in arrays]
    if mesh.explicit_axes:
        arrays = reshard(arrays, [NamedSharding(mesh, spec) for spec in own])
    specs = own, *[jax.P()] * len(shared)
    return _manually(function, mesh, specs, jax.P(*axes), arrays, *shared)


def _manually(function: Callable[..., Tree], mesh: Any, cut: Any, joined: Any, *args: Tree) -> Tree:
    names = {*mesh.explicit_axes, *mesh.auto_axes}
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.shard_map(
            function, in_specs=cut, out_specs=joined, axis_names=names, check_vma=False
        )(*args)


def summed_over_devices(
    function: Callable[..., Array], size: int, axes: Any, shares: Tree, *whole: Array
) -> Array:
    """The sum of `function(share, *whole)` along the first axis of `shares`, which `axes` cut.

    They cut the sum too, which has this length. The arrays in `whole` may gain zeros at their ends.
    Shares that have been moved off their mesh are summed where they are.
    """
    mesh, names, count = mesh_of(shares), jax.tree.leaves(axes), len(jax.tree.leaves(shares)[0])
    if mesh is None or math.prod(dict(mesh.shape).get(name, 0) for name in names) != count:
        terms = jax.vmap(lambda share: function(share, *whole))(shares)
        return jnp.sum(terms, axis=0, dtype=terms.dtype)

    def padded(array: Array) -> Array:
        return jnp.pad(array, [(0, -len(array) % count)] + [(0, 0)] * (array.ndim - 1))

    def on_one(share: Tree, *parts: Array) -> Array:
        gathered = (lax.all_gather(part, axes, tiled=True) for part in parts)
        term = function(jax.tree.map(lambda a: a[0], share), *gathered)
        return lax.psum_scatter(padded(term), axes, tiled=True)

    def on_all(shares: Tree, *whole: Array) -> Array:
        cut = jax.P(axes)
        return _manually(on_one, mesh_of(shares), cut, cut, shares, *map(padded, whole))[:size]

    return automatically(on_all, shares, *whole)


def batch_type(types: Any, shape: tuple[int, ...], one: Any) -> Any:
    """The type of a batch of results like `one`, which lies where the batch's data does."""
    mesh = max((a.sharding.mesh for a in types), key=lambda mesh: len(mesh.axis_names))
    spec = jax.P(*_explicit_axes(types, len(shape)), *[None] * one.ndim)
    type_ = jax.core.ShapedArray(shape + one.shape, one.dtype, sharding=NamedSharding(mesh, spec))
    return with_varying_axes(type_, frozenset().union(*map(varying_axes, types)))


def unvarying(type_: Any) -> Any:
    return with_varying_axes(type_, frozenset())


def _explicit_axes(arrays: Any, depth: int) -> list[Any]:
    """The mesh axes that are seen to split each of the first axes of these arrays."""
    specs = [sharding_of(a).spec for a in arrays]
    return [next((s[i] for s in specs if i < len(s) and s[i]), None) for i in range(depth)]


def _automatic_axes(mesh: Any, shape: tuple[int, ...]) -> list[Any]:
    """A guess: as many as fit, in their order, on the first axis that any of them divides."""
    axes: list[Any] = [None] * len(shape)
    for i, size in enumerate(shape):
        for count in range(len(mesh.auto_axes), 0, -1):
            names = mesh.auto_axes[:count]
            if size > 1 and size % math.prod(mesh.shape[name] for name in names) == 0:
                axes[i] = names
                return axes
    return axes
