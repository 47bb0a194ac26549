"""A loss on some entries of a matrix, as in matrix completion."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.layout import Layout
from jaxcon.backend.sharding import automatically, shape_of
from jaxcon.core.arrays import as_floating, widest
from jaxcon.core.precision import full_precision
from jaxcon.core.record import Record
from jaxcon.linalg.factored import Factored
from jaxcon.linalg.packing import entries_of, is_sparse
from jaxcon.objectives.point import trace_objective
from jaxcon.objectives.structure import HalfSquares, Loss


class ObservedEntries(Record):
    """Half the squared error of a matrix x on the stored entries of a sparse one.

    x may be an array or a `Factored`. A stored zero is an observation, and an entry that is stored
    twice is two.

    Args:
        observed: A SciPy sparse matrix, or a BCOO or BCSR.
        loss: Another smooth function `loss(predicted, values, *args)` of two vectors, in the order
            of the stored entries. It gives a scalar, or a loss for each entry.

    Examples:
        >>> import scipy.sparse
        >>> import jaxcon as jc
        >>> observed = scipy.sparse.coo_array(([1.0, 1.0, 1.0], ([0, 0, 1], [0, 1, 0])))
        >>> fit, x0 = jc.objectives.ObservedEntries(observed), jc.Factored.zeros((2, 2), max_rank=2)
        >>> solution = jc.minimize(fit, x0, jc.sets.NuclearBall(1.0))
        >>> print(solution.status_name, solution.x.rank, f"{solution.x.entries(1, 1):.2f}")
        SOLVED 1 0.34
    """

    values: Array
    rows: Array
    columns: Array
    shape: tuple[int, int]
    loss: Callable[..., Any] | None

    _static = ("shape",)

    def __init__(self, observed: Any, loss: Callable[..., Any] | None = None) -> None:
        if not is_sparse(observed) or isinstance(observed, Factored):
            raise TypeError(
                f"observed must be a sparse matrix, got {type(observed).__name__}. Make one with "
                "scipy.sparse.coo_array((values, (rows, columns)), shape)."
            )
        if loss is not None and not callable(loss):
            raise TypeError(f"loss must be a function, got {type(loss).__name__}.")
        values, rows, columns, shape = entries_of("observed", observed)
        if values.ndim > 1:
            raise ValueError(f"observed must be one matrix, got {observed.shape}. Use jax.vmap.")
        if not len(values):
            raise ValueError("observed has no stored entry.")
        if max(shape) >= 2**31:
            raise ValueError(f"observed may have up to 2.1e9 rows and columns, got {shape}.")
        rows, columns = (jnp.asarray(index, np.int32) for index in (rows, columns))
        values = as_floating("observed", values)
        vars(self).update(values=values, rows=rows, columns=columns, shape=shape, loss=loss)

    @full_precision
    def __call__(self, x: Any, *args: Any) -> Array:
        """The value at x."""
        x = as_floating("x", x)
        self._check_shape(x)
        loss = self._of_entries(widest(jax.tree.leaves(x)), args)
        return automatically(_value, loss, x, self.rows, self.columns, self._is_real)

    @property
    def _is_real(self) -> Array:
        """JAX pads a sparse array with entries that are out of range."""
        return (self.rows < self.shape[0]) & (self.columns < self.shape[1])

    def _check_shape(self, x: Any) -> None:
        if getattr(x, "shape", None) != self.shape:
            found = getattr(x, "shape", None) or Layout.of(x)
            raise ValueError(f"x must have the shape of observed, {self.shape}; got {found}.")

    def _of_entries(self, dtype: Any, args: tuple[Any, ...]) -> HalfSquares | Loss:
        """As a function of the predicted entries, which are zero in the padding."""
        values = jnp.where(self._is_real, self.values, 0).astype(dtype)
        if self.loss is None:
            if args:
                raise TypeError("ObservedEntries takes args only for a loss of your own.")
            return HalfSquares(values)
        like, total = shape_of(values, dtype), functools.partial(_total, self.loss)
        traced = trace_objective(total, like, (self._is_real, values, *args), key=self.loss)
        return Loss(traced, Layout.of(like))


def _value(loss: HalfSquares | Loss, x: Any, rows: Array, columns: Array, is_real: Array) -> Array:
    rows, columns = jnp.where(is_real, rows, 0), jnp.where(is_real, columns, 0)
    predicted = x.entries(rows, columns) if isinstance(x, Factored) else x[rows, columns]
    return loss(jnp.where(is_real, predicted, 0).astype(widest([predicted])))


def _total(loss: Callable[..., Any], predicted: Array, is_real: Array, *rest: Any) -> Any:
    value = loss(predicted, *rest)
    is_per_entry = getattr(value, "shape", None) == predicted.shape
    return jnp.sum(jnp.where(is_real, value, 0)) if is_per_entry else value
