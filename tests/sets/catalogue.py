"""One of each set, with a description of it that owes nothing to jaxcon."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.linalg import eigvalsh, svdvals

from jaxcon import sets

N = 6
INF = np.inf
rng = np.random.default_rng(0)


class Case(NamedTuple):
    region: sets.Set
    outside: object  # x -> how far it is from feasible
    lowest: object = None  # g -> the least <g, x> over the set, if it is bounded
    shape: tuple = (N,)
    convex: bool = True


def linear(region, A=None, lower=-INF, upper=INF, box=(-INF, INF), shape=(N,), bounded=True):
    A = np.zeros((1, N)) if A is None else np.atleast_2d(A)

    def outside(x):
        x = x.ravel()
        return max(np.max(part) for part in (lower - A @ x, A @ x - upper, box[0] - x, x - box[1]))

    def lowest(g):
        scale = np.abs(g).max() or 1
        return (
            optimize.milp(g.ravel() / scale, constraints=(A, lower, upper), bounds=box).fun * scale
        )

    return Case(region, outside, lowest if bounded else None, shape)


def marginals(region, rows, columns):
    m, n = len(rows), len(columns)
    A = np.vstack([np.kron(np.eye(m), np.ones(n)), np.kron(np.ones(m), np.eye(n))])
    sums = np.append(rows, columns)
    return linear(region, A, sums, sums, (0, INF), (m, n))


def hull_distance(x):
    return optimize.nnls(np.vstack([POINTS.T, np.ones(len(POINTS))]), np.append(x, 1))[1]


def semidefinite(X):
    return max(np.abs(X - X.T).max(), -eigvalsh(X)[0])


def group_norms(x):
    return np.sqrt(np.bincount(LABELS, x**2))


def l1(x):
    return np.abs(x).sum()


l2, ones = np.linalg.norm, np.ones(N)
LOW, HIGH = -rng.random(N), rng.random(N)
WEIGHTS = np.array([1, -2, 0.5, 0, 3, -1])
ROWS = rng.standard_normal((3, N))
DEPENDENT = np.vstack([ROWS, ROWS[0] + ROWS[1], 1e3 * ROWS[2], np.zeros(N)])
B = DEPENDENT @ HIGH
POINTS = rng.standard_normal((9, N))
# JAX remembers what it made of a 64-bit array, even after the setting of x64 has changed.
LABELS = np.array([0, 2, 0, 1, 2, 2], np.int32)
SUPPLY, DEMAND = np.array([1, 0.5, 2.5]), np.array([0.25, 1.75, 0, 2])
ORDERS = np.array(list(itertools.permutations(WEIGHTS)))
SUBSETS = np.array(list(itertools.product((0, 1), repeat=N)))
MOST_IN_SUBSETS = (SUBSETS @ ORDERS.T).max(axis=1)
SCALES = np.maximum(np.abs(DEPENDENT).max(axis=1), 1)

CASES = {
    "box": linear(sets.Box(LOW, HIGH), box=(LOW, HIGH)),
    "half box": linear(sets.Box(None, HIGH), box=(-INF, HIGH), bounded=False),
    "orthant": linear(sets.NonNegative(), box=(0, INF), bounded=False),
    "linf ball": linear(sets.LinfBall(0.5), box=(-0.5, 0.5)),
    "l1 ball": Case(sets.L1Ball(2.0), lambda x: l1(x) - 2, lambda g: -2 * np.abs(g).max()),
    "l2 ball": Case(sets.L2Ball(2.0), lambda x: l2(x) - 2, lambda g: -2 * l2(g)),
    "l1 sphere": Case(
        sets.L1Sphere(2.0), lambda x: abs(l1(x) - 2), lambda g: -2 * np.abs(g).max(), convex=False
    ),
    "l2 sphere": Case(
        sets.L2Sphere(2.0), lambda x: abs(l2(x) - 2), lambda g: -2 * l2(g), convex=False
    ),
    "group ball": Case(
        sets.GroupBall(2.0, axis=0),
        lambda X: l2(X, axis=0).sum() - 2,
        lambda G: -2 * l2(G, axis=0).max(),
        (3, 4),
    ),
    "labelled group ball": Case(
        sets.GroupBall(2.0, groups=LABELS),
        lambda x: group_norms(x).sum() - 2,
        lambda g: -2 * group_norms(g).max(),
    ),
    "simplex": linear(sets.Simplex(2.0), ones, 2, 2, (0, INF)),
    "simplex by sorting": linear(sets.Simplex(2.0, algorithm="sort"), ones, 2, 2, (0, INF)),
    "capped simplex": linear(sets.CappedSimplex(2.0, cap=0.6), ones, 2, 2, (0, 0.6)),
    "knapsack": linear(sets.Knapsack(LOW, HIGH, WEIGHTS, 0.3), WEIGHTS, 0.3, 0.3, (LOW, HIGH)),
    "open knapsack": linear(sets.Knapsack(None, 1, HIGH + 1, 2), HIGH + 1, 2, 2, (-INF, 1)),
    "sparse simplex": Case(
        sets.SparseSimplex(2),
        lambda x: max(-x.min(), abs(x.sum() - 1), np.sort(x)[-3]),
        np.min,
        convex=False,
    ),
    "k-sparse polytope": Case(
        sets.KSparsePolytope(2, 0.5),
        lambda x: max(np.abs(x).max() - 0.5, l1(x) - 1),
        lambda g: -0.5 * np.sort(np.abs(g))[-2:].sum(),
    ),
    "hyperplane": linear(sets.Hyperplane(WEIGHTS, 1.0), WEIGHTS, 1, 1, bounded=False),
    "halfspace": linear(sets.Halfspace(WEIGHTS, 1.0), WEIGHTS, upper=1, bounded=False),
    "affine set": linear(
        sets.AffineSet(DEPENDENT, B),
        DEPENDENT / SCALES[:, None],
        B / SCALES,
        B / SCALES,
        bounded=False,
    ),
    "polyhedron": linear(
        sets.Polyhedron(ROWS, upper=0.2, x_lower=LOW, x_upper=HIGH), ROWS, -INF, 0.2, (LOW, HIGH)
    ),
    "convex hull": Case(sets.ConvexHull(POINTS), hull_distance, lambda g: (POINTS @ g).min()),
    "monotone": linear(sets.Monotone(), np.diff(np.eye(N), axis=0), lower=0, bounded=False),
    "decreasing": linear(sets.Monotone(False), np.diff(np.eye(N), axis=0), upper=0, bounded=False),
    "second-order cone": Case(
        sets.SecondOrderCone(slope=0.6), lambda x: np.hypot.reduce(x[:-1]) - 0.6 * x[-1]
    ),
    "psd cone": Case(sets.PSDCone(), semidefinite, shape=(4, 4)),
    "spectraplex": Case(
        sets.Spectraplex(2.0),
        lambda X: max(semidefinite(X), abs(np.trace(X) - 2)),
        lambda G: eigvalsh(G + G.T)[0],
        (4, 4),
    ),
    "nuclear ball": Case(
        sets.NuclearBall(2.0), lambda X: svdvals(X).sum() - 2, lambda G: -2 * svdvals(G)[0], (3, 4)
    ),
    "spectral ball": Case(
        sets.SpectralBall(2.0), lambda X: svdvals(X)[0] - 2, lambda G: -2 * svdvals(G).sum(), (3, 4)
    ),
    "orthonormal": Case(
        sets.Orthonormal(),
        lambda X: np.abs(X.T @ X - np.eye(3)).max(),
        lambda G: -svdvals(G).sum(),
        (4, 3),
        convex=False,
    ),
    "sparse": Case(
        sets.Sparse(2, block=3), lambda x: np.abs(x).reshape(2, 3).min(axis=1).max(), convex=False
    ),
    "birkhoff": marginals(sets.Birkhoff(), np.ones(4), np.ones(4)),
    "transport": marginals(sets.Transport(SUPPLY, DEMAND), SUPPLY, DEMAND),
    "intersection": linear(
        sets.Intersection(sets.Box(LOW, HIGH), sets.Halfspace(WEIGHTS, 0.1)),
        WEIGHTS,
        upper=0.1,
        box=(LOW, HIGH),
        bounded=False,
    ),
    "permutahedron": Case(
        sets.Permutahedron(WEIGHTS),
        lambda x: max(abs(x.sum() - WEIGHTS.sum()), np.max(SUBSETS @ x - MOST_IN_SUBSETS)),
        lambda g: (ORDERS @ g).min(),
    ),
    "centred l1 ball": Case(
        sets.L1Ball(2.0, center=HIGH),
        lambda x: l1(x - HIGH) - 2,
        lambda g: g @ HIGH - 2 * np.abs(g).max(),
    ),
    "custom": linear(sets.Custom(lambda x: x.clip(-1, 1), lambda g: 1 - 2 * (g > 0)), box=(-1, 1)),
}
