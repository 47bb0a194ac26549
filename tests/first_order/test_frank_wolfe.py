import jax
import numpy as np
import pytest

import jaxcon as jc
from jaxcon import sets
from tests.first_order.problems import BY_LMO, CENTRE, N, distance, name, planted, solve
from tests.generators import quick

pytestmark = pytest.mark.x64

VARIANTS = ["away", "pairwise", "blended"]
SIMPLICES = pytest.mark.parametrize("region", [sets.Simplex(), BY_LMO], ids=["simplex", "custom"])


def simplex_gap(P, q, x):
    g = P @ np.asarray(x) + q
    return g @ np.asarray(x) - g.min()


@SIMPLICES
@pytest.mark.parametrize("variant", [*VARIANTS, "vanilla"])
@pytest.mark.slow
def test_only_vanilla_is_slow_when_the_solution_lies_on_a_face(region, variant):
    for seed in range(5):
        P, q, x = planted(seed)
        for x0 in (CENTRE, np.eye(N)[np.argmin(x)]):
            found = solve(P, q, region, jc.FrankWolfe(variant), x0, tol=1e-10, max_steps=300)
            gap = simplex_gap(P, q, found.x)
            assert found.gap == pytest.approx(gap, abs=1e-15)
            assert found.x.min() >= 0 and found.x.sum() == pytest.approx(1, abs=1e-14)
            if variant != "vanilla":
                assert found.ok and gap <= 1e-9 and np.array_equal(found.x > 0, x > 0)
            elif found.x[x == 0].sum() > 0:  # a full step may land on the face by luck
                assert name(found) == "MAX_STEPS" and gap > 1e-5


@pytest.mark.parametrize("variant", quick(["pairwise"], [*VARIANTS, "vanilla"]))
def test_an_inner_point_of_the_l1_ball(variant):
    target = np.array([0.1, 0.2, 0.3])
    found = jc.minimize(distance, np.zeros(3), sets.L1Ball(), (target,), jc.FrankWolfe(variant))
    assert found.ok
    np.testing.assert_allclose(found.x, target, atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [{"step_size": "adaptive"}, {"step_size": "short", "lipschitz": 1.0}, {"trust_region": 0.05}],
    ids=str,
)
@pytest.mark.slow
def test_other_steps(options):
    P, q, x = planted(0)
    found = solve(P, q, sets.Simplex(), jc.FrankWolfe(**options), max_steps=1000, history="x")
    assert found.ok
    np.testing.assert_allclose(found.x, x, atol=1e-6)
    assert np.nanmax(np.diff(found.history.objective)) <= 1e-15
    assert (
        np.nanmax(np.abs(np.diff(found.history.x, axis=0)))
        <= options.get("trust_region", 1) + 1e-15
    )


def test_the_diminishing_step_is_the_textbook_iteration():
    P, q, _ = planted(0)
    x = CENTRE
    for k in range(20):
        x = x + 2 / (k + 2) * (np.eye(N)[np.argmin(P @ x + q)] - x)
    found = solve(P, q, sets.Simplex(), jc.FrankWolfe("vanilla", "diminishing"), max_steps=20)
    np.testing.assert_allclose(found.x, x, atol=1e-14)


@pytest.mark.parametrize("variant", quick(["blended"], VARIANTS))
def test_a_full_active_set_stays_feasible_and_converges(variant):
    for seed in range(3):
        P, q, x = planted(seed, support=9)
        found = solve(P, q, BY_LMO, jc.FrankWolfe(variant, capacity=5), history="x")
        path = np.asarray(found.history.x[: found.steps + 1])
        assert path.min() >= 0 and np.abs(path.sum(axis=1) - 1).max() < 1e-14
        assert found.ok
        np.testing.assert_allclose(found.x, x, atol=1e-6)


SHAPE = (4, 4)
BOUNDED = {
    "box": sets.Box(-0.3, np.linspace(0, 1, 4)),
    "l1 ball": sets.L1Ball(3.0),
    "simplices": sets.Simplex(axis=1),
    "capped simplex": sets.CappedSimplex(3.0, 0.5),
    "l2 ball": sets.L2Ball(),
    "k-sparse polytope": sets.KSparsePolytope(3),
    "birkhoff": sets.Birkhoff(),
    "nuclear ball": sets.NuclearBall(0.3),
}


@pytest.mark.parametrize("region", BOUNDED)
@pytest.mark.slow
def test_the_nearest_point_by_the_lmo_is_the_projection(region):
    region = BOUNDED[region]
    for seed in range(4):
        target, x0 = np.random.default_rng(seed).standard_normal((2, *SHAPE))
        found = jc.minimize(distance, x0, region, (target,), jc.FrankWolfe())
        assert found.ok and found.primal_residual < 1e-13
        assert distance(found.x, region.project(target)) <= found.gap + 1e-14


@pytest.mark.parametrize("region", ["box", "l1 ball", "capped simplex"])
@pytest.mark.slow
def test_a_trust_region_on_other_sets(region):
    target, region = np.random.default_rng(0).standard_normal(SHAPE), BOUNDED[region]
    method = jc.FrankWolfe("pairwise", trust_region=0.2)
    found = jc.minimize(distance, np.zeros(SHAPE), region, (target,), method)
    assert found.ok and distance(found.x, region.project(target)) <= found.gap + 1e-14


@pytest.mark.parametrize("region", [sets.Simplex(), sets.L1Ball(), sets.Box(0, 1)], ids=str)
def test_memory_is_linear_where_the_faces_are_known(region):
    x = np.zeros(1000)
    state = jax.eval_shape(lambda: jc.FrankWolfe(capacity=100).init(distance, x, region, (x,)))
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 10 * len(x)


def test_a_dense_start_is_dropped_at_once():
    target = np.zeros(20_000)
    target[:3] = 0.5, 0.4, 0.3
    x0 = np.full(len(target), 1 / len(target))
    found = jc.minimize(distance, x0, sets.Simplex(), (target,), jc.FrankWolfe())
    assert found.ok and found.steps < 100 and np.count_nonzero(found.x) == 3
