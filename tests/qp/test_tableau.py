"""The accelerators' fast path, alone: were it to give up, the fallback would hide that."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench.qp.workloads import RANKS
from jaxcon.backend.target import targeting
from jaxcon.engine.driver import Limits
from jaxcon.qp.setup.matrices import factored_if_definite
from jaxcon.qp.setup.prepared import assemble
from jaxcon.qp.tableau.fast_path import solve_by_tableau, solve_kkt_by_tableau
from jaxcon.qp.tableau.storage import with_bases
from tests.generators import BATCH, M, N, random_problem, random_problems, reference, stacked

SEEDS = st.integers(0, 2**31)


@functools.partial(jax.jit, static_argnames="platform")
def fast_path(data, platform="tpu"):
    axes = {key: 0 if a.ndim > RANKS[key] else None for key, a in data.items()}

    def one(data):
        matrices = factored_if_definite(data["P"], data["A"], "x_lower" in data)
        problem = assemble(with_bases(matrices), data)
        limits = Limits(np.asarray(1e-4, problem.q.dtype), np.int32(1000))
        return solve_by_tableau(problem, limits, None, shared=axes["P"] is None)

    with targeting(platform):
        return jax.vmap(one, (axes,))(data)


def in_float32(data):
    return {key: array.astype(np.float32) for key, array in data.items()}


@given(seed=SEEDS)
def test_definite_problems_in_any_units(seed):
    problems, rng = random_problems("definite", seed), np.random.default_rng(seed)
    data, D, E = stacked(problems), *(10 ** rng.uniform(-3, 3, (BATCH, k)) for k in (N, M))
    scaled = {"P": data["P"] * D[:, None] * D[..., None], "q": data["q"] * D}
    scaled |= {"A": data["A"] * D[:, None] * E[..., None]}
    for side in ("lower", "upper"):
        scaled |= {side: data[side] * E, f"x_{side}": data[f"x_{side}"] / D}
    found, stands = fast_path(in_float32(scaled))
    assert np.sum(~stands) <= 1  # a few in a thousand of these are too near to degenerate
    exact = np.array([reference(p)[1] for p in problems])
    np.testing.assert_allclose((found.x * D)[stands], exact[stands], atol=2e-4)


@pytest.mark.parametrize("kind", ["rank_deficient", "linear", "infeasible", "unbounded"])
def test_it_leaves_all_else(kind):
    assert not fast_path(in_float32(stacked(random_problems(kind, 0))))[1].any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mpc_walk", "portfolio_85"])
def test_it_solves_shared_batches_however_many_pivots_they_take(judge, name):
    problem, reference = judge.real_batch(name)
    found, stands = fast_path(in_float32(problem))
    assert stands.all() and judge.errors(found.x, reference).max() <= 1e-4


@pytest.mark.slow
@pytest.mark.x64
def test_the_system_of_a_derivative_stands_only_on_independent_rows():
    rng = np.random.default_rng(0)
    problem = random_problem("definite", rng)
    P, A = problem["P"], rng.standard_normal((M, N))
    A[1] = 2 * A[0]
    active = np.array([np.arange(M) % 2 == 0, np.arange(M) < 0, np.arange(M) < 3])
    r, s = rng.standard_normal(N), rng.standard_normal(M)

    def solve(active):
        matrices = with_bases(factored_if_definite(P, A, False))
        return solve_kkt_by_tableau(matrices, (active, r, s), False)

    P, A = jax.device_put((P, A))
    with targeting("tpu"):
        (x, y), stands = jax.jit(jax.vmap(solve))(active)
    assert stands.tolist() == [True, True, False]
    for i, rows in enumerate(active[:2]):
        K = np.block([[P, A[rows].T], [A[rows], np.zeros((rows.sum(),) * 2)]])
        exact = np.linalg.solve(K, np.append(r, s[rows]))
        np.testing.assert_allclose(np.append(x[i], y[i, rows]), exact, atol=1e-10)
