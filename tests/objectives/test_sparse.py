"""Sparse data in each form that users have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR
from sklearn import linear_model

import jaxcon as jc
from jaxcon.objectives import LeastSquares

M, N = 60, 500
RNG = np.random.default_rng(0)
# Some entries repeat, and sum to more than their dtype holds. The last rows and columns are empty.
ROWS, COLUMNS = RNG.integers(M - 5, size=3000), RNG.integers(N - 50, size=3000)
VALUES, B = RNG.integers(1, 120, 3000).astype(np.int8), 100 * RNG.standard_normal(M)
DENSE = sp.coo_array((VALUES.astype(float), (ROWS, COLUMNS)), (M, N)).toarray()


def as_it_comes(kind, major, minor, size, index=np.int32):
    """Compressed, with repeats and with unsorted indices."""
    order, starts = np.argsort(major), np.append(0, np.cumsum(np.bincount(major, minlength=size)))
    return kind((VALUES[order], minor[order].astype(index), starts.astype(index)), shape=(M, N))


FORMS = {
    "coo_array": lambda: sp.coo_array((VALUES, (ROWS, COLUMNS)), (M, N), copy=True),
    "coo_matrix": lambda: sp.coo_matrix((VALUES.astype("f4"), (ROWS, COLUMNS)), (M, N)),
    "csr_array": lambda: as_it_comes(sp.csr_array, ROWS, COLUMNS, M, np.int64),
    "csr_matrix": lambda: as_it_comes(sp.csr_matrix, ROWS, COLUMNS, M),
    "csc_array": lambda: as_it_comes(sp.csc_array, COLUMNS, ROWS, N),
    "lil_array": lambda: sp.lil_array(DENSE),
    "BCOO": lambda: BCOO((VALUES, np.column_stack([ROWS, COLUMNS])), shape=(M, N)),
    "BCSR": lambda: as_it_comes(BCSR, ROWS, COLUMNS, M),
}


def lasso(A):
    return jc.minimize(LeastSquares(A, B), jnp.zeros(N), jc.prox.L1(5e3))


@pytest.mark.parametrize("form", [*FORMS, "traced"])
def test_every_form_gives_the_same_answer(form):
    found = jax.jit(lasso)(FORMS["BCOO"]()) if form == "traced" else lasso(FORMS[form]())
    theirs = linear_model.Lasso(5e3 / M, fit_intercept=False, tol=1e-12, max_iter=10**5)
    np.testing.assert_allclose(found.check().x, theirs.fit(DENSE, B).coef_, atol=1e-4)


def test_the_users_matrix_stays_as_it_is():
    A = FORMS["csc_array"]()
    A.data = A.data.astype("f4")
    indices = A.indices.copy()
    LeastSquares(A, B)
    assert np.array_equal(A.indices, indices)


@pytest.mark.parametrize(
    ("form", "field", "value", "words"),
    [
        ("csr_array", "indices", N, "column index 500 at entry 7, but it has 500 columns"),
        ("csc_array", "indices", -1, "row index -1 at entry 7"),
        ("csr_matrix", "indptr", 10**6, r"1000000 at indptr\[7\]"),
        ("coo_array", "row", M, "row index 60 at entry 7"),
    ],
)
def test_a_bad_index_is_named(form, field, value, words):
    A = FORMS[form]()
    getattr(A, field)[7] = value
    for make in (lambda: LeastSquares(A, B), lambda: jc.QP(None, np.zeros(N), A=A, upper=0)):
        with pytest.raises(ValueError, match=words):
            make()


def test_a_bad_index_of_jax_is_named():
    with pytest.raises(ValueError, match="column index 777 at entry 0"):
        lasso(BCOO((jnp.ones(1), jnp.array([[3, 777]])), shape=(M, N)))


def test_a_matrix_with_no_entries():
    assert not np.any(lasso(sp.csr_array((M, N))).check().x)


def test_as_a_plain_function_and_in_an_export():
    fit, x = LeastSquares(FORMS["csr_array"](), B), RNG.standard_normal(N).astype("f4")
    gradient = jax.export.export(jax.jit(jax.grad(fit)))(x)
    for found in (gradient.call(x), jax.grad(fit)(x)):
        np.testing.assert_allclose(found, (DENSE @ x - B) @ DENSE, rtol=1e-4, atol=1)
