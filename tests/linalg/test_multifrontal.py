"""The sparse factorisation, against a dense solve."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

from jaxcon.linalg.multifrontal import ldl
from jaxcon.linalg.multifrontal.plan import planned
from tests.generators import quick

pytestmark = pytest.mark.x64


def band(n):
    return sp.diags_array([1.0] * 5, offsets=range(-2, 3), shape=(n, n))


def scattered(n, per_row):
    return sp.random_array((n, n), density=per_row / n, rng=0)


PATTERNS = {
    "a grid, a dense block, an arrow and lone nodes": lambda: sp.block_diag(
        [sp.kronsum(band(9), band(9)), np.ones((70, 70)), np.eye(40) + np.eye(40)[0], np.eye(3)]
    ),
    "scattered": lambda: scattered(300, 2),
}


@pytest.mark.parametrize("name", quick(list(PATTERNS)[:1], PATTERNS))
def test_a_batch_of_quasi_definite_matrices(name):
    K = PATTERNS[name]()
    K, rng = sp.coo_array(K + K.T), np.random.default_rng(0)
    K.eliminate_zeros()
    n, plan = K.shape[0], planned(K.shape[0], K.row, K.col)
    signs, b = np.where(rng.random((4, n)) < 0.6, 1.0, -1), rng.standard_normal((4, n))
    dense = rng.standard_normal((4, n, n)) * (K.toarray() != 0)
    dense += dense.mT
    diagonal = signs * (1e-3 + np.sum(np.abs(dense) * (signs[:, None] == signs[..., None]), -1))
    diagonal[3, 0] *= -1

    def solve(values, diagonal, signs, b):
        factor = ldl.factor(plan, values, diagonal, signs)
        return ldl.solve(factor, b), factor.is_exact

    x, is_exact = jax.jit(jax.vmap(solve))(dense[:, K.row, K.col], diagonal, signs, b)
    assert list(is_exact) == [True, True, True, False]
    for i in range(3):
        wanted = np.linalg.solve(dense[i] + np.diag(diagonal[i]), b[i])
        np.testing.assert_allclose(x[i], wanted, atol=1e-9 * np.abs(wanted).max())


def test_pivots_that_are_all_rounding_keep_their_sign():
    """A graph's Laplacian is singular, so the last pivot of each component cancels."""
    rng = np.random.default_rng(0)
    edges = sp.diags_array(rng.uniform(1, 1e3, 239) * (np.arange(239) % 6 < 5), offsets=1)
    edges = sp.coo_array(edges + edges.T)
    edges.eliminate_zeros()
    plan, degrees = planned(240, edges.row, edges.col), edges.sum(axis=1)
    assert jax.jit(ldl.factor)(plan, -edges.data, degrees, np.ones(240)).is_exact


def test_a_band_has_linear_work_and_a_shallow_tree():
    short, long = (planned(n, *band(n).nonzero()) for n in (2000, 20_000))
    assert long.entries < 12 * short.entries and len(long.shapes[0].levels) < 40


def test_a_pattern_that_fills_in_is_given_up():
    assert planned(20_000, *scattered(20_000, 5).nonzero()) is None
