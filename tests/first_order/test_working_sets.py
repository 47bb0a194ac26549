"""Objectives with structure, at sizes that get working sets, against other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from sklearn import linear_model, svm

import jaxcon as jc
from jaxcon import prox, sets
from jaxcon.objectives import LeastSquares, LinearModel, Quadratic
from tests.compiling import compilations
from tests.derivatives import assert_slopes_agree, nudged, slopes_of
from tests.first_order.problems import name
from tests.generators import quick

pytestmark = pytest.mark.x64

M, N = 150, 800  # its blocks have 128 and 200 entries


def regression(seed, kind="tidy"):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((M, N))
    b = A[:, :8] @ rng.standard_normal(8) + 0.3 * rng.standard_normal(M)
    weight = np.abs(b @ A).max() / (300 if kind == "nearly full" else 8)
    if kind == "unlike units":
        A *= 10 ** rng.uniform(-3, 1, N)
    elif kind == "raw":
        A, b = (A + 5) * rng.uniform(0.1, 3, N), b + 20
    elif kind == "huge entry":
        A[3, 5] = 1e6
    elif kind == "repeats":
        A[:, 400:700], A[:, 700:] = A[:, :300], 0
    return A.astype("f4"), b.astype("f4"), np.float32(weight)


def lasso(A, b, weight, **options):
    return jc.minimize(LeastSquares(A, b), jnp.zeros(N, b.dtype), prox.L1(weight), **options)


def lasso_excess(x, A, b, weight):
    """The most that the objective can be above its minimum, as a share of that."""
    A, b, x = (np.asarray(a, float) for a in (A, b, x))
    r, used = b - A @ x, x != 0
    # The dual point is the residual of an exact solve on x's orthant, shrunk until it is feasible.
    inverse = np.linalg.pinv(A[:, used])
    dual = b - A[:, used] @ (inverse @ b) + weight * np.sign(x[used]) @ inverse
    dual *= min(1, weight / np.abs(dual @ A).max())
    return (r @ r / 2 + weight * np.abs(x).sum()) / (dual @ (b - dual / 2)) - 1


@pytest.mark.parametrize("kind", ["tidy", "unlike units", "raw", "huge entry", "repeats"])
@given(seed=st.integers(0, 1000))
def test_a_lasso_in_float32(kind, seed):
    found = lasso(*(data := regression(seed, kind)))
    assert name(found) == "SOLVED" and lasso_excess(found.x, *data) < 1e-4
    assert found.x.dtype == np.float32 and np.count_nonzero(found.x) <= 2 * M


@pytest.mark.slow
@given(seed=st.integers(0, 1000))
def test_an_answer_that_outgrows_the_first_block(seed):
    A, b, weight = regression(seed, "nearly full")
    fit = linear_model.Lasso(weight / M, fit_intercept=False, tol=1e-9, max_iter=10**5)
    x, found = fit.fit(np.float64(A), b).coef_, lasso(A, b, weight)
    least = np.sum((A @ x - b) ** 2) / 2 + weight * np.abs(x).sum()
    assert name(found) == "SOLVED" and np.count_nonzero(x) > 112
    np.testing.assert_allclose(found.objective, least, rtol=1e-5)


def test_new_data_compiles_nothing_and_a_weight_may_zero_all():
    lasso(*regression(0))
    A, b, _ = regression(1)
    with compilations() as seen:
        found = lasso(A, b, 2 * np.abs(b @ A).max())
    assert not seen and name(found) == "SOLVED" and not np.any(found.x)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("spoiled", [0, 1], ids=["A", "b"])
def test_bad_data_gets_a_status(spoiled, bad):
    data = regression(0)
    data[spoiled].flat[-1] = bad
    assert name(lasso(*data)) == "INVALID_INPUT"


def test_too_few_steps_are_not_solved():
    found = lasso(*regression(0), max_steps=5)
    assert name(found) == "MAX_STEPS" and found.steps == 5


@pytest.mark.slow
def test_a_batch_of_targets_and_a_path_of_weights():
    (A, b, weight), other = regression(0), regression(1)[1]
    targets = np.stack([b, np.nan * b, other, 0 * b])
    found = jax.vmap(lasso, (None, 0, None))(A, targets, weight)
    assert list(found.ok) == [True, False, True, True] and not np.any(found.x[3])
    np.testing.assert_allclose(found.x[2], lasso(A, other, weight).x, atol=1e-4)

    def follow(last, weight):
        return (found := lasso(A, b, weight, warm_start=last)), found

    weights = weight * np.geomspace(4, 0.1, 5, dtype="f4")
    path = jax.lax.scan(follow, lasso(A, b, weights[0]), weights)[1]
    assert path.ok.all() and path.steps[0] < 5
    assert max(lasso_excess(x, A, b, w) for x, w in zip(path.x, weights, strict=True)) < 1e-5


METHODS = {"default": None, "away": jc.FrankWolfe(), "pairwise": jc.FrankWolfe("pairwise")}


@pytest.mark.parametrize("method", quick(["away"], METHODS))
@pytest.mark.parametrize("corners", [5, 250], ids=["few", "more than a block"])
def test_the_nearest_point_of_a_hull(method, corners):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((600, 450))
    b = A[:, :corners].mean(axis=1) + 0.02 * rng.standard_normal(600)
    x = scipy.optimize.nnls(np.vstack([A - b[:, None], np.ones(450)]), np.eye(601)[600])[0]
    found = jc.minimize(LeastSquares(A, b), np.zeros(450), sets.Simplex(), (), METHODS[method])
    assert name(found) == "SOLVED" and abs(found.x.sum() - 1) < 1e-12 and found.x.min() == 0
    np.testing.assert_allclose(found.x, x / x.sum(), atol=1e-6)


@pytest.mark.slow
def test_an_answer_with_no_entry_at_a_bound():
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((900, 450)), rng.uniform(1, 2, 450)
    found = jc.minimize(LeastSquares(A, A @ x), np.zeros(450), sets.NonNegative())
    assert name(found) == "SOLVED" and found.steps < 300
    np.testing.assert_allclose(found.x, x, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("C", [0.1, 30.0])
def test_a_kernel_svm(C):
    rng = np.random.default_rng(0)
    points = rng.standard_normal((600, 12))
    y = np.sign(points[:, 0] * points[:, 1] + 0.3 * rng.standard_normal(600))
    K = np.exp(-np.sum((points[:, None] - points) ** 2, axis=2) / 12)
    fitted = svm.SVC(C=C, kernel="precomputed", tol=1e-8).fit(K, y)
    x = np.bincount(fitted.support_, np.abs(fitted.dual_coef_[0]), 600)
    Q, y = np.float32(K * np.outer(y, y)), np.float32(y)
    found = jc.minimize(Quadratic(Q, -1.0), 0 * y, sets.Knapsack(0, C, y, 0))
    assert name(found) == "SOLVED" and abs(found.x @ y) < 1e-5 * x.sum()
    np.testing.assert_allclose(found.objective, x @ Q @ x / 2 - x.sum(), rtol=1e-5)
    np.testing.assert_allclose(found.x, x, atol=0.02 * x.max())


def logistic(margins, y):
    return jnp.sum(jnp.logaddexp(0, -y * margins))


def documents():
    """Some columns are full, and most have a few entries or none."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((M, N)) * (rng.random((M, N)) < 10 / np.arange(1, N + 1) ** 1.2)
    return A, np.sign(A @ rng.standard_normal(N) + rng.standard_normal(M))


FORMS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array}
FORMS["function"] = lambda A: lambda x: A @ x


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", ["default", "away"])
def test_a_logistic_regression_meets_its_conditions(form, method):
    A, y = documents()
    region = prox.L1(1.0) if method == "default" else sets.L1Ball(8.0)
    model = LinearModel(logistic, FORMS[form](A))
    found = jc.minimize(model, np.zeros(N), region, (y,), METHODS[method])
    g, used = -(y * expit(-y * (A @ found.x))) @ A, found.x != 0
    weight = 1 if method == "default" else np.abs(g).max()
    assert name(found) == "SOLVED" and 10 < used.sum() < M and np.abs(g).max() < weight + 1e-5
    np.testing.assert_allclose(g[used], -weight * np.sign(found.x[used]), atol=1e-4)


@pytest.mark.slow
def test_a_tree_with_a_free_intercept():
    A, b, weight = (np.float64(a) for a in regression(3))
    fit = LeastSquares(np.column_stack([np.ones(M), A]), b + 50)
    x0, terms = {"b": 0.0, "w": np.zeros(N)}, {"b": None, "w": prox.ElasticNet(weight, weight)}
    found = jc.minimize(fit, x0, terms)
    theirs = linear_model.ElasticNet(2 * weight / M, l1_ratio=0.5, tol=1e-12).fit(A, b + 50)
    assert name(found) == "SOLVED"
    np.testing.assert_allclose(found.x["w"], theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(found.x["b"], theirs.intercept_, atol=1e-6)


@pytest.mark.slow
def test_derivatives_in_the_data_and_the_weight():
    data = tuple(np.float64(a) for a in regression(4))
    data[0][:, 100:200] = 0  # a cotangent on these entries must not reach the others
    assert_slopes_agree(slopes_of(lambda t: lasso(*nudged(data, t), tol=1e-11).x))
