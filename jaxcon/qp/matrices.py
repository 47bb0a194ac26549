"""All the work that depends only on P and A, and so is done once where a batch shares them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.core.causes import Cause, refusal
from jaxcon.core.idioms import entrywise, inner
from jaxcon.core.kernel import LONGEST, stored
from jaxcon.core.linalg import (
    cholesky_and_inverse,
    diagonal,
    epsilon,
    full_precision,
    indices,
    inverse,
    pick,
    times,
    top,
)
from jaxcon.core.lockstep import repeat
from jaxcon.core.operators import Diagonal, Matrix, Operator, dense, pattern
from jaxcon.core.precision import Precision, precision
from jaxcon.core.reductions import every, largest, together, total
from jaxcon.core.status import Status, first_that_holds
from jaxcon.qp.probes import are_linear, probe
from jaxcon.qp.scaling import balance, equilibrate, natural_units

_CAUTION = 100
# With more rows than this per variable, freeing a corner's bounds one by one sets off so many
# other pivots that it is never the faster start.
_FEW_ROWS = 1 / 4
# Beyond this many variables, the libraries' factorisation and products outrun a kernel's own.
_LARGEST_FOR_KERNEL = 256
# A function with no more entries is measured exactly, for about as many products as sampling takes.
_MOST_UNCOVERED = 2**16


class Matrices(NamedTuple):
    """P and A in the user's units, their scaling, and for dense data a factorisation.

    Methods see one list of k constraint rows, C: those of A and then, if x has bounds, those of
    the identity. In the coordinates w of x = T'w, the shifted P is the identity.
    """

    P: Any  # (n, n) an array that is exactly symmetric, or an operator
    A: Any  # (m, n)
    sizes: tuple[Any, Any]  # |P| and |A|
    curvature: Array  # (n,) the diagonal of P
    unit: Array  # (n,) the natural size of each variable
    row_size: Array  # (k,) |C| unit
    presence: Array  # (n,) the column sums of |A|, with each row divided by its size
    linear: Array  # whether P is zero
    status: Array  # a `refusal`, NONCONVEX, or MAX_STEPS if there is nothing wrong

    shift: Any = None  # what makes P definite, in those units; zero if it already is
    L: Any = None  # (n, n) LL' = P + shift / unit^2; kept only to start at a corner
    T: Any = None  # (n, n) the inverse of L
    N: Any = None  # (n, k) the rows' normals in those coordinates, T C', scaled to unit length
    length: Any = None  # (k,) their lengths before that

    @property
    def has_bounds(self) -> bool:
        return len(self.row_size) > len(self.A)

    @property
    def singular(self) -> Array:
        return self.shift > 0

    def rows(self, x: Array) -> Array:
        """Cx."""
        return jnp.append(times(self.A, x), x) if self.has_bounds else times(self.A, x)

    def combine(self, y: Array) -> Array:
        """C'y."""
        m = len(self.A)
        return y[:m] @ self.A + y[m:] if self.has_bounds else y @ self.A

    def absolute(self) -> "Matrices":
        """With |P| and |A|, whose products give the size of the terms in those of P and A."""
        return self._replace(P=self.sizes[0], A=self.sizes[1])


def footprint(P: Matrix, A: Matrix, has_bounds: bool) -> int:
    """The bytes that one problem's pivots touch: J, some vectors, and its normals unless shared."""
    m, n = A.shape[-2:]
    own_rows = (m + n * has_bounds) * (P.ndim + A.ndim > 4)
    return A.dtype.itemsize * (n * (n + own_rows) + 16 * (n + m))


def suit_one_kernel(P: Matrix, A: Matrix) -> bool:
    """Whether `factored` and the pivots should be compiled as one kernel on a CPU."""
    m, n = A.shape[-2:]
    plain = all(isinstance(M, Array | Diagonal) for M in (P, A))
    return plain and n <= _LARGEST_FOR_KERNEL and m + 2 * n < LONGEST


@full_precision
def factored(P: Matrix, A: Matrix, has_bounds: bool, retry: Array) -> Matrices:
    """Check, scale and factor, as arrays. A has the dtype of the solve, and P its own.

    A `retry` is for the problems that stalled. It trusts P less: the units come from A, and a
    singular P gets a larger shift, which is slower but keeps the rows better apart.
    """
    valid, A = are_linear(P, A), dense(A)
    given, P, linear, status = _checked(dense(P), A.dtype)
    unit = equilibrate(diagonal(P), A, from_curvature=~retry)
    caution = jnp.where(retry, _CAUTION, jnp.ones((), A.dtype))
    L, T, shift, convex = _factor(P, unit, given, caution)

    N = jnp.hstack([inner(T, A), T]) if has_bounds else inner(T, A)
    length = jnp.sqrt(_column_squares(N))
    length = jnp.where(length > 0, length, 1)
    status = _worst(valid, status, convex)
    return _measured(P, A, has_bounds, diagonal(P), unit, linear, status)._replace(
        shift=shift,
        L=L if has_bounds and len(A) <= _FEW_ROWS * len(P) else None,
        T=T,
        N=stored(N * (1 / length)),
        length=length,
    )


@full_precision
def unfactored(P: Matrix, A: Matrix, has_bounds: bool, by_products: bool) -> Matrices:
    """Check and scale, and leave operators as they are.

    Checking P `by_products` never forms it, but can miss a small negative eigenvalue.
    """
    valid = are_linear(P, A)
    if by_products:
        given, P = precision(P.dtype), P.astype(A.dtype)
        curvature = diagonal(P)
        linear, status = top(curvature) == 0, probe(P, curvature, given)
        convex = jnp.bool_(True)
    else:
        given, array, linear, status = _checked(dense(P), A.dtype)
        P, curvature = P.astype(A.dtype) if isinstance(P, Operator) else array, diagonal(array)
        unit = natural_units(curvature)
        convex = _factor(array, unit, given, jnp.ones((), A.dtype))[3]
    status = _worst(valid, status, convex)
    is_cheap = A.shape[0] * A.shape[1] <= _MOST_UNCOVERED and pattern(A) is None
    entries = dense(A) if is_cheap else A
    unit = balance(curvature, entries)
    return _measured(P, entries, has_bounds, curvature, unit, linear, status)._replace(A=A)


def _worst(valid: Array, status: Array, convex: Array) -> Array:
    status = first_that_holds((status != Status.MAX_STEPS, status), (~convex, Status.NONCONVEX))
    return refusal((~valid, Cause.NOT_A_LINEAR_MAP), otherwise=status)


def _measured(
    P: Matrix, A: Any, has_bounds: bool, curvature: Array, unit: Array, linear: Array, status: Array
) -> Matrices:
    sizes = _absolute(P), _absolute(A)
    row_size = times(sizes[1], unit)
    presence = inverse(row_size) @ sizes[1]
    row_size = jnp.append(row_size, unit) if has_bounds else row_size
    return Matrices(P, A, sizes, curvature, unit, row_size, presence, linear, status)


def _absolute(M: Matrix) -> Any:
    return entrywise(jnp.abs, M) if isinstance(M, Array) else abs(M)


def _column_squares(M: Array) -> Array:
    return jnp.ones(len(M), M.dtype) @ entrywise(jnp.square, M)


def _checked(P: Array, dtype: np.dtype) -> tuple[Precision, Array, Array, Array]:
    """P's own precision, its symmetric part in this dtype, whether that is zero, and a status."""
    given, P = precision(P.dtype), P.astype(dtype)
    (most,) = together(largest(diagonal(P)))
    finite, symmetric, plausible = _inspect(P, most, given)
    status = refusal(
        (~finite, Cause.P_NOT_FINITE),
        (~symmetric, Cause.P_NOT_SYMMETRIC),
        otherwise=first_that_holds((~plausible, Status.NONCONVEX)),
    )
    return given, stored((P + P.T) / 2), most == 0, status


def _inspect(P: Array, most: Array, given: Precision) -> list[Array]:
    """Whether P is finite and symmetric, and whether its diagonal could be that of a convex P.

    The second catches what scaling would hide from the factorisation: entries beside a diagonal
    that is zero or negative, where there is no curvature to scale by.
    """
    curvature, rounding = diagonal(P), given.noise * most
    root = jnp.sqrt(jnp.abs(curvature) + rounding)
    reach = jnp.outer(root, root)
    symmetric = jnp.abs(P - P.T) - given.asymmetry * reach <= rounding  # false for NaN and inf
    plausible = (jnp.abs(P) <= 2 * reach) & (curvature >= -rounding)[None]
    return together(every(jnp.isfinite(P)), every(symmetric), every(plausible), axes=(0, 1))


def _factor(
    P: Array, unit: Array, given: Precision, caution: Array
) -> tuple[Array, Array, Array, Array]:
    """L and T as in `Matrices`, the least shift that works, and whether one does."""
    n, eps = len(P), epsilon(P)
    on_diagonal = indices(P) == indices(P)[:, None]
    shifts = [0, *sorted({max(p.shift, 2 * n * eps) for p in (precision(P.dtype), given)})]

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, shift, good = carry
        shift = jnp.where(good, shift, caution * pick(jnp.array(shifts, P.dtype), count))
        curvature = jnp.maximum(diagonal(P), 0) + shift / unit**2
        L, T = cholesky_and_inverse(stored(jnp.where(on_diagonal, curvature, P)))
        # A singular P often factors, by the luck of rounding. The trace of the inverse shows it.
        (trace,) = together(total(_column_squares(T) / unit**2))
        return (
            count + 1,
            (L, T),
            shift,
            trace < jnp.where(shift > 0, jnp.inf, 1 / (8 * eps * caution)),
        )

    start = (jnp.int32(0), (P, P), jnp.zeros((), P.dtype), jnp.bool_(False))
    _, (L, T), shift, good = repeat(lambda c: (c[0] < len(shifts)) & ~c[3], attempt, start)
    return L, T, shift, good
