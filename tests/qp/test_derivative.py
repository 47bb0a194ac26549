"""Derivatives of solve_qp, against finite differences and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxcon as jc
from tests.derivatives import assert_slopes_agree, slopes_of
from tests.generators import BATCH, STATUS, M, N, quick, random_problems, stacked
from tests.qp.test_real_batches import ILL_CONDITIONED, OTHERS, PORTFOLIOS

pytestmark = pytest.mark.x64


def direction(data, seed=0, keys=None):
    """A change of each array that keeps its zeros, P semidefinite, and equalities equal."""
    rng = np.random.default_rng(seed)
    finite = {k: np.where(np.abs(a) < 1e20, a, 0) for k, a in data.items()}
    change = {k: rng.uniform(-1, 1, a.shape) * a for k, a in finite.items()}
    share = rng.uniform(-1, 1, data["P"].shape[:-1])
    change["P"] = (share[..., None] + share[..., None, :]) * data["P"]
    for lower, upper in (("lower", "upper"), ("x_lower", "x_upper")):
        if lower in data and data[lower].shape == data[upper].shape:
            change[lower] = np.where(data[lower] == data[upper], change[upper], change[lower])
    return {k: a * (keys is None or k in keys) for k, a in change.items()}


@functools.cache
def slopes(method, fields=("x", "objective", "dual", "bound_dual")):
    def outputs(t, data, change):
        solution = jc.solve_qp(jc.QP(**{k: a + t * change[k] for k, a in data.items()}), method)
        return jnp.column_stack([getattr(solution, name) for name in fields])

    return slopes_of(outputs)


def regular(rank):
    """Bounded problems with two equalities and an interior, so that no active row is redundant."""
    rng = np.random.default_rng(rank)
    F, A = rng.standard_normal((BATCH, N, rank)), rng.standard_normal((BATCH, M, N))
    x, slack = rng.standard_normal((BATCH, N)), rng.random((2, BATCH, M)) * (np.arange(M) >= 2)
    Ax = np.einsum("bij,bj->bi", A, x)
    rows = {"A": A, "lower": Ax - 2 * slack[0], "upper": Ax + 2 * slack[1]}
    box = {"x_lower": x - 0.5, "x_upper": x + 0.7}
    return {"P": F @ F.mT, "q": 3 * rng.standard_normal((BATCH, N)), **rows, **box}


@pytest.mark.parametrize("method", quick([None], among=[None, jc.ADMM()]), ids=["default", "admm"])
@pytest.mark.parametrize("rank", [N, 4, 0])
def test_every_output_in_every_input(method, rank):
    data = regular(rank)
    for keys in (None, "P", "q", "A", ("lower", "upper"), ("x_lower", "x_upper")):
        assert_slopes_agree(slopes(method), data, direction(data, keys=keys))


@pytest.mark.parametrize("kind", ["degenerate", "dependent", "origin"])
def test_degenerate_points_have_finite_derivatives(kind):
    data = stacked(random_problems(kind, 0))
    _, forward, weighted, reverse = slopes(None)(0.0, data, direction(data))
    assert np.abs(forward).max() < 1e6 and float(reverse) == pytest.approx(float(weighted))


@pytest.mark.slow
def test_repeated_rows_and_flat_directions():
    # x[0] + x[1] = b is stated twice, and nothing decides how that sum is shared.
    def outputs(t):
        P, b = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 2.0]]), (1 + t) * np.array([1, 2.0])
        qp = jc.QP(P, jnp.array([0, 0, -2 * t]), A=[[1, 1, 0], [2, 2, 0]], lower=b, upper=b)
        return jc.solve_qp(qp).x

    forward, reverse = jax.jit(lambda t: (jax.jacfwd(outputs)(t), jax.jacrev(outputs)(t)))(0.0)
    np.testing.assert_allclose(forward, [0.5, 0.5, 1], atol=1e-6)
    np.testing.assert_allclose(reverse, forward, atol=1e-6)


@pytest.mark.parametrize("name", quick([], among=ILL_CONDITIONED + PORTFOLIOS + OTHERS))
def test_real_batches(judge, name):
    data = judge.real_batch(name, 24)[0]
    options = {}
    if name == "ik_stretch":
        # Its active rows change within 1e-7. And it leaves P's softest directions free, so merely
        # rounding a tangent changes the result by eps times P's condition number.
        options = {"h": 1e-8, "agreement": np.finfo(float).eps * np.linalg.cond(data["P"][0])}
    x_slopes = slopes(None, fields=("x",))
    assert np.any(assert_slopes_agree(x_slopes, data, direction(data), **options))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_failed_problems_add_nothing_to_a_shared_gradient(dtype):
    def loss(P, q, upper):
        def one(q, upper):
            solution = jc.solve_qp(jc.QP(P, q, A=np.ones((1, 2), dtype), upper=upper, x_lower=0))
            return jnp.sum(solution.x**2) + solution.objective + solution.dual[0]

        return jnp.sum(jax.vmap(one)(q, upper))

    q, upper = dtype([[-1, -1], [-1, -1], [np.nan, -1]]), dtype([5, -1, 5])
    dP, dq, dupper = jax.jit(jax.grad(loss, (0, 1, 2)))(np.eye(2, dtype=dtype), q, upper)
    # For the first, x = -inv(P) q = (1, 1), and the objective's gradient in P is xx'/2.
    assert dP.dtype == dtype and not np.any(dupper)
    np.testing.assert_allclose(dP, np.full((2, 2), -1.5), rtol=1e-5)
    np.testing.assert_allclose(dq, [[-1, -1], [0, 0], [0, 0]], rtol=1e-5)


@pytest.mark.slow
def test_a_hessian_against_the_closed_form():
    P, a = np.array([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 3]]), np.array([1, 2, -1.0])

    def loss(x, objective):
        return jnp.sum(x**3) + objective

    def solved(a):
        solution = jc.solve_qp(jc.QP(P, np.zeros(3), A=a[None], lower=1))
        return loss(solution.x, solution.objective)

    def closed(a):
        x = jnp.linalg.solve(P, a) / (a @ jnp.linalg.solve(P, a))
        return loss(x, x @ P @ x / 2)

    np.testing.assert_allclose(jax.jit(jax.hessian(solved))(a), jax.hessian(closed)(a), atol=1e-12)


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float32, 1e-3), (np.float64, 1e-6)])
@pytest.mark.slow
def test_the_smoothed_derivative_of_an_lp_is_that_of_its_barrier_problem(dtype, accuracy):
    mu, costs = 0.05, np.array([[0.3, 0.1, 0.2, 1.0], [1, 1, 2, 0.9], [np.nan, 0, 0, 0]])

    def on_path(q):  # over the simplex, x = mu / (q + nu)
        nu = optimize.brentq(lambda nu: np.sum(mu / (q + nu)) - 1, mu / 2 - q.min(), 9, xtol=1e-15)
        return mu / (q + nu)

    def solved(q):  # the equality is stated twice
        qp = jc.QP(None, q, A=np.ones((2, 4), dtype), lower=1, upper=1, x_lower=0)
        return (jc.solve_qp(qp, smoothing=mu).x,) * 2

    found, x = jax.jit(jax.vmap(jax.jacrev(solved, has_aux=True)))(dtype(costs))
    np.testing.assert_allclose(x[0], [0, 1, 0, 0], atol=accuracy)
    assert not np.any(found[2])
    for q, jacobian in zip(costs[:2], found, strict=False):
        wanted = np.array([on_path(q + h) - on_path(q - h) for h in 1e-6 * np.eye(4)]).T / 2e-6
        np.testing.assert_allclose(jacobian, wanted, atol=accuracy * np.abs(wanted).max())


@pytest.mark.slow
@pytest.mark.slow
def test_smoothing_in_float32_with_nearly_parallel_equalities():
    """On x[0] = x[1] = 0, x[2] > 0 minimizes x^2 / 2 + qx - mu log x, at any angle of the rows."""

    def third(q):
        A = np.array([[1, 1, 0], [1, 1.01, 0]], "float32")
        bounds = np.array([-np.inf, -np.inf, 0], "float32")
        qp = jc.QP(np.eye(3, dtype="float32"), q, A=A, lower=0, upper=0, x_lower=bounds)
        return jc.solve_qp(qp, smoothing=0.25).x @ jnp.array([1, -1, 1], "float32")

    slope = jax.grad(third)(jnp.array([1, 2, 0.75], "float32"))
    np.testing.assert_allclose(slope, [0, 0, (0.75 / 1.25 - 1) / 2], atol=1e-4)


@pytest.mark.slow
def test_smoothing_stays_finite_where_there_is_no_central_path():
    def loss(data):
        return jnp.sum(jnp.sin(jc.solve_qp(jc.QP(**data), smoothing=1e-3).x))

    gradient = jax.jit(jax.grad(loss))
    # At the origin, a set with no interior has no terms against which its slacks would look thin.
    for kind, seed in [*((kind, 0) for kind in STATUS), *(("origin", s) for s in range(1, 8))]:
        assert all(
            np.abs(g).max() < 1e5 for g in gradient(stacked(random_problems(kind, seed))).values()
        )
