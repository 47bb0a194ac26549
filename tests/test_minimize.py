"""The door: pytrees, transformations, options and errors, and real data."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn import datasets, linear_model, svm

import jaxcon as jc
from jaxcon import sets
from tests.compiling import compilations
from tests.first_order.problems import BY_LMO, CENTRE, N, distance, name, planted, quadratic, solve
from tests.generators import quick

pytestmark = pytest.mark.x64

METHODS = pytest.mark.parametrize(
    "method", [jc.ProjectedGradient(), jc.FrankWolfe()], ids=["pg", "fw"]
)


@METHODS
def test_pytrees_args_aux_and_history(method):
    def fun(x, target, power):
        parts = {key: jnp.sum((x[key] - target[key]) ** power) for key in x}
        return sum(parts.values()), parts

    target = {"mix": np.array([[0.5, 0.7], [2, 0]]), "shift": np.array(3.0)}
    x0, region = (
        {"mix": np.zeros((2, 2)), "shift": 0},
        {"mix": sets.Simplex(axis=1), "shift": sets.Box(0, 1)},
    )
    found = jc.minimize(
        fun, x0, region, (target, 2), method, max_steps=99, has_aux=True, history="x"
    )
    assert found.ok and found.dual is None
    np.testing.assert_allclose(found.x["mix"], [[0.4, 0.6], [1, 0]], atol=1e-7)
    assert found.aux["shift"] == 4 and found.objective == pytest.approx(5.02)
    history, last = found.history, int(found.steps)
    assert history.x["mix"].shape == (100, 2, 2) and np.all(history.x["mix"][0] == 0.5)
    assert history.objective[last] == found.objective and history.gap[last] == found.gap
    np.testing.assert_array_equal(np.isnan(history.objective), np.arange(100) > last)


@pytest.mark.slow
def test_a_free_part_and_no_constraint():
    def fun(x):
        return distance(x[0], -1.0) + distance(x[1], -1.0)

    found = jc.minimize(fun, (np.ones(2), np.ones(3)), (sets.NonNegative(), None))
    np.testing.assert_allclose(np.concatenate(found.x), [0, 0, -1, -1, -1], atol=1e-8)
    np.testing.assert_allclose(jc.minimize(fun, (1.0, 1.0)).x, [-1, -1])


@METHODS
@pytest.mark.slow
def test_vmap_equals_a_loop(method):
    problems = [planted(seed, support=seed + 1) for seed in range(6)]
    P, q, _ = map(np.stack, zip(*problems, strict=True))

    def one(P, q):
        return jc.minimize(quadratic, CENTRE, sets.Simplex(), (P, q, 0.0), method)

    batch = jax.jit(jax.vmap(one))(P, q)
    for i, (P, q, _) in enumerate(problems):
        alone = solve(P, q, sets.Simplex(), method)
        assert batch.ok[i] and abs(batch.steps[i] - alone.steps) <= 2
        np.testing.assert_allclose(batch.x[i], alone.x, atol=1e-7)


def test_new_values_compile_nothing_and_are_never_stale():
    data = {"target": np.ones(3), "weight": 1.0}

    def fun(x, shift):
        return data["weight"] * distance(x, data["target"] + shift)

    jc.minimize(fun, np.zeros(3), sets.Box(0.0, 9.0), (0.0,))
    data["target"] = np.arange(3.0)
    with compilations() as seen:
        found = jc.minimize(fun, np.ones(3), sets.Box(0.0, 2.5), (1.0,), tol=1e-9, max_steps=50)
    assert not seen
    np.testing.assert_allclose(found.x, [1, 2, 2.5])
    data["weight"] = 2.0
    assert jc.minimize(fun, np.ones(3), sets.Box(0.0, 2.5), (1.0,)).objective == pytest.approx(0.5)


WARM = {
    "projected gradient": {"constraint": sets.Simplex()},
    "listed atoms": {"constraint": BY_LMO},
    "multipliers": {"eq": lambda x, target: x.sum() - 1},
}


@pytest.mark.parametrize("case", quick(["projected gradient"], WARM))
def test_the_first_warm_start_compiles_nothing(case):
    x0, target = np.float32(CENTRE), np.linspace(0, 2 / N, N, dtype="f")
    first = jc.minimize(distance, x0, args=(target,), **WARM[case]).check()
    with compilations() as seen:
        second = jc.minimize(distance, x0, args=(target,), warm_start=first, **WARM[case])
    assert not seen and second.ok and second.steps <= first.steps
    np.testing.assert_allclose(second.x, target, atol=1e-4)


@pytest.mark.slow
def test_custom_oracles_may_close_over_traced_values():
    def nearest(radius):
        ball = sets.Custom(lmo=lambda g: -radius * g / jnp.linalg.norm(g))
        return jc.minimize(
            lambda x: distance(x, radius * jnp.array([3.0, 4.0])), jnp.zeros(2), ball
        )

    with jax.checking_leaks():
        found = jax.vmap(nearest)(jnp.array([1.0, 5.0]))
    np.testing.assert_allclose(found.x, [[0.6, 0.8], [3, 4]], atol=1e-7)


@pytest.mark.parametrize(
    ("region", "method"),
    [(sets.Simplex(), None), (sets.Simplex(), jc.FrankWolfe()), (BY_LMO, None)],
    ids=["pg", "fw", "custom"],
)
@pytest.mark.slow
def test_warm_starts(region, method):
    P, q, x = planted(0, condition=100, support=8)
    cold = solve(P, q, region, method)
    again = solve(P, q, region, method, warm_start=cold)
    assert again.ok and again.steps <= 3
    nearby = q + 1e-5 * np.cos(np.arange(N))
    warm, fresh = (
        solve(P, nearby, region, method, warm_start=cold),
        solve(P, nearby, region, method),
    )
    assert warm.ok and warm.steps < fresh.steps
    unharmed = solve(P, q, region, method, warm_start=solve(P, q * np.nan, region, method))
    assert unharmed.steps == cold.steps
    np.testing.assert_allclose(unharmed.x, x, atol=1e-6)


@METHODS
@pytest.mark.slow
def test_a_loop_of_ones_own(method):
    P, q, x = planted(0)
    state = method.init(quadratic, CENTRE, sets.Simplex(), (P, q, 0.0))
    while not method.done(state):
        state = method.step(state)
    np.testing.assert_allclose(state.solution.check().x, x, atol=1e-6)
    chex.assert_trees_all_equal(method.step(state).solution, state.solution)


@METHODS
@pytest.mark.slow
def test_no_steps_returns_the_projected_start(method):
    found = solve(*planted(0)[:2], sets.Simplex(), method, np.ones(N), max_steps=0)
    assert name(found) == "MAX_STEPS" and found.steps == 0
    np.testing.assert_allclose(found.x, CENTRE)


@pytest.mark.slow
def test_the_dtype_is_that_of_x0():
    for dtype in (jnp.bfloat16, jnp.float32):
        found = jc.minimize(distance, jnp.zeros(2, dtype), sets.L2Ball(), (np.array([3.0, 4.0]),))
        assert found.ok and found.x.dtype == dtype and found.objective.dtype == jnp.float32
        np.testing.assert_allclose(
            found.x.astype(float), [0.6, 0.8], rtol=4 * float(jnp.finfo(dtype).eps)
        )


def run(constraint=None, fun=jnp.sum, x0=(1.0, 2.0), **options):
    return jc.minimize(fun, np.array(x0), constraint, **options)


INVALID = {
    r"lmo, .* unbounded\. Use method=ProjectedGradient": lambda: run(
        sets.NonNegative(), method=jc.FrankWolfe()
    ),
    r"Box has none, as it is unbounded": lambda: run(sets.Box(0), method=jc.FrankWolfe()),
    r"projection, .*Use method=FrankWolfe": lambda: run(BY_LMO, method=jc.ProjectedGradient()),
    "needs a convex set": lambda: run(sets.L2Sphere(), method=jc.FrankWolfe()),
    "trust_region needs": lambda: run(BY_LMO, method=jc.FrankWolfe(trust_region=1)),
    "it is empty": lambda: run(sets.CappedSimplex(1, 0.1)),
    "must be a set": lambda: run(jnp.abs),
    "real scalar": lambda: run(fun=jnp.square),
    "pass has_aux=True": lambda: run(fun=lambda x: (x[0], x)),
    r"must return \(value, aux\)": lambda: run(has_aux=True),
    "args must be a tuple": lambda: run(args=np.ones(2)),
    "x0 needs at least one entry": lambda: run(x0=()),
    "tol must be positive": lambda: run(tol=-1.0),
    "method must be": lambda: run(method=jc.ActiveSet()),
    "history must be": lambda: run(history="all"),
    "must not be traced": lambda: jax.jit(lambda k: run(max_steps=k, history=True))(5),
    "warm_start must be a Solution": lambda: run(warm_start=np.ones(2)),
    "variant must be one of": lambda: jc.FrankWolfe("fast"),
    "lipschitz must be given": lambda: jc.FrankWolfe(step_size="short"),
    "capacity must be at least": lambda: jc.FrankWolfe(capacity=1),
    "step_size must be positive": lambda: jc.ProjectedGradient(step_size=0),
    "cannot be accelerated": lambda: jc.ProjectedGradient(step_size="spectral", accelerated=True),
}


@pytest.mark.parametrize("message", INVALID)
def test_errors_name_their_cause(message):
    with pytest.raises((TypeError, ValueError), match=message):
        INVALID[message]()


def least_squares(w, X, y):
    return jnp.mean((X @ w - y) ** 2)


@METHODS
@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float32, 2e-3), (np.float64, 1e-6)])
@pytest.mark.slow
def test_l1_constrained_regression_on_diabetes(method, dtype, accuracy):
    X, y = datasets.load_diabetes(return_X_y=True)
    for alpha in (1.0, 0.1):
        wanted = linear_model.Lasso(alpha, tol=1e-14, max_iter=10**5).fit(X, y).coef_
        ball, data = sets.L1Ball(np.abs(wanted).sum()), (dtype(X), dtype(y - y.mean()))
        found = jc.minimize(least_squares, np.zeros(10, dtype), ball, data, method)
        assert found.ok and np.array_equal(found.x != 0, wanted != 0)
        np.testing.assert_allclose(found.x, wanted, atol=accuracy * np.abs(wanted).max())


def svm_dual(a, Z):
    return jnp.sum((a @ Z) ** 2) / 2 - jnp.sum(a)


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float32, 5e-3), (np.float64, 1e-5)])
@pytest.mark.slow
def test_an_svm_dual_on_breast_cancer(dtype, accuracy):
    X, labels = datasets.load_breast_cancer(return_X_y=True)
    X, y = (X - X.mean(axis=0)) / X.std(axis=0), 2.0 * labels - 1
    wanted = svm.SVC(kernel="linear", C=1, tol=1e-9).fit(X, y)
    Z, region = X * y[:, None], sets.Knapsack(0, 1, weights=y, total=0)
    found = jc.minimize(svm_dual, np.zeros(len(y), dtype), region, (dtype(Z),))
    assert found.ok and set(np.flatnonzero(found.x)) == set(wanted.support_)
    np.testing.assert_allclose(found.x @ Z, wanted.coef_[0], atol=accuracy)
