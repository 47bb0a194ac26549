"""Many devices, through JAX's own meshes.

An array's type names its mesh. It shows how the array is split over explicit axes of that mesh, and
hides it for automatic ones, where the compiler decides.
"""

import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import AbstractMesh, NamedSharding

Tree = Any


def mesh_of(tree: Tree) -> Any:
    """The mesh of these arrays, or of their types, unless all its axes are manual already."""
    meshes = (_sharding(leaf).mesh for leaf in jax.tree.leaves(tree))
    return next((mesh for mesh in meshes if mesh.explicit_axes + mesh.auto_axes), None)


def shape_of(array: Any, dtype: Any) -> jax.ShapeDtypeStruct:
    """The array's shape and mesh, and what is known of its split, with this dtype."""
    mesh = mesh_of(array)
    sharding = None if mesh is None else NamedSharding(mesh, _known_spec(array))
    return jax.ShapeDtypeStruct(array.shape, dtype, sharding=sharding)


def splits(arrays: list[Any]) -> tuple[int, tuple[int | None, ...]]:
    """Into how many parts the devices cut these arrays, and along which axis of each, if any.

    Where that is hidden, it is taken to be the first axis that they divide evenly.
    """
    mesh, specs = mesh_of(arrays), [_known_spec(a) for a in arrays]
    if mesh is None:
        return 1, ()
    named = set(jax.tree.leaves([tuple(spec) for spec in specs])) or mesh.auto_axes
    parts = math.prod(mesh.shape[name] for name in named)

    def cut(shape: tuple[int, ...], spec: Any) -> int | None:
        order = [i for i, axis in enumerate(spec) if axis] + list(range(len(shape)))
        return next((i for i in order if shape[i] % parts == 0), None)

    return parts, tuple(cut(a.shape, spec) for a, spec in zip(arrays, specs, strict=True))


def automatically(function: Callable[..., Tree], *args: Tree, like: Tree = None) -> Tree:
    """Call a function whose reshapes and sums leave the sharding to the compiler.

    Over explicit axes the result is split `like` a prefix of it, in which None stands for no split.
    """
    mesh = mesh_of(args)
    if mesh is None or not mesh.explicit_axes:
        return function(*args)

    def wanted(leaf: Any) -> NamedSharding:
        return NamedSharding(mesh, jax.P() if leaf is None else _sharding(leaf).spec)

    shardings = jax.tree.map(wanted, like, is_leaf=lambda leaf: leaf is None)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=shardings)(
            *args
        )


def as_traced(function: Callable[..., Tree], types: list[Any], *arrays: Array) -> Tree:
    """Inside `automatically`, call a function that was traced with explicitly sharded types."""
    mesh, current = mesh_of(types), jax.sharding.get_abstract_mesh()
    if mesh is None or not set(mesh.explicit_axes) & set(current.auto_axes):
        return function(*arrays)
    specs = tuple(_sharding(a).spec for a in types)
    return jax.sharding.explicit_axes(function, axes=mesh.explicit_axes, in_sharding=specs)(*arrays)


def without_mesh() -> Any:
    """A context in which to trace a function that can then be called under any mesh."""
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def batch_axes(arrays: list[Any], shape: tuple[int, ...], guess: bool) -> tuple[Any, ...]:
    """The mesh axes that split each axis of a batch. The arrays all start with those axes.

    With `guess`, the automatic axes go in their order to the first that they divide evenly.
    """
    specs = [_sharding(a).spec for a in arrays]
    axes = [next((s[i] for s in specs if i < len(s) and s[i]), None) for i in range(len(shape))]
    mesh = mesh_of(arrays)
    if guess and mesh is not None and not any(axes):
        for i, size in enumerate(shape):
            counts = itertools.accumulate((mesh.shape[a] for a in mesh.auto_axes), operator.mul)
            fitting = [
                a for a, count in zip(mesh.auto_axes, counts, strict=True) if size % count == 0
            ]
            if size and fitting:
                return (*axes[:i], tuple(fitting), *axes[i + 1 :])
    return tuple(axes)


def batch_type(types: Any, shape: tuple[int, ...], one: Any) -> Any:
    """The type of a batch of results like `one`, which lies where the batch's data does."""
    mesh = next(
        (a.sharding.mesh for a in types if not a.sharding.mesh.empty), types[0].sharding.mesh
    )
    spec = jax.P(*batch_axes(types, shape, guess=False), *[None] * one.ndim)
    varying = frozenset().union(*(a.manual_axis_type.varying for a in types))
    return jax.core.ShapedArray(
        shape + one.shape,
        one.dtype,
        sharding=NamedSharding(mesh, spec),
        manual_axis_type=jax.sharding.ManualAxisType(varying=varying),
    )


def unvarying(type_: Any) -> Any:
    return type_.update(manual_axis_type=jax.sharding.ManualAxisType())


def on_each_device(
    function: Callable[..., Tree], arrays: list[Array], shape: tuple[int, ...], *shared: Tree
) -> Tree:
    """Run `function(arrays, *shared)` on each device's part of a batch, with no communication.

    The arrays start with axes that broadcast to `shape`, and so must all results.
    """
    axes = batch_axes(arrays, shape, guess=True)
    if not any(axes):
        return function(arrays, *shared)
    mesh = mesh_of(arrays)
    own = [
        jax.P(*(axis if a.shape[i] > 1 else None for i, axis in enumerate(axes))) for a in arrays
    ]
    pairs = zip(arrays, own, strict=True)
    arrays = [jax.reshard(a, NamedSharding(mesh, s)) if mesh.explicit_axes else a for a, s in pairs]
    specs: Any = {"in_specs": (own, *[jax.P()] * len(shared)), "out_specs": jax.P(*axes)}
    names = {*mesh.explicit_axes, *mesh.auto_axes}
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.shard_map(function, axis_names=names, check_vma=False, **specs)(arrays, *shared)


def _sharding(leaf: Any) -> NamedSharding:
    return (leaf if isinstance(leaf, jax.core.ShapedArray) else jax.typeof(leaf)).sharding


def _known_spec(leaf: Any) -> Any:
    """Outside jit, the split over automatic axes shows too."""
    own = None if isinstance(leaf, jax.core.Tracer) else getattr(leaf, "sharding", None)
    return (own if isinstance(own, NamedSharding) else _sharding(leaf)).spec
