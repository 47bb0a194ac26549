"""Known answers: at the edges of float32, at size 1, and on inputs large enough for other paths."""

import itertools

import jax
import numpy as np
import pytest
from scipy import linalg, optimize

import jaxcon as jc
from jaxcon import sets

pytestmark = pytest.mark.x64


def simplex_by_bisection(v, total=1.0):
    v = v.astype(float)
    tau = optimize.brentq(
        lambda t: np.maximum(v - t, 0).sum() - total,
        v.max() - 2 * total,
        v.max(),
        xtol=1e-300,
        rtol=1e-15,
    )
    return np.maximum(v - tau, 0)


@pytest.mark.parametrize(
    ("region", "x", "nearest"),
    [
        (sets.L2Ball(), [3e20, 4e20], [0.6, 0.8]),
        (sets.L2Sphere(), [3e-30, 4e-30], [0.6, 0.8]),
        (sets.Simplex(), [1e30, 1e30, 0], [0.5, 0.5, 0]),
        (sets.Simplex(), [-np.inf, 0.25, 0.5], [0, 0.375, 0.625]),
        (sets.Simplex(algorithm="sort"), [-np.inf, 0.25, 0.5], [0, 0.375, 0.625]),
        (sets.L1Ball(), [-1e30, 1e30, 5], [-0.5, 0.5, 0]),
        (sets.CappedSimplex(1, 0.6), [1e30, 0.2, 0.1], [0.6, 0.25, 0.15]),
        (sets.CappedSimplex(1, 0.6), [1e30, 1e30, -np.inf], [0.5, 0.5, 0]),
        (sets.CappedSimplex(1, 1 / 3), [5, 1, -2], [1 / 3] * 3),
        (sets.Birkhoff(), [[0.5, -np.inf], [0.1, 0.3]], np.eye(2)),
        (sets.SecondOrderCone(), [3, 4, 0], [1.5, 2, 2.5]),
        (sets.SecondOrderCone(slope=0.5), [3, 4, 0], [0.6, 0.8, 2]),
        (sets.SecondOrderCone(slope=0), [0, 0, -1], [0, 0, 0]),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, sets.Set) else "",
)
def test_float32_edges(region, x, nearest):
    np.testing.assert_allclose(region.project(np.float32(x)), nearest, rtol=1e-6, atol=1e-7)


VECTORS = [sets.L1Ball, sets.L2Ball, sets.LinfBall, sets.L1Sphere, sets.L2Sphere, sets.Simplex]
VECTORS += [
    sets.GroupBall,
    lambda r: sets.KSparsePolytope(2, r),
    lambda r: sets.SparseSimplex(2, r),
]
VECTORS += [sets.CappedSimplex]
MATRICES = [sets.NuclearBall, sets.SpectralBall, sets.Spectraplex]


@pytest.mark.parametrize("make", VECTORS + MATRICES)
@pytest.mark.slow
def test_a_single_entry_and_a_zero_radius(make):
    x = np.full((1, 1), 3.0)
    for size in (0.0, 0.5):
        assert make(size).project(x).item() == pytest.approx(size)
        assert make(size).lmo(-x).item() == pytest.approx(size)


@pytest.mark.parametrize("algorithm", ["newton", "sort"])
def test_a_long_simplex_in_float32(algorithm):
    n, rng = 100_003, np.random.default_rng(0)
    one_large = np.append(0.5, np.full(n - 1, 0.5 / n))
    for v in (
        rng.standard_normal(n),
        rng.random(n) / n,
        one_large,
        1.001 ** -np.arange(n, dtype=float),
    ):
        found = np.asarray(sets.Simplex(algorithm=algorithm).project(np.float32(v)), float)
        assert found.sum() == pytest.approx(1, abs=1e-5)
        assert np.abs(found - simplex_by_bisection(np.float32(v))).sum() <= 1e-5


def test_the_sparse_simplex_against_every_support():
    v = np.random.default_rng(0).standard_normal(7) / 3
    candidates = np.zeros((35, 7))
    for row, support in zip(candidates, itertools.combinations(range(7), 3), strict=True):
        row[list(support)] = simplex_by_bisection(v[list(support)])
    best = candidates[np.linalg.norm(candidates - v, axis=1).argmin()]
    np.testing.assert_allclose(sets.SparseSimplex(3).project(v), best, atol=1e-14)


def test_isotonic_regression_against_scipy():
    n, rng = 50_000, np.random.default_rng(0)
    ramp = np.linspace(0, 1, n)
    for v in (ramp + rng.standard_normal(n), np.append(1e6, ramp[1:]), ramp, -ramp):
        wanted = optimize.isotonic_regression(v).x
        np.testing.assert_allclose(sets.Monotone().project(v), wanted, rtol=1e-10, atol=1e-12)


def with_singular_values(values, shape):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((side, len(values))))[0] for side in shape)
    return U * values @ V.T


SPECTRA = [
    np.linspace(1, 0, 90),
    np.append(1 - 1e-6 * np.arange(6), np.linspace(0.95, 0, 84)),  # a cluster
    np.array([1e20, 1e20]),
    np.zeros(1),
]


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float32, 1e-5), (np.float64, 1e-9)])
@pytest.mark.slow
def test_large_matrix_oracles(dtype, accuracy):
    for values in SPECTRA:
        G = with_singular_values(values, (90, 120))
        S = G[:, :90] @ G[:, :90].T / (values[0] or 1) - values[0] / 2 * np.eye(90)
        vertex = np.asarray(sets.NuclearBall().lmo(dtype(G)), float)
        assert np.vdot(G, vertex) == pytest.approx(-values[0], rel=accuracy)
        assert linalg.svdvals(vertex).sum() == pytest.approx(1, rel=accuracy)
        vertex = np.asarray(sets.SpectralBall().lmo(dtype(G)), float)
        assert np.vdot(G, vertex) == pytest.approx(-values.sum(), rel=accuracy)
        assert linalg.svdvals(vertex)[0] <= 1 + accuracy
        for symmetric in (S, -S):
            vertex = np.asarray(sets.Spectraplex().lmo(dtype(symmetric)), float)
            lowest = linalg.eigvalsh(symmetric)[0]
            assert np.vdot(symmetric, vertex) == pytest.approx(lowest, rel=accuracy)


@pytest.mark.parametrize("region", [sets.NuclearBall(), sets.SpectralBall(), sets.Spectraplex()])
def test_a_large_lmo_decomposes_nothing_large(region):
    program = str(jax.make_jaxpr(region.lmo)(np.ones((200, 200))))
    assert "svd" not in program
    assert not any("200" in line for line in program.splitlines() if "eigh[" in line)


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float32, 1e-5), (np.float64, 1e-13)])
@pytest.mark.parametrize("radius", [0.5, 20, 44.99, 50])
def test_a_large_nuclear_projection(dtype, accuracy, radius):
    values = np.linspace(1, 0, 90)
    wanted = simplex_by_bisection(values, radius) if radius < values.sum() else values
    found = sets.NuclearBall(float(radius)).project(dtype(with_singular_values(values, (90, 120))))
    np.testing.assert_allclose(found, with_singular_values(wanted, (90, 120)), atol=accuracy)


@pytest.mark.parametrize("scale", [0.1, 10, 1e4])
@pytest.mark.slow
def test_a_larger_transport_projection_is_optimal(scale):
    V = scale * np.random.default_rng(0).standard_normal((30, 30))
    V[np.arange(30), np.arange(30)] = -1e30  # a mask, which must not blur the other entries
    X = np.asarray(sets.Birkhoff().project(V))
    assert X.min() == 0 and np.abs(np.append(X.sum(0), X.sum(1)) - 1).max() < 1e-13
    cost = np.where(np.eye(30), 1e9, X - V)
    assert np.vdot(cost, X) - cost[optimize.linear_sum_assignment(cost)].sum() < 1e-11 * (1 + scale)


@pytest.mark.parametrize(
    "region", [sets.Simplex(), sets.L1Ball(), sets.CappedSimplex(1, 0.9)], ids=str
)
def test_a_huge_product_that_the_compiler_may_fuse(region):
    v = np.random.default_rng(0).random((50, 5), np.float32)
    found = jax.jit(jax.vmap(lambda v, scale: region.project(v * scale), (0, None)))(
        v, np.float32(3e20)
    )
    np.testing.assert_allclose(found.sum(axis=1), 1, rtol=1e-6)


def smoothed(X):
    return jc.solve_qp(jc.QP(X @ X.T, X[0], x_lower=0), smoothing=0.1).x.sum()


PRODUCT = sets.Product([sets.SpectralBall(), sets.PSDCone(), sets.Birkhoff()])
DECOMPOSING = {
    "sets side by side": lambda X: PRODUCT.project([X] * 3),
    "an affine set": lambda X: sets.AffineSet(X[:2], 1).project(X[2]),
    "second derivatives": jax.hessian(lambda X: sets.PSDCone().project(X).sum()),
    "smoothing": jax.grad(smoothed),
}


@pytest.mark.parametrize("case", DECOMPOSING)
def test_batches_of_decompositions_are_loops_on_cpu(case):
    """Batched LAPACK calls that run at once can deadlock."""
    code = jax.jit(jax.vmap(DECOMPOSING[case])).lower(np.ones((7, 5, 5))).as_text()
    calls = [line for line in code.splitlines() if "custom_call @lapack" in line]
    assert calls and not any("tensor<7x" in line for line in calls)
