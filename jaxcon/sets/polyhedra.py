"""General polyhedra, whose oracles are QPs and LPs."""

import dataclasses
import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.backend.lockstep import while_any
from jaxcon.core.arrays import is_concrete
from jaxcon.core.status import Status
from jaxcon.linalg.vectors import norm_inf, normalize_inf, or_one, reciprocal
from jaxcon.qp.derivative.rule import with_derivative
from jaxcon.qp.problem import QP
from jaxcon.qp.setup.prepared import empty_solution
from jaxcon.qp.solve import solve_qp
from jaxcon.sets.affine import check_columns, check_rows, column_sizes
from jaxcon.sets.base import PER_ENTRY, SHARED, between, excess
from jaxcon.sets.boxes import ordered
from jaxcon.sets.slices import Axis, VectorSet

_CLOSER = 2.0**-12  # how much nearer each retry brings a point that is too far away to project


class Polyhedron(VectorSet):
    """`lower <= Ax <= upper` and `x_lower <= x <= x_upper`, as in `QP`.

    The projection solves a QP. The lmo solves an LP, and is NaN where that is unbounded.

    Args:
        A: A dense matrix of shape (m, n).
        lower: A number, or of shape (m,). None is no bound, but this or `upper` is needed.
        upper: The same.
        x_lower: As in `Box`.
        x_upper: As in `Box`.
        axis: The axes that one vector spans. By default all of x is one vector, even as a pytree.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> triangle = jc.sets.Polyhedron([[1, 1]], upper=1, x_lower=0)
        >>> print(np.array(triangle.project([1.0, 1.5])).round(3))
        [0.25 0.75]
    """

    A: Any
    _: dataclasses.KW_ONLY
    lower: Any = None
    upper: Any = None
    x_lower: Any = None
    x_upper: Any = None
    axis: Axis = None

    _parameters: ClassVar = dict.fromkeys(("A", "lower", "upper"), SHARED)
    _parameters |= dict.fromkeys(("x_lower", "x_upper"), PER_ENTRY)

    _weighs_entries = True
    _is_polyhedral = True

    def __post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise ValueError("Polyhedron's A needs lower, upper or both.")
        super().__post_init__()
        if is_concrete(self):
            self._require({"it is empty": not self._is_surely_empty()})

    def _check_options(self) -> None:
        check_rows(self, self.A, lower=self.lower, upper=self.upper)

    def _check_slice(self, *shape: int) -> None:
        check_columns(self, self.A, *shape)

    def _rules(self) -> dict[str, Any]:
        return {
            "A must be finite": abs(self.A) < np.inf,
            "lower must not exceed upper": ordered(self.lower, self.upper),
            "x_lower must not exceed x_upper": ordered(self.x_lower, self.x_upper),
        }

    def _is_bounded(self) -> bool:
        return True  # or at least in some directions

    def _is_surely_empty(self) -> bool:
        """Asks SciPy, so that stating a set compiles nothing. Rounding does not count as empty."""
        from scipy import optimize  # slow to import

        A, slack = np.asarray(self.A, float), 1e-6
        size = np.abs(A).max(axis=1, initial=np.finfo(float).tiny ** 0.5)
        lower, upper = (np.asarray(side, float) / size for side in (self.lower, self.upper))
        rows = (A / size[:, None], lower - slack * np.abs(lower), upper + slack * np.abs(upper))
        box = (self.x_lower, self.x_upper)
        shapes = (), A.shape[1:]
        if any(isinstance(b, dict | tuple | list) or np.shape(b) not in shapes for b in box):
            box = (-np.inf, np.inf)  # they depend on the layout of x
        found = optimize.milp(np.zeros(A.shape[1]), constraints=rows, bounds=box)
        return found.status == 2

    def _qp(self, P: Array | None, q: Array, low: Any = -np.inf, high: Any = np.inf) -> QP:
        box = {"x_lower": jnp.maximum(self.x_lower, low)}
        box["x_upper"] = jnp.minimum(self.x_upper, high)
        return QP(P, q, A=self.A, lower=self.lower, upper=self.upper, **box)

    def _nearest(self, v: Array) -> Array:
        return _x_if_solved(solve_qp(self._qp(jnp.eye(len(v), dtype=v.dtype), -v)))

    def _nearest_in_metric(self, v: Array, d: Array) -> Array:
        return _x_if_solved(solve_qp(self._qp(jnp.diag(d), -d * v)))

    def _coefficients(self) -> Any:
        return column_sizes(self.A)

    def _project(self, v: Array) -> Array:
        """Rounding hides the set from a point that is very far away, which is then brought in."""

        def attempt(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
            shrink = carry[0]
            found = solve_qp(region._qp(identity, -shrink * target))
            hopeless = (found.status == Status.INVALID_INPUT) | (norm_inf(shrink * target) == 0)
            again = ~found.ok & ~hopeless
            return jnp.where(again, shrink * _CLOSER, shrink), found, again

        (region, target), identity = lax.stop_gradient((self, v)), jnp.eye(len(v), dtype=v.dtype)
        start = jnp.ones((), v.dtype), empty_solution(len(v), len(self.A), v.dtype), jnp.bool_(True)
        shrink, found, _ = while_any(lambda carry: carry[2], attempt, start)
        return _x_if_solved(with_derivative(self._qp(identity, -shrink * v), found))

    def _violation(self, v: Array) -> Array:
        Av = self.A @ v
        return excess(self.lower - Av, Av - self.upper, self.x_lower - v, v - self.x_upper)

    def _floor(self, v: Array) -> Array:
        return jnp.zeros_like(v) + self.x_lower

    def _ceiling(self, v: Array) -> Array:
        return jnp.zeros_like(v) + self.x_upper

    def _constraints(self, v: Array) -> Array:
        return between(self.A @ v, self.lower, self.upper)

    def _lmo(self, g: Array) -> Array:
        return self._lmo_within(g, -np.inf, np.inf)

    def _lmo_within(self, g: Array, low: Any, high: Any) -> Array:
        return _x_if_solved(solve_qp(self._qp(None, normalize_inf(g), low, high)))

    def _settle(self, v: Array, slack: Array) -> Array:
        return jnp.clip(v, self.x_lower, self.x_upper)


class ConvexHull(VectorSet):
    """The convex combinations of some points. The projection solves a QP.

    Args:
        points: An array, with one point for each index of its first axis.
        axis: The axes that one vector spans. By default all of x is one vector, even as a pytree.

    Examples:
        >>> import jaxcon as jc
        >>> print(jc.sets.ConvexHull([[0, 0], [2, 1], [1, 3]]).lmo([0, -1]))
        [1. 3.]
    """

    points: Any
    axis: Axis = None

    _parameters: ClassVar = {"points": SHARED}
    _weighs_entries = True

    def _check_options(self) -> None:
        if self.points.ndim == 0 or len(self.points) == 0:
            raise ValueError(f"ConvexHull needs a point, but points has shape {self.points.shape}.")

    def _check_slice(self, *shape: int) -> None:
        if (math.prod(self.points.shape[1:]),) != shape:
            raise ValueError(
                f"ConvexHull's points have shape {self.points.shape[1:]} each, but x has "
                f"{shape[0]} entries."
            )

    def _rules(self) -> dict[str, Any]:
        return {"points must be finite": abs(self.points) < np.inf}

    @property
    def _rows(self) -> Array:
        return self.points.reshape(len(self.points), -1)

    def _project(self, v: Array) -> Array:
        centre = lax.stop_gradient(self._rows.mean(axis=0))
        radius, distance = lax.stop_gradient((norm_inf(self._rows - centre), norm_inf(v - centre)))
        radius = or_one(radius)
        points, far = (self._rows - centre) / radius, jnp.maximum(distance, radius)
        heights = points @ ((v - centre) / far)
        # A point that is this far below the highest is never used, however far that is.
        lowest = -4 * jnp.max(jnp.sum(points * points, axis=1)) - 1
        heights = jnp.maximum((heights - jnp.max(heights)) * (far / radius), lowest) + 1
        return _hull_weights(points, heights) @ self._rows

    def _nearest_in_metric(self, v: Array, d: Array) -> Array:
        scale = jnp.sqrt(d / norm_inf(d))
        return self._with(points=self._rows * scale)._project(v * scale) / scale

    def _coefficients(self) -> Any:
        return reciprocal(jnp.ptp(self._rows, axis=0))

    def _violation(self, v: Array) -> Array:
        return norm_inf(v - self._project(v))

    def _lmo(self, g: Array) -> Array:
        return self._rows[jnp.argmin(self._rows @ normalize_inf(g))]


def _hull_weights(points: Array, heights: Array) -> Array:
    """The weights w that minimize |w'points|^2 / 2 - w'heights, by that QP or its dual."""
    count, n = points.shape
    if count <= n:
        ones = jnp.ones_like(heights)[None]
        qp = QP(points @ points.T, -heights, A=ones, lower=1, upper=1, x_lower=0)
        weights = _x_if_solved(solve_qp(qp))
    else:  # minimize |x|^2 / 2 + t subject to t + points x >= heights
        is_t = (jnp.arange(n + 1) == 0).astype(points.dtype)
        A = jnp.hstack([jnp.ones_like(points[:, :1]), points])
        found = solve_qp(QP(jnp.diag(1 - is_t), is_t, A=A, lower=heights))
        weights = jnp.where(found.ok, -found.dual, jnp.nan)
    return weights / jnp.sum(weights)


def _x_if_solved(solution: Any) -> Array:
    return jnp.where(solution.ok, solution.x, jnp.nan)
