"""The public files against their published optimal values."""

import numpy as np
import pytest

import jaxcon as jc
from bench.qp.workloads import DATA
from tests.generators import objective, quick, reference
from tests.io.samples import as_arrays

pytestmark = pytest.mark.x64

FILES = sorted(path.name for path in (DATA / "mps").glob("*"))


def published(judge, name):
    return judge.published_objectives()[name.split(".")[0]]


@pytest.mark.parametrize("name", FILES)
@pytest.mark.slow
def test_another_solver_gets_the_published_value_from_what_we_read(name, judge):
    qp = jc.io.load(DATA / "mps" / name)
    problem = {"P": np.zeros((qp.n, qp.n))} | as_arrays(qp)
    status, x = reference(problem)
    if published(judge, name) == "infeasible":
        assert status == "INFEASIBLE"
    else:
        found = objective(problem, x) + problem["offset"]
        assert found == pytest.approx(float(published(judge, name)), rel=1e-6)


@pytest.mark.parametrize("name", quick(["afiro.mps.gz"], FILES or ["afiro.mps.gz"]))
def test_we_get_the_published_value(name, judge):
    solution = jc.solve_qp(jc.io.load(DATA / "mps" / name))
    if published(judge, name) == "infeasible":
        assert solution.status == jc.Status.INFEASIBLE
    else:
        assert solution.ok
        assert solution.objective == pytest.approx(float(published(judge, name)), rel=1e-6)


@pytest.mark.parametrize("name", ["HS118", "QAFIRO", "QFORPLAN"])
def test_mat_files(name, judge):
    file = DATA / "maros_meszaros" / f"{name}.mat"
    wanted = {k: a.toarray() if k in "PA" else a for k, a in judge.read_mat(file).items()}
    np.testing.assert_equal(as_arrays(jc.io.load(file)), wanted)
