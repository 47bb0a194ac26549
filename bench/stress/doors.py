"""Each door with its default method, and how its answers and gradients are judged."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc
from bench.stress import problems
from bench.stress.problems import Fit, N
from jaxcon.core.versions import enable_x64

WRONG = 0.01  # of the objective's own size, or of the gradient's
_ROUNDING = 100  # units in the last place, which an answer may be off where the least value is zero


class Tally(NamedTuple):
    problems: int
    solved: int
    wrong: int  # SOLVED, but too high or infeasible
    gradients: int  # those that could be compared
    flagged: int  # NaN
    silent: int  # finite, and off


def loss(x: Any, p: Fit) -> Any:
    return ((p.X @ x - p.y) ** 2).sum() / 2


def rows(x: Any, p: Fit) -> Any:
    return p.A @ x - p.b


def _box(p: Fit) -> Any:
    return jc.sets.Box(p.lower, p.upper)


def _zeros(p: Fit) -> Any:
    return jnp.zeros(N, p.X.dtype)


def _with_rows(method: Any, p: Fit) -> jc.Solution:
    return jc.minimize(loss, _zeros(p), _box(p), (p,), method, eq=rows)


def _lasso(p: Fit) -> jc.Solution:
    found = jc.minimize_sum(lambda x: loss(x, p), jc.prox.L1(p.weight), _zeros(p))
    return found.replace(x=found.z)


def _consensus(p: Fit) -> jc.Solution:
    blocks = p.X.reshape(2, -1, N), p.y.reshape(2, -1)
    return jc.consensus(jc.prox.LeastSquares, _zeros(p), blocks, _box(p))


def _by_lmo(p: Fit) -> jc.Solution:
    simplex = jc.sets.Custom(lmo=lambda g: jax.nn.one_hot(jnp.argmin(g), N, dtype=g.dtype))
    return jc.minimize(loss, _zeros(p) + 1 / N, simplex, (p,))


def _row_minimizer(p: Fit) -> Any:
    return problems.by_clarabel(**problems.as_qp(p))


class Door(NamedTuple):
    solve: Callable[[Any], jc.Solution]
    minimizer: Callable[[Any], Any]
    equalities: Callable[[Fit], Any] = lambda p: (p.A[:0], p.b[:0])
    has_l1: bool = False
    has_gradient: bool = True


def _given_rows(p: Fit) -> Any:
    return p.A, p.b


def _sum_row(_: Fit) -> Any:
    return np.ones((1, N)), np.ones(1)


DOORS = {
    "solve_qp": Door(lambda data: jc.solve_qp(jc.QP(**data)), problems.qp_minimizer),
    "box": Door(lambda p: jc.minimize(loss, _zeros(p), _box(p), (p,)), problems.bounded_minimizer),
    "simplex": Door(
        lambda p: jc.minimize(loss, _zeros(p), jc.sets.Simplex(), (p,)),
        problems.simplex_minimizer,
        _sum_row,
    ),
    "lmo": Door(_by_lmo, problems.simplex_minimizer, _sum_row, has_gradient=False),
    "sqp": Door(functools.partial(_with_rows, None), _row_minimizer, _given_rows),
    "multipliers": Door(
        functools.partial(_with_rows, jc.AugmentedLagrangian()), _row_minimizer, _given_rows
    ),
    "minimize_sum": Door(_lasso, problems.lasso_minimizer, has_l1=True),
    "consensus": Door(_consensus, problems.bounded_minimizer),
}


def kinds_of(door: str) -> tuple[str, ...]:
    return problems.QP_KINDS if door == "solve_qp" else problems.KINDS


@functools.cache
def _compiled(name: str, with_gradient: bool) -> Any:
    """A batch's solutions, and the gradients of w'x in the linear term, or in y."""
    door = DOORS[name]

    def weighted(varied: Any, data: Any, w: Any) -> Any:
        found = door.solve(data | {"q": varied} if name == "solve_qp" else data._replace(y=varied))
        return w @ found.x, found

    def one(data: Any, w: Any) -> Any:
        varied = data["q"] if name == "solve_qp" else data.y
        if with_gradient:
            return jax.grad(weighted, has_aux=True)(varied, data, w)
        return None, weighted(varied, data, w)[1]

    return jax.jit(jax.vmap(one))


class _Judged(NamedTuple):
    """One problem in a common form: x'Px/2 + q'x, or a fit, under Ax = b."""

    value: Callable[[np.ndarray], float]
    P: np.ndarray
    A: np.ndarray
    b: np.ndarray
    bounds: np.ndarray  # (2, N) or the kinks of an L1 term
    pull: np.ndarray  # the derivative of the gradient in what is varied
    rounding: Callable[[np.ndarray, float], float]


def _common_form(name: str, p: Any) -> _Judged:
    if name == "solve_qp":
        P, q, bounds = p["P"], p["q"], np.stack([p["x_lower"], p["x_upper"]])

        def rounding(x: np.ndarray, eps: float) -> float:
            return eps * (np.abs(x) @ np.abs(P) @ np.abs(x) + eps * np.trace(P) * (x @ x))

        value = lambda x: x @ P @ x / 2 + q @ x  # noqa: E731
        return _Judged(value, P, p["A"], p["upper"], bounds, np.eye(N), rounding)
    door = DOORS[name]
    has_box = not door.has_l1 and door.equalities is not _sum_row
    return _Judged(
        lambda x: loss(x, p) + door.has_l1 * p.weight * np.abs(x).sum(),
        p.X.T @ p.X,
        *door.equalities(p),
        np.stack([p.lower, p.upper]) if has_box else np.zeros((2, N)),
        -p.X.T,
        lambda x, eps: np.sum((eps * np.abs(p.X) @ np.abs(x)) ** 2),
    )


def _true_gradient(form: _Judged, best: np.ndarray, x: np.ndarray, w: np.ndarray) -> Any:
    """By the optimality conditions on the answer's face. None if the face or x is in doubt."""
    size = np.sqrt(np.diag(form.P))
    distance = np.abs(best - form.bounds).min(axis=0) * size / (np.abs(best * size).max() + 1e-300)
    free = distance > 1e-7
    if not size.all() or np.any(free != (x != form.bounds.astype(x.dtype)).all(axis=0)):
        return None
    A = form.A[form.A.any(axis=1)][:, free] / size[free]
    A /= np.linalg.norm(A, axis=1, keepdims=True) + 1e-300
    P = (form.P / np.outer(size, size))[np.ix_(free, free)]
    K = np.block([[P, A.T], [A, np.zeros((len(A), len(A)))]])
    if free.sum() <= len(A) or distance[free].min() < 1e-4 or np.linalg.cond(K) > 3e6:
        return None
    u = np.linalg.solve(K, np.append((w / size)[free], np.zeros(len(A))))[: free.sum()]
    return -(u / size[free]) @ form.pull[free]


def judge(name: str, kind: str, dtype: str, count: int, seed: int, gradients: bool = True) -> Tally:
    """Solve this many problems of one kind as a batch, and count how they went."""
    door, rng = DOORS[name], np.random.default_rng([seed, problems.QP_KINDS.index(kind)])
    each = [(problems.qp if name == "solve_qp" else problems.fit)(kind, rng) for _ in range(count)]
    forms = [_common_form(name, p) for p in each]
    w = np.stack([rng.standard_normal(N) * np.sqrt(np.diag(form.P)) for form in forms])
    batch = jax.tree.map(lambda *arrays: np.stack(arrays).astype(dtype), *each)
    with enable_x64(dtype == "float64"):
        run = _compiled(name, gradients and door.has_gradient)
        slopes, found = jax.device_get(run(batch, w.astype(dtype)))

    tally, eps = np.zeros(len(Tally._fields), int), _ROUNDING * np.finfo(dtype).eps
    for i, (p, form) in enumerate(zip(each, forms, strict=True)):
        best, x = door.minimizer(p), found.x[i].astype(float)
        if best is None:
            continue
        least, terms = form.value(best), np.abs(form.A) @ (np.abs(x) + np.abs(best))
        too_high = form.value(x) - least > WRONG * abs(least) + form.rounding(best, eps)
        outside = np.any(np.abs(form.A @ x - form.b) > 1e-3 * (terms + eps * terms.max(initial=0)))
        is_solved = found.status[i] == jc.Status.SOLVED
        tally[:3] += 1, is_solved, is_solved and (too_high or outside)
        if is_solved and slopes is not None:
            true = _true_gradient(form, best, found.x[i], w[i])
            if true is not None:
                # Each entry of q is in the units of its variable.
                unit = np.sqrt(np.diag(form.P)) if name == "solve_qp" else 1
                error = np.linalg.norm((slopes[i] - true) * unit) / np.linalg.norm(true * unit)
                tally[3:] += 1, np.isnan(error), error > WRONG
    return Tally(*tally.tolist())
