"""Float32 data with a common level or one large term, against exact answers to the same numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import optimize
from sklearn import datasets

import jaxcon as jc
from bench.stress import problems
from bench.stress.exact import by_active_set, gradient_in_y
from bench.stress.judge import judge
from jaxcon.backend.versions import enable_x64
from tests.platforms import path_of


@pytest.fixture(autouse=True)
def without_x64():
    with enable_x64(False):
        yield


def prices(level, rows=12, n=5, seed=0):
    """Stocks, an index that is nearly a portfolio of them, and the best nonnegative fit."""
    rng = np.random.default_rng(seed)
    X = np.float32(level + rng.normal(size=(rows, n)))
    y = np.float32(X @ rng.dirichlet(np.ones(n)) + 0.3 * rng.normal(size=rows))
    return X, y, optimize.nnls(X.astype(float), y.astype(float))[0]


def tracking(x, X, y):
    return jnp.sum((X @ x - y) ** 2)


def test_the_exact_solver_agrees_with_clarabel_and_with_differences():
    rng = np.random.default_rng(0)
    for part in 3 * [lambda p: p._replace(weight=0), lambda p: p._replace(A=p.A[:0], b=p.b[:0])]:
        p, w = part(problems.fit("conditioned", rng)), rng.normal(size=problems.N)
        x, change = by_active_set(*p), 1e-7 * rng.normal(size=problems.ROWS)
        np.testing.assert_allclose(x, problems.minimizer(p, "conditioned"), atol=1e-5)
        moved = by_active_set(*p._replace(y=p.y + change))
        assert gradient_in_y(x, w, *p) @ change == pytest.approx(w @ (moved - x), rel=1e-4)


def test_a_function_that_casts_to_float32_is_solved_in_float64():
    X, y, best = prices(1e4)
    found = jc.minimize(
        lambda x: tracking(x.astype("f4"), X, y), np.zeros(5), jc.sets.NonNegative()
    )
    assert found.ok and found.x.dtype == np.float32 and not jax.config.jax_enable_x64
    np.testing.assert_allclose(found.x, best, atol=1e-4)


@pytest.mark.slow
def test_a_function_with_no_float64_is_solved_only_on_tidy_data():
    @jax.custom_jvp
    def outside(z):
        return jax.pure_callback(np.asarray, z, z)

    outside.defjvp(lambda z, dz: (outside(*z), *dz))

    def fit(X, y):
        return jc.minimize(lambda x: jnp.sum((outside(X @ x) - y) ** 2), np.zeros(5), BOX)

    solve, (X, y, best) = jax.jit(fit), prices(0)
    np.testing.assert_allclose(solve(X, y).check().x, best, atol=1e-4)
    assert solve(*prices(1e4)[:2]).status_name == "STALLED"


BOX = jc.sets.NonNegative()


@pytest.mark.slow
@pytest.mark.parametrize("door", ["box", "sqp", "solve_qp"])
def test_where_a_platform_has_no_float64(door):
    with path_of("tpu"):
        each = [judge(door, kind, "float32", 12, 1, False) for kind in problems.LOPSIDED]
        tidy = judge(door, "units", "float32", 12, 1, False)
    assert sum(found.wrong for found in each) == tidy.wrong == 0 and tidy.solved == 12


@pytest.mark.slow
@pytest.mark.parametrize("door", ["box", "solve_qp"])
def test_a_gpu_goes_on_in_float64(door):
    with path_of("gpu"):
        for kind in problems.LOPSIDED:
            found = judge(door, kind, "float32", 12, 1, False)
            assert (found.solved, found.wrong) == (12, 0), kind


@pytest.mark.slow
def test_large_data_take_steps_in_float32_and_go_on_in_float64():
    X, y, best = prices(1e3, rows=20_000, n=16)

    def first(y):
        found = jc.minimize(jc.objectives.LeastSquares(X, y), np.zeros(16), BOX)
        return found.x[best.argmax()], found

    slope, found = jax.grad(first, has_aux=True)(y)
    np.testing.assert_allclose(found.check().x, best, atol=1e-4)
    wanted = np.linalg.pinv(X[:, best > 0].astype(float))[best[best > 0].argmax()]
    assert np.linalg.norm(slope - wanted) < 1e-3 * np.linalg.norm(wanted)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jc.ProjectedGradient(), jc.SQP(), jc.InteriorPoint()], ids=str)
def test_a_loop_of_your_own_ends_with_the_same_verdict(method):
    X, y, best = prices(300)
    if isinstance(method, jc.InteriorPoint):
        qp = jc.QP(X.T @ X, -y @ X, x_lower=0)
        state, best = method.init(qp), jc.solve_qp(qp).check().x
    else:
        state = method.init(tracking, np.zeros(5), BOX, (X, y))
    while not method.done(state):
        state = method.step(state)
    np.testing.assert_allclose(state.solution.check().x, best, atol=1e-4)


@pytest.mark.slow
def test_a_lasso_on_uncentred_features():
    X, y = datasets.make_regression(100, 600, noise=1, random_state=1)
    X, y = np.float32(X + 100), np.float32(y)
    found = jc.minimize(jc.objectives.LeastSquares(X, y), np.zeros(600), jc.prox.L1(100.0)).check()
    free, X = np.asarray(found.x != 0), X.astype(float)
    best = np.linalg.solve(X[:, free].T @ X[:, free], y @ X[:, free] - 100 * np.sign(found.x[free]))
    assert np.abs((X[:, free] @ best - y) @ X).max() < 101
    np.testing.assert_allclose(found.x[free], best, atol=3e-3 * np.abs(best).max())


@pytest.mark.slow
def test_large_counts_are_not_solved_early():
    rng, truth = np.random.default_rng(1), np.zeros(300)
    X, truth[:3] = np.float32(rng.normal(size=(200, 300))), (5, 3, -2)
    y = np.float32(rng.poisson(np.exp(X @ truth).clip(max=1e8)))
    model = jc.objectives.LinearModel(lambda z: jnp.mean(jnp.exp(z) - y * z), X)
    found = jc.minimize(model, np.zeros(300), jc.prox.L1(1.0), max_steps=3000)
    assert found.status_name == "MAX_STEPS"  # as in float64


@pytest.mark.slow
@pytest.mark.parametrize("level", [300, 1e4])
def test_a_sparse_isotonic_regression_and_its_gradient(level):
    n, rng = 1000, np.random.default_rng(0)
    y, w = np.float32([level + 0.1 * np.arange(n) + rng.normal(size=n), rng.normal(size=n)])
    rises = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n), dtype="f4")
    qp = jc.QP(sp.eye_array(n, dtype="f4"), -y, A=rises, lower=0)
    found, pull = jax.vjp(lambda y: jc.solve_qp(qp.replace(q=-y)).x, y)
    best = optimize.isotonic_regression(y.astype(float))
    np.testing.assert_allclose(found, best.x, rtol=2e-7)
    pool = np.repeat(np.arange(len(best.weights)), np.diff(best.blocks))
    np.testing.assert_allclose(pull(w)[0], (np.bincount(pool, w) / best.weights)[pool], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, jc.ADMM(linearized=True)], ids=str)
def test_a_small_negative_eigenvalue_of_a_sparse_matrix(method):
    D = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(998, 1000), dtype="f4")
    for shift, status in {-0.003: "NONCONVEX", 0: "SOLVED"}.items():
        P = D.T @ D + shift * sp.eye_array(1000, dtype="f4")
        qp = jc.QP(P, np.zeros(1000, "f4"), x_lower=-1, x_upper=1)
        assert jc.solve_qp(qp, method).status_name == status


@pytest.mark.slow
def test_a_large_sparse_qp_goes_on_in_float64():
    n, rng = 100_000, np.random.default_rng(0)
    P = sp.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), dtype="f4")
    best = 1e4 + rng.integers(0, 8, n)
    qp = jc.QP(P, np.float32(-P.astype(float) @ best), x_lower=0)
    np.testing.assert_allclose(jc.solve_qp(qp, jc.ADMM(linearized=True)).check().x, best, atol=1e-2)


def test_a_huge_cost_beside_a_disc():
    q = np.float32([[big, 3, 4] for big in (1, 1e5, 1e7, 1e9)])
    A, b = np.float32([[-1, 0, 0], [0, 0, 0], [0, -1, 0], [0, 0, -1]]), np.float32([-1, 1, 0, 0])
    found = jc.solve_conic(None, q, A, b, jc.Cones(nonnegative=1, second_order=(3,))).check()
    np.testing.assert_allclose(found.x, [[1, -0.6, -0.8]] * 4, atol=1e-4)


def test_an_answer_of_zero_beside_a_cost_that_is_all_but_zero():
    with enable_x64(True):
        A = -np.array([[1, 0, 0], [0, 0.3, 0.7], [0, 0.7, -0.1]])
        q = [[1, side, 1e-40] for side in np.linspace(0.1, 0.6, 11)]
        found = jc.solve_conic(np.eye(3), q, A, np.zeros(3), jc.Cones(second_order=(3,)))
    assert np.abs(found.check().x).max() < 1e-15


def test_a_cone_whose_offset_is_all_but_zero():
    with enable_x64(True):
        b = np.array([[0, 0, 0], [1e-165, 0, 0], [-1e-165, 0, 0]])
        found = jc.solve_conic(np.eye(3), [1, 0.3, 0], -np.eye(3), b, jc.Cones(second_order=(3,)))
    assert np.abs(found.check().x).max() < 1e-15


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jc.sets.AffineSet, jc.sets.Polyhedron])
def test_rows_of_a_set_that_conflict_by_rounding(kind):
    A = np.float32(np.vstack([np.kron(np.eye(2), np.ones(3)), np.kron(np.ones(2), np.eye(3))]))
    plan = np.array([0.1, 0.2, 0.05, 0.3, 0.15, 0.2]) / 0.7
    b = np.float32(A @ plan)
    assert b[:2].sum(dtype=float) != b[2:].sum(dtype=float)
    region = kind(A, b) if kind is jc.sets.AffineSet else kind(A, lower=b, upper=b, x_lower=0)
    found = jc.minimize(lambda x: jnp.sum((x - plan) ** 2 + x), np.zeros(6), region).check()
    np.testing.assert_allclose(found.x, plan, atol=1e-4)


@pytest.mark.slow
def test_the_multipliers_of_an_augmented_lagrangian_at_a_common_level():
    def fit(X, y, A, b):
        def loss(x):
            return jnp.sum((X @ x - y) ** 2) / 2

        method = jc.AugmentedLagrangian()
        return jc.minimize(loss, jnp.zeros(10), method=method, eq=lambda x: A @ x - b)

    fit, rng = jax.jit(fit), np.random.default_rng(0)
    for level in (1, 1e4, 1e5):
        X, w, A = level + rng.normal(size=(40, 10)), rng.normal(size=10), rng.normal(size=(2, 10))
        X, y, A, b = map(np.float32, (X, X @ w + rng.normal(size=40), A, A @ w + 0.1))
        # The conditions in the residual, x and the multipliers, which square no condition number.
        K = sp.block_array([[sp.eye_array(40), -X, None], [X.T, None, A.T], [None, A, None]])
        exact = np.linalg.solve(K.toarray(), np.concatenate([-y, np.zeros(10), b]))[50:]
        np.testing.assert_allclose(fit(X, y, A, b).check().dual.eq, exact, rtol=1e-3)
