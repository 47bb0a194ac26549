"""All the work that depends only on P and A, and so is done once where a batch shares them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.indexing import pick
from jaxcon.backend.lockstep import while_any
from jaxcon.backend.products import product
from jaxcon.backend.schedules import Workload
from jaxcon.core.causes import Cause, invalid_input
from jaxcon.core.precision import Precision, epsilon, full_precision, precision
from jaxcon.core.status import RUNNING, Status, first_that_holds
from jaxcon.linalg.cholesky import cholesky_and_inverse
from jaxcon.linalg.operators import Matrix, Operator, dense, pattern
from jaxcon.linalg.vectors import (
    diagonal,
    matvec,
    norm_inf,
    or_one,
    reciprocal,
    vecmat,
    with_diagonal,
)
from jaxcon.qp.setup.probes import are_linear, probe
from jaxcon.qp.setup.scaling import balance, equilibrate, jacobi_scale

_CAUTION = 100
# With more rows than this per variable, freeing a corner's bounds one by one sets off so many
# other pivots that it is never the faster start.
_FEW_ROWS = 1 / 4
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
    column_scale: Array  # (n,) D, the natural size of each variable
    row_size: Array  # (k,) |C| D
    presence: Array  # (n,) the column sums of |A|, with each row divided by its size
    linear: Array  # whether P is zero
    status: Array  # a code from `invalid_input`, NONCONVEX, or RUNNING if nothing is wrong

    shift: Any = None  # what makes P definite, in those units; zero if it already is
    L: Any = None  # (n, n) LL' = P + shift / D^2; kept only to start at a corner
    T: Any = None  # (n, n) the inverse of L
    N: Any = None  # (n, k) the rows' normals in those coordinates, T C', scaled to unit length
    length: Any = None  # (k,) their lengths before that
    bases: Any = None  # the tableaus from which a fast path starts, as in `tableau/storage.py`

    plan: Any = None  # that of a sparse factorisation, for a method that takes one
    retry: Any = None  # with a plan or with cones, whether this is a second attempt

    @property
    def has_bounds(self) -> bool:
        return len(self.row_size) > len(self.A)

    @property
    def singular(self) -> Array:
        return self.shift > 0

    def C_dot(self, x: Array) -> Array:
        """Cx."""
        return jnp.append(matvec(self.A, x), x) if self.has_bounds else matvec(self.A, x)

    def Ct_dot(self, y: Array) -> Array:
        """C'y."""
        m = len(self.A)
        return vecmat(y[:m], self.A) + y[m:] if self.has_bounds else vecmat(y, self.A)

    def absolute(self) -> "Matrices":
        """With |P| and |A|, whose products give the size of the terms in those of P and A."""
        return self._replace(P=self.sizes[0], A=self.sizes[1])


def workload(P: Any, A: Any, sizes: tuple[int, int, int], dtype: Any) -> Workload:
    """For the sizes n, m and k. P and A may be None.

    The footprint is that of the pivots: J, some vectors, and the normals unless shared.
    """
    (n, m, k), given = sizes, [M for M in (P, A) if M is not None]
    own_rows = k * any(M.ndim > 2 for M in given)
    footprint = dtype.itemsize * (n * (n + own_rows) + 16 * (n + m))
    return Workload(n, m + 2 * n, footprint)


@full_precision
def factored(P: Matrix, A: Matrix, has_bounds: bool, retry: Array) -> Matrices:
    """Check, scale and factor, as arrays. A has the dtype of the solve, and P its own.

    A `retry` is for the problems that stalled. It trusts P less: the units come from A, and a
    singular P gets a larger shift, which is slower but keeps the rows better apart.
    """
    valid, A, given = are_linear(P, A), dense(A), precision(P.dtype)
    P, linear, status = _checked(dense(P.astype(A.dtype)), given)
    D = equilibrate(diagonal(P), A, from_curvature=~retry)
    caution = jnp.where(retry, _CAUTION, jnp.ones((), A.dtype))
    L, T, shift, convex = _factor(P, D, given, caution)
    matrices = _measured(P, A, has_bounds, diagonal(P), D, linear, _worst(valid, status, convex))
    return _with_normals(matrices, L, T, shift)


@full_precision
def factored_if_definite(P: Matrix, A: Matrix, has_bounds: bool) -> Matrices:
    """`factored`, with no loop or branch. The status of a P that needs a shift is NONCONVEX."""
    valid, A, given = are_linear(P, A), dense(A), precision(P.dtype)
    P, linear, status = _checked(dense(P.astype(A.dtype)), given)
    D, (L, T) = lax.rsqrt(diagonal(P)), cholesky_and_inverse(P)
    definite = _inverse_trace(T, D) < 1 / (8 * epsilon(P))
    matrices = _measured(P, A, has_bounds, diagonal(P), D, linear, _worst(valid, status, definite))
    return _with_normals(matrices, L, T, jnp.zeros((), A.dtype))


def _with_normals(matrices: Matrices, L: Array, T: Array, shift: Array) -> Matrices:
    A, has_bounds = matrices.A, matrices.has_bounds
    N = jnp.hstack([product(T, A.T), T]) if has_bounds else product(T, A.T)
    length = or_one(jnp.sqrt(_column_squares(N)))
    kept = L if has_bounds and len(A) <= _FEW_ROWS * len(T) else None
    return matrices._replace(shift=shift, L=kept, T=T, N=N / length, length=length)


@full_precision
def unfactored(
    P: Matrix, A: Matrix, has_bounds: bool, by_products: bool, balanced: Array | None = None
) -> Matrices:
    """Check and scale, and leave operators as they are.

    Checking P `by_products` never forms it, but can miss a small negative eigenvalue. Where
    `balanced` is false, a variable with a curvature takes its unit from that alone.
    """
    valid, given = are_linear(P, A), precision(P.dtype)
    if by_products:
        P = P.astype(A.dtype)
        curvature = diagonal(P)
        linear, status = norm_inf(curvature) == 0, probe(P, curvature, given)
        convex = jnp.bool_(True)
    else:
        array, linear, status = _checked(dense(P.astype(A.dtype)), given)
        P, curvature = P.astype(A.dtype) if isinstance(P, Operator) else array, diagonal(array)
        D = jacobi_scale(curvature)
        convex = _factor(array, D, given, jnp.ones((), A.dtype))[3]
    status = _worst(valid, status, convex)
    is_cheap = A.shape[0] * A.shape[1] <= _MOST_UNCOVERED and pattern(A) is None
    entries = dense(A) if is_cheap else A
    D = balance(curvature, entries, balanced)
    return _measured(P, entries, has_bounds, curvature, D, linear, status)._replace(A=A)


def _worst(valid: Array, status: Array, convex: Array) -> Array:
    status = first_that_holds((status != RUNNING, status), (~convex, Status.NONCONVEX))
    return invalid_input((~valid, Cause.NOT_A_LINEAR_MAP), otherwise=status)


def _measured(
    P: Matrix, A: Any, has_bounds: bool, curvature: Array, D: Array, linear: Array, status: Array
) -> Matrices:
    sizes = abs(P), abs(A)
    row_size = matvec(sizes[1], D)
    presence = vecmat(reciprocal(row_size), sizes[1])
    row_size = jnp.append(row_size, D) if has_bounds else row_size
    return Matrices(P, A, sizes, curvature, D, row_size, presence, linear, status)


def _column_squares(M: Array) -> Array:
    return product(jnp.ones(len(M), M.dtype), jnp.square(M))


def _inverse_trace(T: Array, D: Array) -> Array:
    """In the units D. A singular P often factors, by the luck of rounding, but this shows it."""
    return jnp.sum(_column_squares(T) / D**2)


def _checked(P: Array, given: Precision) -> tuple[Array, Array, Array]:
    """The symmetric part of P, whether that is zero, and a status. `given` is P's own precision."""
    most = norm_inf(diagonal(P))
    finite, symmetric, plausible = _inspect(P, most, given)
    faults = (~finite, Cause.P_NOT_FINITE), (~symmetric, Cause.P_NOT_SYMMETRIC)
    status = invalid_input(*faults, otherwise=first_that_holds((~plausible, Status.NONCONVEX)))
    return (P + P.T) / 2, most == 0, status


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
    return [jnp.all(jnp.isfinite(P)), jnp.all(symmetric), jnp.all(plausible)]


def _factor(
    P: Array, D: Array, given: Precision, caution: Array
) -> tuple[Array, Array, Array, Array]:
    """L and T as in `Matrices`, the least shift that works, and whether one does."""
    n, eps = len(P), epsilon(P)
    most_trace = 1 / (8 * eps * caution)
    shifts = [0, *sorted({max(p.shift, 2 * n * eps) for p in (precision(P.dtype), given)})]

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, shift, good = carry
        shift = jnp.where(good, shift, caution * pick(jnp.array(shifts, P.dtype), count))
        curvature = jnp.maximum(diagonal(P), 0) + shift / D**2
        L, T = cholesky_and_inverse(with_diagonal(P, curvature))
        good = _inverse_trace(T, D) < jnp.where(shift > 0, jnp.inf, most_trace)
        return count + 1, (L, T), shift, good

    start = (jnp.int32(0), (P, P), jnp.zeros((), P.dtype), jnp.bool_(False))
    _, (L, T), shift, good = while_any(lambda c: (c[0] < len(shifts)) & ~c[3], attempt, start)
    return L, T, shift, good
