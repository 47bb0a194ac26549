"""Completion with a `Factored` x, against closed forms, a conic solver and the gap in NumPy."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO

import jaxcon as jc
from jaxcon.kernels.library import plain_jax
from jaxcon.objectives import ObservedEntries

N, COUNT = 16, 160
ZEROS = jc.Factored(np.zeros((N, N), "f4"), np.zeros(N, "f4"), np.zeros((N, N), "f4"))
REGIONS = {"ball": jc.sets.NuclearBall, "term": jc.prox.NuclearNorm, "trace": jc.sets.Spectraplex}
KINDS = ["tidy", "level", "units", "huge", "tiny", "repeats", "blocks"]
seeds = st.integers(0, 2**32)


def sample(seed, kind="tidy", noise=0.3):
    """Some entries of a semidefinite matrix of rank 2, and its trace."""
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(N, 2))
    factor *= 10 ** rng.uniform(-2, 2, (N, 1)) if kind == "units" else 1
    X = factor @ factor.T + 100 * (kind == "level")
    i, j = np.divmod(rng.choice(N * N, COUNT, replace=kind == "repeats"), N)
    j = i // 4 * 4 + j % 4 if kind == "blocks" else j
    values, unit = X[i, j] + noise * rng.normal(size=COUNT), 1e-15 if kind == "tiny" else 1
    values[0] += 1e5 * (kind == "huge")
    return sp.coo_array((np.float32(unit * values), (i, j)), (N, N)), unit * np.trace(X)


def solve(name, observed, size, x0=ZEROS, **options):
    return jc.minimize(ObservedEntries(observed), x0, REGIONS[name](np.float32(size)), **options)


def dense(x):
    return np.asarray(x.U, float) * np.asarray(x.s, float) @ np.asarray(x.Vt, float)


def value_and_gap(name, observed, size, X):
    residual = X[observed.coords] - observed.data
    G = sp.coo_array((residual, observed.coords), observed.shape).toarray()
    value, norm = residual @ residual / 2, np.linalg.norm(X, "nuc")
    if name == "term":
        value += size * norm
        excess = max(np.linalg.norm(G, 2) / size - 1, 0)
        return value, np.vdot(G, X) + size * norm + value * excess
    assert norm <= size * (1 + 1e-5)
    slope = np.linalg.norm(G, 2) if name == "ball" else -np.linalg.eigvalsh(G + G.T)[0] / 2
    return value, np.vdot(G, X) + size * slope


def by_clarabel(name, observed, size, loss):
    X = cp.Variable(observed.shape, PSD=name == "trace")
    total, norm = loss(X[observed.coords]), cp.trace(X) if name == "trace" else cp.normNuc(X)
    bound = {"ball": [norm <= size], "trace": [norm == size], "term": []}[name]
    return cp.Problem(cp.Minimize(total + size * norm * (not bound)), bound).solve("CLARABEL")


@pytest.mark.parametrize("name", REGIONS)
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=5)
@given(seed=seeds, share=st.sampled_from([0.01, 0.3, 0.6]))
def test_the_gap_holds_on_untidy_data(name, kind, seed, share):
    observed, trace = sample(seed, kind)
    size = float(
        np.float32(share * (np.linalg.norm(observed.toarray(), 2) if name == "term" else trace))
    )
    found = solve(name, observed, size).check()
    value, gap = value_and_gap(name, observed, size, dense(found.x))
    if value > 1e-12 * np.sum(np.square(observed.data, dtype=float)):  # or else it fits exactly
        assert found.objective == pytest.approx(value, rel=1e-5) and found.gap <= 2e-4 * value
        assert gap <= found.gap + 2e-5 * value  # x has been rounded since
    U, s, rank = np.asarray(found.x.U), np.asarray(found.x.s), int(found.x.rank)
    np.testing.assert_allclose(U.T @ U, np.diag(np.arange(N) < rank), atol=1e-5)
    assert np.all(np.diff(s) <= 0) and s[-1] >= 0


@pytest.mark.parametrize("name", REGIONS)
def test_against_clarabel(name):
    observed, trace = sample(0)
    size = 1.0 if name == "term" else 0.9 * trace
    least = by_clarabel(name, observed, size, lambda z: cp.sum_squares(z - observed.data) / 2)
    assert solve(name, observed, size, tol=1e-6).check().objective == pytest.approx(least, rel=1e-5)


def test_answers_of_zero_and_exact_fits():
    observed, trace = sample(1, noise=0)
    assert solve("term", observed, 1e3).check().x.rank == 0
    assert solve("ball", observed, 0).check().x.rank == 0
    nothing = sp.coo_array((0 * observed.data, observed.coords), (N, N))
    assert solve("ball", nothing, 1).check().x.rank == 0
    for name, size in (("ball", 2 * trace), ("ball", 1e30), ("term", 0)):
        fitted = solve(name, observed, size).check().x.entries(*observed.coords)
        np.testing.assert_allclose(fitted, observed.data, atol=2e-5)


def test_bad_values_get_a_status():
    observed, _ = sample(0)
    broken = observed.copy()
    broken.data[3] = np.nan
    with pytest.raises(jc.SolveError, match="fun is not finite"):
        solve("ball", broken, 1).check()
    with pytest.raises(jc.SolveError, match="x0 holds a NaN"):
        solve("ball", observed, 1, jc.Factored(ZEROS.U, ZEROS.s + np.nan, ZEROS.Vt)).check()


def test_a_warm_start_is_checked_against_new_data():
    (observed, trace), other = sample(0), sample(1)[0]
    first = solve("ball", observed, trace / 2).check()
    assert solve("ball", observed, trace / 2, warm_start=first).check().steps <= 1
    again = solve("ball", other, trace / 3, warm_start=first).check()
    assert again.objective == pytest.approx(
        float(solve("ball", other, trace / 3).objective), rel=1e-4
    )


def test_too_few_terms_are_named_and_more_go_on_from_there():
    Y = np.float32(np.random.default_rng(0).normal(size=(10, N)))
    (U, s, Vt), observed = np.linalg.svd(Y, full_matrices=False), sp.coo_array(Y)
    weight = (s[3] + s[4]) / 2
    found = solve("term", observed, weight, jc.Factored.zeros(Y.shape, 2))
    with pytest.raises(jc.SolveError, match=r"MAX_RANK.*max_rank"):
        found.check()
    np.testing.assert_allclose(found.x.s, s[:2] - weight, rtol=1e-2)
    found = solve(
        "term", observed, weight, jc.Factored.zeros(Y.shape, 4), warm_start=found, tol=1e-6
    )
    np.testing.assert_allclose(found.check().x.todense(), U * (s - weight).clip(0) @ Vt, atol=1e-4)


def test_bad_arguments_raise():
    observed, _ = sample(0)
    fit, ball = ObservedEntries(observed), jc.sets.NuclearBall()
    cases = {
        "needs objectives.ObservedEntries": lambda: jc.minimize(jnp.sum, ZEROS, ball),
        "needs sets.NuclearBall": lambda: jc.minimize(fit, ZEROS, jc.sets.L1Ball()),
        "method=None or FrankWolfe": lambda: jc.minimize(fit, ZEROS, ball, (), jc.ADMM()),
        "must be all of x0": lambda: jc.minimize(fit, {"x": ZEROS}, None),
        "shape of observed": lambda: jc.minimize(fit, jc.Factored.zeros((3, 4), 2), ball),
        "and no more": lambda: jc.minimize(fit, ZEROS, jc.sets.NuclearBall(center=1.0)),
        "only for a loss": lambda: jc.minimize(fit, ZEROS, ball, (1.0,)),
        "must be a sparse matrix": lambda: ObservedEntries(np.eye(2)),
        "no stored entry": lambda: ObservedEntries(sp.coo_array((2, 2))),
        "max_rank must be at least 1": lambda: jc.Factored.zeros((3, 4), 0),
        "shapes": lambda: jc.Factored(np.eye(2), np.ones(3), np.eye(2)),
        "but the matrix has 16": lambda: ZEROS.entries([0, N], 0),
        "has no derivative": lambda: jax.grad(lambda r: solve_traced(fit, r).objective)(1.0),
    }
    for message, call in cases.items():
        with pytest.raises((TypeError, ValueError, IndexError), match=message):
            call()


def solve_traced(fit, radius):
    return jc.minimize(fit, ZEROS, jc.sets.NuclearBall(radius))


@pytest.mark.slow
def test_a_dense_x_gives_the_same_answer_and_a_derivative():
    observed, trace = sample(0)
    fit, radius = ObservedEntries(observed), trace / 2

    def least(radius):
        return jc.minimize(fit, jnp.zeros((N, N)), jc.sets.NuclearBall(radius)).objective

    value, slope = jax.value_and_grad(least)(radius)
    found = solve("ball", observed, radius, tol=1e-6)
    G = jax.grad(fit)(found.x.todense())
    np.testing.assert_allclose([value, slope], [found.objective, -np.linalg.norm(G, 2)], rtol=1e-3)


@pytest.mark.slow
def test_a_path_and_a_batch_agree_with_single_solves():
    observed, trace = sample(0)
    fit, radii = ObservedEntries(observed), np.float32([0.2, 0.5, -1, 0.8]) * np.float32(trace)
    singles = [solve("ball", observed, radius).objective for radius in radii[[0, 1, 3]]]
    path = jc.minimize_path(fit, ZEROS, jc.sets.NuclearBall, radii)
    for found in (path, jax.vmap(functools.partial(solve_traced, fit))(radii)):
        assert list(found.status_name) == ["SOLVED", "SOLVED", "INVALID_INPUT", "SOLVED"]
        np.testing.assert_allclose(found[[0, 1, 3]].objective, singles, rtol=1e-4)
        np.testing.assert_allclose(found.x.entries(2, 3), found.x.todense()[:, 2, 3], atol=1e-5)


@pytest.mark.slow
def test_watching_and_saving(capsys, tmp_path):
    observed, trace = sample(0)
    found = solve("ball", observed, trace / 2, history="x", progress=True, max_steps=20).check()
    assert "SOLVED" in capsys.readouterr().err and "Factored" in repr(found)
    course = np.asarray(found.history.objective)[: found.steps + 1]
    assert np.all(np.diff(course) <= 0) and course[-1] == found.objective
    jc.io.save(tmp_path / "found.npz", found)
    assert (
        solve("ball", observed, trace / 2, warm_start=jc.io.load(tmp_path / "found.npz")).steps == 1
    )


@pytest.mark.slow
@pytest.mark.x64
def test_one_bit_data_with_weights():
    observed, trace = sample(2)
    signs, weights = np.sign(observed.data), np.linspace(0, 2, COUNT)

    def loss(z, values, weights):
        return weights * optax.sigmoid_binary_cross_entropy(z, values > 0)

    fit, x0 = ObservedEntries(observed, loss), jc.Factored.zeros((N, N), N)
    found = jc.minimize(fit, x0, jc.sets.NuclearBall(trace), (weights,)).check()
    least = by_clarabel(
        "ball", observed, trace, lambda z: weights @ cp.logistic(-cp.multiply(signs, z))
    )
    assert found.x.s.dtype == np.float64 and found.objective == pytest.approx(least, rel=1e-6)
    assert fit(found.x, weights) == pytest.approx(float(found.objective), rel=1e-12)
    assert fit(found.x.todense(), weights) == pytest.approx(float(found.objective), rel=1e-12)


@pytest.mark.slow
def test_distances_give_the_points_back():
    rng, own = np.random.default_rng(0), np.arange(100)
    points = rng.normal(size=(100, 2))
    points -= points.mean(axis=0)
    i, j = rng.integers(100, size=(2, 1500))
    squares = np.sum((points[i] - points[j]) ** 2, axis=1)
    observed = sp.coo_array((np.append(0 * own, squares), (np.append(own, i), np.append(own, j))))

    def stress(z, values):
        return jnp.sum((z[i] + z[j] - 2 * z[100:] - values[100:]) ** 2)

    gram, x0 = points @ points.T, jc.Factored.zeros((100, 100), 8)
    found = jc.minimize(ObservedEntries(observed, stress), x0, jc.sets.Spectraplex(np.trace(gram)))
    np.testing.assert_allclose(found.check().x.todense(), gram, atol=1e-2)


@pytest.mark.slow
def test_a_linear_loss_gives_the_lowest_eigenvector():
    n = 300
    chain = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    fit, x0 = ObservedEntries(chain, jnp.dot), jc.Factored.zeros((n, n), 4)
    found = jc.minimize(fit, x0, jc.sets.Spectraplex()).check()
    assert found.objective == pytest.approx(2 - 2 * np.cos(np.pi / (n + 1)), rel=1e-4)


@pytest.mark.slow
def test_a_matrix_that_could_never_be_formed():
    """Its diagonal is seen, so the answer is the soft threshold of that."""
    n, values = 400_000, np.random.default_rng(0).random(400_000, "f4")
    values[[5, 70_000, 399_999]] = 5, -4, 3
    found = solve("term", sp.diags_array(values), 2, jc.Factored.zeros((n, n), 4)).check()
    np.testing.assert_allclose(found.x.s, [3, 2, 1, 0], atol=1e-3)
    assert found.x.entries(70_000, 70_000) == pytest.approx(-2, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["plain", "Auto", "Explicit"])
def test_without_the_kernel_and_over_a_mesh(way):
    observed, trace = sample(3)
    wanted = solve("ball", observed, trace / 2, tol=1e-6).check()
    indices = np.vstack([np.int32(observed.coords).T, np.full((2, 2), N, "i4")])  # and padding
    arrays = np.append(observed.data, np.float32([7, np.nan])), indices
    if way != "plain":
        mesh = jax.make_mesh((2,), ("d",), (getattr(jax.sharding.AxisType, way),))
        arrays = jax.device_put(arrays, jax.NamedSharding(mesh, jax.P("d")))
    with plain_jax(way == "plain"):
        fit = ObservedEntries(BCOO(arrays, shape=(N, N)))
        found = jc.minimize(fit, ZEROS, jc.sets.NuclearBall(trace / 2), tol=1e-6).check()
        assert fit(found.x) == pytest.approx(float(wanted.objective), rel=1e-5)
    np.testing.assert_allclose(dense(found.x), dense(wanted.x), atol=1e-4)
