"""`solve_sdp`, against closed forms and against problems built from their answers."""

import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import jaxcon as jc
from tests.derivatives import assert_slopes_agree, nudged, slopes_of
from tests.generators import quick
from tests.nonlinear.problems import names

pytestmark = pytest.mark.x64

K, N = 5, 6
ACCURACY = {"float32": 2e-3, "float64": 2e-7}
DTYPES = pytest.mark.parametrize("dtype", quick(["float64"], ACCURACY))
_solve = jax.jit(jax.vmap(jc.solve_sdp))


def solve(problems, dtype):
    """Short lists are filled up, so that one shape serves all tests."""
    filled = problems + problems[-1:] * (8 - len(problems))
    found = _solve(*(np.stack(arrays).astype(dtype) for arrays in zip(*filled, strict=True)))
    return jax.tree.map(lambda a: np.asarray(a)[: len(problems)], found)


def random_sdp(rng, kind="solvable"):
    """c, F0 and F, and the optimal value if there is one."""
    Q, F = np.linalg.qr(rng.standard_normal((K, K)))[0], rng.standard_normal((N, K, K))
    F, x, values = F + F.mT, rng.standard_normal(N), rng.uniform(0.5, 2, K)
    Z, Y = (Q * values * (np.arange(K) < 3)) @ Q.T, (Q * values * (np.arange(K) >= 3)) @ Q.T
    if kind == "infeasible":
        F -= np.tensordot(F, Y)[:, None, None] * Y / np.sum(Y * Y)
        return (np.trace(F, axis1=1, axis2=2), Z - Y, F), None
    if kind == "unbounded":
        F[0] = Z + Y
        return (-np.abs(x), Z - Y, F), None
    c = np.tensordot(F, Y)
    return (c, Z - np.tensordot(x, F, 1), F), c @ x


@DTYPES
def test_the_five_cycle(dtype):
    eye = np.eye(5)
    edges = [np.outer(eye[i], eye[i - 1]) + np.outer(eye[i - 1], eye[i]) for i in range(5)]
    diagonal = [*map(np.diag, eye), 0 * eye]  # with one variable to spare
    max_cut = np.r_[np.ones(5), 0], (sum(edges) - 2 * eye) / 4, np.array(diagonal)
    lovasz = np.eye(6)[0], -np.ones((5, 5)), np.array([eye, *edges])
    s = solve([max_cut, lovasz], dtype)
    assert s.ok.all()
    np.testing.assert_allclose(s.objective, [(25 + 5 * 5**0.5) / 8, 5**0.5], atol=ACCURACY[dtype])
    np.testing.assert_allclose(np.diag(s.dual[0]), 1, atol=ACCURACY[dtype])


@DTYPES
@given(seed=st.integers(0, 2**32))
@example(seed=9479245)  # its first step looks like a ray
def test_known_optima_in_any_units(dtype, seed):
    rng, problems, best = np.random.default_rng(seed), [], []
    for _ in range(8):
        (c, F0, F), value = random_sdp(rng)
        d, unit, weight = (100 ** rng.uniform(-1, 1, size) for size in (K, N, ()))
        rows = np.outer(d, d)
        problems.append((weight * c * unit, F0 * rows, F * rows * unit[:, None, None]))
        best.append((value, weight, rows))
    s = solve(problems, dtype)
    assert s.ok.all()
    for i in range(8):
        (c, F0, F), (value, weight, rows), x, Y = problems[i], best[i], s.x[i], s.dual[i]
        allowed = 5 * ACCURACY[dtype]
        np.testing.assert_allclose(
            [c @ x, -np.sum(F0 * Y)], value * weight, allowed, allowed * weight
        )
        assert np.linalg.eigvalsh((F0 + np.tensordot(x, F, 1)) / rows)[0] >= -allowed
        assert np.linalg.eigvalsh(Y * rows / weight)[0] >= -allowed


@DTYPES
def test_certificates(dtype):
    rng = np.random.default_rng(0)
    problems = [random_sdp(rng, kind)[0] for kind in 4 * ["infeasible"] + 4 * ["unbounded"]]
    s = solve(problems, dtype)
    assert list(s.status) == 4 * [jc.Status.INFEASIBLE] + 4 * [jc.Status.UNBOUNDED]
    for (_, F0, F), Y in zip(problems[:4], s.dual, strict=False):
        assert np.linalg.eigvalsh(Y)[0] >= -1e-5 and np.sum(F0 * Y) < 0
        np.testing.assert_allclose(np.tensordot(F, Y), 0, atol=10 * ACCURACY[dtype])
    for (c, _, F), ray in zip(problems[4:], s.ray[4:], strict=True):
        assert (
            c @ ray < 0 and np.linalg.eigvalsh(np.tensordot(ray, F, 1))[0] >= -10 * ACCURACY[dtype]
        )


@DTYPES
def test_degenerate_and_bad_data(dtype):
    (c, F0, F), value = random_sdp(np.random.default_rng(0))
    unseen = F * (np.arange(N) > 0)[:, None, None]
    cases = [
        ((c, F0, F), "SOLVED"),
        ((0 * c, F0, F), "SOLVED"),
        ((c, 0 * F0, F), "SOLVED"),
        ((c, np.eye(K), unseen), "UNBOUNDED"),
        ((c, -np.eye(K), 0 * F), "INFEASIBLE"),
        ((c * np.nan, F0, F), "INVALID_INPUT"),
        ((c, np.triu(F0), F), "INVALID_INPUT"),
    ]
    s = solve([problem for problem, _ in cases], dtype)
    assert [jc.Status(code).name for code in s.status] == [status for _, status in cases]
    np.testing.assert_allclose(s.objective[:3], [value, 0, 0], atol=5 * ACCURACY[dtype])
    assert np.isfinite(s.x).all()


@pytest.mark.slow
def test_derivatives():
    problem = random_sdp(np.random.default_rng(0))[0]

    def answer(t):
        c, F0, F = nudged(problem, t)
        s = jc.solve_sdp(c, F0 + F0.T, F + F.mT, tol=1e-12)
        return jax.numpy.concatenate([s.x, s.objective[None], s.dual.ravel()])

    assert_slopes_agree(slopes_of(answer), h=1e-5, accuracy=1e-4)
    assert names(jc.solve_sdp(*problem, max_steps=3)) == {"MAX_STEPS"}
