"""The products of factors at some entries, against dense ones in NumPy."""

import jax
import numpy as np
import pytest

import jaxcon as jc
from jaxcon.kernels.factors import factor_product, sampled_product

pytestmark = pytest.mark.x64


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("count", "k", "rank"),
    [(0, 3, 3), (50, 1, 1), (50, 11, 0), (50, 11, 9), (70_000, 21, 13), (200_000, 1, 1)],
)
def test_products_leave_out_entries_that_are_out_of_range(dtype, count, k, rank):
    rng, (m, n) = np.random.default_rng(0), (90, 40)
    rows, columns = (rng.integers(0, size + 3, count, "i4") for size in (m, n))
    L, R, G = (rng.integers(-3, 4, shape).astype(dtype) for shape in ((m, k), (n, k), count))
    R[:, rank:] = 0
    whole, sums = np.pad(L @ R.T, (0, 3)), np.zeros((m + 3, n + 3))
    np.add.at(sums, (rows, columns), G)
    at = rows, columns, np.int32(rank)
    np.testing.assert_array_equal(sampled_product(*at, L, R), whole[rows, columns])
    np.testing.assert_array_equal(factor_product(*at, G, R, m=m), sums[:m, :n] @ R)


def test_entries_are_indexed_and_differentiated_as_the_matrix_is():
    rng = np.random.default_rng(0)
    x = jc.Factored(*(rng.normal(size=shape) for shape in ((5, 2), 2, (2, 4))))
    i, j = np.array([[0], [-1], [3]]), np.array([1, -4])
    np.testing.assert_allclose(x.entries(i, j), (x.U * x.s @ x.Vt)[i, j])
    assert np.isnan(jax.jit(x.entries)(np.array([5, -6, 0]), np.array([0, 0, 4]))).all()
    ours = jax.grad(lambda x: (x.entries(i, j) ** 2).sum())(x)
    jax.tree.map(
        np.testing.assert_allclose, ours, jax.grad(lambda x: (x.todense()[i, j] ** 2).sum())(x)
    )
