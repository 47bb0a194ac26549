"""One QP in the form that the methods work on."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.core.causes import Cause, is_refusal, opened, refusal
from jaxcon.core.linalg import indices, inverse, top, typical_size
from jaxcon.core.operators import Diagonal, Matrix
from jaxcon.core.precision import precision
from jaxcon.core.reductions import every, largest, together, typical
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status
from jaxcon.qp.matrices import Matrices
from jaxcon.qp.problem import QP

INFINITE = 1e20
_NOISE = 1e-12


class Prepared(NamedTuple):
    """minimize x'Px/2 + q'x + offset subject to lower <= Cx <= upper, in the user's units."""

    matrices: Matrices
    q: Array  # (n,)
    lower: Array  # (k,)
    upper: Array  # (k,)
    offset: Array
    cost: Array  # the largest entry of q, in equilibrated units
    status: Array  # as in Matrices, but for all the data

    def clip(self, x: Array) -> Array:
        """x within its own bounds."""
        m = len(self.matrices.A)
        return jnp.clip(x, self.lower[m:], self.upper[m:]) if self.matrices.has_bounds else x

    def bound(self, side: Array) -> Array:
        """Each row's upper bound where `side` is positive, its lower where negative, else 0."""
        return jnp.where(side > 0, self.upper, jnp.where(side < 0, self.lower, 0))

    def typical_bound(self, unit: Array) -> Array:
        """The usual size of a bound, with each row measured in its `unit`."""
        size = _bound_size(self.lower, self.upper) * inverse(unit)
        return typical(size, size > 0)

    def scales(self) -> tuple[Array, Array]:
        """Guesses at the sizes of x and y, in equilibrated units."""
        matrices, per_row = self.matrices, inverse(self.matrices.row_size)
        needed = jnp.clip(0, self.lower, self.upper) * per_row
        bounds = _bound_size(self.lower, self.upper) * per_row
        # Real data has bounds such as 1e-16 where zero is meant.
        noise = _NOISE * top(bounds)
        x = jnp.where(top(needed) > noise, typical_size(needed), typical(bounds, bounds > noise))
        curved = x * typical_size(matrices.curvature * matrices.unit**2)
        y = jnp.where(self.cost > 0, typical_size(self.q * matrices.unit), curved)
        x = jnp.where((top(bounds) == 0) & (curved > 0), x * y / curved, x)
        return x, jnp.where(y > 0, y, x)

    def admissible(self, y: Array) -> Array:
        """y without any multiplier of an absent bound."""
        return jnp.where(jnp.isfinite(self.bound(y)), y, 0)

    def split(self, y: Array) -> dict[str, Array]:
        """The multipliers of C as the fields of a Solution."""
        m = len(self.matrices.A)
        bound_dual = y[m:] if self.matrices.has_bounds else jnp.zeros_like(self.q)
        return {"dual": y[:m], "bound_dual": bound_dual}

    def unsolved(self) -> Solution:
        """The solution before the first step, or for good if the input is refused."""
        x = self.clip(jnp.zeros_like(self.q))
        nothing = jax.tree.map(jnp.asarray, blank(len(x), len(self.matrices.A), x.dtype))
        return nothing.replace(x=jnp.where(jnp.isfinite(x), x, 0), **opened(self.status, x.dtype))


def blank(n: int, m: int, dtype: np.dtype) -> Solution:
    """A solution that says nothing yet. It is made of NumPy arrays, so it needs no trace."""
    full: Callable[..., Any] = np.full
    return Solution(
        x=full(n, 0, dtype),
        objective=full((), np.nan, dtype),
        status=full((), Status.MAX_STEPS, np.int32),
        steps=full((), 0, np.int32),
        primal_residual=full((), np.inf, dtype),
        dual_residual=full((), np.inf, dtype),
        gap=full((), np.inf, dtype),
        dual=full(m, 0, dtype),
        bound_dual=full(n, 0, dtype),
        ray=full(n, 0, dtype),
    )


def has_bounds(qp: QP) -> bool:
    """Whether C includes the identity. It does if A has no rows, so that C is never empty."""
    return qp.x_lower is not None or qp.x_upper is not None or qp.m == 0


def matrices_of(qp: QP) -> tuple[Matrix, Matrix]:
    """P in its own dtype and A in that of the solve, with zeros for absent ones."""
    P: Matrix = Diagonal(jnp.zeros(qp.n, qp.dtype)) if qp.P is None else qp.P
    return P, jnp.zeros((0, qp.n), qp.dtype) if qp.A is None else qp.A.astype(qp.dtype)


def assemble(matrices: Matrices, vectors: Mapping[str, Any]) -> Prepared:
    """Join the prepared matrices with the other fields of a QP, and check their values."""
    (m, n), dtype = matrices.A.shape, matrices.A.dtype

    def side(name: str, absent: float) -> Array:
        parts = [(vectors.get(name), m), (vectors.get(f"x_{name}"), n * matrices.has_bounds)]
        bound = jnp.concatenate(
            [jnp.full(size, absent, dtype) if a is None else a.astype(dtype) for a, size in parts]
        )
        return jnp.where(jnp.abs(bound) >= INFINITE, bound * jnp.inf, bound)

    q, offset = vectors["q"].astype(dtype), vectors.get("offset")
    offset = jnp.asarray(0 if offset is None else offset, dtype)
    lower, upper = side("lower", -jnp.inf), side("upper", jnp.inf)
    (cost,) = together(largest(q * matrices.unit))
    zero = matrices.row_size == 0
    size = jnp.where(zero, 0, _bound_size(lower, upper))
    # inf - inf is NaN, so this also refuses a lower bound of +inf and an upper bound of -inf.
    ordered, is_row = upper - lower >= 0, indices(lower) < m
    finite, rows_ordered, all_ordered, most, per_least = together(
        every(jnp.isfinite(matrices.row_size)),
        every(ordered | ~is_row),
        every(ordered),
        largest(size),
        largest(inverse(size)),
    )
    status = refusal(
        (~finite, Cause.A_NOT_FINITE),
        (~jnp.isfinite(cost), Cause.Q_NOT_FINITE),
        (~jnp.isfinite(offset), Cause.OFFSET_NOT_FINITE),
        (~rows_ordered, Cause.ROW_BOUNDS),
        (~all_ordered, Cause.X_BOUNDS),
        otherwise=matrices.status,
    )
    status = jnp.where(is_refusal(matrices.status), matrices.status, status)

    # An all-zero row may miss its bounds by rounding: 0 <= -3e-17, say. It has no scale of its
    # own, so that is judged by the other rows' bounds: the largest in float64, in which most data
    # is made, and the smallest in the dtype of the solve.
    least = jnp.minimum(1 / per_least, most)
    rounding = 16 * precision(float).noise * most + precision(dtype).noise * least
    vacuous = zero & (lower <= rounding) & (upper >= -rounding)
    lower, upper = jnp.where(vacuous, -jnp.inf, lower), jnp.where(vacuous, jnp.inf, upper)
    return Prepared(matrices, q, lower, upper, offset, cost, status)


def _bound_size(lower: Array, upper: Array) -> Array:
    """The size of each row's larger finite bound, or 0."""
    lower, upper = (jnp.where(jnp.isinf(bound), 0, jnp.abs(bound)) for bound in (lower, upper))
    return jnp.maximum(lower, upper)
