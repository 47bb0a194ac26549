"""Budgets for the counts of the real CUDA compiler. `make test-counts` runs them."""

from unittest import mock

import jax
import numpy as np
import pytest

import jaxcon as jc
from bench.counts import calls, ledger
from bench.counts.compilers import compiled
from jaxcon.backend import regions


def test_a_batch_of_qps_against_qpax():
    problem = calls.random_qps(2048, 6)
    with mock.patch.dict(regions.KINDS, clear=True):  # in float32 alone, as qpax is
        ours, solution = ledger.count("T4", calls.solve, problem)
    theirs, x = ledger.count("T4", *calls.by_qpax(problem))
    assert solution.ok.all() and np.median(np.abs(solution.x - x)) < 1e-5
    assert 4 * ours.estimate <= theirs.estimate


@pytest.mark.parametrize(
    ("method", "launches"), [(None, 25), (jc.FrankWolfe(), 45)], ids=["pg", "fw"]
)
def test_a_first_order_step(method, launches):
    step = calls.one_step("T4", calls.first_order(method, jc.sets.Simplex(), rows=200), 16, 48)
    assert 3 <= step.launches <= launches and step.round_trips <= 0.5


def test_least_squares_keeps_no_square_factor_of_a_tall_matrix():
    def lasso(A):
        return jc.minimize_sum(jc.prox.LeastSquares(A, A[:, 0]), jc.prox.L1(), A[0]).x

    A = jax.ShapeDtypeStruct((20_000, 200), np.float32)
    assert compiled(lasso, A, target="A100").memory_analysis().temp_size_in_bytes < 5 * 4 * A.size


def test_a_step_of_linearised_admm_on_a_gpu():
    step = calls.one_step("T4", calls.linearised_admm(), 126, 630)
    assert 2 <= step.launches <= 8 and step.round_trips <= 0.1


@pytest.mark.parametrize("name", calls.PROJECTIONS)
def test_a_gpu_never_waits_in_a_training_step(name):
    assert ledger.count("T4", *calls.training_step(calls.PROJECTIONS[name][0]))[0].round_trips == 0


@pytest.mark.parametrize("name", ["simplex", "L1 ball"])
def test_a_projection_on_a_gpu_against_optax(name):
    region, by_optax = calls.PROJECTIONS[name]
    both = region.project, jax.vmap(by_optax)
    (ours, x), (theirs, y) = (ledger.count("T4", f, calls.normal(512, 200)) for f in both)
    assert ours.estimate <= theirs.estimate and abs(x - y).max() < 1e-5


def test_a_gpu_never_waits_for_a_spectral_projection_by_products():
    ball = jc.sets.SpectralBall(1.0, "newton-schulz")
    counts, found = ledger.count("T4", ball.project, calls.normal(96, 128))
    assert counts.round_trips == 0 and abs(np.linalg.norm(found, 2) - 1) < 1e-3
