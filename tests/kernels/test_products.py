"""The kernels for products, against NumPy, at sizes that several threads share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from jaxcon.linalg.packing import packed_once
from jaxcon.linalg.vectors import matvec, vecmat

pytestmark = pytest.mark.x64


@jax.jit
def both(A, x, y):
    return matvec(A, x), vecmat(y, A)


@pytest.mark.parametrize("share", [0, 0.01, 1])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_single_precision_entries_are_summed_in_double(is_sparse, share):
    rng = np.random.default_rng(0)
    A = np.float32(rng.standard_normal((1003, 1501)) * (rng.random((1003, 1501)) < 0.3))
    y, x = (rng.standard_normal((3, k)) * (rng.random((3, k)) < share) for k in A.shape)
    stored = packed_once("A", sp.csr_array(A)) if is_sparse else jnp.asarray(A)
    found = jax.vmap(both, (None, 0, 0))(stored, x, y), both(stored, x[0], y[0])
    for batch, one, wanted in zip(*found, (x @ A.T, y @ A), strict=True):
        np.testing.assert_allclose(batch, wanted, atol=1e-12)
        np.testing.assert_allclose(one, wanted[0], atol=1e-12)
