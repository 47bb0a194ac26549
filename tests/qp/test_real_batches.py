"""Public robot and portfolio problems, at the default settings."""

import jax
import numpy as np
import pytest

import jaxcon as jc
from tests.generators import quick
from tests.platforms import passed

pytestmark = pytest.mark.x64

ILL_CONDITIONED = ["mpc_balance", "ik_dual_arm", "ik_humanoid", "ik_stretch"]
PORTFOLIOS = ["portfolio_31", "portfolio_85", "portfolio_225"]
OTHERS = ["mpc_walk", "ik_arm", "ik_biped"]


def solved(judge, name, dtype):
    problem, reference = judge.real_batch(name)
    qp = jc.QP(**{key: array.astype(dtype) for key, array in problem.items()})
    return problem, reference, jax.device_get(jc.solve_qp(qp))


@pytest.mark.parametrize("name", quick(["mpc_balance"], ILL_CONDITIONED + PORTFOLIOS + OTHERS))
def test_float64(judge, name):
    _, reference, solution = solved(judge, name, np.float64)
    assert solution.ok.all()
    assert judge.errors(solution.x, reference).max() <= (1e-3 if name == "ik_stretch" else 1e-6)
    if name in PORTFOLIOS:
        with np.load(judge.HERE / "batches" / f"{name}.npz") as file:
            np.testing.assert_allclose(solution.objective, file["published_objective"], rtol=1e-6)


@pytest.mark.parametrize("name", quick(["mpc_walk", "portfolio_31"], PORTFOLIOS + OTHERS))
def test_float32(judge, name):
    _, reference, solution = solved(judge, name, np.float32)
    assert passed(solution).all()
    assert judge.errors(solution.x, reference).max() <= 1e-3


@pytest.mark.parametrize("name", quick(["ik_stretch"], ILL_CONDITIONED))
def test_float32_has_small_residuals_where_rounding_the_data_moves_x(judge, name):
    problem, _, solution = solved(judge, name, np.float32)
    assert passed(solution).all()
    for i, (x, y) in enumerate(zip(solution.x, solution.dual, strict=True)):
        one = {key: a[i] if a.ndim > judge.RANKS[key] else a for key, a in problem.items()}
        assert judge.kkt_error(one, x, y) <= 1e-4
