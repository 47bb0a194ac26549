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
        "power cone": (cp.Problem(cp.Maximize(x), [cone]), [p], [x]),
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
