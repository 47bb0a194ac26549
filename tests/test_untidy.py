"""Unlike units, huge entries, zero multipliers and degeneracy, against other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from sklearn import datasets, linear_model

import jaxcon as jc
from bench.stress import problems
from bench.stress.doors import DOORS
from bench.stress.judge import judge
from bench.stress.problems import loss
from tests.generators import objective, quick, random_problems, reference, rescaled, stacked

# One door for each method and each kind of polishing.
IN_FLOAT32 = ["solve_qp", "box", "affine", "intersection", "sqp", "proximal", "blocks_box"]
IN_FLOAT32 += ["minimize_sum", "consensus", "soft_rows", "second_order", "multipliers", "barrier"]
IN_FLOAT32 += ["own_simplex", "group_sum", "exponential", "power"]
SLICES = [f"{door} float32" for door in IN_FLOAT32] + ["box float64", "qp_interior float64"]


@pytest.mark.parametrize("case", quick(["box float32"], SLICES))
def test_a_slice_of_the_stress_benchmark(case):
    door, dtype = case.split()
    # Some answers of zero are the only feasible point, and a barrier needs an interior.
    kinds = [kind for kind in DOORS[door].kinds if (door, kind) != ("barrier", "zero")]
    size, seed = (12, 1) if dtype == "float64" else (64 if door == "proximal" else 24, 7)
    each = {kind: judge(door, kind, dtype, size, seed) for kind in kinds}
    for kind, found in each.items():
        assert found.wrong == found.silent == 0 and found.solved == found.problems, kind
    count, _, _, gradients, flagged, _ = np.sum(list(each.values()), axis=0)
    assert count >= 8 * size and gradients - flagged >= 4 * size * DOORS[door].has_gradient


@pytest.mark.slow
def test_frank_wolfe_on_a_bare_lmo():
    for kind in ("conditioned", "heavy"):
        assert judge("lmo", kind, "float32", count=12, seed=1)[:3] == (12, 12, 0)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["qp_interior heavy", "qp_rough level", "coupled_sum level"])
def test_fragile_data_in_float64_get_more_digits(case):
    found = judge(*case.split(), "float64", 60, 12, gradients=False)
    assert found.wrong == 0 and found.solved >= (30 if "sum" in case else 60)


@pytest.mark.slow
def test_the_polish_in_float64_settles_a_lasso_with_a_level():
    found = judge("proximal", "level", "float64", 60, 12)
    assert found[:3] == (60, 60, 0) and found.flagged == found.silent == 0


@pytest.mark.slow
@pytest.mark.parametrize("case", ["multipliers_set level", "rough_simplex heavy"])
def test_a_face_that_a_stiff_direction_hides_in_float64(case):
    found = judge(*case.split(), "float64", 60, 12)
    assert found.wrong == found.silent == 0 and found.gradients - found.flagged >= 20


@pytest.mark.slow
def test_admm_is_polished_before_its_steps_run_out():
    for kind in "heavy", "degenerate", "level":
        found = judge("admm_simplex", kind, "float32", 70, 12)
        assert found[:3] == (70, 70, 0) and found.flagged == found.silent == 0, kind


@pytest.mark.slow
def test_admm_over_several_sets_is_not_misled_by_a_level():
    found = judge("admm_sets", "level", "float32", 24, 12)
    assert found.wrong == 0 and found.solved >= 16


@pytest.mark.slow
def test_a_semidefinite_program_whose_answer_is_zero():
    assert judge("solve_sdp", "zero", "float32", 12, 11, False)[:3] == (12, 12, 0)


@pytest.mark.slow
def test_a_semidefinite_program_whose_balancing_unbalances_its_dual_in_float64():
    assert judge("solve_sdp", "heavy", "float64", 4, 12, False)[:3] == (4, 4, 0)


@pytest.mark.parametrize("door", ["exponential", "power"])
def test_cones_in_float64(door):
    for kind in DOORS[door].kinds:
        assert judge(door, kind, "float64", 40, 11, False)[:3] == (40, 40, 0), kind


@pytest.mark.slow
def test_a_lasso_in_unlike_units_whose_steps_stall_near_the_answer():
    assert judge("proximal", "units", "float32", 320, 12, False)[:3] == (320, 320, 0)


@pytest.mark.slow
def test_a_kink_of_the_penalty_does_not_end_the_polish():
    assert judge("proximal_group", "intercept", "float32", 100, 12, False)[:3] == (100, 100, 0)


@pytest.mark.slow
def test_a_soft_direction_under_a_huge_least_value():
    for kind in ("level", "heavy"):
        assert judge("own_simplex", kind, "float32", 24, 11)[:3] == (24, 24, 0)


@pytest.mark.slow
def test_admm_alone_is_not_misled_by_an_intercept_or_by_multipliers_that_cancel():
    for kind in "intercept", "big cost":
        assert judge("qp_rough", kind, "float32", 120, 11, False).wrong == 0


@pytest.mark.slow
def test_a_projection_that_is_only_good_for_float32():
    solved, unsolved = (
        judge("rough_simplex", k, "float32", 4, 7) for k in ("conditioned", "heavy")
    )
    assert solved == (4, 4, 0, solved.gradients, 0, 0) and unsolved[:3] == (4, 0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("door", ["qp_rough", "qp_function"])
def test_admm_without_a_finish(door):
    assert judge(door, "at rest", "float32", count=16, seed=1)[:3] == (16, 16, 0)
    assert judge(door, "heavy", "float32", count=16, seed=7).wrong == 0


@pytest.mark.slow
def test_a_huge_intercept_in_a_sum_with_a_matrix():
    assert judge("coupled_sum", "intercept", "float32", 24, 7, gradients=False)[:3] == (24, 24, 0)


@pytest.mark.slow
def test_a_group_lasso_on_features_with_a_level():
    """The answer is planted: X'(y - Xx) is a subgradient of the penalty there."""
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(4), 3)
    X = np.float32(rng.normal(size=(8, 40, 12)) + np.geomspace(1, 3000, 8)[:, None, None])
    x = rng.normal(size=(8, 4, 3))
    slope = x / np.linalg.norm(x, axis=-1, keepdims=True) * np.array([1, 1, 0.5, 0.9])[:, None]
    x = x.reshape(8, 12) * (groups < 2)
    y = X @ x[..., None] + np.linalg.pinv(X.astype(float)).mT @ slope.reshape(8, 12, 1)

    def solve(X, y):
        term = jc.prox.GroupL1(1.0, groups=groups)
        return jc.minimize(lambda x: jnp.sum((X @ x - y) ** 2) / 2, jnp.zeros(12, "f4"), term)

    found = jax.vmap(solve)(X, np.float32(y[..., 0])).check()
    np.testing.assert_allclose(found.x, x, atol=1e-3)
    assert not found.x[:, 6:].any()


@pytest.mark.slow
def test_a_barrier_from_the_tip_of_its_feasible_cone():
    found = jc.minimize(
        lambda x: jnp.sum((x - 1) ** 2),
        np.zeros(3, "f4"),
        jc.sets.NonNegative(),
        method=jc.Barrier(),
        eq=lambda x: np.float32([0.3, 0.7, -1.1]) @ x,
    )
    np.testing.assert_allclose(found.check().x, 1 + np.array([0.3, 0.7, -1.1]) / 17.9, rtol=1e-5)


@pytest.mark.slow
def test_a_huge_cost_hides_in_no_gap():
    found = judge("qp_interior", "big cost", "float32", count=400, seed=1, gradients=False)
    assert found.solved == 400 and found.wrong == 0


@pytest.mark.slow
def test_entries_that_mirror_descent_has_yet_to_empty_spoil_no_gradient():
    found = judge("mirror", "both", "float32", count=200, seed=0)
    assert found.gradients - found.flagged > 100 and found.wrong == found.silent == 0


def ridge(p, radius):
    """The best fit of this length, from its multiplier's equation, and the gradient of sum(Xx)."""
    U, s, Vt = np.linalg.svd(p.X, full_matrices=False)

    def fit(log_weight):
        return s * (p.y @ U) / (s * s + np.exp(log_weight)) @ Vt

    t = optimize.brentq(lambda t: np.linalg.norm(fit(t)) - radius, -80, 60, xtol=1e-13)
    x = fit(t)
    K = np.block([[p.X.T @ p.X + np.exp(t) * np.eye(len(x)), x[:, None]], [x, 0]])
    return x, p.X @ np.linalg.solve(K, np.append(p.X.sum(axis=0), 0))[:-1]


def own_ball(radius):
    return jc.sets.Custom(lambda x: x * jnp.minimum(1, radius / jnp.sqrt(x @ x + 1e-30)))


@pytest.mark.slow
@pytest.mark.parametrize(("ball", "least_solved"), [(jc.sets.L2Ball, 60), (own_ball, 57)])
def test_a_ball_whose_multiplier_is_tiny_is_right_or_says_so(ball, least_solved):
    def total(y, p, radius):
        found = jc.minimize(loss, jnp.zeros(10, "f4"), ball(radius), (p._replace(y=y),))
        return jnp.sum(p.X @ found.x), found

    rng = np.random.default_rng(0)
    fits = [problems.fit(kind, rng) for kind in 20 * ["conditioned", "both", "raw"]]
    radii = [np.linalg.norm(np.linalg.pinv(p.X) @ p.y) * 10 ** rng.uniform(-2, -0.1) for p in fits]
    batch, radii = jax.tree.map(lambda *a: np.float32(a), *fits), np.float32(radii)
    slopes, found = jax.device_get(jax.vmap(jax.grad(total, has_aux=True))(batch.y, batch, radii))
    assert found.ok.sum() >= least_solved and np.isfinite(slopes[found.ok, 0]).sum() >= 10
    for i in np.flatnonzero(found.ok):
        best, slope = ridge(fits[i], float(radii[i]))
        assert loss(found.x[i], fits[i]) <= 1.01 * loss(best, fits[i])
        assert not np.linalg.norm(slopes[i] - slope) > 0.01 * np.linalg.norm(slope)


@pytest.mark.slow
def test_a_function_for_the_rows_of_lps_in_unlike_units():
    rng, lps = np.random.default_rng(0), random_problems("linear", 0)
    scaled = [rescaled(p, units=10 ** rng.uniform(-6, 6, 10)) for p in lps]
    found = jax.vmap(DOORS["qp_function"].solve)(stacked(scaled, "f4"))
    least = np.array([objective(p, reference(p)[1]) for p in lps])
    np.testing.assert_allclose(found.check().objective, least, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_many_variables_in_unlike_units_take_few_steps():
    rng = np.random.default_rng(0)
    units, X, y = 10 ** rng.uniform(-3, 3, 500), rng.normal(size=(1000, 500)), rng.normal(size=1000)
    raw, y = np.float32(X * units), np.float32(y)
    found = jc.minimize(
        lambda x: jnp.sum((raw @ x - y) ** 2), np.zeros(500, "f4"), jc.sets.NonNegative()
    )
    assert found.ok and found.steps < 500
    np.testing.assert_allclose(found.x * units, optimize.nnls(X, y)[0], atol=1e-4)


@pytest.mark.slow
def test_a_stiff_smoothing_is_not_solved_early():
    n, weight = 100, 14_400
    y = 3 + np.sin(np.arange(n) / 10) + 0.3 * np.random.default_rng(0).normal(size=n)
    D, y = np.diff(np.eye(n), 2, axis=0), y.astype("f4")

    def loss(x):
        return jnp.sum((x - y) ** 2) + weight * jnp.sum(jnp.diff(x, 2) ** 2)

    found = jc.minimize(loss, y, jc.sets.NonNegative()).check()
    np.testing.assert_allclose(found.x, np.linalg.solve(np.eye(n) + weight * D.T @ D, y), rtol=1e-2)


@pytest.mark.slow
def test_a_batch_takes_the_steps_that_its_problems_take_alone():
    """They reach Newton's method at different steps, and wait for each other."""

    def solve(stiffness):
        scale = stiffness ** jnp.linspace(0, 1, 6)
        return jc.minimize(lambda x: jnp.sum(jnp.cumsum(scale * x - 1) ** 2), jnp.zeros(6))

    stiffness = np.array([1, 30, 1e5])
    batched = jax.jit(jax.vmap(solve))
    together = batched(stiffness).check()
    assert len(set(together.steps.tolist())) == 3
    for i, one in enumerate(stiffness):
        alone = batched(np.full(3, one))
        assert alone.steps[i] == together.steps[i] and np.array_equal(alone.x[i], together.x[i])


@pytest.mark.slow
def test_a_lasso_on_raw_features():
    X, y = datasets.load_breast_cancer(return_X_y=True)
    X, y = X - X.mean(0), y - y.mean()
    best = linear_model.Lasso(1e-3, fit_intercept=False, tol=1e-12, max_iter=10**6, precompute=True)
    terms = jc.prox.LeastSquares(X.astype("f4"), y.astype("f4")), jc.prox.L1(1e-3 * len(y))
    found = jc.minimize_sum(*terms, np.zeros(30, "f4")).check()
    np.testing.assert_array_equal(found.z != 0, best.fit(X, y).coef_ != 0)
    np.testing.assert_allclose(X @ found.z, best.predict(X), atol=1e-3)


@pytest.mark.slow
def test_the_tip_of_a_cone_is_no_false_minimum():
    feet = [[0.3, 0.2, -0.3], [0.3, -0.2, -0.3], [-0.3, 0.2, -0.3], [-0.3, -0.2, -0.3]]
    W = np.hstack([np.vstack([np.eye(3), np.cross(np.eye(3), foot)]) for foot in feet]).astype("f4")
    wrench = np.float32([82.36695, 45.874397, 130.66934, 0.4767273, 9.166548, 1.8547342])
    found = jc.minimize(
        lambda f: jnp.sum((W @ f.ravel() - wrench) ** 2) + 1e-2 * jnp.sum(f**2),
        np.zeros((4, 3), "f4"),
        jc.sets.Box(np.array([-np.inf, -np.inf, 0]), np.array([np.inf, np.inf, 80])),
        eq=lambda f: f[:, 2].sum() - 120,
        ineq=lambda f: (f[:, :2] ** 2).sum(1) - (0.6 * f[:, 2]) ** 2,
    )
    assert found.ok == (found.objective < 1.001 * 713.652)  # Clarabel's minimum


def transport(k):
    return np.vstack([np.kron(np.eye(k), np.ones(k)), np.kron(np.ones(k), np.eye(k))]).astype("f4")


def test_assignments_with_forbidden_pairs():
    rng = np.random.default_rng(0)
    cost = rng.uniform(1, 10, (40, 6, 6))
    huge = 10 ** rng.uniform(4, 10, (40, 1, 1))
    cost = np.where((rng.random(cost.shape) < 0.3) & ~np.eye(6, dtype=bool), huge, cost)
    qp = jc.QP(None, cost.reshape(40, -1).astype("f4"), A=transport(6), lower=1, upper=1, x_lower=0)
    least = [c[optimize.linear_sum_assignment(c)].sum() for c in cost]
    np.testing.assert_allclose(jc.solve_qp(qp).check().objective, least, rtol=1e-4)


@pytest.mark.slow
def test_transport_between_skewed_histograms():
    grid = np.indices((4, 4)).reshape(2, -1).T
    cost, A = np.linalg.norm(grid[:, None] - grid, axis=-1).ravel(), transport(16)
    mass = np.exp(10 * np.random.default_rng(0).random((8, 2, 16)))
    mass = (mass / mass.sum(axis=2, keepdims=True)).reshape(8, 32)
    sides = dict.fromkeys(("lower", "upper"), mass.astype("f4"))
    found = jc.solve_qp(jc.QP(None, cost.astype("f4"), A=A, x_lower=0, **sides)).check()
    least = [optimize.linprog(cost, A_eq=A, b_eq=b).fun for b in mass]
    np.testing.assert_allclose(found.objective, least, rtol=1e-4)


@pytest.mark.slow
def test_the_dual_of_a_linear_svm():
    y = np.repeat([1.0, -1.0], 200)
    Z = y[:, None] * (np.random.default_rng(0).normal(size=(400, 10)) + 2 * y[:, None] / 10**0.5)
    data = {"P": Z @ Z.T, "q": -np.ones(400), "A": y[None], "lower": np.zeros(1)}
    data |= {"upper": np.zeros(1), "x_lower": np.zeros(400), "x_upper": np.ones(400)}
    found = jc.solve_qp(jc.QP(**{key: a.astype("f4") for key, a in data.items()})).check()
    best = reference(data)[1]
    assert found.objective == pytest.approx(best @ data["P"] @ best / 2 - best.sum(), rel=1e-4)
