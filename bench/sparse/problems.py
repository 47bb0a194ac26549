"""The problems, and the measure of accuracy. All bounds are rows of A, as OSQP wants them."""

from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from bench.qp.workloads import DATA

Problem = dict[str, Any]

MAROS_MESZAROS = DATA / "maros_meszaros"
INF = np.inf


def read(name: str) -> Problem:
    data = scipy.io.loadmat(MAROS_MESZAROS / f"{name}.mat", spmatrix=False)
    problem = {key: sp.csr_array(data[key], dtype=float) for key in "PA"}
    problem["q"] = data["q"].ravel().astype(float)
    for side in ("lower", "upper"):
        bound = data[side[0]].ravel().astype(float)
        problem[side] = np.where(np.abs(bound) < 9e19, bound, np.copysign(INF, bound))
    return problem


def kkt_error(problem: Problem, x: np.ndarray, y: np.ndarray) -> float:
    """The worst of the primal and dual residuals and the gap, each against 1 + its largest part."""
    P, q, A, lower, upper = (problem[key] for key in ("P", "q", "A", "lower", "upper"))
    if not np.isfinite(np.append(x, y)).all():
        return INF
    y = np.where(np.isinf(np.where(y > 0, upper, lower)), 0, y)
    Ax, Px, Aty = A @ x, P @ x, y @ A
    support = y[y > 0] @ upper[y > 0] + y[y < 0] @ lower[y < 0]

    def relative(error: Any, *parts: Any) -> float:
        return np.abs(error).max() / (1 + max(np.abs(part).max() for part in parts))

    values = x @ Px, q @ x, support
    return max(
        relative(Ax - np.clip(Ax, lower, upper), Ax),
        relative(Px + q + Aty, Px, q, Aty),
        relative(sum(values), *values),
    )


def random_qp(n: int) -> Problem:
    """10n nonzeros at random places: half in P, and half in n/2 rows, some of them equalities."""
    rng, m = np.random.default_rng(0), n // 2
    above = _scattered(rng, n, n, 2)
    above = above + above.T
    P = above + sp.diags_array(abs(above).sum(axis=1) + 0.01)
    A = _scattered(rng, m, n, 10)
    b, equal = A @ rng.random(n), np.arange(m) < m // 5
    upper = np.where(equal, b, b + rng.random(m))
    return _with_bounds(P, rng.standard_normal(n), A, np.where(equal, b, -INF), upper, 0, 1)


def portfolio(n: int, k: int = 100) -> Problem:
    """A long-only portfolio with k factors, in the sparse form of OSQP's benchmarks: f = F'x.

    Each asset is exposed to the market, and to a tenth of the other factors.
    """
    rng = np.random.default_rng(0)
    F = sp.hstack([1 + 0.3 * rng.standard_normal((n, 1)), _scattered(rng, n, k - 1, k // 10)])
    P = sp.diags_array(np.append(2 * np.sqrt(k) * rng.uniform(0.1, 1, n), np.full(k, 2.0)))
    A = sp.block_array([[F.T, -sp.eye_array(k)], [np.ones((1, n)), None]])
    b, q = np.append(np.zeros(k), 1), np.append(-rng.standard_normal(n), np.zeros(k))
    return _with_bounds(P, q, A, b, b, np.append(np.zeros(n), np.full(k, -INF)), INF)


def lasso(n: int) -> Problem:
    """|Xw - b|^2 / 2 + c |w|_1 with n features and n/2 samples of 20 each, as w = u - v."""
    rng, m = np.random.default_rng(0), n // 2
    X = _scattered(rng, m, n, 20)
    b = X @ (rng.standard_normal(n) * (rng.random(n) < 0.05)) + 0.1 * rng.standard_normal(m)
    P = sp.diags_array(np.append(np.zeros(2 * n), np.ones(m)))
    q = np.append(np.full(2 * n, 0.02 * np.abs(b @ X).max()), np.zeros(m))
    A = sp.hstack([X, -X, -sp.eye_array(m)])
    return _with_bounds(P, q, A, b, b, np.append(np.zeros(2 * n), np.full(m, -INF)), INF)


def _scattered(rng: np.random.Generator, m: int, n: int, per_row: int) -> sp.csr_array:
    columns = rng.integers(n, size=m * per_row, dtype=np.int32)
    starts = np.arange(m + 1, dtype=np.int32) * per_row
    matrix = sp.csr_array((rng.standard_normal(m * per_row), columns, starts), (m, n))
    matrix.sum_duplicates()
    return matrix


def _with_bounds(P: Any, q: Any, A: Any, lower: Any, upper: Any, low: Any, high: Any) -> Problem:
    low, high = np.broadcast_to(low, len(q)), np.broadcast_to(high, len(q))
    kept = np.isfinite(low) | np.isfinite(high)
    return {
        "P": sp.csr_array(P),
        "q": q,
        "A": sp.vstack([A, sp.eye_array(len(q), format="csr")[kept]], format="csr"),
        "lower": np.append(lower, low[kept]),
        "upper": np.append(upper, high[kept]),
    }


def mpc(horizon: int, batch: tuple[int, ...] = (), states: int = 8, inputs: int = 3) -> Problem:
    """A random plant follows a reference within limits. Its states and inputs are all variables."""
    rng, steps = np.random.default_rng(0), sp.eye_array(horizon)
    F = np.linalg.qr(np.eye(states) + 0.2 * rng.standard_normal((states, states)))[0]
    F, B = F * np.sign(np.diag(F)), rng.standard_normal((states, inputs)) / 4
    A = sp.kron(steps, np.hstack([-np.eye(states), B]))
    A += sp.kron(sp.eye_array(horizon, k=-1), np.hstack([F, 0 * B]))
    A = sp.csr_array(A)
    A.eliminate_zeros()
    weights = np.tile(np.append(np.ones(states), np.full(inputs, 0.1)), horizon)
    limits = np.tile(np.append(np.full(states, 2.0), np.full(inputs, 0.5)), horizon)
    walk = np.cumsum(rng.standard_normal((*batch, horizon, states + inputs)), axis=-2)
    q = -weights * 3 * np.sin(walk / 3).reshape(*batch, -1)
    rows = {"A": A, "lower": np.zeros(A.shape[0]), "upper": np.zeros(A.shape[0])}
    return {"P": sp.diags_array(weights), "q": q, **rows, "x_lower": -limits, "x_upper": limits}


def flux_balance(reactions: int) -> Problem:
    """An LP: the steady state of a metabolic network, in which a few metabolites are hubs."""
    rng, m = np.random.default_rng(0), 2 * reactions // 3
    columns = np.repeat(np.arange(reactions), 4)
    near = (columns * m // reactions + rng.integers(-15, 16, len(columns))) % m
    rows = np.where(rng.random(len(columns)) < 0.25, rng.zipf(1.5, len(columns)) % m, near)
    values = rng.choice([-2.0, -1, -1, 1, 1, 2], len(columns))
    S = sp.csr_array((values, (rows, columns)), (m, reactions))
    q = (rng.random(reactions) < 0.01) * -(10 ** rng.uniform(-3, 1, reactions))
    lower = rng.choice([-1000.0, -10, 0], reactions, p=[0.45, 0.05, 0.5])
    return _with_bounds(sp.csr_array((reactions,) * 2), q, S, np.zeros(m), np.zeros(m), lower, 1000)


def transport(side: int) -> Problem:
    """An LP: move one random histogram to another, at the cost of the distance in the plane."""
    rng, eye, ones = np.random.default_rng(0), sp.eye_array(side), np.ones((1, side))
    points, mass = rng.random((2, side, 2)), rng.dirichlet(np.ones(side), 2).ravel()
    cost = np.linalg.norm(points[0][:, None] - points[1], axis=-1).ravel()
    A = sp.vstack([sp.kron(eye, ones), sp.kron(ones, eye)])
    return _with_bounds(sp.csr_array((side**2,) * 2), cost, A, mass, mass, 0, INF)
