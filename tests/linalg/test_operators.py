"""Each form of matrix against the array that it stands for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO, BCSR

import jaxcon as jc
from jaxcon.linalg.krylov import minimum_residual
from jaxcon.linalg.lanczos import spectrum
from jaxcon.linalg.operators import gram, lone_columns, squared

pytestmark = pytest.mark.x64


def operator(A, n):
    return jc.QP(None, np.zeros(n), A=A, upper=0).A


@jax.jit
def products(M, x, y):
    return M @ x, y @ M, abs(M) @ abs(x), abs(y) @ squared(M), lone_columns(M)


def assert_acts_like(M, dense):
    rng = np.random.default_rng(0)
    y, x = (rng.standard_normal(size) for size in dense.shape)
    *found, lone = products(M, x, y)
    wanted = dense @ x, y @ dense, abs(dense) @ abs(x), abs(y) @ dense**2
    for a, b in zip(found, wanted, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12, atol=1e-12)
    is_lone = np.asarray((dense != 0).sum(axis=1)) == 1
    np.testing.assert_array_equal(lone, np.where(is_lone, abs(dense).argmax(axis=1), -1))


@settings(max_examples=4)
@given(seed=st.integers(0, 2**32), m=st.sampled_from([7, 30_000]))
def test_rows_of_every_length(seed, m):
    rng = np.random.default_rng(seed)
    lengths = np.minimum(rng.zipf(1.7, m) - 1 + rng.integers(4), 200)
    rows = np.repeat(np.arange(m), lengths)
    entries = rng.standard_normal(len(rows)), (rows, rng.integers(50, size=len(rows)))
    A = sp.coo_array(entries, (m, 50)).tocsc()
    assert_acts_like(operator(A, 50), A.toarray())


DENSE = np.array([[0, 2.0, 0], [0, 0, 0], [-1, 0, 3], [4, 5, 6]])
FORMS = {
    "integer lil": lambda: sp.lil_matrix(DENSE.astype(int)),
    "padded BCOO": lambda: BCOO.fromdense(DENSE, nse=9),
    "padded BCSR": lambda: BCSR.fromdense(DENSE, nse=9),
}


@pytest.mark.parametrize("form", FORMS)
def test_sparse_forms(form):
    A = FORMS[form]()
    traced = [] if sp.issparse(A) else [jax.jit(operator, static_argnums=1)(A, 3)]
    for M in [operator(A, 3), *traced]:
        assert_acts_like(M, DENSE)
        np.testing.assert_array_equal(M.todense(), DENSE)
        np.testing.assert_allclose(gram(M, jnp.arange(4.0)), DENSE.T * np.arange(4) @ DENSE)


def test_repeated_entries_add_up_and_there_may_be_none():
    twice = sp.coo_array(([1.0, 2, 4], ([0, 0, 1], [1, 1, 0])), (2, 2))
    np.testing.assert_array_equal(operator(twice, 2).todense(), [[0, 3], [4, 0]])
    assert_acts_like(operator(sp.csr_array((2, 3)), 3), np.zeros((2, 3)))


def test_structured_forms():
    assert_acts_like(jc.Diagonal([1, 0, -2]), np.diag([1.0, 0, -2]))
    stacked = jc.QP.from_standard(None, np.zeros(3), G=sp.csr_array(DENSE), h=0, A=DENSE, b=0).A
    assert_acts_like(stacked, np.vstack([DENSE, DENSE]))
    low_rank, dense = jc.LowRank(DENSE, 0.5), DENSE @ DENSE.T + 0.5 * np.eye(4)
    np.testing.assert_allclose(low_rank.todense(), dense)
    np.testing.assert_allclose(low_rank.diagonal(), np.diag(dense))
    with pytest.raises(ValueError, match="LowRank's diagonal must be a scalar or"):
        jc.LowRank(DENSE, np.ones(3))


def test_a_function_never_overstates_its_terms():
    M, x = operator(jnp.diff, 1000), jnp.linspace(1, 2, 1000)
    forth, back, terms, _, _ = products(M, x, x[1:])
    assert forth @ x[1:] == pytest.approx(back @ x)
    assert np.all((terms <= x[1:] + x[:-1]) & (terms > (x[1:] + x[:-1]) / 20))


def test_krylov_methods_on_an_indefinite_singular_matrix():
    U = np.linalg.qr(np.random.default_rng(0).standard_normal((20, 20)))[0]
    K = U * np.append(np.linspace(-1, 0.8, 18), [0, 0]) @ U.T
    b = K @ np.ones(20)
    found = minimum_residual(lambda v: K @ v, jnp.asarray(b), 1e-13)
    np.testing.assert_allclose(found, np.linalg.pinv(K) @ b, atol=1e-8)
    np.testing.assert_allclose(spectrum(lambda v: K @ v, jnp.asarray(b), 30), [-1, 0.8], atol=1e-9)
