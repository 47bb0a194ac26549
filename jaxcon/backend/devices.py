"""A batch over a mesh: each device works on its own part, with no communication."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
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
    with jax.sharding.use_abstract_mesh(mesh):
        names, specs = {*mesh.explicit_axes, *mesh.auto_axes}, (own, *[jax.P()] * len(shared))
        return jax.shard_map(
            function, in_specs=specs, out_specs=jax.P(*axes), axis_names=names, check_vma=False
        )(arrays, *shared)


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
