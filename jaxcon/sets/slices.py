"""How a set that is written for one vector, or one matrix, applies to arrays and pytrees."""

import dataclasses
import math
import numbers
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.layout import Layout, flat
from jaxcon.core.arrays import Tree
from jaxcon.sets.base import JOINED_ORACLES, PER_ENTRY, PER_SLICE, SHARED, Set, combined

Axis = int | tuple[int, ...] | None


class SlicedSet(Set):
    """A set that constrains each slice of an array on its own."""

    def _slice_axes(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The axes that one slice spans, none of them negative."""
        raise NotImplementedError

    def _slice_shape(self, spanned: tuple[int, ...]) -> tuple[int, ...]:
        """The shape in which the oracles see a slice."""
        return spanned

    def _check_slice(self, *shape: int) -> None:
        """Raise unless the set can hold a slice of this shape."""

    def _is_separable(self) -> bool:
        return True

    def _apply(self, oracle: str, *points: Tree) -> Tree:
        results = jax.tree.map(lambda *arrays: self._on_array(oracle, *arrays), *points)
        return combined(oracle, jax.tree.leaves(results)) if oracle in JOINED_ORACLES else results

    def _shape_of_slice(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """As the oracles see it, in an array of this shape."""
        return self._slice_shape(tuple(shape[i] for i in self._slice_axes(shape)))

    def _on_array(self, oracle: str, *arrays: Array) -> Array:
        shape = arrays[0].shape
        axes = self._slice_axes(shape)
        others = tuple(i for i in range(len(shape)) if i not in axes)
        outer, spanned = (tuple(shape[i] for i in group) for group in (others, axes))
        inner = self._slice_shape(spanned)
        if 0 in inner:
            raise ValueError(f"{self._name} needs at least one entry, but x has shape {shape}.")
        self._check_slice(*inner)

        # Columns are mapped where they lie, as a transpose can cost ten times the oracle.
        by_column = bool(outer) and len(inner) == 1 and axes == tuple(range(len(axes)))

        def sliced(array: Array) -> Array:
            if by_column:
                return array.reshape(*inner, math.prod(outer))
            return array.transpose(others + axes).reshape(math.prod(outer), *inner)

        region, own = self._cast(arrays[0].dtype), {}
        for name, kind in self._parameters.items():
            value = getattr(region, name)
            if not isinstance(value, Array):
                raise TypeError(f"{self._name}'s {name} must be an array here, not a pytree.")
            if kind == SHARED or value.ndim == 0:
                continue
            if kind == PER_SLICE:  # with or without the slice's axes kept as ones
                kept = value.ndim == len(shape) and all(value.shape[i] == 1 for i in axes)
                value = value.squeeze(axes) if kept else value
                own[name] = self._spread(name, value, outer).ravel()
            elif value.shape == spanned:
                region = region._with(**{name: value.reshape(inner)})
            else:
                own[name] = sliced(self._spread(name, value, shape))

        def one(own: dict[str, Array], *slices: Array) -> Array:
            return region._with(**own)._guarded(oracle, *slices)

        if outer:
            along = int(by_column)
            own_axes = {name: along * (value.ndim > 1) for name, value in own.items()}
            out_axis = 0 if oracle in JOINED_ORACLES else along
            mapped = jax.vmap(one, (own_axes, *[along] * len(arrays)), out_axis)
            result = mapped(own, *map(sliced, arrays))
        else:
            own, slices = jax.tree.map(lambda a: a[0], (own, [sliced(a) for a in arrays]))
            result = one(own, *slices)
        if oracle in JOINED_ORACLES:
            return result
        if by_column:
            return result.reshape(shape)
        return result.reshape(outer + spanned).transpose(np.argsort(others + axes).tolist())

    def _spread(self, name: str, value: Array, shape: tuple[int, ...]) -> Array:
        try:
            return jnp.broadcast_to(value, shape)
        except ValueError:
            each = "slice" if self._parameters[name] == PER_SLICE else "entry"
            raise ValueError(
                f"{self._name}'s {name} has shape {value.shape}, but must broadcast to {shape}: "
                f"one number for each {each} of x."
            ) from None


class VectorSet(SlicedSet):
    """A set of vectors: the slices along `axis`, or without one, all of x, even as a pytree."""

    _static: ClassVar[tuple[str, ...]] = ("axis", "_layout")
    # Such a set can leave the entries of a sharded x where they are.
    _ignores_order: ClassVar[bool] = False
    _ignores_zeros: ClassVar[bool] = False

    def __post_init__(self) -> None:
        vars(self)["axis"] = checked_axis(getattr(self, "axis", None))
        super().__post_init__()

    def _slice_axes(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return axes_in(vars(self)["axis"], shape)

    def _slice_shape(self, spanned: tuple[int, ...]) -> tuple[int, ...]:
        return spanned if self._is_box else (math.prod(spanned),)

    def _is_separable(self) -> bool:
        values = [vars(self)[name] for name in self._parameters]
        uniform = jax.tree_util.all_leaves(values) and not any(map(np.ndim, values))
        return vars(self)["axis"] is not None or (self._is_box and uniform)

    def _bound_to(self, x: Tree) -> Set:
        region, layout = super()._bound_to(x), Layout.by_device(x)
        if not self._ignores_order or vars(self)["axis"] is not None or layout.parts == 1:
            return region
        is_filled = None in layout.cuts and not self._ignores_zeros
        has_axes = any(np.ndim(vars(self)[name]) for name in self._parameters)
        return region if is_filled or has_axes else region._with(_layout=layout)

    def _apply(self, oracle: str, *points: Tree) -> Tree:
        x, layout = points[0], vars(self).get("_layout")
        if layout is not None:
            result = self._on_array(oracle, *map(layout.flat, points))
            return result if oracle in JOINED_ORACLES else layout.tree(result)
        if self._is_separable() or isinstance(x, Array):
            return super()._apply(oracle, *points)
        per_entry = [name for name, kind in self._parameters.items() if kind == PER_ENTRY]
        region = self._with(**{name: self._joined(name, x) for name in per_entry})
        result = region._on_array(oracle, *map(flat, points))
        return result if oracle in JOINED_ORACLES else Layout.of(x).tree(result)

    def _joined(self, name: str, x: Tree) -> Any:
        """A parameter for the flat x. It may be a pytree like x, or a prefix of one."""
        value = getattr(self, name)
        if jax.tree_util.all_leaves([value]):
            return value

        def spread(part: Any, subtree: Tree) -> Tree:
            return jax.tree.map(lambda a: self._spread(name, jnp.asarray(part), a.shape), subtree)

        return flat(jax.tree.map(spread, value, x))


class MatrixSet(SlicedSet):
    """A set of matrices. `axes` holds those of the rows, and those of the columns."""

    _: dataclasses.KW_ONLY
    axes: Any = ((-2,), (-1,))

    _static: ClassVar[tuple[str, ...]] = ("axes",)
    _is_square: ClassVar[bool] = False

    def __post_init__(self) -> None:
        is_pair = isinstance(self.axes, tuple | list) and len(self.axes) == 2
        if not is_pair or None in self.axes or list(self.axes) == [..., ...]:
            raise TypeError(
                "axes must be a pair, for the rows and the columns. Each is an integer or a tuple "
                f"of them, and one may be ... for all other axes; got {self.axes!r}."
            )
        sides = (side if side is ... else checked_axis(side) for side in self.axes)
        vars(self)["axes"] = tuple((side,) if isinstance(side, int) else side for side in sides)
        super().__post_init__()

    def _slice_axes(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        if len(shape) < 2:
            raise ValueError(f"{self._name} holds matrices, but x has shape {shape}.")
        named = axes_in(sum((side for side in self.axes if side is not ...), ()), shape)
        rest = tuple(i for i in range(len(shape)) if i not in named)
        return rest + named if self.axes[0] is ... else named + rest * (self.axes[1] is ...)

    def _slice_shape(self, spanned: tuple[int, ...]) -> tuple[int, ...]:
        rows, columns = self.axes
        count = len(spanned) - len(columns) if rows is ... else len(rows)
        return math.prod(spanned[:count]), math.prod(spanned[count:])

    def _check_slice(self, *shape: int) -> None:
        rows, columns = shape
        if self._is_square and rows != columns:
            raise ValueError(f"{self._name} holds square matrices, but x is {rows} by {columns}.")


def checked_axis(axis: Any) -> Axis:
    if axis is None:
        return None
    several = isinstance(axis, tuple | list)
    axes = axis if several else [axis]
    if not all(isinstance(i, numbers.Integral) and not isinstance(i, bool) for i in axes):
        raise TypeError(f"axis must be None, an integer or a tuple of integers, got {axis!r}.")
    return tuple(map(int, axes)) if several else int(axis)


def axes_in(axis: Axis, shape: tuple[int, ...]) -> tuple[int, ...]:
    """`axis` as a tuple of axes of this shape, none of them negative."""
    rank = len(shape)
    given = range(rank) if axis is None else (axis,) if isinstance(axis, int) else axis
    axes = tuple(i % rank for i in given if -rank <= i < rank)
    if len(set(axes)) < len(given):
        raise ValueError(f"axis={axis} does not name distinct axes of an array of shape {shape}.")
    return axes
