"""`QP.stack`, against each problem on its own."""

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import jaxcon as jc
from tests.generators import random_problem

pytestmark = pytest.mark.x64


@given(seed=st.integers(0, 2**32), is_linear=st.booleans())
def test_problems_of_different_sizes_and_fields(seed, is_linear):
    rng, kind = np.random.default_rng(seed), "linear" if is_linear else "definite"
    data = [random_problem(kind, rng, n, m) for n, m in ((3, 4), (7, 5), (5, 9), (5, 9))]
    data[0] |= {"offset": 2.0, "A": scipy.sparse.csr_array(data[0]["A"])}
    if is_linear:
        data = [own | {"P": None} for own in data]
    else:
        data[1] = {key: data[1][key] for key in "Pq"}
        data[2] |= {"penalty": 0.1}
        data[3] |= {"quadratic_penalty": 0.5}
    problems = [jc.QP(**own) for own in data]
    found = jc.solve_qp(jc.QP.stack(problems)).check()
    for i, qp in enumerate(problems):
        right = jc.solve_qp(qp).check()
        assert found.objective[i] == pytest.approx(float(right.objective), abs=1e-9)
        assert not found.x[i, qp.n :].any() and not found.dual[i, qp.m :].any()
        if not is_linear:
            np.testing.assert_allclose(found.x[i, : qp.n], right.x, atol=1e-8)


def test_float32_under_jit_and_grad():
    def total(q):
        problems = [jc.QP(2 * np.eye(k, dtype="f4"), q[:k]) for k in (1, 3)]
        return jc.solve_qp(jc.QP.stack(problems)).x.sum()

    slope = jax.jit(jax.grad(total))(np.ones(3, "f4"))
    np.testing.assert_allclose(slope, [-1, -0.5, -0.5], rtol=1e-6)
    assert jc.QP.stack([jc.QP(None, np.ones(k, "f4")) for k in (1, 2)]).dtype == np.float32


@pytest.mark.parametrize("problems", [[], [jc.QP(None, np.ones((2, 2)))]])
def test_what_is_no_list_of_single_problems(problems):
    with pytest.raises(ValueError, match="one or more single problems"):
        jc.QP.stack(problems)
