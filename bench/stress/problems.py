"""Untidy problems whose least objective is known in float64, from another solver.

All data is rounded to float32 first, so that both dtypes state the very same problem.
"""

from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.optimize
import scipy.sparse
from sklearn import datasets

from bench.stress.exact import by_active_set

ROWS, N, M = 40, 10, 6  # observations, variables and constraints
# In the order of their seeds.
_EVERY = ("units", "conditioned", "both", "exact", "degenerate", "raw", "big cost", "at rest")
LOPSIDED = ("level", "intercept", "heavy", "zero")
QP_KINDS = (*_EVERY, *LOPSIDED)
KINDS = (*_EVERY[:6], *LOPSIDED)


class Fit(NamedTuple):
    """minimize |Xx - y|^2 / 2 + weight |x|_1 subject to Ax = b, with x within its bounds."""

    X: np.ndarray
    y: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    A: np.ndarray
    b: np.ndarray
    weight: np.ndarray


def loss(x: Any, p: Fit) -> Any:
    return ((p.X @ x - p.y) ** 2).sum() / 2


def rounded(tree: Any) -> Any:
    return type(tree)(*(np.asarray(a, np.float32).astype(float) for a in tree))


def fit(kind: str, rng: np.random.Generator) -> Fit:
    """`units` differ by up to 1e6, X'X is `conditioned` up to 1e6, and `exact` fits exactly.

    A number from 10 to 1e6 is the features' common `level`, the `intercept`, or the weight of one
    `heavy` row. The answer is `zero` either because y is, or because of the bounds.
    """
    units = 10 ** rng.uniform(-3, 3, N) if kind in ("units", "both", "exact") else np.ones(N)
    X, x = rng.standard_normal((ROWS, N)), rng.uniform(-1, 1, N)
    if kind in ("conditioned", "both"):
        U, _, Vt = np.linalg.svd(X, full_matrices=False)
        X = 6 * U * np.geomspace(1, 10 ** -rng.uniform(1, 3), N) @ Vt
    if kind == "degenerate":  # equal columns, and bounds that are active with no multiplier
        X[:, 1], x[2:5] = X[:, 0], 0
    large = 10 ** rng.uniform(1, 6) if kind in LOPSIDED else 0
    X, x = X + large * (kind == "level"), x * (kind != "zero")
    if kind == "intercept":
        X[:, 0], x[0] = 1, large
    y = X @ x + (kind not in ("exact", "degenerate")) * 0.03 * rng.standard_normal(ROWS)
    if kind == "heavy":
        X[0], y[0] = large * X[0], large * y[0]
    slack = np.where(rng.random((2, N)) < 0.3, np.inf, rng.uniform(-0.3, 2, (2, N)))
    lower = x - (np.abs(slack[0]) if kind in ("exact", "degenerate") else slack[0])
    upper = np.maximum(x + np.abs(slack[1]), lower + 0.1)
    lower[2:5] = np.where(kind == "degenerate", 0, lower[2:5])
    if kind == "raw":
        X, y = _raw_sample(rng)
        units = np.abs(X).max(axis=0)
        X, lower, upper = X / units, np.where(rng.random(N) < 0.5, 0, -np.inf), upper + np.inf
    A = rng.standard_normal((M // 2, N)) * (rng.random((M // 2, N)) < 0.7)
    A[:, 0] = rng.uniform(0.5, 1, M // 2)
    inside = np.clip(x, lower + 0.03 * (kind != "degenerate"), upper - 0.03)
    weight = 10 ** rng.uniform(-3, -1) * np.median(np.abs(y @ X * units))
    weight = 10 ** rng.uniform(-1, 1) if kind in LOPSIDED else weight
    if kind == "zero":
        y = -np.linalg.pinv(X).T @ rng.uniform(0.1, 1, N) * weight * (rng.random() < 0.5)
        lower, upper, inside = np.where(y.any(), 0, -np.abs(slack[0])), np.abs(slack[1]), 0 * x
    return rounded(Fit(X * units, y, lower / units, upper / units, A * units, A @ inside, weight))


_RAW: list[Any] = []


def _raw_sample(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns of one of scikit-learn's data sets, as they are, with an intercept."""
    if not _RAW:
        _RAW.append(datasets.load_diabetes(return_X_y=True, scaled=False))
        _RAW.extend(f(return_X_y=True) for f in (datasets.load_wine, datasets.load_breast_cancer))
    X, y = _RAW[rng.integers(len(_RAW))]
    rows, columns = rng.choice(len(X), ROWS, False), rng.choice(X.shape[1], N - 1, False)
    return np.column_stack([np.ones(ROWS), X[np.ix_(rows, columns)]]), y[rows].astype(float)


def as_qp(p: Fit) -> dict[str, np.ndarray]:
    """The fit with Ax = b, as the arguments of jc.QP. P is rounded, so it is a nearby problem."""
    A, zeros = np.vstack([p.A, 0 * p.A]), np.zeros(M // 2)
    qp = {"P": p.X.T @ p.X, "q": -p.y @ p.X, "A": A, "x_lower": p.lower, "x_upper": p.upper}
    return qp | {"lower": np.append(p.b, zeros), "upper": np.append(p.b, zeros)}


def qp(kind: str, rng: np.random.Generator) -> dict[str, np.ndarray]:
    if kind == "big cost":  # a transport LP in which some routes are forbidden by their cost
        A = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))])
        cost, plan = (
            rng.uniform(1, 10, N),
            rng.integers(1, 5, 9) * np.where(rng.random() < 0.5, 1, np.eye(3).ravel()),
        )
        banned = rng.choice([1, 2, 3, 5, 6, 7], 2, False)
        cost[banned], plan[banned] = 10 ** rng.uniform(4, 12), 0
        found = {"P": np.zeros((N, N)), "q": cost, "A": np.pad(A, ((0, 0), (0, 1)))}
        found |= {"lower": A @ plan, "upper": A @ plan}
        found |= {"x_lower": np.zeros(N), "x_upper": np.full(N, np.inf)}
    elif kind == "at rest":  # the unconstrained minimum is feasible, and some variables are free
        x, A = rng.integers(-3, 4, N) / 2, rng.integers(-4, 5, (M, N)) / 4
        x *= (np.arange(N) < 4) | (rng.random() < 0.5)
        P = np.diag(2.0 ** rng.integers(-4, 5, N) * (np.arange(N) >= 4))
        found = {"P": P, "q": -P @ x, "A": A, "lower": A @ x, "upper": A @ x}
        found |= {"x_lower": x - 20, "x_upper": x + 20}
    else:
        found = as_qp(fit(kind, rng))
        found["P"] = found["P"] * (1 + 4e-7 * np.eye(N))  # so that rounding leaves it convex
    return {key: np.asarray(a, np.float32).astype(float) for key, a in found.items()}


def by_clarabel(P: Any, q: Any, A: Any, lower: Any, upper: Any, x_lower: Any, x_upper: Any) -> Any:
    """The minimizer of a QP, or None. It is solved in units that give P a diagonal of 1."""
    unit = 1 / np.sqrt(np.where(np.diag(P) > 0, np.diag(P), 1))
    C = np.vstack([A * unit, np.eye(len(q))])
    low, high = np.append(lower, x_lower / unit), np.append(upper, x_upper / unit)
    equal = (low == high) & C.any(axis=1)
    above, below = (np.isfinite(side) & (low < high) for side in (high, low))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    found = clarabel.DefaultSolver(
        scipy.sparse.csc_matrix(np.triu(P * np.outer(unit, unit))),
        q * unit,
        scipy.sparse.csc_matrix(np.vstack([C[equal], C[above], -C[below]])),
        np.concatenate([high[equal], high[above], -low[below]]),
        [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())],
        settings,
    ).solve()
    return np.clip(unit * found.x, x_lower, x_upper) if "Solved" in str(found.status) else None


def as_fit(qp: dict[str, np.ndarray]) -> Fit:
    """A QP from `as_qp`, whose P must be definite."""
    X, rows = np.linalg.cholesky(qp["P"]).T, slice(M // 2)
    sides = qp["x_lower"], qp["x_upper"], qp["A"][rows], qp["upper"][rows]
    return Fit(X, np.linalg.solve(X.T, -qp["q"]), *sides, np.zeros(()))


def minimizer(p: Fit | dict[str, np.ndarray], kind: str) -> Any:
    """That of a QP or a fit, or None if the other solver fails."""
    if kind in LOPSIDED:  # Clarabel would need X'X, whose condition number is up to 1e14
        return by_active_set(*(as_fit(p) if isinstance(p, dict) else p))
    if isinstance(p, dict):
        return by_clarabel(**p) if p["P"].any() else _by_highs(p)
    if p.weight:
        return _with_l1(p)
    if len(p.A):
        return by_clarabel(p.X.T @ p.X, -p.y @ p.X, p.A, p.b, p.b, p.lower, p.upper)
    unit = 1 / np.linalg.norm(p.X, axis=0)
    bounds = p.lower / unit, p.upper / unit
    return unit * scipy.optimize.lsq_linear(p.X * unit, p.y, bounds, "bvls", tol=1e-14).x


def _by_highs(lp: dict[str, np.ndarray]) -> Any:
    bounds = np.column_stack([lp["x_lower"], lp["x_upper"]])
    cost = np.minimum(lp["q"], 1e3)  # as large as makes a difference
    return scipy.optimize.linprog(cost, A_eq=lp["A"], b_eq=lp["upper"], bounds=bounds).x


def _with_l1(p: Fit) -> Any:
    """With x as the difference of two vectors that are not negative."""
    X, none = np.hstack([p.X, -p.X]), np.zeros(0)
    sides = np.zeros(2 * N), np.full(2 * N, np.inf)
    found = by_clarabel(X.T @ X, p.weight - p.y @ X, np.zeros((0, 2 * N)), none, none, *sides)
    return None if found is None else found[:N] - found[N:]
