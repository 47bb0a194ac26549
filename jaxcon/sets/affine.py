"""Hyperplanes, halfspaces and affine sets."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.float64 import with_wide_fields
from jaxcon.backend.lockstep import cond_any
from jaxcon.core.arrays import Tree, is_concrete
from jaxcon.core.precision import epsilon, full_precision, given_dtype, precision
from jaxcon.linalg.decompositions import pseudo_inverse
from jaxcon.linalg.vectors import norm_inf, normalize, or_one, safe_divide
from jaxcon.sets.base import PER_ENTRY, PER_SLICE, SHARED, Set, between, excess
from jaxcon.sets.boxes import onto_cut
from jaxcon.sets.slices import Axis, VectorSet
from jaxcon.sets.thresholds import relative_weights

_ALIKE = 100  # weights within this factor of each other count as equal


class _Plane(VectorSet):
    normal: Any
    offset: Any = 0.0
    axis: Axis = None

    _parameters: ClassVar = {"normal": PER_ENTRY, "offset": PER_SLICE}
    _is_polyhedral = True

    def _rules(self) -> dict[str, Any]:
        entries = jax.tree.leaves(self.normal)
        finite = (abs(self.offset) < np.inf) & (sum(abs(0 * a).sum() for a in entries) == 0)
        nonzero = sum((a != 0).sum() for a in entries) > 0
        return {"normal and offset must be finite": finite, "normal must not be zero": nonzero}

    def _height(self, v: Array) -> Array:
        return jnp.sum(self.normal * v) - self.offset

    def _project_in_metric(self, v: Array, d: Array) -> Array:
        scale = jnp.sqrt(relative_weights(d, self.normal))
        return self._with(normal=self.normal / scale)._nearest(v * scale) / scale

    def _coefficients(self) -> Any:
        return self.normal

    def _foot(self, v: Array) -> Array:
        size, unit = normalize(jnp.broadcast_to(self.normal, v.shape))
        for _ in range(2):  # the second pass removes the rounding of a long first move
            v -= (jnp.sum(unit * v) - self.offset / size) * unit
        return v


class Hyperplane(_Plane):
    """`<normal, x> = offset`.

    Args:
        normal: A number, or an array or pytree that broadcasts to x. It must not be zero.
        offset: One number, or one for each vector.
        axis: The axes that one vector spans. By default all of x is one vector, even as a pytree.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> print(np.array(jc.sets.Hyperplane([1, 2], 5).project([0, 0])).round(3))
        [1. 2.]
    """

    def _project(self, v: Array) -> Array:
        return self._foot(v)

    def _project_within(self, v: Array, low: Array, high: Array, d: Array | None = None) -> Array:
        return onto_cut(v, low, high, self.normal, self.offset, d)

    def _violation(self, v: Array) -> Array:
        return jnp.abs(self._height(v))

    def _constraints(self, v: Array) -> Array:
        return between(self._height(v), 0, 0)


class Halfspace(_Plane):
    """`<normal, x> <= offset`.

    Args:
        normal: A number, or an array or pytree that broadcasts to x. It must not be zero.
        offset: One number, or one for each vector.
        axis: The axes that one vector spans. By default all of x is one vector, even as a pytree.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> print(np.array(jc.sets.Halfspace([1, 1], 3).project([2, 3])).round(3))
        [1. 2.]
    """

    def _project(self, v: Array) -> Array:
        return jnp.where(self._height(v) <= 0, v, self._foot(v))

    def _project_within(self, v: Array, low: Array, high: Array, d: Array | None = None) -> Array:
        clipped = jnp.where(v < low, low, jnp.where(v > high, high, v))
        inside = self._height(clipped) <= 0
        total = jnp.where(inside, jnp.sum(self.normal * clipped), self.offset)
        return jnp.where(inside, clipped, onto_cut(v, low, high, self.normal, total, d))

    def _violation(self, v: Array) -> Array:
        return excess(self._height(v))

    def _constraints(self, v: Array) -> Array:
        return between(self._height(v), upper=0)


class AffineSet(VectorSet):
    """`Ax = b`. The projection is `x - pinv(A) (Ax - b)`.

    Args:
        A: A dense matrix of shape (m, n). Its rows may depend on each other, if b agrees.
        b: A number, or of shape (m,).
        axis: The axes that one vector spans. By default all of x is one vector, even as a pytree.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> plane = jc.sets.AffineSet([[1, 1, 0], [0, 0, 1]], [2, 5])
        >>> print(np.array(plane.project([0, 0, 0])).round(3))
        [1. 1. 5.]
    """

    A: Any
    b: Any = 0.0
    axis: Axis = None

    _parameters: ClassVar = {"A": SHARED, "b": SHARED}
    _weighs_entries = True
    _is_polyhedral = True

    def _check_options(self) -> None:
        check_rows(self, self.A, b=self.b)

    def _check_slice(self, *shape: int) -> None:
        check_columns(self, self.A, *shape)

    def _bound_to(self, x: Tree) -> Set:
        dtype = jax.tree.leaves(x)[0].dtype
        if not is_concrete(self):
            return super()._bound_to(x)._with(inverse=_pseudo_inverse(self, dtype))
        # JAX remembers the dtype that it gave a NumPy array, even after 64 bits are switched off.
        fresh = jax.tree.map(lambda a: a if isinstance(a, Array) else np.array(a), self)
        with jax.ensure_compile_time_eval():
            inverse = _pseudo_inverse(fresh, dtype)
        self._require({"it is empty, as Ax = b has no solution": np.isfinite(inverse)})
        return super()._bound_to(x)._with(inverse=inverse)

    def _widened(self) -> Set:
        region = with_wide_fields(self)
        return region._with(inverse=_pseudo_inverse(region, np.dtype(np.float64)))

    def _project(self, v: Array) -> Array:
        return self._corrected(v, vars(self)["inverse"])

    def _corrected(self, v: Array, inverse: Array) -> Array:
        for _ in range(2):  # the second pass is iterative refinement
            v -= inverse @ (self.A @ v - self.b)
        return v

    def _coefficients(self) -> Any:
        return column_sizes(self.A)

    def _metric(self, d: Array) -> Array:
        """Any metric but a uniform one costs a decomposition for each projection."""
        return jnp.where(norm_inf(d) < _ALIKE * jnp.min(d), norm_inf(d), super()._metric(d))

    def _nearest_in_metric(self, v: Array, d: Array) -> Array:
        def weighted() -> Array:
            unit = jax.lax.rsqrt(d / norm_inf(d))
            return unit[:, None] * _pseudo_inverse(self._with(A=self.A * unit), v.dtype)

        inverse = cond_any(norm_inf(d) > jnp.min(d), weighted, vars(self)["inverse"])
        return self._corrected(v, inverse)

    def _violation(self, v: Array) -> Array:
        return norm_inf(self.A @ v - self.b)

    def _constraints(self, v: Array) -> Array:
        return between(self.A @ v, self.b, self.b)


@functools.partial(jax.jit, static_argnames="dtype")
@full_precision
def _pseudo_inverse(region: AffineSet, dtype: np.dtype) -> Array:
    """The map from a residual to the shortest correction, or NaN if the rows conflict."""
    # Rows that were rounded to float32 are dependent only to that precision.
    given = given_dtype(region.A.dtype if jnp.issubdtype(region.A.dtype, jnp.floating) else dtype)
    coarsest = np.zeros((), np.float32 if min(given.itemsize, dtype.itemsize) < 8 else dtype)
    A, b = region.A.astype(dtype), region.b.astype(dtype)
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(A), axis=1))
    size = or_one(size)
    A, b = A / size[:, None], b / size
    inverse = pseudo_inverse(jnp.nan_to_num(A), rtol=8 * epsilon(coarsest))
    x = inverse @ b
    x -= inverse @ (A @ x - b)
    terms = norm_inf(jnp.abs(A) @ jnp.abs(x))
    consistent = norm_inf(A @ x - b) <= precision(coarsest.dtype).dependence * terms
    return jnp.where(consistent, inverse / size, jnp.nan)


def column_sizes(A: Array) -> Array:
    """The largest entry in each column, once each row has a largest entry of 1."""
    size = jnp.abs(A)
    return jnp.max(safe_divide(size, jnp.max(size, axis=1, keepdims=True)), axis=0, initial=0)


def check_rows(region: Set, A: Any, **sides: Any) -> None:
    if A.ndim != 2:
        raise ValueError(f"{region._name}'s A must be a matrix, got shape {A.shape}.")
    for name, side in sides.items():
        if side.shape not in ((), A.shape[:1]):
            raise ValueError(
                f"{region._name}'s {name} must be a scalar or have one entry for each of the "
                f"{len(A)} rows of A, got shape {side.shape}."
            )


def check_columns(region: Set, A: Any, n: int) -> None:
    if A.shape[1] != n:
        raise ValueError(f"{region._name}'s A has {A.shape[1]} columns, but x has {n} entries.")
