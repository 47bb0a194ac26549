"""Sparse and matrix-free QPs, and those too large to be solved at once."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import jaxcon as jc
from bench.sparse import problems
from tests.derivatives import assert_slopes_agree, slopes_of
from tests.generators import BATCH, M, N, name, random_problems, reference, rescaled, solve, stacked
from tests.qp.test_properties import assert_optimal

pytestmark = pytest.mark.x64

LINEARIZED = jc.ADMM(linearized=True)


def test_a_large_sparse_qp_is_never_made_dense_and_starts_warm(judge):
    problem = problems.random_qp(4000)
    qp = jc.QP(**problem)
    run = jax.jit(lambda qp, earlier: jc.solve_qp(qp, tol=1e-6, warm_start=earlier))
    zeros = jnp.zeros(qp.n)
    nothing = jc.Solution(zeros, 0.0, 1, 0, 0.0, 0.0, 0.0, jnp.zeros(qp.m), zeros, zeros)
    compiled = run.lower(qp, nothing).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * 200 * qp.n
    cold = compiled(qp, nothing).check()
    error = judge.kkt_error(problem, cold.x, cold.dual)
    assert error <= 1e-5
    assert problems.kkt_error(problem, *map(np.asarray, (cold.x, cold.dual))) == pytest.approx(
        error
    )
    warm = compiled(qp, nothing.replace(x=cold.x, dual=cold.dual))
    assert warm.ok and warm.steps <= cold.steps / 4


@pytest.mark.slow
def test_a_factor_model_with_a_function_for_its_rows_in_a_batch():
    rng = np.random.default_rng(0)
    F, d, returns = rng.standard_normal((30, 3)), 0.1 + rng.random(30), rng.random((3, 30))
    rows = {"lower": np.array([1, -np.inf]), "upper": np.array([1, 0.2])}
    sums = lambda x: jnp.stack([x.sum(), x[:10].sum()])  # noqa: E731
    d = np.stack([d, d, d - 2])
    qp = jc.QP(jc.LowRank(F, d), -returns, A=sums, x_lower=0, **rows)
    found = jc.solve_qp(qp, LINEARIZED)
    assert found.status[2] == jc.Status.NONCONVEX
    for i in (0, 1):
        dense = {"P": F @ F.T + np.diag(d[i]), "q": -returns[i], "A": jax.jacobian(sums)(d[0])}
        box = {"x_lower": np.zeros(30), "x_upper": np.full(30, np.inf)}
        assert found.ok[i]
        np.testing.assert_allclose(found.x[i], reference(dense | rows | box)[1], atol=1e-6)


@pytest.mark.parametrize("method", [None, LINEARIZED, jc.InteriorPoint()])
@pytest.mark.slow
def test_a_function_that_is_not_linear_or_not_symmetric_is_refused(method):
    def solve_with(skew, shift):
        P, A = (lambda x: x + skew * jnp.roll(x, 1)), (lambda x: jnp.diff(x) + shift)
        return jc.solve_qp(jc.QP(P, -jnp.arange(5.0), A=A, upper=0), method)

    found = jax.vmap(solve_with)(jnp.array([0, 0.1, 0]), jnp.array([0, 0, 0.1]))
    assert found.status.tolist() == [jc.Status.SOLVED] + [jc.Status.INVALID_INPUT] * 2
    np.testing.assert_allclose(found.x[0], 2, atol=1e-7)


@pytest.mark.slow
def test_bounds_given_as_rows_get_their_multipliers():
    problem = random_problems("definite", 0)[0]
    A = np.zeros((M, N))
    A[np.arange(M), np.arange(M) // 2] = np.resize([2, -1, -3], M)
    rows = {"A": A, "lower": np.full(M, -np.inf), "upper": np.full(M, 0.1)}
    free = problem | rows | {"x_lower": np.full(N, -0.07), "x_upper": np.full(N, np.inf)}
    clash = free | {"upper": np.append(-1, rows["upper"][1:])}
    (found, refused), (exact,) = solve([free, clash], method=LINEARIZED), solve([free])
    assert name(found) == "SOLVED" and name(refused) == "INFEASIBLE" and found.dual.any()
    for field in ("x", "dual", "bound_dual"):
        np.testing.assert_allclose(getattr(found, field), getattr(exact, field), atol=1e-6)


@pytest.mark.parametrize(("kind", "seed"), [("dependent", 1), ("linear", 5)])
def test_units_far_apart_are_undone(kind, seed):
    given, rng = random_problems(kind, seed), np.random.default_rng(seed)
    scales = [[10 ** rng.uniform(-6, 6, shape) for shape in ((), M, N)] for _ in given]
    scaled = [rescaled(problem, *scale) for problem, scale in zip(given, scales, strict=True)]
    found = solve(scaled, np.float32, method=LINEARIZED)
    for problem, (_, _, units), solution in zip(given, scales, found, strict=True):
        assert_optimal(problem, solution.check().x * units, 1e-2)


@pytest.mark.parametrize("method", [LINEARIZED, None, jc.InteriorPoint()])
@pytest.mark.slow
def test_derivatives_in_sparse_values(method):
    problem = problems.random_qp(20)
    problem |= {"lower": problem["lower"][:10], "upper": problem["upper"][:10]}
    P, A = map(BCOO.from_scipy_sparse, (problem["P"], problem["A"][:10]))

    def outputs(t):
        moved = [
            BCOO((S.data * (1 + t * jnp.cos(S.indices.sum(axis=1))), S.indices), shape=S.shape)
            for S in (P, A)
        ]
        data = problem | {"P": moved[0], "A": moved[1], "q": problem["q"] + t}
        found = jc.solve_qp(jc.QP(**data, x_lower=t / 3, x_upper=1), method, tol=1e-12)
        return jnp.hstack([found.x, found.objective, found.dual, found.bound_dual])

    assert_slopes_agree(slopes_of(outputs), h=1e-5)


@pytest.mark.parametrize(
    "problem", ["QAFIRO", "CVXQP1_S", "QETAMACR", "QSCSD6", "QSHIP04S", "AUG3DCQP"]
)
@pytest.mark.slow
def test_maros_meszaros(judge, problem):
    data = judge.read_mat(judge.HERE / "maros_meszaros" / f"{problem}.mat")
    found = jc.solve_qp(jc.QP(**data), tol=1e-7).check()
    assert judge.kkt_error(data, found.x, found.dual) <= 1e-6
    assert found.objective == pytest.approx(float(judge.published_objectives()[problem]), rel=1e-6)


def test_a_dense_request_that_cannot_fit_is_refused():
    n = 10**6
    requests = [
        lambda: jc.QP(np.broadcast_to(0.0, (n, n)), np.zeros(n)),
        lambda: jc.solve_qp(jc.QP(sp.eye_array(n), np.zeros(n)), jc.ActiveSet()),
        lambda: jc.solve_qp(jc.QP(np.ones((n, 1, 1, 1)), np.ones((n, 1)))),
    ]
    for request in requests:
        with pytest.raises(MemoryError, match=r"GB.*sparse.*stream_qp"):
            request()


def test_streaming_from_files(tmp_path, capsys):
    listed = [p for kind in ("definite", "infeasible", "linear") for p in random_problems(kind, 0)]
    data = stacked(listed[:60])
    for key, array in data.items():
        np.save(tmp_path / key, array)
    mapped = {key: np.load(tmp_path / f"{key}.npy", mmap_mode="r") for key in data}
    x = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", float, (60, N))
    found = jc.stream_qp(mapped, piece_size=BATCH, out={"x": x, "ray": None})
    wanted = [s for i in range(0, 60, BATCH) for s in solve(listed[:60][i : i + BATCH])]
    assert found.x is x and found.ray is None and re.search("100%.*60", capsys.readouterr().err)
    np.testing.assert_array_equal(found.status, [s.status for s in wanted])
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), [s.x for s in wanted], atol=1e-10)

    for call, message in {
        lambda: jc.stream_qp(jc.QP(**data)): "must be a dict",
        lambda: jc.stream_qp(data | {"G": 1}): r"check \['G'\]",
        lambda: jc.stream_qp(listed[0]): "use solve_qp",
        lambda: jc.stream_qp(data, piece_size=BATCH, out={"x": x[:5]}): r"float64\[60, 10\]",
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
