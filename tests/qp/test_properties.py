"""Random problems of every kind, against their construction and against Clarabel."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcon as jc
from tests.generators import (
    STATUS,
    M,
    N,
    all_rows,
    name,
    objective,
    quick,
    random_problems,
    reference,
    rescaled,
    solve,
    violation,
)

pytestmark = pytest.mark.x64

METHODS = pytest.mark.parametrize(
    "method", quick([None], [None, jc.ADMM()]), ids=["default", "admm"]
)
DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])
KINDS = pytest.mark.parametrize("kind", STATUS)
ACCURACY = {np.float32: 1e-3, np.float64: 1e-7}
UNDECIDED = ("STALLED", "MAX_STEPS")
seeds = st.integers(0, 2**32)


def assert_optimal(problem, x, accuracy):
    status, best = reference(problem)
    assert violation(problem, x) <= accuracy * (1 + np.abs(x).max())
    if status == "SOLVED":  # an interior-point method may give up on a set with no interior
        assert objective(problem, x) == pytest.approx(
            objective(problem, best), rel=accuracy, abs=accuracy
        )


def assert_proves_its_status(problem, solution, accuracy):
    C, lower, upper = all_rows(problem)
    y = np.append(solution.dual, solution.bound_dual).astype(float)
    bound = np.where(y > 0, upper, np.where(y < 0, lower, 0))
    if name(solution) == "SOLVED":
        gradient = problem["P"] @ solution.x + problem["q"]
        assert np.abs(gradient + y @ C).max() <= accuracy * (1 + np.abs(gradient).max())
        assert np.abs(y * (C @ solution.x - bound)).max() <= accuracy * (1 + np.abs(y).max())
    elif name(solution) == "INFEASIBLE":
        assert np.abs(y @ C).max() <= accuracy * np.abs(y).max()
        assert y @ bound < 0
        assert solution.objective == np.inf
    elif name(solution) == "UNBOUNDED":
        d = solution.ray.astype(float)
        assert np.abs(problem["P"] @ d).max() <= 10 * accuracy
        assert problem["q"] @ d < 0
        assert np.all((C @ d)[np.isfinite(upper)] <= accuracy)
        assert np.all((C @ d)[np.isfinite(lower)] >= -accuracy)
        assert violation(problem, solution.x) <= accuracy * (1 + np.abs(solution.x).max())
        assert solution.objective == -np.inf


@METHODS
@DTYPES
@KINDS
@given(seed=seeds)
def test_status_answer_and_proof(method, dtype, kind, seed):
    problems = random_problems(kind, seed)
    solutions = solve(problems, dtype, method=method)
    for problem, solution in zip(problems, solutions, strict=True):
        assert name(solution) == STATUS[kind]
        assert solution.x.dtype == dtype
        assert np.all(solution.x >= problem["x_lower"].astype(dtype))
        assert np.all(solution.x <= problem["x_upper"].astype(dtype))
        assert_proves_its_status(problem, solution, ACCURACY[dtype])
        if solution.ok:
            assert_optimal(problem, solution.x, ACCURACY[dtype])


@KINDS
def test_the_generators_agree_with_clarabel(kind):
    found = [reference(problem)[0] for problem in random_problems(kind, 0)]
    assert set(found) - {None} == {STATUS[kind]}


@METHODS
@DTYPES
@KINDS
@given(seed=seeds, each_variable=st.booleans())
def test_rescaling_never_gives_a_wrong_status(method, dtype, kind, seed, each_variable):
    problems, rng = random_problems(kind, seed), np.random.default_rng(seed)
    shapes = (), M, N if each_variable else ()
    scales = [[10 ** rng.uniform(-6, 6, shape) for shape in shapes] for _ in problems]
    scaled = [rescaled(p, *s) for p, s in zip(problems, scales, strict=True)]
    solutions = solve(scaled, dtype, method=method)
    for problem, (_, _, units), solution in zip(problems, scales, solutions, strict=True):
        assert name(solution) == STATUS[kind]
        if solution.ok:
            assert_optimal(problem, solution.x * units, ACCURACY[dtype])


CONVERGING = {
    "admm alone": jc.ADMM(finish=False),
    "linearized": jc.ADMM(linearized=True),
    "interior point": jc.InteriorPoint(),
}


@pytest.mark.parametrize("method", CONVERGING)
@DTYPES
@KINDS
@pytest.mark.parametrize("spread", [0, 6])
@pytest.mark.slow
def test_methods_that_stop_at_the_tolerance(method, dtype, kind, spread):
    problems, rng = random_problems(kind, 1), np.random.default_rng(0)
    scales = [[10 ** rng.uniform(-spread, spread, s) for s in ((), M, ())] for _ in problems]
    scaled = [rescaled(p, *s) for p, s in zip(problems, scales, strict=True)]
    solutions = solve(scaled, dtype, method=CONVERGING[method], max_steps=50_000)
    for problem, (_, _, units), solution in zip(problems, scales, solutions, strict=True):
        assert name(solution) in (STATUS[kind], *UNDECIDED)
        if not spread:
            assert_proves_its_status(problem, solution, ACCURACY[dtype])
        if solution.ok:
            assert_optimal(problem, solution.x * units, ACCURACY[dtype])
    # Plain ADMM can take any number of steps on an LP, and a ray is only ever approached.
    may_be_slow = method == "admm alone" or kind == "unbounded"
    assert sum(name(s) in UNDECIDED for s in solutions) <= may_be_slow


@pytest.mark.slow
def test_more_steps_never_return_a_worse_point():
    problems, method = random_problems("linear", 1), CONVERGING["admm alone"]
    runs = [solve(problems, method=method, max_steps=steps) for steps in range(25, 400, 25)]
    errors = np.array([[max(s.primal_residual, s.dual_residual, s.gap) for s in r] for r in runs])
    is_open = np.array([[not s.ok for s in run] for run in runs])
    assert is_open[-1].any() and np.all(np.diff(errors, axis=0)[is_open[1:]] <= 0)
