"""The default method by the kernel: float64's answers for float32's numbers, in any batch."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxcon as jc
from bench.qp import untidy, workloads
from jaxcon.backend.versions import enable_x64
from jaxcon.kernels.library import TARGET
from tests.compiling import compilations
from tests.generators import STATUS, objective, random_problem, random_problems, reference, stacked

pytestmark = pytest.mark.x64


@pytest.mark.parametrize("kind", untidy.KINDS)
@pytest.mark.parametrize("shape", [(6, 9), (17, 24), (32, 8)], ids=str)
def test_untidy_answers_and_gradients_are_exact(kind, shape):
    with enable_x64(False):
        found = untidy.tally(untidy.generate(kind, 40, *shape, seed=1))
    assert found == untidy.Tally(40, 0, 0, 0, 0, 0)


def test_a_corner_that_is_a_poor_start_is_given_up():
    with enable_x64(False):
        found = untidy.tally(untidy.generate("ill-conditioned", 4, 120, 30))
    assert found == untidy.Tally(4, 0, 0, 0, 0, 0)


def test_the_judge_refuses_a_wrong_set_of_active_rows():
    problem = untidy.generate("plain", 40, 6, 9)
    assert not untidy.exact(problem, np.zeros((40, 15)), problem["q"])[2].any()


def test_least_squares_with_one_heavy_row():
    rng = np.random.default_rng(0)
    X, y = rng.integers(-2, 3, (100, 20, 6)), rng.integers(-5, 6, (100, 20))
    X[:, 0], y[:, 0] = 2048, 2048
    P, q = (a.astype("f4") for a in (X.mT @ X, -np.einsum("bij,bi->bj", X, y)))
    right = [scipy.optimize.nnls(a, b)[0] for a, b in zip(X, y, strict=True)]
    np.testing.assert_allclose(jc.solve_qp(jc.QP(P, q, x_lower=0)).check().x, right, atol=1e-6)


def test_a_stiff_smoother_of_data_with_a_level_is_not_unbounded():
    D, data = np.diff(np.eye(60), 2, axis=0), 300 + np.sin(np.arange(60, dtype="f4"))
    P = np.eye(60) + 2**20 * D.T @ D
    found = jc.solve_qp(jc.QP(P.astype("f4"), -data, x_lower=0)).check()
    np.testing.assert_allclose(found.x, np.linalg.solve(P, data), rtol=1e-6)


@pytest.mark.parametrize("size", [0, 1e-17, 1e-33, 1e-60])
def test_a_tiny_answer_beside_a_large_force(size):
    rng = np.random.default_rng(0)
    A, lower = rng.uniform(0.1, 1, (50, 1, 1)) * (np.eye(4) + 0.1), size * rng.random((50, 4))
    found = jc.solve_qp(jc.QP(np.eye(4), np.ones(4), A=A, lower=lower)).check()
    np.testing.assert_allclose(found.x, np.linalg.solve(A, lower[..., None])[..., 0], 1e-9)


def test_redundant_equalities_in_float32_leave_the_error_to_the_largest():
    rng = np.random.default_rng(0)
    plan = rng.random((50, 3, 4)) * [1e4, 1e4, 1, 1e-2]
    sums = np.hstack([plan.sum(axis=2), plan.sum(axis=1)]).astype("f4")
    A = np.vstack([np.kron(np.eye(3), np.ones(4)), np.kron(np.ones(3), np.eye(4))]).astype("f4")
    qp = jc.QP(None, rng.random((50, 12), "f4"), A=A, lower=sums, upper=sums, x_lower=0)
    np.testing.assert_allclose(jc.solve_qp(qp).check().x @ A.T, sums, rtol=2e-5)


def test_bounds_of_1e_16_where_zero_is_meant_are_no_conflict():
    A, b = [[1, -1, 0], [-1, 1, 0]], [0, 5.5e-17]
    found = jc.solve_qp(jc.QP(np.eye(3), [0, 0, -1], A=A, lower=b, upper=b)).check()
    np.testing.assert_allclose(found.x, [0, 0, 1], atol=1e-15)


@pytest.mark.parametrize("name", ["QSCORPIO", "QFORPLAN", "QAFIRO", "DUALC1"])
def test_degenerate_public_problems(judge, name):
    qp = jc.io.load(workloads.DATA / "maros_meszaros" / f"{name}.mat")
    found = jc.solve_qp(qp, jc.ActiveSet()).check()
    assert found.objective == pytest.approx(float(judge.published_objectives()[name]), rel=1e-6)


def test_a_large_mixed_batch_on_all_threads():
    rng = np.random.default_rng(0)
    kinds = [*STATUS, *["definite"] * 8]
    problems = [random_problem(kind, rng, 6, 8) for kind in kinds]
    problems[-1]["q"][0] = np.nan
    order = rng.integers(len(problems), size=5001)
    found = jax.device_get(
        jc.solve_qp(jc.QP(**{k: a[order] for k, a in stacked(problems).items()}))
    )
    statuses = np.array(
        [*(jc.Status[STATUS[kind]] for kind in kinds[:-1]), jc.Status.INVALID_INPUT]
    )
    np.testing.assert_array_equal(found.status, statuses[order])
    for i in np.flatnonzero(statuses == jc.Status.SOLVED):
        best = objective(problems[i], reference(problems[i])[1])
        np.testing.assert_allclose(found.objective[order == i], best, rtol=1e-7, atol=1e-9)
        assert np.ptp(found.x[order == i], axis=0).max() == 0, "its neighbours change nothing"


def test_a_grid_of_problems_by_axes_by_vmap_and_one_by_one():
    data = stacked(random_problems("definite", 0))
    P, q, rest = data["P"][:3], data["q"][:4], {k: data[k][0] for k in ("A", "upper", "x_lower")}

    def solve(P, q):
        return jc.solve_qp(jc.QP(P, q, **rest))

    grid = solve(P[:, None], q)
    chex.assert_trees_all_equal(
        jax.jit(jax.vmap(jax.vmap(solve, (None, 0)), (0, None)))(P, q), grid
    )
    chex.assert_trees_all_equal(solve(P, q[:, None])[3, 1], grid[1, 3], solve(P[1], q[3]))


def test_neither_a_status_nor_an_option_compiles_again():
    easy = jc.QP(np.eye(7), np.ones(7), A=np.ones((2, 7)), lower=[1.0, 0], upper=[3.0, 2])
    infeasible = easy.replace(lower=[2.5, 0])
    jc.solve_qp(easy).check()
    with compilations() as seen:
        status = jc.solve_qp(infeasible, tol=1e-5, max_steps=99).status_name
    assert (status, seen) == ("INFEASIBLE", [])


def test_a_warm_start_may_have_more_axes():
    q = np.random.default_rng(0).standard_normal((5, 3))
    start = jc.Solution(np.zeros((4, 5, 3)), 0.0, np.int32(0), 0, 0.0, 0.0, 0.0)
    start = start.replace(dual=np.zeros(0), bound_dual=np.zeros(3))
    found = jc.solve_qp(jc.QP(np.eye(3), q, x_lower=0), warm_start=start)
    np.testing.assert_allclose(found.x, np.tile(np.maximum(-q, 0), (4, 1, 1)), atol=1e-12)


def test_a_solved_batch_does_not_trip_the_check_for_nan():
    with jax.debug_nans(True):
        assert jc.solve_qp(jc.QP(**stacked(random_problems("rank_deficient", 0)))).ok.all()


@pytest.mark.parametrize(
    "P",
    [jc.Diagonal([1.0, 2, 4]), scipy.sparse.diags_array([1.0, 2, 4])],
    ids=["diagonal", "sparse"],
)
def test_small_operators_go_to_the_kernel(P):
    qp = jc.QP(P, -np.ones((2, 3)), A=scipy.sparse.eye_array(3), upper=0.4)
    assert TARGET in jax.jit(jc.solve_qp).lower(qp).as_text()
    np.testing.assert_allclose(jc.solve_qp(qp).check().x, [[0.4, 0.4, 0.25]] * 2)


def test_polyhedra_and_sqp_go_to_the_kernel():
    def by_sqp(x):
        return jc.minimize(jnp.sum, x, ineq=lambda x: x @ x - 1, method=jc.SQP()).x

    for function in (jc.sets.Polyhedron(np.ones((1, 2)), upper=1).project, by_sqp):
        assert TARGET in jax.jit(function).lower(np.ones(2)).as_text()


def test_a_sharded_batch_stays_sharded_with_its_gradient():
    mesh = jax.make_mesh((2,), ("batch",), axis_types=(jax.sharding.AxisType.Auto,))
    split = jax.NamedSharding(mesh, jax.P("batch"))
    q = jax.device_put(np.random.default_rng(0).standard_normal((8, 3)), split)

    def slope(q):
        return jax.grad(lambda q: jc.solve_qp(jc.QP(np.eye(3), q, x_lower=0)).x.sum())(q)

    manual = jax.shard_map(slope, mesh=mesh, in_specs=jax.P("batch"), out_specs=jax.P("batch"))
    for function in (slope, manual):
        program = jax.jit(function).lower(q).compile()
        assert TARGET in program.as_text() and "all-gather" not in program.as_text()
        np.testing.assert_array_equal(program(q), -1.0 * (np.asarray(q) < 0))
