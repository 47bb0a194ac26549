"""Many devices, through JAX's own meshes.

An array's type names its mesh. It shows how the array is split over explicit axes of that mesh, and
hides it for automatic ones, where the compiler decides.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import AbstractMesh, NamedSharding

from jaxcon.backend.versions import as_varying, varying_axes
from jaxcon.core.arrays import Tree


def mesh_of(tree: Tree) -> Any:
    """The mesh of these arrays, or of their types, unless all its axes are manual already."""
    meshes = (sharding_of(leaf).mesh for leaf in jax.tree.leaves(tree))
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


def split_of_last_axis(array: Any) -> NamedSharding | None:
    """That of a vector which is cut as this concrete array's last axis is, if it is."""
    own = _own_sharding(array)
    if own is None or own.shard_shape(array.shape)[-1:] == array.shape[-1:]:
        return None
    return NamedSharding(own.mesh, jax.P(own.spec[array.ndim - 1]))


def with_vectors_cut(tree: Tree, axes: Any, mesh: Any) -> Tree:
    """With its vectors cut along these automatic axes. XLA would replicate some in a loop."""
    if mesh is None or not set(jax.tree.leaves(axes)) <= set(mesh.auto_axes):
        return tree

    def cut(leaf: Any) -> Any:
        is_vector = isinstance(leaf, Array) and leaf.ndim == 1 and len(leaf) > mesh.size
        sharding = NamedSharding(mesh, jax.P(axes))
        return jax.lax.with_sharding_constraint(leaf, sharding) if is_vector else leaf

    return jax.tree.map(cut, tree)


def automatically(function: Callable[..., Tree], *args: Tree, like: Tree = None) -> Tree:
    """Call a function whose reshapes and sums leave the sharding to the compiler.

    Over explicit axes the result is split `like` a prefix of it, in which None stands for no split.
    """
    mesh = mesh_of(args)
    if mesh is None or not mesh.explicit_axes:
        return function(*varying_like(args, args))

    def wanted(leaf: Any) -> NamedSharding:
        return NamedSharding(mesh, jax.P() if leaf is None else sharding_of(leaf).spec)

    shardings = jax.tree.map(wanted, like, is_leaf=lambda leaf: leaf is None)
    with jax.sharding.use_abstract_mesh(mesh):
        call = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=shardings)
        return call(*args)


def varying_like(tree: Tree, like: Tree) -> Tree:
    """Inside a `shard_map`: the tree, typed as differing between devices wherever `like` does."""
    return _varying(tree, axes_varied(like)) if _is_manual() else tree


class _VariesMore(Exception):
    """A step gave a state that differs between devices along these axes."""


def with_fixed_types(loop: Callable[[Callable[[Tree], Tree], Tree], Tree], state: Tree) -> Tree:
    """`loop(typed, state)`, where each new state passes through `typed`.

    A loop's state must keep its type, though it starts from constants and ends as data. So inside
    a `shard_map`, the loop is traced again if a step makes the state vary along more axes.
    """
    if not _is_manual():
        return loop(lambda new: new, state)
    axes = axes_varied(state)

    def typed(new: Tree) -> Tree:
        if axes_varied(new) - axes:
            raise _VariesMore(axes_varied(new))
        return _varying(new, axes)

    while True:
        try:
            return loop(typed, _varying(state, axes))
        except _VariesMore as more:
            axes |= more.args[0]


def _is_manual() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _varying(tree: Tree, axes: frozenset[Any]) -> Tree:
    def cast(leaf: Any) -> Any:
        missing = frozenset() if _is_traced(leaf) else axes - axes_varied(leaf)
        return as_varying(leaf, tuple(sorted(missing, key=str))) if missing else leaf

    return jax.tree.map(cast, tree, is_leaf=_is_traced)


def axes_varied(tree: Tree) -> frozenset[Any]:
    """The axes of the enclosing `shard_map` along which any of these arrays differs."""
    leaves = jax.tree.leaves(tree, _is_traced)
    arrays = (a for a in leaves if isinstance(a, jax.core.Tracer))
    functions = (f.axes_varied for f in leaves if _is_traced(f))
    return frozenset().union(*(varying_axes(jax.typeof(a)) for a in arrays), *functions)


def _is_traced(node: Any) -> bool:
    """A traced function counts by its result: its data may differ where a `psum` of it does not."""
    return hasattr(type(node), "axes_varied")


def as_traced(function: Callable[..., Tree], types: list[Any], *arrays: Array) -> Tree:
    """Inside `automatically`, call a function that was traced with explicitly sharded types."""
    mesh, current = mesh_of(types), jax.sharding.get_abstract_mesh()
    if mesh is None or not set(mesh.explicit_axes) & set(current.auto_axes):
        return function(*arrays)
    specs = tuple(sharding_of(a).spec for a in types)
    return jax.sharding.explicit_axes(function, axes=mesh.explicit_axes, in_sharding=specs)(*arrays)


def without_mesh() -> Any:
    """A context in which to trace a function that can then be called under any mesh."""
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def sharding_of(leaf: Any) -> NamedSharding:
    return (leaf if isinstance(leaf, jax.core.ShapedArray) else jax.typeof(leaf)).sharding


def _known_spec(leaf: Any) -> Any:
    return (_own_sharding(leaf) or sharding_of(leaf)).spec


def _own_sharding(leaf: Any) -> NamedSharding | None:
    """Outside jit, the split over automatic axes shows too."""
    own = None if isinstance(leaf, jax.core.Tracer) else getattr(leaf, "sharding", None)
    return own if isinstance(own, NamedSharding) else None
