"""All the work that depends only on P and A, and so is done once where a batch shares them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.core.linalg import (
    cholesky_and_inverse,
    diagonal,
    epsilon,
    full_precision,
    indices,
    inverse,
    pick,
    times,
)
from jaxcon.core.lockstep import repeat
from jaxcon.core.precision import Precision, precision
from jaxcon.core.reductions import every, largest, together, total
from jaxcon.core.status import Status, first_that_holds
from jaxcon.qp.scaling import equilibrate

_CAUTION = 100
# With more rows than this per variable, freeing a corner's bounds one by one sets off so many
# other pivots that it is never the faster start.
_FEW_ROWS = 1 / 4


class Matrices(NamedTuple):
    """P and A in the user's units, their scaling, and a factorisation.

    Methods see one list of k constraint rows, C: those of A and then, if x has bounds, those of
    the identity. In the coordinates w of x = T'w, the shifted P is the identity.
    """

    P: Array  # (n, n), exactly symmetric
    A: Array  # (m, n)
    unit: Array  # (n,) the natural size of each variable
    row_size: Array  # (k,) |C| unit
    presence: Array  # (n,) the column sums of |A|, with each row divided by its size
    linear: Array  # whether P is zero
    shift: Array  # what makes P definite, in those units; zero if it already is
    L: Array | None  # (n, n) LL' = P + shift / unit^2; kept only to start at a corner
    T: Array  # (n, n) the inverse of L
    N: Array  # (n, k) the rows' normals in those coordinates, T C', scaled to unit length
    length: Array  # (k,) their lengths before that
    status: Array  # INVALID_INPUT, NONCONVEX, or MAX_STEPS if there is nothing wrong

    @property
    def has_bounds(self) -> bool:
        return len(self.length) > len(self.A)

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
        return self._replace(P=jnp.abs(self.P), A=jnp.abs(self.A))


def footprint(P: Array, A: Array, has_bounds: bool) -> int:
    """The bytes that one problem's pivots touch: J, some vectors, and its normals unless shared."""
    m, n = A.shape[-2:]
    own_rows = (m + n * has_bounds) * (P.ndim + A.ndim > 4)
    return A.dtype.itemsize * (n * (n + own_rows) + 16 * (n + m))


@full_precision
def prepare(P: Array, A: Array, has_bounds: bool, retry: Array) -> Matrices:
    """Check, scale and factor. A has the dtype of the solve; P has the one it was given in.

    A `retry` is for the problems that stalled. It trusts P less: the units come from A, and a
    singular P gets a larger shift, which is slower but keeps the rows better apart.
    """
    given, P = precision(P.dtype), P.astype(A.dtype)
    (top,) = together(largest(diagonal(P)))
    symmetric, plausible = _inspect(P, top, given)
    P = (P + P.T) / 2
    unit = equilibrate(P, A, from_curvature=~retry)
    caution = jnp.where(retry, _CAUTION, jnp.ones_like(top))
    L, T, shift, convex = _factor(P * jnp.outer(unit, unit), given, caution)
    L, T = L / unit[:, None], T * unit

    row_size, N = times(jnp.abs(A), unit), jnp.inner(T, A)
    presence = inverse(row_size) @ jnp.abs(A)
    if has_bounds:
        row_size, N = jnp.append(row_size, unit), jnp.hstack([N, T])
    length = jnp.sqrt(jnp.ones_like(unit) @ jnp.square(N))
    length = jnp.where(length > 0, length, 1)
    return Matrices(
        P=P,
        A=A,
        unit=unit,
        row_size=row_size,
        presence=presence,
        linear=top == 0,
        shift=shift,
        L=L if has_bounds and len(A) <= _FEW_ROWS * len(P) else None,
        T=T,
        N=N * (1 / length),
        length=length,
        status=first_that_holds(
            (~symmetric, Status.INVALID_INPUT), (~plausible | ~convex, Status.NONCONVEX)
        ),
    )


def _inspect(P: Array, top: Array, given: Precision) -> list[Array]:
    """Whether P is finite and symmetric, and whether its diagonal could be that of a convex P.

    The second catches what scaling would hide from the factorisation: entries beside a diagonal
    that is zero or negative, where there is no curvature to scale by.
    """
    curvature, rounding = diagonal(P), given.noise * top
    root = jnp.sqrt(jnp.abs(curvature) + rounding)
    reach = jnp.outer(root, root)
    symmetric = jnp.abs(P - P.T) - given.asymmetry * reach <= rounding  # false for NaN and inf
    plausible = (jnp.abs(P) <= 2 * reach) & (curvature >= -rounding)[None]
    return together(every(symmetric), every(plausible), axes=(0, 1))


def _factor(P: Array, given: Precision, caution: Array) -> tuple[Array, Array, Array, Array]:
    """L with LL' = P + shift I, its inverse, the least shift that works, and whether one does."""
    n, eps = len(P), epsilon(P)
    on_diagonal = indices(P) == indices(P)[:, None]
    shifts = [0, *sorted({max(p.shift, 2 * n * eps) for p in (precision(P.dtype), given)})]

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, shift, good = carry
        shift = jnp.where(good, shift, caution * pick(jnp.array(shifts, P.dtype), count))
        L, T = cholesky_and_inverse(jnp.where(on_diagonal, jnp.maximum(P, 0) + shift, P))
        # A singular P often factors, by the luck of rounding. The trace of the inverse shows it.
        (trace,) = together(total(T * T), axes=(0, 1))
        return (
            count + 1,
            (L, T),
            shift,
            trace < jnp.where(shift > 0, jnp.inf, 1 / (8 * eps * caution)),
        )

    start = (jnp.int32(0), (P, P), jnp.zeros((), P.dtype), jnp.bool_(False))
    _, (L, T), shift, good = repeat(lambda c: (c[0] < len(shifts)) & ~c[3], attempt, start)
    return L, T, shift, good
