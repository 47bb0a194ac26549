import jax
import numpy as np
import pytest

import jaxcon as jc
from jaxcon.qp.setup.prepared import empty_solution


def with_status(status):
    return empty_solution(2, 1, float).replace(status=np.array(status))


def test_check_returns_a_solved_solution():
    solution = with_status([jc.Status.SOLVED] * 3)
    assert solution.check() is solution


def test_check_names_the_problems_the_cause_and_the_remedy():
    status = np.zeros(30, int)
    status[3], status[10:] = jc.Status.INFEASIBLE, jc.Status.MAX_STEPS
    with pytest.raises(jc.SolveError) as raised:
        with_status(status).check()
    for part in ("21 of 30", "INFEASIBLE at 3:", "17 and 12 more", "Raise max_steps"):
        assert part in str(raised.value)


@pytest.mark.parametrize("status", list(jc.Status)[1:])
def test_every_failure_is_explained(status):
    with pytest.raises(jc.SolveError, match=rf"{status.name}: \w+"):
        with_status(status).check()
    with pytest.raises(jc.SolveError, match=r"at \(1, 0\)"):
        with_status([[0, 0], [status, 0]]).check()


def test_check_under_jit_points_to_ok():
    with pytest.raises(TypeError, match="`ok`"):
        jax.jit(jc.Solution.check)(with_status(0))


def test_printing_one_problem():
    solution = with_status(0).replace(
        x=np.arange(8.0), objective=np.float64(-2.5), steps=np.array(7)
    )
    lines = [" ".join(line.split()) for line in str(solution).splitlines()]
    assert lines[:3] == ["Solution: SOLVED", "steps 7", "objective -2.5"]
    assert lines[-1] == "x float64[8]: 0 1 2 3 4 5 ..."


def test_printing_a_batch_keeps_failures_out_of_the_figures():
    status = np.zeros((100, 20), int)
    status[3, 4] = jc.Status.INFEASIBLE
    failed = np.where(status, np.inf, 1e-9)
    solution = with_status(status).replace(x={"a": failed}, objective=failed, gap=failed)
    text = " ".join(repr(solution).split())
    for part in (
        "100 x 20 problems",
        "SOLVED 1,999",
        "1, at (3, 4)",
        "gap at most 1.0e-09, of those",
    ):
        assert part in text
    assert "inf" not in text and len(text) < 300


def test_printing_needs_no_values():
    assert "0 problems" in str(with_status(np.zeros(0, int)))
    assert str(jax.tree.map(lambda a: None, with_status(0))) == "Solution(x=None, status=None)"
    seen = []
    jax.jit(lambda solution: seen.append(str(solution)))(with_status(0))
    assert seen == ["Solution(x=float64[2], status=int64[])"]
