"""A matrix that is given as the function which multiplies by it."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.closure import Closure, trace
from jaxcon.backend.layout import Layout, flat, working_shapes
from jaxcon.core.arrays import Tree, as_real, widest
from jaxcon.core.precision import from_float32
from jaxcon.linalg.operators import Matrix, Operator
from jaxcon.linalg.packing import entries_of, is_sparse, packed


class Matvec(Operator):
    """A linear function of a vector. The arrays that it closes over are the operator's."""

    function: Closure
    size: tuple[int, int]
    traced_in: np.dtype
    axes: tuple[int, ...]  # how many each of those arrays has
    symmetric: bool

    _static = ("size", "traced_in", "axes", "symmetric")

    @property
    def dtype(self) -> np.dtype:
        return self.traced_in

    def __matmul__(self, x: Array) -> Array:
        return self.function(x).astype(self.dtype)

    def __rmatmul__(self, y: Array) -> Array:
        if self.symmetric:
            return self @ y
        return jax.vjp(self.__matmul__, jnp.zeros(self.size[1], self.dtype))[1](y)[0]

    def __repr__(self) -> str:
        return f"Matvec({self.dtype}{list(self.shape)})"

    def astype(self, dtype: Any) -> Self:
        if from_float32.value:
            return self._with(traced_in=np.dtype(dtype))
        if dtype != self.dtype:
            raise TypeError(
                f"A function given as P or A was traced in {self.dtype}, but the solve is in "
                f"{dtype}. Pass the function again with the new data."
            )
        return self

    def _size(self) -> tuple[int, int]:
        return self.size

    def _ranks(self) -> Self:
        return self._with(function=self.function._with(values=list(self.axes)))


def traced(
    name: str, function: Any, n: int, dtype: np.dtype, symmetric: bool = False, key: Any = None
) -> Matvec:
    """The operator of a function of vectors of length n."""
    if hasattr(function, "rmatvec"):
        raise TypeError(f"{name} must be a function that JAX can trace, not a SciPy operator.")
    closure, result = trace(function, jax.ShapeDtypeStruct((n,), dtype), key=key)
    if len(getattr(result, "shape", ())) != 1 or not jnp.issubdtype(result.dtype, jnp.floating):
        raise ValueError(f"{name} must map a vector of length {n} to a real vector, got {result}.")
    closure = jax.tree.map(jnp.asarray, closure)
    axes = tuple(a.ndim for a in closure.values)
    return Matvec(closure, (result.shape[0], n), dtype, axes, symmetric)


def as_matrix(name: str, value: Any, x: Tree, key: Any = None) -> tuple[Matrix, Layout]:
    """A matrix for the flat x, and the shape of its product. A function takes x as it is."""
    layout, dtype = Layout.of(x), widest(jax.tree.leaves(x))
    n = layout.size
    if callable(value):
        image = Layout.of(jax.eval_shape(value, working_shapes(x)))
        return traced(
            name, lambda v: flat(value(layout.tree(v))), n, dtype, key=key or value
        ), image
    if is_sparse(value):
        entries = entries_of(name, value)
        value = packed(entries._replace(values=entries.values.astype(dtype)), False, True)
    matrix = value if isinstance(value, Operator) else jnp.asarray(as_real(name, value), dtype)
    if matrix.shape[1:] != (n,):
        raise ValueError(f"{name} must have shape (m, {n}) to match {layout}, got {matrix.shape}.")
    return matrix.astype(dtype), Layout.of(jax.ShapeDtypeStruct(matrix.shape[:1], dtype))
