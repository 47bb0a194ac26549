"""`jc.cvxpy.layer`, against CVXPY's own solves and their finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc

pytestmark = pytest.mark.x64

TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


def by_cvxpy(problem, parameters, variables, values):
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value
    return problem.solve(**TIGHT), [v.value for v in variables]


def test_a_batch_and_its_gradient():
    X, A, B = cp.Variable((3, 2), nonneg=True), cp.Parameter((4, 3)), cp.Parameter((4, 2))
    weight, rng = cp.Parameter(nonneg=True), np.random.default_rng(0)
    gain = cp.sum(B) - cp.sum_squares(A @ X - B) - weight * cp.sum_squares(X)
    given = cp.Problem(cp.Maximize(gain), [cp.sum(X) <= 1]), [A, B, weight], [X]
    layer, (a, bs) = jc.cvxpy.layer(*given), (rng.random((4, 3)), rng.random((5, 4, 2)))

    def loss(a, bs, weight):
        (X,), found = jax.vmap(layer, (None, 0, None))(a, bs, weight)
        return jnp.sum(X**2), (X, found)

    gradients, (Xs, found) = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))(a, bs, 0.3)
    values, wanted = zip(*(by_cvxpy(*given, [a, b, 0.3]) for b in bs), strict=True)
    np.testing.assert_allclose(found.check().objective, values, atol=1e-8)
    np.testing.assert_allclose(Xs, np.array(wanted)[:, 0], atol=1e-7)

    da, db = rng.standard_normal(a.shape), rng.standard_normal(bs.shape)
    ends = [
        sum(np.sum(by_cvxpy(*given, [a + t * da, b, 0.3 + t])[1][0] ** 2) for b in bs + t * db)
        for t in (1e-4, -1e-4)
    ]
    slope = sum(np.vdot(g, d) for g, d in zip(gradients, (da, db, 1), strict=True))
    assert slope == pytest.approx((ends[0] - ends[1]) / 2e-4, rel=1e-4)


@pytest.mark.slow
def test_symmetric_matrices_and_leading_axes():
    X, C = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3), symmetric=True)
    problem = cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.trace(X) == 1])
    values = np.random.default_rng(0).standard_normal((2, 3, 3)).astype("f4")
    values += values.mT
    (found,), solution = jc.cvxpy.layer(problem, [C], [X])(values)
    lowest, vectors = (a[..., 0] for a in np.linalg.eigh(values))
    assert found.dtype == np.float32
    np.testing.assert_allclose(solution.check().objective, lowest, atol=1e-4)
    np.testing.assert_allclose(found, vectors[:, None] * vectors[..., None], atol=1e-4)


def test_errors():
    x, k, p = cp.Variable(), cp.Variable(integer=True), cp.Parameter(2, name="p")
    plain, cone = cp.Problem(cp.Minimize(x), [x >= p]), cp.PowCone3D(p[0], p[1], x, 0.3)
    layer = jc.cvxpy.layer(plain, [p], [x])
    cases = {
        "not DPP": (cp.Problem(cp.Minimize(x), [p[0] * p[1] * x >= 1]), [p], [x]),
        "not convex": (cp.Problem(cp.Maximize(x**2), [x >= p]), [p], [x]),
        "integer": (cp.Problem(cp.Minimize(k), [k >= p]), [p], [k]),
        "duals of ==": (cp.Problem(cp.Maximize(x), [cone]), [p], [cone]),
        "each parameter of the problem once: p": (plain, [], [x]),
        "only variables of the problem": (plain, [p], [k]),
    }
    for message, arguments in cases.items():
        with pytest.raises((ValueError, cp.SolverError), match=message):
            jc.cvxpy.layer(*arguments)
    with pytest.raises(ValueError, match=r"p must have shape \(...\) \+ \(2,\), got \(3,\)"):
        layer(np.ones(3))
    with pytest.raises(TypeError, match="takes 1 values, got 0"):
        layer()


@pytest.mark.filterwarnings("ignore:.*sparse")
@pytest.mark.parametrize("corner", [0, 2])
def test_a_parameter_with_a_sparsity_pattern(corner):
    wanted = np.array([[1.0, corner], [3, 4]])
    X, target = cp.Variable((2, 2)), cp.Parameter((2, 2), sparsity=np.nonzero(wanted))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [X >= -1])
    np.testing.assert_allclose(
        jc.cvxpy.layer(problem, [target], [X])(wanted)[0][0], wanted, atol=1e-9
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_duals_of_constraints_and_their_slopes(sign):
    X, target = cp.Variable((2, 3), nonneg=True), cp.Parameter((2, 3))
    rows = [cp.sum(X, axis=0) == 1, X <= 0.7, cp.norm1(X[0]) <= 1.45, X[1, 1] >= 0.6]
    cost = sign * cp.sum_squares(X - target)
    problem = cp.Problem(cp.Minimize(cost) if sign > 0 else cp.Maximize(cost), rows)
    layer, value = jc.cvxpy.layer(problem, [target], rows), np.array([[3.0, 2.5, 2.2], [0, 0.1, 1]])

    def duals(value):
        by_cvxpy(problem, [target], [], [value])
        return [np.array(row.dual_value) for row in rows]

    direction = np.arange(6.0).reshape(2, 3) ** 2
    found, slopes = jax.jvp(lambda value: layer(value)[0], (value,), (direction,))
    ends = (duals(value + t * direction) for t in (0, 1e-4, -1e-4))
    for own, slope, right, above, below in zip(found, slopes, *ends, strict=True):
        assert np.any(abs(right) > 0.1) and own.shape == right.shape
        np.testing.assert_allclose(own, right, atol=1e-7)
        np.testing.assert_allclose(slope, (above - below) / 2e-4, atol=1e-3)


@pytest.mark.slow
def test_the_dual_of_a_matrix_inequality():
    t, C = cp.Variable(), cp.Parameter((3, 3), symmetric=True)
    above = t * np.eye(3) >> C
    value = np.array([[2.0, 1, 0], [1, 3, -1], [0, -1, 1]])
    (dual,), _ = jc.cvxpy.layer(cp.Problem(cp.Minimize(t), [above]), [C], [above])(value)
    top = np.linalg.eigh(value)[1][:, -1]
    np.testing.assert_allclose(dual, np.outer(top, top), atol=1e-7)


def test_a_parameter_in_a_quadratic_form_where_cvxpy_takes_it():
    x, Q = cp.Variable(2), cp.Parameter((2, 2), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, Q) / 2 - cp.sum(x)), [x <= 5])
    Q.value = np.array([[2.0, 1], [1, 3]])
    try:
        problem.solve("CLARABEL", enforce_dpp=True)
    except cp.error.DPPError:
        with pytest.raises(ValueError, match="not DPP"):
            jc.cvxpy.layer(problem, [Q], [x])
    else:
        np.testing.assert_allclose(jc.cvxpy.layer(problem, [Q], [x])(Q.value)[0][0], [0.4, 0.2])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_scenarios_in_a_parameter_go_to_the_sparse_kernel(dtype):
    w, level, returns = cp.Variable(5), cp.Variable(), cp.Parameter((150, 5))
    risk = level + cp.sum(cp.pos(-returns @ w - level)) / 15 + cp.sum_squares(w)
    given = cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1, w >= 0]), [returns], [w]
    values = np.random.default_rng(0).standard_normal((2, 150, 5)).astype(dtype)
    layer = jax.jit(jc.cvxpy.layer(*given))
    assert "jaxcon_sparse_qp" in layer.lower(values).as_text()
    wanted = [by_cvxpy(*given, [value])[1][0] for value in values]
    np.testing.assert_allclose(layer(values)[0][0], wanted, atol=1e-6)
