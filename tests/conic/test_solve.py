"""`solve_conic`, against problems built from their answers, Clarabel and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcon as jc
from bench.cones.problems import Batch, by_clarabel, feet, friction, planted, stacked
from jaxcon.conic.product import Product, groups_of
from tests.derivatives import assert_slopes_agree, nudged, slopes_of
from tests.generators import quick

pytestmark = pytest.mark.x64

N, BATCH = 10, 16
ALL = jc.Cones(zero=1, nonnegative=3, second_order=(3, 1, 4, 3), psd=(3,), exponential=2)
METHODS = {"InteriorPoint": None, "ADMM": jc.ADMM(), "linearized": jc.ADMM(linearized=True)}


def solve(problems, dtype="float64", **options):
    filled = stacked(problems + problems[-1:] * (BATCH - len(problems)))
    return jax.device_get(jc.solve_conic(*filled.cast(dtype), **options))[: len(problems)]


def in_other_units(problem, rng):
    """The problem, and the unit of each variable."""
    units, rows, weight = 100 ** rng.uniform(-1, 1, N), np.ones(ALL.rows), 100 ** rng.uniform(-1, 1)
    for _, index in groups_of(ALL):
        rows[index] = 100 ** rng.uniform(-1, 1, (len(index), 1))
    P, q, A, b, _ = problem
    P, q = weight * P * np.outer(units, units), weight * q * units
    return Batch(P, q, A * np.outer(rows, units), b * rows, ALL), units


def outside(v):
    """The distance from the cones, and from their duals."""
    project = jax.jit(Product(ALL).project_dual)
    return np.abs(project(-v)).max(), np.abs(project(v) - v).max()


@pytest.mark.parametrize("method", quick(["InteriorPoint"], METHODS))
@settings(max_examples=3)
@given(st.integers(0, 2**31))
def test_planted_optima_in_any_units(method, seed):
    rng = np.random.default_rng(seed)
    problems, xs = zip(*(planted(rng, ALL, N, 2 * N) for _ in range(BATCH)), strict=True)
    problems, units = zip(*(in_other_units(p, rng) for p in problems), strict=True)
    found = solve(list(problems), method=METHODS[method])
    np.testing.assert_allclose(found.check().x * units, np.array(xs), atol=1e-4)


def test_certificates_and_bad_data():
    rng = np.random.default_rng(0)
    kinds = [(kind, rank) for kind in ("INFEASIBLE", "UNBOUNDED") for rank in (0, 0, 4, 4)]
    problems = [planted(rng, ALL, N, rank, kind)[0] for kind, rank in kinds]
    good, x = planted(rng, ALL, N, 2 * N)
    slack = np.flatnonzero((good.b - good.A @ x)[:4] > 0.1)[0]
    endless = [np.where(np.arange(ALL.rows) == row, np.inf, good.b) for row in (slack, 0, 5)]
    spoiled = [good._replace(b=b) for b in endless] + [good._replace(P=-good.P)]
    found = solve(problems + spoiled)
    others = ["SOLVED", "INVALID_INPUT", "INVALID_INPUT", "NONCONVEX"]
    assert list(found.status_name) == [kind for kind, _ in kinds] + others
    np.testing.assert_allclose(found.x[8], x, atol=1e-7)
    with pytest.raises(jc.SolveError, match="b holds a NaN, or an infinity"):
        found[10].check()
    for p, y in zip(problems[:4], found.dual, strict=False):
        assert p.b @ y < -1e-3 and np.abs(y @ p.A).max() < 1e-7 and outside(y)[1] < 1e-7
    for p, d in zip(problems[4:], found.ray[4:], strict=False):
        assert p.q @ d < -1e-3 and np.abs(p.P @ d).max() < 1e-6 and outside(-p.A @ d)[0] < 1e-6


def test_the_layout_is_clarabels():
    rng = np.random.default_rng(1)
    problems = [planted(rng, ALL, N, 2 * N)[0] for _ in range(4)]
    problems = [p._replace(b=p.b + Product(ALL).centre(np.dtype(float))) for p in problems]
    found = solve(problems).check()
    np.testing.assert_allclose(found.x, [by_clarabel(p) for p in problems], atol=1e-4)
    np.testing.assert_allclose(
        found.slack, [p.b - p.A @ x for p, x in zip(problems, found.x, strict=True)], atol=1e-8
    )


def test_friction_in_float32():
    tip = friction(np.array([[82.36695, 45.874397, 130.66934, 0.4767273, 9.166548, 1.8547342]]))
    batch = feet(np.random.default_rng(0), 64)
    batch.q[0] = tip.q[0]
    found = jc.solve_conic(*batch.cast("float32")).check()
    assert found.x.dtype == np.float32
    np.testing.assert_allclose(found.x[0, 2::3], [0, 16.937, 33.598, 69.465], atol=0.02)
    assert np.all(found.slack[0, 5:8] == 0)
    wanted = np.array([by_clarabel(batch.member(i)) for i in range(64)])
    assert np.all(np.abs(found.x - wanted).max(axis=1) <= 1e-3 * np.abs(wanted).max(axis=1))


@pytest.mark.slow
def test_a_warm_start_saves_steps():
    batch = feet(np.random.default_rng(0), 32)
    moved = batch._replace(q=1.01 * batch.q)
    empty = jc.Solution.empty(jc.solve_conic, *batch)
    last, cold = (jc.solve_conic(*data, warm_start=empty).check() for data in (batch, moved))
    warm = jc.solve_conic(*moved, warm_start=last).check()
    np.testing.assert_allclose(warm.x, cold.x, atol=1e-7)
    assert warm.steps.mean() < cold.steps.mean() / 2


@pytest.mark.slow
@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_derivatives_match_finite_differences(form):
    rng = np.random.default_rng(2)
    P, q, A, b, _ = stacked([planted(rng, ALL, 2 * N, 4 * N)[0] for _ in range(4)])

    def outputs(t):
        data = nudged((P, q, A, b), t)
        data = (data[0] + data[0].mT, *data[1:])
        options = {"method": METHODS["linearized"], "tol": 1e-12} if form == "sparse" else {}
        if options:
            data = data[0][0], data[1][0], scipy.sparse.csr_array(A[0]), data[3][0]
        found = jc.solve_conic(*data, ALL, **options)
        return jnp.concatenate([found.x, found.dual, found.slack, found.objective[..., None]], -1)

    assert_slopes_agree(slopes_of(outputs), h=1e-5, agreement=1e-6)


@given(st.integers(0, 2**31))
def test_projections_are_moreaus(seed):
    """v splits into orthogonal parts, which lie in the cones by their own definitions."""
    rng, cones = np.random.default_rng(seed), Product(jc.Cones(exponential=200))
    v = rng.standard_normal((200, 3)) * 10.0 ** rng.integers(-3, 3, (200, 3))
    v = v * (rng.random((200, 3)) < 0.9) + [0, 0, 1e-9]
    y = np.asarray(jax.jit(cones.project_dual)(v.ravel())).reshape(200, 3)
    size = np.abs(v).max(axis=1, keepdims=True)
    s, y = (y - v) / size, y / size
    np.testing.assert_allclose(np.sum(s * y, axis=1), 0, atol=1e-12)
    (a, b, c), (u, v, w) = (
        (s + np.array([-1, 1, 1]) * 1e-10).T,
        (y + np.array([-1, 1, 1]) * 1e-10).T,
    )
    assert np.all(a <= b * np.log(c / b) + 1e-8) and np.all(u * np.log(-w / u) + u - v <= 1e-8)


def test_linear_cones_are_a_qp():
    found = jc.solve_conic(np.eye(2), [-3, -3], [[1, -1], [1, 1]], [1, 2], jc.Cones(1, 1))
    np.testing.assert_allclose(
        [found.x, found.dual, found.slack], [[1.5, 0.5], [-0.5, 2], [0, 0]], atol=1e-12
    )


def test_errors():
    data, cone = (None, [1.0], np.ones((3, 1)), np.ones(3)), jc.Cones(second_order=[3])
    cases = {
        "A has 3 rows, but the cones take 4": lambda: jc.solve_conic(*data, jc.Cones(4)),
        "cones must be a jaxcon.Cones": lambda: jc.solve_conic(*data, {"q": [3]}),
        "b must be a scalar or have shape": lambda: jc.solve_conic(*data[:3], [1, 2], cone),
        "InteriorPoint.. or ADMM.. for cones": lambda: jc.solve_conic(*data, cone, jc.ActiveSet()),
        "second_order must list a size": lambda: jc.Cones(second_order=3),
        "size in psd must be at least 1": lambda: jc.Cones(psd=(0,)),
    }
    for message, call in cases.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
