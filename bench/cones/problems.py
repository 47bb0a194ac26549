"""Batches of cone programs, as the arguments of `solve_conic`, and their solutions by Clarabel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

import jaxcon as jc

FEET = np.array([[0.3, 0.2, -0.3], [0.3, -0.2, -0.3], [-0.3, 0.2, -0.3], [-0.3, -0.2, -0.3]])


class Batch(NamedTuple):
    """P and A may be shared."""

    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    cones: jc.Cones

    def cast(self, dtype: Any) -> "Batch":
        return Batch(*(a.astype(dtype) for a in self[:4]), self.cones)

    def member(self, i: int) -> "Batch":
        P, A = (M[i] if M.ndim > 2 else M for M in (self.P, self.A))
        return Batch(P, self.q[i], A, self.b[i], self.cones)


def friction(wrenches: np.ndarray, mu: float = 0.6) -> Batch:
    """Four feet share each wrench. They carry 120 N in all, and at most 80 N each."""
    W = np.hstack([np.vstack([np.eye(3), np.cross(np.eye(3), foot)]) for foot in FEET])
    up, cone = np.kron(np.eye(4), [0, 0, 1]), [[0, 0, mu], [1, 0, 0], [0, 1, 0]]
    A = np.vstack([up.sum(axis=0), up, -np.kron(np.eye(4), cone)])
    b = np.tile(np.r_[120, np.full(4, 80.0), np.zeros(12)], (len(wrenches), 1))
    cones = jc.Cones(zero=1, nonnegative=4, second_order=(3,) * 4)
    return Batch(2 * W.T @ W + 0.02 * np.eye(12), -2 * wrenches @ W, A, b, cones)


def feet(rng: np.random.Generator, size: int) -> Batch:
    return friction(rng.standard_normal((size, 6)) * [40, 40, 20, 8, 8, 4] + [0, 0, 120, 0, 0, 0])


def thrust(rng: np.random.Generator, size: int, horizon: int = 8) -> Batch:
    """A point mass in space is steered to rest, with a limit on the length of each thrust."""
    steps = np.arange(horizon)
    moved = np.kron(np.maximum(steps[:, None] - steps + 0.5, 0) / 4, np.eye(3))
    start, speed = rng.standard_normal((2, size, 1, 3))
    drift = (3 * start + speed * (steps[:, None] + 1) / 2).reshape(size, -1)
    A, b = -np.kron(np.eye(horizon), np.eye(4, 3, -1)), np.tile([1.0, 0, 0, 0], (size, horizon))
    P = moved.T @ moved + 0.3 * np.eye(3 * horizon)
    return Batch(P, drift @ moved, A, b, jc.Cones(second_order=(4,) * horizon))


def risk(rng: np.random.Generator, size: int, n: int = 15) -> Batch:
    """The best return of a long portfolio within a budget for its risk."""
    root = np.linalg.cholesky(np.cov(rng.standard_normal((n, 3 * n)) + rng.standard_normal(3 * n)))
    A = np.vstack([np.ones(n), -np.eye(n), np.zeros(n), -root.T])
    b = np.tile(np.eye(len(A))[0], (size, 1))
    b[:, n + 1] = np.linalg.norm(root.mean(axis=0)) * rng.uniform(1, 1.2, size)
    cones = jc.Cones(zero=1, nonnegative=n, second_order=(n + 1,))
    return Batch(np.zeros((n, n)), -rng.random((size, n)), A, b, cones)


def robust(rng: np.random.Generator, size: int, n: int = 8, count: int = 6) -> Batch:
    """The nearest point that meets each of some uncertain rows. Each problem has its own rows."""
    A = rng.standard_normal((size, count, 4, n)) * np.array([1, 0.3, 0.3, 0.3])[:, None]
    b = (rng.uniform(0.5, 1.5, (size, count, 1)) * np.eye(4)[0]).reshape(size, -1)
    cones = jc.Cones(second_order=(4,) * count)
    return Batch(np.eye(n), 2 * rng.standard_normal((size, n)), A.reshape(size, -1, n), b, cones)


WORKLOADS: dict[str, Callable[..., Batch]] = {f.__name__: f for f in (feet, thrust, risk, robust)}


def complementary_pair(rng: np.random.Generator, cones: jc.Cones) -> np.ndarray:
    """A random s in the cones and y in their duals, with s'y = 0 and s + y inside."""
    on = rng.random(cones.nonnegative) < 0.5
    parts = [rng.standard_normal(cones.zero) * [[0], [1]], rng.uniform(0.3, 2, len(on)) * [on, ~on]]

    def pair(s: Any, y: Any, inside: Any, dual_inside: Any) -> np.ndarray:
        options = [(s, y), (s, y), (s + inside, 0 * y), (0 * s, y + dual_inside)]
        return np.array(options[rng.integers(4)]) * rng.uniform(0.3, 2, (2, 1))

    for rows in cones.second_order:
        u, axis = rng.standard_normal(rows - 1), np.eye(rows)[0]
        parts.append(pair(*(np.append(np.linalg.norm(u), v) for v in (u, -u)), axis, axis))
    for k in cones.psd:
        U, on = np.linalg.qr(rng.standard_normal((k, k)))[0], np.arange(k) < rng.integers(k + 1)
        scale = np.where(np.eye(k), 1, 2**0.5)
        both = [U * (rng.uniform(0.3, 2, k) * kept) @ U.T * scale for kept in (on, ~on)]
        parts.append(np.array([M[np.tril_indices(k)] for M in both]))
    for r in rng.uniform(-2, 2, cones.exponential):
        s, y = np.array([r, 1, np.exp(r)]), np.array([-1, r - 1, np.exp(-r)])
        parts.append(pair(s, y, np.eye(3)[2], np.eye(3)[2]))
    for a in cones.power:
        r, side = rng.uniform(-2, 2), rng.choice([-1, 1])
        s, inside = np.array([np.exp((1 - a) * r), np.exp(-a * r), side]), np.array([1, 1, 0])
        parts.append(pair(s, [a, 1 - a, -1] / s, inside, inside))
    return np.hstack(parts)


def planted(
    rng: np.random.Generator, cones: jc.Cones, n: int, rank: int, kind: str = "SOLVED"
) -> tuple[Batch, np.ndarray]:
    """One problem that has this status by construction, and its x if it has one."""
    (s, y), x = complementary_pair(rng, cones), rng.standard_normal(n)
    A, factor = rng.standard_normal((cones.rows, n)), rng.standard_normal((n, rank))
    if kind == "INFEASIBLE":
        A -= np.outer(y, y @ A) / (y @ y)
        s = s - y
    if kind == "UNBOUNDED":
        A -= np.outer(A @ x + s, x) / (x @ x)
        factor -= np.outer(x, x @ factor) / (x @ x)
        s = s + sum(complementary_pair(rng, cones)[0] for _ in range(3))
    P = factor @ factor.T
    q = -P @ x - A.T @ y - x * (kind == "UNBOUNDED")
    return Batch(P, q, A, A @ x + s, cones), x


def stacked(problems: list[Batch]) -> Batch:
    return Batch(*(np.stack([p[i] for p in problems]) for i in range(4)), problems[0].cones)


def for_clarabel(problem: Batch, tol: float) -> tuple[Any, ...]:
    """The arguments of its solver."""
    import clarabel

    settings, cones = clarabel.DefaultSettings(), problem.cones
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    kinds = [clarabel.ZeroConeT(cones.zero), clarabel.NonnegativeConeT(cones.nonnegative)]
    kinds += [*map(clarabel.SecondOrderConeT, cones.second_order)]
    kinds += [*map(clarabel.PSDTriangleConeT, cones.psd)]
    kinds += [clarabel.ExponentialConeT()] * cones.exponential
    kinds += map(clarabel.PowerConeT, cones.power)
    P, A = scipy.sparse.csc_matrix(np.triu(problem.P)), scipy.sparse.csc_matrix(problem.A)
    return P, problem.q, A, problem.b, kinds, settings


def by_clarabel(problem: Batch) -> np.ndarray:
    """At the tightest tolerance that it reaches."""
    import clarabel

    for tol in (1e-12, 1e-11, 1e-10, 1e-9, 1e-8):
        found = clarabel.DefaultSolver(*for_clarabel(problem, tol)).solve()
        if str(found.status) == "Solved":
            break
    return np.array(found.x)
