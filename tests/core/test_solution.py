import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from jaxcon.qp.setup.prepared import empty_solution

pytestmark = pytest.mark.x64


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


GRID = jc.Solution(
    {"w": jnp.arange(24.0).reshape(2, 3, 4)}, *[jnp.array([[0, 1, 2], [3, 0, 7]])] * 6
)


@pytest.mark.parametrize(
    "index",
    [1, -1, (1, 2), (..., 0), slice(1), [1, 0], np.array([[1, 0, 1], [0, 0, 1]], bool)],
    ids=str,
)
def test_an_index_sees_only_the_batch_axes(index):
    places = np.arange(6).reshape(2, 3)[index]
    np.testing.assert_array_equal(GRID[index].x["w"], np.arange(24.0).reshape(6, 4)[places])
    np.testing.assert_array_equal(GRID[index].status, GRID.status.ravel()[places])


def test_indexing_ends_at_the_end_of_the_batch_and_may_be_traced():
    assert [one.status_name for one in GRID[1]] == ["INFEASIBLE", "SOLVED", "DIVERGED"]
    assert GRID.status_name.tolist()[0] == ["SOLVED", "MAX_STEPS", "STALLED"]
    assert jax.jit(lambda i: GRID[0, i].x["w"][0])(2) == 8
    for index in (2, (0, 0, 0)):
        with pytest.raises(IndexError):
            GRID[index]
    with pytest.raises(TypeError, match="of one problem"):
        GRID[0, 0][0]
    with pytest.raises(TypeError, match="status_name needs concrete values"):
        jax.jit(lambda solution: solution.status_name)(GRID)


def test_an_empty_solution_says_what_it_is():
    with pytest.raises(jc.SolveError, match="nothing has been solved yet"):
        jc.Solution.empty(jc.solve_qp, jc.QP(None, np.ones((3, 2)))).check()
    with pytest.raises(TypeError, match="solve must return a Solution"):
        jc.Solution.empty(jnp.ones, 2)
