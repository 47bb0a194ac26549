"""`prepare_qp`: the answers of a plain solve, whatever becomes of the prepared problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxcon as jc
from jaxcon.kernels.library import plain_jax
from jaxcon.qp.reuse import needs
from tests.generators import objective, random_problem, random_problems, reference, stacked

pytestmark = pytest.mark.x64


def problem_of(seed):
    return random_problem("definite", np.random.default_rng(seed))


def assert_solves(found, problem):
    assert found.ok
    np.testing.assert_allclose(found.x, reference(problem)[1], atol=1e-6)


def test_new_vectors_and_new_matrices():
    problem, other = problem_of(0), problem_of(1)
    prepared = jc.prepare_qp(jc.QP(**problem))
    moved = {"q": other["q"], "upper": problem["upper"] + 1}
    assert prepared.replace(**moved).kept is prepared.kept
    assert_solves(jc.solve_qp(prepared.replace(**moved)), problem | moved)
    assert_solves(jc.solve_qp(prepared.replace(**other)), other)
    assert (prepared.n, prepared.m, prepared.q.shape) == (10, 12, (10,))

    # As an optimizer would change it, with no word to `replace`.
    updated = jax.tree.map(lambda a: 3 * a if a is prepared.P else a, prepared)
    assert_solves(jc.solve_qp(updated), problem | {"P": 3 * problem["P"]})
    spoiled = jc.solve_qp(prepared.replace(P=-problem["P"]))
    assert spoiled.status_name == "NONCONVEX"


@pytest.mark.slow
def test_the_kept_factor_is_the_one_used():
    with plain_jax(True):
        prepared = jc.prepare_qp(jc.QP(**problem_of(0)))
        refused = prepared.kept.matrices._replace(status=jnp.int32(jc.Status.NONCONVEX))
        found = jc.solve_qp(prepared._with(kept=prepared.kept._replace(matrices=refused)))
    assert found.status_name == "NONCONVEX"


def test_the_kernel_uses_its_kept_factor_and_survives_a_wrong_one():
    problem, other = problem_of(0), problem_of(1)
    prepared, words = jc.prepare_qp(jc.QP(**problem)), 2 * problem["P"].size
    factor = np.append(prepared.kept[:-words], jc.prepare_qp(jc.QP(**other)).kept[-words:])
    found = jc.solve_qp(prepared._with(kept=jnp.asarray(factor)), max_steps=10_000)
    assert found.steps > jc.solve_qp(prepared).steps == jc.solve_qp(prepared.qp).steps
    assert_solves(found, problem)


@pytest.mark.slow
def test_a_gradient_through_a_loop():
    def cost(P, prepare):
        qp = prepare(jc.QP(P, jnp.zeros(2), A=[[1.0, 1.0]], upper=0.5))

        def step(last, q):
            found = jc.solve_qp(qp.replace(q=q - last.x), warm_start=last)
            return found, found.x[0] ** 2

        qs = jnp.array([[1.0, 0.5], [-2.0, -1.0], [-1.0, -3.0]])
        return jax.lax.scan(step, jc.Solution.empty(jc.solve_qp, qp), qs)[1].sum()

    P, change = jnp.array([[2.0, 0.3], [0.3, 1.0]]), jnp.array([[1.0, 0.5], [0.5, -1.0]])
    both = jax.jit(jax.value_and_grad(lambda P: cost(P, jc.prepare_qp)))
    slope = (both(P + 1e-6 * change)[0] - both(P - 1e-6 * change)[0]) / 2e-6
    assert np.vdot(both(P)[1], change) == pytest.approx(float(slope), rel=1e-6) and abs(slope) > 0.1


@pytest.mark.slow
def test_a_batch_of_matrices():
    problems = random_problems("rank_deficient", 0)
    found = jc.solve_qp(jc.prepare_qp(jc.QP(**stacked(problems)))).check()
    least = [objective(problem, reference(problem)[1]) for problem in problems]
    np.testing.assert_allclose(found.objective, least, atol=1e-7)


@pytest.mark.slow
def test_sparse_data_and_another_method():
    problem = problem_of(2)
    qp = jc.QP(**problem | {"A": scipy.sparse.csr_array(problem["A"])})
    prepared = jc.prepare_qp(qp, jc.ADMM(linearized=True))
    assert_solves(jc.solve_qp(prepared), problem)
    assert prepared.meets != needs(jc.ActiveSet())
