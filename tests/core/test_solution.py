import jax
import numpy as np
import pytest

import jaxcon as jc
from jaxcon.qp.prepared import blank


def with_status(status):
    return blank(2, 1, float).replace(status=np.array(status))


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
