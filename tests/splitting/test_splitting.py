"""General and consensus ADMM, against closed forms and other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso, LogisticRegression

import jaxcon as jc
from jaxcon import prox, sets
from tests.generators import name, reference

pytestmark = pytest.mark.x64

RNG = np.random.default_rng(0)
X, Y = RNG.standard_normal((40, 12)), RNG.standard_normal(40)


def lasso(X, y, weight):
    return Lasso(weight / len(y), fit_intercept=False, tol=1e-14, max_iter=10**6).fit(X, y).coef_


def solve_lasso(X, y, weight, dtype=float, **options):
    x0 = np.zeros(X.shape[1], dtype)
    return jc.minimize_sum(prox.LeastSquares(X, y), prox.L1(weight), x0, **options)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(seed=st.integers(0, 2**32), share=st.sampled_from([0.0, 0.1, 0.6, 1.5]))
def test_the_lasso_at_any_scale(dtype, seed, share):
    rng = np.random.default_rng(seed)
    X, y = rng.standard_normal((40, 12)), rng.standard_normal(40)
    weight, (a, b) = share * np.abs(y @ X).max(), 10 ** rng.uniform(-4, 4, 2)
    wanted = lasso(X, y, weight) if share else np.linalg.lstsq(X, y)[0]
    found = solve_lasso(a * X, b * y, a * b * weight, dtype)
    assert found.ok and found.z.dtype == dtype
    np.testing.assert_allclose(found.z * a / b, wanted, atol=2e-4 if dtype == np.float32 else 1e-7)
    np.testing.assert_array_equal(found.z == 0, wanted == 0)
    value = np.sum((X @ wanted - y) ** 2) / 2 + weight * np.abs(wanted).sum()
    assert found.objective / b**2 == pytest.approx(value, rel=1e-4)


@pytest.mark.slow
def test_a_wide_sparse_lasso():
    wide = scipy.sparse.random_array((40, 90), density=0.2, rng=0, format="csc")
    found = solve_lasso(wide, Y, 0.5).check()
    np.testing.assert_allclose(found.z, lasso(wide.toarray(), Y, 0.5), atol=1e-5)


def test_limits_warm_starts_and_bad_values():
    cold = solve_lasso(X, Y, 2.0)
    assert solve_lasso(X, Y, 2.0, warm_start=cold).steps <= cold.steps / 4
    short = solve_lasso(X, Y, 2.0, max_steps=2)
    assert (name(short), short.steps) == ("MAX_STEPS", 2)
    bad = solve_lasso(X, np.where(np.arange(40) == 3, np.nan, Y), 2.0)
    assert name(bad) == "INVALID_INPUT" and np.isfinite(bad.x).all() and np.isnan(bad.objective)
    assert solve_lasso(X, Y, 2.0, warm_start=bad).steps == cold.steps


def test_total_variation_against_its_dual():
    signal, D = np.repeat([0.0, 2, 1], 8) + 0.2 * Y[:24], np.diff(np.eye(24), axis=0)
    dual = scipy.optimize.lsq_linear(D.T, signal, (-0.5, 0.5), "bvls", 1e-14).x
    fit = lambda x: jnp.sum((x - signal) ** 2) / 2  # noqa: E731
    found = jc.minimize_sum(fit, prox.L1(0.5), signal, A=jnp.diff).check()
    np.testing.assert_allclose(found.x, signal - dual @ D, atol=1e-6)
    np.testing.assert_allclose(found.dual, dual, atol=1e-6)


def test_robust_pca_recovers_both_parts():
    rng = np.random.default_rng(0)
    low = np.outer(rng.standard_normal(30), rng.standard_normal(30))
    spikes = 5 * (rng.random((30, 30)) < 0.03)
    terms = prox.NuclearNorm(), prox.L1(30**-0.5)
    found = jc.minimize_sum(*terms, 0 * low, B=1, c=low + spikes).check()
    np.testing.assert_allclose(found.x, low, atol=1e-5)
    np.testing.assert_allclose(found.z, spikes, atol=1e-5)


@pytest.mark.parametrize("scale", [1e-20, 1.0])
def test_groups_and_a_prox_of_ones_own(scale):
    target = X[:6, :3]
    own = prox.Custom(lambda v, t: (v + t * scale * target) / (1 + t * scale))
    found = jc.minimize_sum(own, prox.GroupL1(1.2 * scale), np.ones((6, 3))).check()
    norms = np.linalg.norm(target, axis=1, keepdims=True)
    np.testing.assert_allclose(found.z, target * np.maximum(1 - 1.2 / norms, 0), atol=1e-7)


def test_basis_pursuit_with_two_matrices():
    A, B, c = X[:5], X[5:10, :3], Y[:5]
    found = jc.minimize_sum(
        prox.L1(), sets.Box(-0.1, 0.1), np.zeros(12), np.zeros(3), A=A, B=B, c=c
    )
    bounds = [(0, None)] * 24 + [(-0.1, 0.1)] * 3
    lp = scipy.optimize.linprog([1] * 24 + [0] * 3, None, None, np.hstack([A, -A, B]), c, bounds)
    assert found.ok and found.objective == pytest.approx(lp.fun, rel=1e-6)


def test_derivatives_against_finite_differences():
    def outputs(data):
        found = solve_lasso(*data, tol=1e-12)
        return found.z @ Y[:12] + found.objective + found.dual @ Y[12:24]

    data, change = (X, Y, 4.0), (X[::-1], Y[::-1], 1.0)
    moved = [jax.tree.map(lambda a, b, h=h: a + h * b, data, change) for h in (1e-6, -1e-6)]
    slope = sum(np.sum(a * b) for a, b in zip(jax.grad(outputs)(data), change, strict=True))
    np.testing.assert_allclose(slope, (outputs(moved[0]) - outputs(moved[1])) / 2e-6, rtol=1e-5)


def nearest(x, target):
    return jnp.sum((X @ x - target) ** 2) / 2


def test_minimize_over_an_intersection_never_projects_on_it(monkeypatch):
    monkeypatch.setattr("jaxcon.sets.intersection._dykstra", None)

    def solve(target, limit):
        region = sets.Intersection(sets.Box(-0.1, 0.2), sets.AffineSet(Y[None, :12], limit))
        return jc.minimize(nearest, np.zeros(12), region, (target,), jc.ADMM())

    found = jax.vmap(solve)(np.stack([Y, Y, Y * np.nan]), np.array([0.3, 50, 0.3]))
    assert found.status.tolist() == [jc.Status.SOLVED, jc.Status.STALLED, jc.Status.INVALID_INPUT]
    rows = {"A": Y[None, :12], "lower": np.array([0.3]), "upper": np.array([0.3])}
    box = {"x_lower": np.full(12, -0.1), "x_upper": np.full(12, 0.2)}
    wanted = reference({"P": X.T @ X, "q": -Y @ X} | rows | box)[1]
    np.testing.assert_allclose(found.x[0], wanted, atol=1e-7)


def logistic(model, X, y):
    return jnp.sum(jnp.logaddexp(0, -y * (X @ model["w"] + model["b"])))


def test_consensus_of_smooth_blocks():
    labels, start = np.sign(Y + X[:, 0]), {"w": np.zeros(12), "b": 0.0}
    blocks = X.reshape(4, 10, 12), labels.reshape(4, 10)
    found = jc.consensus(logistic, start, blocks, lambda m: m["w"] @ m["w"] / 2).check()
    wanted = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, labels)
    np.testing.assert_allclose(found.x["w"], wanted.coef_[0], atol=1e-6)
    np.testing.assert_allclose(found.z["b"], wanted.intercept_.repeat(4), atol=1e-6)


def test_consensus_of_least_squares():
    blocks = X.reshape(4, 10, 12), Y.reshape(4, 10)
    found = jc.consensus(prox.LeastSquares, np.zeros(12), blocks, prox.L1(2.0)).check()
    np.testing.assert_allclose(found.x, lasso(X, Y, 2.0), atol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: prox.L1(-1), "not negative"),
        (lambda: jc.minimize_sum(None, prox.L1(abs(Y[:3])), Y), "L1's weight must be"),
        (lambda: prox.NuclearNorm([1, 2]), "one number"),
        (lambda: jc.minimize_sum(prox.L1, None, Y), "not its class"),
        (lambda: jc.minimize_sum(None, None, Y, A=X), r"A must have shape \(m, 40\)"),
        (lambda: jc.minimize_sum(None, None, Y, B=X), "z0 is needed"),
        (lambda: jc.minimize_sum(None, None, Y, c=Y[:3]), "Ax has 40 entries"),
        (lambda: jc.minimize_sum(prox.LeastSquares(X, Y[:3]), None, Y[:12]), "b has 3"),
        (lambda: jc.minimize_sum(sets.Custom(lmo=jnp.sign), None, Y), "needs a projection"),
        (lambda: jc.minimize_sum(None, None, Y, method=jc.ActiveSet()), "method must be"),
        (lambda: jc.consensus(logistic, Y, (X, Y[:3])), "common leading axis"),
        (lambda: jc.consensus(logistic, Y, X), "must be a tuple"),
    ],
)
def test_errors_name_their_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
