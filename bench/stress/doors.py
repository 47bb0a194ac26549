"""The ways in which a user can state an untidy problem, and the part of it that each one takes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

import jaxcon as jc
from bench.stress import problems
from bench.stress.problems import Fit, N, loss

_PADDING = 500


class Door(NamedTuple):
    solve: Callable[[Any], jc.Solution]
    part: Callable[[Fit], Fit] | None = None  # None for a QP
    has_gradient: bool = True
    in_step: bool = True  # under vmap, and else in a loop, so that a slow one holds up no other

    @property
    def is_qp(self) -> bool:
        return self.part is None

    @property
    def kinds(self) -> tuple[str, ...]:
        return problems.QP_KINDS if self.is_qp else problems.KINDS

    def stated(self, kind: str, rng: np.random.Generator) -> Any:
        return self.part(problems.fit(kind, rng)) if self.part else problems.qp(kind, rng)


def _rows_and_bounds(p: Fit) -> Fit:
    return p._replace(weight=0 * p.weight)


def _bounds(p: Fit) -> Fit:
    return p._replace(A=p.A[:0], b=p.b[:0], weight=0 * p.weight)


def _rows(p: Fit) -> Fit:
    return p._replace(lower=np.full(N, -np.inf), upper=np.full(N, np.inf), weight=0 * p.weight)


def _row_and_bounds(p: Fit) -> Fit:
    return p._replace(A=p.A[:1], b=p.b[:1], weight=0 * p.weight)


def _simplex(p: Fit) -> Fit:
    return _rows(p)._replace(A=np.ones((1, N)), b=np.ones(1), lower=np.zeros(N))


def _l1(p: Fit) -> Fit:
    return _bounds(_rows(p))._replace(weight=p.weight)


def _zeros(p: Fit) -> Any:
    return jnp.zeros(N, p.X.dtype)


def _box(p: Fit) -> Any:
    return jc.sets.Box(p.lower, p.upper)


def _in_simplex(p: Fit) -> Any:
    return jc.sets.Simplex()


def _clip(p: Fit) -> Any:
    return jc.sets.Custom(lambda x: jnp.clip(x, p.lower, p.upper))


def _by_bisection(v: Any) -> Any:
    """A projection onto the simplex that is good enough only for float32."""

    def halve(_: Any, ends: Any) -> Any:
        middle = sum(ends) / 2
        is_low = jnp.sum(jnp.maximum(v - middle, 0)) > 1
        return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

    peak = jax.lax.stop_gradient(jnp.max(v))
    support = v > jax.lax.fori_loop(0, 26, halve, (peak - 1, peak))[0]
    return jnp.maximum(v - (jnp.sum(support * v) - 1) / jnp.sum(support), 0)


def _vertex(g: Any) -> Any:
    return jax.nn.one_hot(jnp.argmin(g), N, dtype=g.dtype)


def _polyhedron(p: Fit) -> Any:
    return jc.sets.Polyhedron(p.A, lower=p.b, upper=p.b, x_lower=p.lower, x_upper=p.upper)


def _cut_box(p: Fit) -> Any:
    return jc.sets.Intersection(_box(p), jc.sets.Hyperplane(p.A[0], p.b[0]))


def _by_copies(p: Fit) -> jc.Solution:
    region = jc.sets.Intersection(_box(p), jc.sets.AffineSet(p.A, p.b))
    return jc.minimize(loss, _zeros(p), region, (p,), jc.ADMM())


def _over(region: Callable[[Fit], Any], method: Any = None) -> Callable[[Fit], jc.Solution]:
    return lambda p: jc.minimize(loss, _zeros(p), region(p), (p,), method)


def _by_lmo(p: Fit) -> jc.Solution:
    return jc.minimize(loss, _zeros(p) + 1 / N, jc.sets.Custom(lmo=_vertex), (p,))


def _with_rows(method: Any, p: Fit) -> jc.Solution:
    return jc.minimize(loss, _zeros(p), _box(p), (p,), method, eq=lambda x, p: p.A @ x - p.b)


def _with_rows_in_a_set(p: Fit) -> jc.Solution:
    def others(x: Any, p: Fit) -> Any:
        return p.A[1:] @ x - p.b[1:]

    return jc.minimize(loss, _zeros(p), _cut_box(p), (p,), jc.AugmentedLagrangian(), eq=others)


def _lasso(p: Fit, norm: Any = jc.prox.L1, **coupling: Any) -> jc.Solution:
    found = jc.minimize_sum(lambda x: loss(x, p), norm(p.weight), _zeros(p), **coupling)
    return found.replace(x=found.z)


def _lasso_reversed(p: Fit) -> jc.Solution:
    return jc.minimize_sum(jc.prox.L1(p.weight), jc.prox.LeastSquares(p.X, p.y), _zeros(p))


def _groups_of_one(weight: Any) -> Any:
    return jc.prox.GroupL1(weight, groups=np.arange(N))


def _soft_threshold(p: Fit) -> Any:
    return jc.prox.Custom(
        lambda v, t: v - jnp.clip(v, -t * p.weight, t * p.weight),
        lambda x: p.weight * jnp.sum(jnp.abs(x)),
    )


def _among_many(region: Callable[[Fit], Any], method: Any = None) -> Callable[[Fit], jc.Solution]:
    """With enough further entries for working sets. Their columns are zero, or repeat the first."""

    def solve(p: Fit) -> jc.Solution:
        on_simplex = isinstance(region(p), jc.sets.Simplex)
        A = jnp.append(p.X, jnp.tile(p.X[:, :1] * on_simplex, _PADDING), axis=1)
        wide = p._replace(
            lower=jnp.pad(p.lower, (0, _PADDING)), upper=jnp.pad(p.upper, (0, _PADDING))
        )
        fit = jc.objectives.LeastSquares(A, p.y)
        found = jc.minimize(fit, jnp.zeros_like(A[0]), region(wide), method=method)
        return found.replace(x=found.x[:N].at[0].add(jnp.sum(found.x[N:])))

    return solve


def _consensus(p: Fit) -> jc.Solution:
    blocks = p.X.reshape(2, -1, N), p.y.reshape(2, -1)
    return jc.consensus(jc.prox.LeastSquares, _zeros(p), blocks, _box(p))


def _floors(p: Fit) -> Fit:
    return _bounds(p)._replace(upper=np.full(N, np.inf))


def _triangular(p: Fit) -> Fit:
    """With N + 1 observations that say as much as all of them."""
    R = np.linalg.qr(np.column_stack([p.X, p.y]), "r")
    return problems.rounded(_floors(p)._replace(X=R[:, :N], y=R[:, N]))


def _as_sdp(p: Fit) -> jc.Solution:
    """minimize t such that [[I, r], [r', t]] and diag(x - lower) are semidefinite."""
    has_floor, floor = jnp.isfinite(p.lower), jnp.nan_to_num(p.lower, neginf=0)

    def matrix(v: Any) -> Any:
        r = (p.X @ v[:N] - p.y)[:, None]
        arrow = jnp.block([[jnp.eye(N + 1, dtype=v.dtype), r], [r.T, v[N:, None]]])
        return jax.scipy.linalg.block_diag(arrow, jnp.diag(jnp.where(has_floor, v[:N] - floor, 1)))

    zero = jnp.zeros(N + 1, p.X.dtype)
    F = jnp.moveaxis(jax.jacfwd(matrix)(zero), -1, 0)
    found = jc.solve_sdp(zero.at[N].set(1), matrix(zero), F)
    return found.replace(x=_inside(found.x[:N], p))


def _as_socp(p: Fit, method: Any = None) -> jc.Solution:
    """minimize t such that norm(Xx - y) <= t, within the bounds and on the rows."""
    eye, ends = jnp.eye(N, dtype=p.X.dtype), jnp.append(p.upper, -p.lower)
    A = jnp.vstack([p.A, eye, -eye, 0 * eye[:1], p.X])
    t = jnp.zeros(len(A), A.dtype).at[len(p.b) + 2 * N].set(-1)
    b, cost = jnp.concatenate([p.b, ends, 0 * t[:1], p.y]), jnp.eye(N + 1, dtype=A.dtype)[N]
    cones = jc.Cones(len(p.b), 2 * N, second_order=(1 + len(p.y),))
    found = jc.solve_conic(None, cost, jnp.column_stack([A, t]), b, cones, method)
    return found.replace(x=_inside(found.x[:N], p))


def _as_exponential(p: Fit) -> jc.Solution:
    """Each finite floor is stated as exp(lower - x) <= 1, in the unit of its column."""
    has_floor, unit = jnp.isfinite(p.lower), jnp.linalg.norm(p.X, axis=0) / jnp.linalg.norm(p.y)
    unit = 2 ** jnp.round(jnp.log2(unit))
    unit = jax.lax.stop_gradient(jnp.where(has_floor & (unit < jnp.inf), unit, has_floor))
    first = jnp.array([1, 0, 0], p.X.dtype)
    A = jnp.kron(jnp.diag(unit), first[:, None])
    b = jnp.outer(unit * jnp.where(has_floor, p.lower, 0) - ~has_floor, first)
    # Further variables hold the residuals, as X'X would be rounded into another problem.
    eye = jnp.eye(N, dtype=p.X.dtype)
    A, b = jnp.block([[p.X[:N], -eye], [A, 0 * A]]), jnp.append(p.y[:N], b.at[:, 1:].set(1))
    P = jax.scipy.linalg.block_diag(0 * eye, eye)
    found = jc.solve_conic(P, 0 * P[0], A, b, jc.Cones(N, exponential=N))
    return found.replace(x=_inside(found.x[:N], p))


def _as_power(p: Fit) -> jc.Solution:
    """minimize sum(t) such that |residual| <= t^(1/2) 1^(1/2) in each row, above the floors."""
    eye, rows = jnp.eye(N + 1, dtype=p.X.dtype), jnp.eye(3, dtype=p.X.dtype)[..., None]
    A = jnp.hstack([jnp.kron(p.X, rows[2]), -jnp.kron(eye, rows[0])])
    b = jnp.outer(p.y, rows[2]) + rows[1].T
    A, b = jnp.vstack([-jnp.eye(N, 2 * N + 1, dtype=A.dtype), A]), jnp.append(-p.lower, b)
    cost, cones = jnp.append(_zeros(p), eye.sum(0)), jc.Cones(0, N, power=(0.5,) * (N + 1))
    found = jc.solve_conic(None, cost, A, b, cones)
    return found.replace(x=_inside(found.x[:N], p))


def _as_soft_rows(p: Fit) -> jc.Solution:
    """Each observation is a row with a quadratic weight, and there is no other cost."""
    A, b = jnp.vstack([p.X, p.A]), jnp.append(p.y, p.b)
    weight = jnp.append(jnp.ones_like(p.y), jnp.full_like(p.b, jnp.inf))
    rows = {"A": A, "lower": b, "upper": b, "quadratic_penalty": weight}
    return jc.solve_qp(jc.QP(None, _zeros(p), **rows, x_lower=p.lower, x_upper=p.upper))


def _inside(x: Any, p: Fit) -> Any:
    """Cones hold only to the tolerance, and the judge wants bounds exactly."""
    return x + jax.lax.stop_gradient(jnp.clip(x, p.lower, p.upper) - x)


def _qp(method: Any, data: dict[str, Any], by_function: bool = False) -> jc.Solution:
    A = functools.partial(jnp.matmul, data["A"]) if by_function else data["A"]
    return jc.solve_qp(jc.QP(**data | {"A": A}), method)


def as_sparse_qp(data: dict[str, Any], **options: Any) -> jc.Solution:
    """With enough further variables for a sparse factorisation. They end at zero."""
    (m, n), more = data["A"].shape, _PADDING // 2
    own, pairs = np.arange(n, n + more), np.argwhere(np.ones((max(m, n), n)))
    diagonal = jnp.full(more, jnp.max(jnp.diagonal(data["P"])), data["P"].dtype)
    P = jnp.append(data["P"], diagonal), np.vstack([pairs[: n * n], np.c_[own, own]])
    given = {k: jnp.pad(data[k], (0, more)) for k in ("q", "x_lower", "x_upper")}
    given["x_upper"] = given["x_upper"].at[n:].set(np.inf)
    given["x_lower"] = given["x_lower"].at[n:].set(-np.inf)
    with jax.ensure_compile_time_eval():
        given["P"] = BCOO(P, shape=(n + more,) * 2)
        given["A"] = BCOO((data["A"].ravel(), pairs[: m * n]), shape=(m, n + more))
    found = jc.solve_qp(jc.QP(**data | given), **options)
    return found.replace(x=found.x[:n], bound_dual=found.bound_dual[:n], ray=found.ray[:n])


DEFAULTS = {
    "solve_qp": Door(functools.partial(_qp, None)),
    "sparse_qp": Door(as_sparse_qp),
    "box": Door(_over(_box), _bounds),
    "simplex": Door(_over(_in_simplex), _simplex),
    "affine": Door(_over(lambda p: jc.sets.AffineSet(p.A, p.b)), _rows),
    "polyhedron": Door(_over(_polyhedron), _rows_and_bounds, in_step=False),
    "intersection": Door(_over(_cut_box), _row_and_bounds),
    "projection": Door(_over(_clip), _bounds),
    "lmo": Door(_by_lmo, _simplex, has_gradient=False),
    "sqp": Door(functools.partial(_with_rows, None), _rows_and_bounds),
    "own_simplex": Door(_over(lambda _: jc.sets.Custom(jc.sets.Simplex().project)), _simplex),
    "proximal": Door(_over(lambda p: jc.prox.L1(p.weight)), _l1),
    "proximal_group": Door(_over(lambda p: _groups_of_one(p.weight)), _l1),
    "own_proximal": Door(_over(_soft_threshold), _l1),
    "blocks_l1": Door(_among_many(lambda p: jc.prox.L1(p.weight)), _l1),
    "blocks_box": Door(_among_many(_box), _bounds),
    "blocks_simplex": Door(_among_many(_in_simplex), _simplex, False, in_step=False),
    "minimize_sum": Door(_lasso, _l1),
    "reversed_sum": Door(_lasso_reversed, _l1),
    "coupled_sum": Door(functools.partial(_lasso, A=np.eye(N)), _l1),
    "group_sum": Door(functools.partial(_lasso, norm=_groups_of_one), _l1),
    "consensus": Door(_consensus, _bounds),
    "soft_rows": Door(_as_soft_rows, _rows_and_bounds),
    "second_order": Door(_as_socp, _rows_and_bounds),
    "exponential": Door(_as_exponential, _triangular),
    "power": Door(_as_power, _triangular),
    "solve_sdp": Door(_as_sdp, _triangular, in_step=False),
}
# Methods that these problems get only on request.
OTHERS = {
    "qp_admm": Door(functools.partial(_qp, jc.ADMM())),
    "qp_rough": Door(functools.partial(_qp, jc.ADMM(finish=False))),
    "qp_function": Door(functools.partial(_qp, jc.ADMM(linearized=True), by_function=True)),
    "qp_interior": Door(functools.partial(_qp, jc.InteriorPoint())),
    "cones_admm": Door(functools.partial(_as_socp, method=jc.ADMM()), _rows_and_bounds),
    "rough_simplex": Door(_over(lambda _: jc.sets.Custom(_by_bisection)), _simplex),
    "fista": Door(_over(_box, jc.ProjectedGradient(accelerated=True)), _bounds),
    "mirror": Door(_over(_in_simplex, jc.MirrorDescent()), _simplex),
    "blocks_away": Door(_among_many(_in_simplex, jc.FrankWolfe()), _simplex, False, in_step=False),
    "admm": Door(_over(_box, jc.ADMM()), _bounds),
    "admm_simplex": Door(_over(_in_simplex, jc.ADMM()), _simplex),
    "admm_sets": Door(_by_copies, _rows_and_bounds, has_gradient=False),
    "multipliers": Door(functools.partial(_with_rows, jc.AugmentedLagrangian()), _rows_and_bounds),
    "multipliers_set": Door(_with_rows_in_a_set, _rows_and_bounds),
    "barrier": Door(functools.partial(_with_rows, jc.Barrier()), _rows_and_bounds),
}
DOORS = DEFAULTS | OTHERS
