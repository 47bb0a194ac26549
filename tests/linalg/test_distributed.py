"""Sparse matrices that are shared out among devices, against SciPy's."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import jaxcon as jc
from jaxcon.linalg.distributed import shares_in
from jaxcon.linalg.operators import lone_columns, squared
from tests.generators import quick

pytestmark = pytest.mark.x64


def split(mode):
    mesh = jax.make_mesh((2,), ("d",), (getattr(jax.sharding.AxisType, mode),))
    return jax.NamedSharding(mesh, jax.P("d"))


def listed(matrix, mode, order):
    """With its entries in this order, and so much padding that one device may have nothing else."""
    places = np.stack(matrix.coords, 1)[order]
    spare = matrix.nnz + 2 if mode == "Explicit" else 2 + matrix.nnz % 2
    arrays = (
        np.append(matrix.data[order], [7.0] * spare),
        np.vstack([places, *[matrix.shape] * spare]),
    )
    return BCOO(jax.device_put(arrays, split(mode)), shape=matrix.shape)


@pytest.mark.parametrize("case", quick(["Auto BCOO"], ["Auto BCOO", "Explicit BCOO", "Auto SciPy"]))
def test_products_and_a_stored_copy(case, tmp_path):
    rng, (mode, form) = np.random.default_rng(0), case.split()
    m, n = 23, 36 if form == "SciPy" else 37
    dense = rng.normal(size=(m, n)) * (rng.random((m, n)) < rng.random((m, 1)) ** 3)
    dense[0], dense[1], dense[2] = 0, np.eye(n)[5], 1
    A, x, y = sp.coo_array(dense), rng.normal(size=n), rng.normal(size=m)
    if form == "SciPy":
        qp = jc.QP(None, jax.device_put(x, split(mode)), A=A, upper=y)
    else:
        qp = jc.QP(None, x, A=listed(A, mode, rng.permutation(A.nnz)), upper=y)
    for leaf in jax.tree.leaves(shares_in(qp)):
        assert leaf.addressable_shards[0].data.shape == (1, *leaf.shape[1:]) or not leaf.size

    def products(A):
        return A @ x, y @ A, abs(A) @ x**2, y**2 @ squared(A), lone_columns(A)

    lone = np.where((dense != 0).sum(axis=1) == 1, np.abs(dense).argmax(axis=1), -1)
    wanted = dense @ x, y @ dense, abs(dense) @ x**2, y**2 @ dense**2, lone
    for found, right in zip(jax.jit(products)(qp.A), wanted, strict=True):
        np.testing.assert_allclose(found, right, atol=1e-12)
    jc.io.save(tmp_path / "qp.npz", qp)
    np.testing.assert_array_equal(jc.io.load(tmp_path / "qp.npz").A.todense(), dense)
