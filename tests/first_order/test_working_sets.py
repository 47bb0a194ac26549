"""Objectives with structure, at sizes that get working sets, against other solvers."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO
from scipy.special import expit, softmax
from sklearn import linear_model, svm

import jaxcon as jc
from jaxcon import prox, sets
from jaxcon.kernels.library import plain_jax
from jaxcon.objectives import LeastSquares, LinearModel, Quadratic
from tests.compiling import compilations
from tests.derivatives import assert_slopes_agree, nudged, slopes_of
from tests.first_order.problems import name

pytestmark = pytest.mark.x64

M, N = 150, 800  # in plain JAX its blocks have 200 entries


def regression(seed, kind="tidy"):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((M, N))
    b = A[:, :8] @ rng.standard_normal(8) + 0.3 * rng.standard_normal(M)
    weight = np.abs(b @ A).max() / (300 if kind == "nearly full" else 8)
    if kind == "unlike units":
        A *= 10 ** rng.uniform(-3, 1, N)
    elif kind == "raw":
        A, b = (A + 5) * rng.uniform(0.1, 3, N), b + 20
    elif kind == "level":
        A, b = A + 1e3, b + 3e3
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


KINDS = ["tidy", "unlike units", "raw", "level", "huge entry", "repeats", "nearly full"]


@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 1000))
def test_a_lasso_in_float32(kind, seed):
    found = lasso(*(data := regression(seed, kind)))
    assert name(found) == "SOLVED" and lasso_excess(found.x, *data) < 1e-4
    assert found.x.dtype == np.float32 and np.count_nonzero(found.x) <= 2 * M


@pytest.mark.slow
def test_plain_jax_gives_the_same_answers():
    for kind in ("tidy", "unlike units", "raw", "nearly full"):
        data = [np.float64(a) for a in regression(0, kind)]
        with plain_jax(True):
            found = lasso(*data)
        np.testing.assert_allclose(found.check().x, lasso(*data).x, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_plain_jax_in_an_l1_ball():
    A, b, _ = (np.float64(a) for a in regression(0))
    for radius in (3.0, 1e3):
        arguments = LeastSquares(A, b), np.zeros(N), sets.L1Ball(radius)
        with plain_jax(True):
            found = jc.minimize(*arguments).check()
        np.testing.assert_allclose(A @ found.x, A @ jc.minimize(*arguments).check().x, atol=1e-5)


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


def test_a_batch_of_targets():
    (A, b, weight), other = regression(0), regression(1)[1]
    targets = np.stack([b, np.nan * b, other, 0 * b])
    found = jax.vmap(lasso, (None, 0, None))(A, targets, weight)
    assert list(found.ok) == [True, False, True, True] and not np.any(found.x[3])
    np.testing.assert_allclose(found.x[2], lasso(A, other, weight).x, atol=1e-4)


METHODS = {"default": None, "away": jc.FrankWolfe(), "pairwise": jc.FrankWolfe("pairwise")}


@pytest.mark.parametrize("method", ["default", "pairwise"])
@pytest.mark.parametrize("corners", [5, 250])
def test_the_nearest_point_of_a_hull(method, corners):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((600, 450))
    b = A[:, :corners].mean(axis=1) + 0.02 * rng.standard_normal(600)
    x = scipy.optimize.nnls(np.vstack([A - b[:, None], np.ones(450)]), np.eye(601)[600])[0]
    found = jc.minimize(LeastSquares(A, b), np.zeros(450), sets.Simplex(), (), METHODS[method])
    assert name(found) == "SOLVED" and abs(found.x.sum() - 1) < 1e-12 and found.x.min() == 0
    np.testing.assert_allclose(found.x, x / x.sum(), atol=1e-6)


@pytest.mark.parametrize("is_plain", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_an_exact_fit_with_no_entry_at_a_bound(is_plain):
    """In plain JAX it outgrows its block, and ends on the whole problem."""
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((900, 450)), rng.uniform(1, 2, 450)
    with plain_jax(is_plain):
        found = jc.minimize(LeastSquares(A, A @ x), np.zeros(450), sets.NonNegative())
    np.testing.assert_allclose(found.check().x, x, atol=1e-6)


SIGNS = np.resize([1.0, -1.0], N)
REGIONS = {
    "box": (sets.Box(-0.02, 0.05), lambda x: (0, [x >= -0.02, x <= 0.05])),
    "knapsack": (sets.Knapsack(0, 1, SIGNS, 0), lambda x: (0, [x >= 0, x <= 1, SIGNS @ x == 0])),
    "ball": (sets.L1Ball(3.0), lambda x: (0, [cp.norm1(x) <= 3])),
    "groups": (
        prox.GroupL1(30.0, groups=np.arange(N) % 200),
        lambda x: (30 * cp.sum(cp.norm(cp.reshape(x, (4, 200), order="C"), axis=0)), []),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("region", REGIONS)
def test_untidy_float32_data_against_clarabel(region):
    (region, stated), x = REGIONS[region], cp.Variable(N)
    for kind in ("unlike units", "raw", "huge entry", "repeats"):
        A, b, _ = regression(1, kind)
        penalty, constraints = stated(x)
        cost = cp.sum_squares(A.astype(float) @ x - b) / 2 + penalty
        least = cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL")
        found = jc.minimize(LeastSquares(A, b), np.zeros(N, "f4"), region).check()
        np.testing.assert_allclose(found.objective, least, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_an_l1_ball_at_a_level_of_a_million_in_float32(seed):
    """A step on a pair of unlike signs is then tiny, and only Newton's method gets on."""
    rng, x, level = np.random.default_rng([seed, 100]), cp.Variable(400), cp.Variable()
    A, w = np.float32(rng.normal(size=(100, 400)) + 1e6), rng.dirichlet(np.ones(10))
    b = np.float32(A[:, :10] @ w + 0.3 * rng.normal(size=100))
    cost = cp.sum_squares(np.float64(A - 1e6) @ x + level - np.float64(b - 1e6)) / 2
    rules = [cp.norm1(x) <= 1.5, cp.sum(x) == 1 + level / 1e6]
    least = cp.Problem(cp.Minimize(cost), rules).solve(solver="CLARABEL")
    found = jc.minimize(LeastSquares(A, b), 0 * A[0], sets.L1Ball(1.5)).check()
    np.testing.assert_allclose(found.objective, least, rtol=1e-4)


def test_a_level_in_a_gram_matrix_hides_nothing_in_float32():
    """On a simplex the level is a constant, which is nearly all of the objective."""
    rng = np.random.default_rng(0)
    A, b = rng.integers(-3, 4, (500, 400)), rng.integers(-1, 2, 500)
    x = scipy.optimize.nnls(np.vstack([A - b[:, None], np.ones(400)]), np.eye(501)[500])[0]
    A, b = np.float32(A + 100), np.float32(b + 100)
    found = jc.minimize(Quadratic(A.T @ A, -b @ A), 0 * A[0], sets.Simplex()).check()
    np.testing.assert_allclose(found.x, x / x.sum(), atol=1e-5)


def test_a_form_that_is_not_finite_or_has_no_minimum():
    P, x0 = np.diag(np.arange(400.0)), np.zeros(400)
    assert name(jc.minimize(Quadratic(P, -1.0), x0, sets.NonNegative())) == "DIVERGED"
    P[7, 9] = np.nan
    with pytest.raises(jc.SolveError, match="P holds a NaN"):
        jc.minimize(Quadratic(P, -1.0), x0, sets.NonNegative()).check()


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


def test_a_linear_svm_as_its_dual():
    A, y = documents()
    A[:, 0] = 1
    B = scipy.sparse.csr_array(np.tile(A * y[:, None], (3, 1)).T)
    found = jc.minimize(LeastSquares(B, 0.0, linear=-1.0), np.zeros(3 * M), sets.Box(0, 0.1))
    fitted = svm.LinearSVC(C=0.3, loss="hinge", fit_intercept=False, tol=1e-9, max_iter=10**6)
    np.testing.assert_allclose(B @ found.check().x, fitted.fit(A, y).coef_[0], atol=1e-6)


def with_intercept(*outputs):
    return {"w": np.zeros((N, *outputs)), "b": np.zeros(outputs)}


def test_samples_with_weights_and_an_intercept_on_raw_features():
    A, b, weight = (np.float64(a) for a in regression(3, "raw"))
    counts = np.random.default_rng(0).integers(0, 3, M)
    fit = LeastSquares(A, b, weights=counts, intercept=True)
    found = jc.minimize(fit, with_intercept(), {"w": prox.L1(weight), "b": None}).check()
    theirs = linear_model.Lasso(weight / counts.sum(), tol=1e-13, max_iter=10**5)
    theirs.fit(np.repeat(A, counts, axis=0), np.repeat(b, counts))
    np.testing.assert_allclose(found.x["w"], theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(found.x["b"], theirs.intercept_, atol=1e-4)


def test_several_tasks_share_their_features():
    A, _ = documents()
    Y = A[:, :20] @ np.random.default_rng(0).standard_normal((20, 3)) + [1, 20, -3]
    fit = LeastSquares(scipy.sparse.coo_array(A), Y, intercept=True)
    found = jc.minimize(fit, with_intercept(3), {"w": prox.GroupL1(9.0), "b": None}).check()
    theirs = linear_model.MultiTaskLasso(9 / M, tol=1e-13).fit(A, Y)
    np.testing.assert_allclose(found.x["w"], theirs.coef_.T, atol=1e-6)
    np.testing.assert_allclose(found.x["b"], theirs.intercept_, atol=1e-6)


@pytest.mark.slow
def test_a_multiclass_model_meets_its_conditions():
    A, _ = documents()
    hot = np.eye(4)[np.argmax(A[:, :4] + A[:, 4:8], axis=1)]

    def cross_entropy(scores):
        return -jnp.sum(hot * jax.nn.log_softmax(scores))

    model = LinearModel(cross_entropy, scipy.sparse.csr_array(A), intercept=True)
    found = jc.minimize(model, with_intercept(4), {"w": prox.L1(0.5), "b": None}).check()
    W = np.asarray(found.x["w"])
    errors = softmax(A @ W + found.x["b"], axis=1) - hot
    g = A.T @ errors
    assert np.abs(g).max() < 0.5 + 1e-6 and np.abs(errors.sum(axis=0)).max() < 1e-6
    np.testing.assert_allclose(g[W != 0], -0.5 * np.sign(W[W != 0]), atol=1e-6)
    assert 20 < np.count_nonzero(W) < 3 * M


@pytest.mark.slow
def test_a_loss_that_couples_its_samples():
    """The square-root lasso has the answer of a lasso whose weight follows from its residual."""
    A, b, _ = (np.float64(a) for a in regression(0))
    model = LinearModel(lambda z: jnp.linalg.norm(z - b), A)
    x = jc.minimize(model, np.zeros(N), prox.L1(2.5)).check().x
    assert np.any(x) and lasso_excess(x, A, b, 2.5 * np.linalg.norm(A @ x - b)) < 1e-9


@pytest.mark.slow
def test_counts_on_a_simplex_with_a_free_intercept():
    rng = np.random.default_rng(0)
    A = 3 * rng.standard_normal((M, N))
    counts = rng.poisson(np.exp(5 + A[:, :5].mean(axis=1)))
    model = LinearModel(lambda z: jnp.sum(jnp.exp(z) - counts * z), A, intercept=True)
    found = jc.minimize(model, with_intercept(), {"w": sets.Simplex(), "b": None}).check().x
    errors = np.exp(A @ found["w"] + found["b"]) - counts
    g = errors @ A
    assert abs(errors.sum()) < 1e-4 and g @ found["w"] - g.min() < 1e-4
    assert found["w"].min() == 0 and abs(found["w"].sum() - 1) < 1e-12


@pytest.mark.slow
def test_a_progress_bar_changes_nothing(capsys):
    data = regression(0)
    found, usual = lasso(*data, progress=True), lasso(*data)
    jax.effects_barrier()
    assert found.steps == usual.steps and np.array_equal(found.x, usual.x)
    assert "SOLVED" in capsys.readouterr().err


@pytest.mark.slow
def test_derivatives_through_a_sparse_matrix():
    A, y = documents()
    stored = BCOO.fromdense(A)

    def fit(values, weights, linear, weight):
        A = BCOO((values, stored.indices), shape=stored.shape)
        fit = LeastSquares(A, y, weights=weights, linear=linear, intercept=True)
        region = {"w": prox.L1(weight), "b": None}
        return jc.minimize(fit, with_intercept(), region, tol=1e-11).x["w"]

    data = np.asarray(stored.data), np.linspace(1, 2, M), np.full(N + 1, 0.1), np.float64(4)
    assert_slopes_agree(slopes_of(lambda t: fit(*nudged(data, t))))


@pytest.mark.slow
def test_data_sharded_by_rows_and_a_batch_in_shard_map():
    A, b, weight = (np.float64(a) for a in regression(0))
    mesh, x = jax.make_mesh((2,), ("rows",), (jax.sharding.AxisType.Auto,)), lasso(A, b, weight).x
    rows = jax.NamedSharding(mesh, jax.P("rows"))
    np.testing.assert_allclose(lasso(*jax.device_put((A, b), rows), weight).x, x, atol=1e-6)

    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=jax.P("rows"), out_specs=jax.P("rows"))
    def each(targets):
        return lasso(A, targets[0], weight).x[None]

    np.testing.assert_allclose(each(np.stack([b, -b])), [x, -x], atol=1e-9)


@given(seed=st.integers(0, 2**32))
def test_no_data_crash_the_kernel(seed):
    rng, (A, y) = np.random.default_rng(seed), documents()

    def spoiled(array):
        array = np.array(array)
        bad = [np.nan, np.inf, 1e300, 1e-300] if array.dtype.kind == "f" else [-1, 2**31 - 1, 5]
        array.flat[rng.integers(array.size, size=rng.integers(3))] = rng.choice(bad)
        return array

    for _ in range(10):
        fit = jax.tree.map(spoiled, LeastSquares(scipy.sparse.csr_array(A), y))
        found = jc.minimize(fit, np.zeros(N), prox.L1(1.0), max_steps=500)
        assert np.isfinite(found.x).all() and (np.isfinite(found.objective) or not found.ok)
