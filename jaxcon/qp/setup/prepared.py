"""One QP in the form that the methods work on."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.indexing import indices
from jaxcon.backend.reductions import geometric_mean
from jaxcon.core.causes import Cause, decode, invalid_input, is_invalid
from jaxcon.core.precision import precision
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status
from jaxcon.linalg.operators import Diagonal, Matrix
from jaxcon.linalg.vectors import Pair, norm_inf, or_one, reciprocal, rms
from jaxcon.qp.conversion import stacked
from jaxcon.qp.problem import QP, RANKS
from jaxcon.qp.setup.matrices import Matrices
from jaxcon.qp.setup.softness import INFINITE, Softness, softness_of

_NOISE, _VANISHING = 1e-12, 1e-100
_FLOOR = 0.01  # of the other rows, as the least size that a cone at its tip counts as
_MOST_DOUBT = 100  # against the costs, the largest multiplier whose rounding is excused


class Prepared(NamedTuple):
    """minimize x'Px/2 + q'x + offset subject to lower <= Cx <= upper, in the user's units.

    Rows may be soft. Or else, for the last rows, upper - Cx may have to lie in some cones. Methods
    and tests that ask the functions here about the rows then serve all three kinds.
    """

    matrices: Matrices
    q: Array  # (n,)
    lower: Array  # (k,)
    upper: Array  # (k,)
    offset: Array
    cost: Array  # the largest entry of q, in equilibrated units
    status: Array  # as in Matrices, but for all the data
    softness: Softness | None = None
    cones: Any = None  # a `conic.product.Product`

    @property
    def is_plain(self) -> Any:
        """Marks the rows that are hard, and each on their own."""
        if self.cones is not None:
            return ~self.cones.curved
        return np.True_ if self.softness is None else ~self.softness.is_soft

    def as_qp(self) -> QP:
        """The same problem, if it has no cones."""
        (P, A), m = self.matrices[:2], len(self.matrices.A)
        fields = {"P": P, "q": self.q, "offset": self.offset}
        if m:
            fields |= {"A": A, "lower": self.lower[:m], "upper": self.upper[:m]}
        if self.matrices.has_bounds:
            fields |= {"x_lower": self.lower[m:], "x_upper": self.upper[m:]}
        if self.softness is not None:
            fields["penalty"] = self.softness.penalty[:m]
            fields["quadratic_penalty"] = self.softness.curvature[:m]
        return QP.tree_unflatten(None, map(fields.get, RANKS))

    def rows_of_A(self) -> "Prepared":
        """For the functions of rows, without the bounds on x."""
        m, rows = len(self.matrices.A), (self.lower, self.upper, self.softness)
        lower, upper, softness = jax.tree.map(lambda a: a[:m], rows)
        return self._replace(lower=lower, upper=upper, softness=softness)

    def pooled(self, sizes: Array) -> Array:
        """With one size for all rows of a cone, which can only be scaled together."""
        return sizes if self.cones is None else self.cones.pooled(sizes)

    def without_cost(self, drop: Array) -> "Prepared":
        """With q = 0 where `drop`, for a method that has found a ray and seeks a feasible point."""
        return self._replace(q=jnp.where(drop, 0, self.q))

    def clip(self, x: Array) -> Array:
        """x within its own bounds."""
        m = len(self.matrices.A)
        return jnp.clip(x, self.lower[m:], self.upper[m:]) if self.matrices.has_bounds else x

    def bound(self, side: Array) -> Array:
        """Each row's upper bound where `side` is positive, its lower where negative, else 0."""
        lower = (
            self.lower if self.cones is None else jnp.where(self.is_plain, self.lower, self.upper)
        )
        return jnp.where(side > 0, self.upper, jnp.where(side < 0, lower, 0))

    def blocked(self, Cd: Array) -> Array:
        """The part of a direction that leads out of the rows' set, however far that goes."""
        return self._in_cones(jnp.where(jnp.isfinite(self.bound(Cd)), Cd, 0), Cd)

    def slack(self, Cx: Array, y: Array) -> Array:
        """The point of the cones that is nearest to upper - Cx and complementary to y."""
        size = self.matrices.row_size
        usual = _FLOOR * norm_inf(Cx * reciprocal(size)) * size
        size = self.pooled(jnp.abs(Cx) + jnp.abs(self.upper)) + usual
        v = jnp.where(y != 0, size * (y / self.pooled(jnp.abs(y))), 0) + (Cx - self.upper)
        plain = self.upper - jnp.clip(Cx, self.lower, self.upper)
        return jnp.where(self.is_plain, plain, self.cones.project_dual(v) - v)

    def _in_cones(self, plain: Array, v: Array) -> Array:
        """`plain`, but on the rows of any cones the projection of v on their duals."""
        if self.cones is None:
            return plain
        return jnp.where(self.is_plain, plain, self.cones.project_dual(v))

    def nearest(self, Cx: Array, y: Array, low: Any = 0) -> Array:
        """The values nearest to Cx that the rows may take, with the multipliers y + low.

        Beside huge weights the gap says little, so there a row with a multiplier has just one.
        """
        inside = jnp.clip(Cx, self.lower, self.upper)
        if self.cones is not None:
            return jnp.where(self.is_plain, inside, self.upper - self.slack(Cx, y))
        return inside if self.softness is None else jnp.where(y != 0, self.held(Cx, y, low), inside)

    def held(self, Cx: Array, y: Array, low: Any = 0) -> Array:
        """Where each row that has a multiplier should be: at its bound, unless it gave way."""
        if self.cones is not None:
            return jnp.where(self.is_plain | (y == 0), self.bound(y), self.nearest(Cx, y))
        if self.softness is None:
            return self.bound(y)
        bound, side = self.bound(y), jnp.sign(y)
        excused = jnp.minimum(jnp.abs(y), _MOST_DOUBT * self.cost / or_one(self.matrices.row_size))
        excess, doubt = side * (Cx - bound), precision(y.dtype).noise * excused
        violation = self.softness.violation(excess, y, low, doubt)
        return jnp.where(violation == excess, Cx, bound + side * violation)

    def proximal(self, v: Array, rho: Array) -> Pair:
        """Values z and multipliers y that suit each other, with z + y / rho = v."""
        z = jnp.clip(v, self.lower, self.upper)
        if self.softness is None and self.cones is None:
            return z, rho * (v - z)
        y = self.multiplier(rho * v, rho)
        return jnp.where(self.is_plain, z, v - y / rho), y

    def multiplier(self, v: Array, rho: Array) -> Array:
        """The y of `proximal(v / rho, rho)`, or zero where rho is."""
        lower = jnp.where(rho > 0, rho * self.lower, -jnp.inf)
        upper = jnp.where(rho > 0, rho * self.upper, jnp.inf)
        y = self._in_cones(v - jnp.clip(v, lower, upper), v - upper)
        return y if self.softness is None else self.softness.multiplier(y, rho)

    def without(self, rows: Array) -> "Prepared":
        """With no bounds on these rows, and the others hard."""
        lower, upper = jnp.where(rows, -jnp.inf, self.lower), jnp.where(rows, jnp.inf, self.upper)
        return self._replace(lower=lower, upper=upper, softness=None)

    def typical_bound(self) -> Array:
        """The usual size of a bound, in equilibrated units."""
        size = _bound_size(self.lower, self.upper) * reciprocal(self.matrices.row_size)
        return geometric_mean(size, size > 0)

    def scales(self) -> Pair:
        """Guesses at the sizes of x and y, in equilibrated units."""
        matrices, per_row = self.matrices, reciprocal(self.matrices.row_size)
        needed = jnp.clip(0, self.lower, self.upper) * per_row
        bounds = _bound_size(self.lower, self.upper) * per_row
        # Real data has bounds such as 1e-16 where zero is meant.
        noise = _NOISE * norm_inf(bounds)
        x = jnp.where(norm_inf(needed) > noise, rms(needed), geometric_mean(bounds, bounds > noise))
        curved = x * rms(matrices.curvature * matrices.column_scale**2)
        y = jnp.where(self.cost > 0, rms(self.q * matrices.column_scale), curved)
        x = jnp.where((norm_inf(bounds) == 0) & (curved > 0), x * y / curved, x)
        return x, jnp.where(y > 0, y, x)

    def admissible(self, y: Array) -> Array:
        """y without any multiplier of an absent bound, or beyond the range that a row allows."""
        y = self.blocked(y)
        return y if self.softness is None else self.softness.limited(y)

    def split(self, y: Array) -> dict[str, Array]:
        """The multipliers of C as the fields of a Solution."""
        m = len(self.matrices.A)
        bound_dual = y[m:] if self.matrices.has_bounds else jnp.zeros_like(self.q)
        return {"dual": y[:m], "bound_dual": bound_dual}

    def unsolved(self) -> Solution:
        """The solution before the first step, or for good if the input is refused."""
        x = self.clip(jnp.zeros_like(self.q))
        nothing = empty_solution(len(x), len(self.matrices.A), x.dtype, self.cones is not None)
        nothing = jax.tree.map(jnp.asarray, nothing)
        return nothing.replace(x=jnp.where(jnp.isfinite(x), x, 0), **decode(self.status))


def empty_solution(n: int, m: int, dtype: np.dtype, has_slack: bool = False) -> Solution:
    """A solution that says nothing yet. It is made of NumPy arrays, so it needs no trace."""
    full: Callable[..., Any] = np.full
    counts = full((), Status.MAX_STEPS, np.int32), full((), 0, np.int32)
    errors, zeros = [full((), np.inf, dtype)] * 3, full(n, 0, dtype)
    vectors = {"dual": full(m, 0, dtype), "bound_dual": zeros, "ray": zeros}
    vectors["slack"] = vectors["dual"] if has_slack else None
    return Solution(zeros, full((), np.nan, dtype), *counts, *errors, **vectors).replace(
        cause=counts[1]
    )


def has_bounds(qp: QP) -> bool:
    """Whether C includes the identity. It does if A has no rows, so that C is never empty."""
    return qp.x_lower is not None or qp.x_upper is not None or qp.m == 0


def matrices_of(qp: QP) -> tuple[Matrix, Matrix]:
    """P in its own dtype and A in that of the solve, with zeros for absent ones."""
    P: Matrix = Diagonal(jnp.zeros(qp.n, qp.dtype)) if qp.P is None else qp.P
    return P, jnp.zeros((0, qp.n), qp.dtype) if qp.A is None else qp.A.astype(qp.dtype)


def bounds_of_rows(vectors: Mapping[str, Any], m: int, n: int, dtype: np.dtype) -> list[Array]:
    """Those of the m rows of A and of n variables, infinite where absent. They may be batched."""
    sides = []
    for name, absent in (("lower", -np.inf), ("upper", np.inf)):
        given = [(vectors.get(name), m), (vectors.get(f"x_{name}"), n)]
        parts = [np.full(k, absent, dtype) if a is None else a.astype(dtype) for a, k in given]
        bound = stacked(parts, rank=1)
        sides.append(
            jnp.where(jnp.abs(bound) >= INFINITE, jnp.sign(bound) * dtype.type(np.inf), bound)
        )
    return sides


def assemble(matrices: Matrices, vectors: Mapping[str, Any], cones: Any = None) -> Prepared:
    """Join the prepared matrices with the other fields of a QP, and check their values."""
    (m, n), dtype = matrices.A.shape, matrices.A.dtype

    q, offset = vectors["q"].astype(dtype), vectors.get("offset")
    offset = jnp.asarray(0 if offset is None else offset, dtype)
    lower, upper = bounds_of_rows(vectors, m, n * matrices.has_bounds, dtype)
    softness, faults = softness_of(vectors, n * matrices.has_bounds, dtype), []
    if softness is not None:
        faults = [(~softness.is_valid, Cause.WEIGHTS)]
    if cones is not None:
        lower = jnp.where(indices(lower) < cones.cones.zero, upper, lower)
        matrices = matrices._replace(row_size=cones.pooled(matrices.row_size))
        faults = [(~jnp.all(jnp.where(cones.curved, upper - upper, upper - lower) >= 0), Cause.B)]
    cost = norm_inf(q * matrices.column_scale)
    if cones is not None and dtype == np.float64:
        # A body at rest leaves such bounds. They would set the scale of x, whose square underflows.
        stiffest = norm_inf(matrices.curvature * matrices.column_scale**2)
        least = _VANISHING * cost * reciprocal(stiffest) * matrices.row_size
        lower, upper = (jnp.where(jnp.abs(bound) < least, 0, bound) for bound in (lower, upper))
    zero = matrices.row_size == 0
    size = jnp.where(zero, 0, _bound_size(lower, upper))
    # inf - inf is NaN, so this also refuses a lower bound of +inf and an upper bound of -inf.
    ordered, is_row = upper - lower >= 0, indices(lower) < m
    status = invalid_input(
        (~jnp.all(jnp.isfinite(matrices.row_size)), Cause.A_NOT_FINITE),
        (~jnp.isfinite(cost), Cause.Q_NOT_FINITE),
        (~jnp.isfinite(offset), Cause.OFFSET_NOT_FINITE),
        *faults,
        (~jnp.all(ordered | ~is_row), Cause.ROW_BOUNDS),
        (~jnp.all(ordered), Cause.X_BOUNDS),
        otherwise=matrices.status,
    )
    status = jnp.where(is_invalid(matrices.status), matrices.status, status)

    # An all-zero row may miss its bounds by rounding: 0 <= -3e-17, say. It has no scale of its
    # own, so that is judged by the other rows' bounds: the largest in float64, in which most data
    # is made, and the smallest in the dtype of the solve.
    most = norm_inf(size)
    least = jnp.minimum(1 / norm_inf(reciprocal(size)), most)
    rounding = 16 * precision(float).noise * most + precision(dtype).noise * least
    vacuous = zero & (lower <= rounding) & (upper >= -rounding)
    if softness is not None:
        vacuous |= (softness.penalty == 0) & (softness.curvature == 0)
    if cones is not None:
        vacuous &= ~cones.curved
    problem = Prepared(matrices, q, lower, upper, offset, cost, status, cones=cones)
    return problem.without(vacuous)._replace(softness=softness)


def _bound_size(lower: Array, upper: Array) -> Array:
    """The size of each row's larger finite bound, or 0."""
    lower, upper = (jnp.where(jnp.isinf(bound), 0, jnp.abs(bound)) for bound in (lower, upper))
    return jnp.maximum(lower, upper)
