import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import linprog

import jaxcon as jc
from jaxcon import sets
from tests.first_order.problems import CENTRE, N, hessian, name, planted, quadratic, solve
from tests.generators import quick

pytestmark = pytest.mark.x64

RULES = {
    "spectral": jc.ProjectedGradient(),
    "backtracking": jc.ProjectedGradient(step_size="backtracking"),
    "fixed": jc.ProjectedGradient(step_size=1.0),
    "schedule": jc.ProjectedGradient(step_size=optax.linear_schedule(0.0, 1.0, 5)),
    "fista": jc.ProjectedGradient(accelerated=True),
    "fixed fista": jc.ProjectedGradient(step_size=1.0, accelerated=True),
}


@pytest.mark.parametrize("rule", quick(["spectral"], RULES))
def test_every_rule_converges_from_outside(rule):
    for seed in range(5):
        P, q, x = planted(seed, condition=100, support=8)
        found = solve(P, q, sets.Simplex(), RULES[rule], x0=np.arange(N) - 3)
        assert found.ok and np.array_equal(found.x > 0, x > 0)
        np.testing.assert_allclose(found.x, x, atol=1e-6)


@pytest.mark.slow
def test_spectral_steps_and_momentum_beat_a_fixed_step():
    P, q, _ = planted(0, condition=1e3, support=N)
    steps = {rule: solve(P, q, sets.Simplex(), RULES[rule]).steps for rule in RULES}
    assert max(steps["spectral"], steps["fista"], steps["fixed fista"]) < steps["fixed"] / 5


def test_a_fixed_step_is_the_textbook_iteration():
    P, q, _ = planted(0, support=N)
    x = CENTRE
    for _ in range(7):
        x = np.clip(x - 0.5 * (P @ x + q), 0, 0.1)
    found = solve(P, q, sets.Box(0, 0.1), jc.ProjectedGradient(step_size=0.5), max_steps=7)
    assert name(found) == "MAX_STEPS" and found.steps == 7
    np.testing.assert_allclose(found.x, x, atol=1e-15)


@pytest.mark.slow
def test_step_sizes_can_be_a_batch():
    P, q, _ = planted(0, support=N)

    def with_step(size):
        method = jc.ProjectedGradient(step_size=size)
        return jc.minimize(quadratic, CENTRE, None, (P, q, 0.0), method).status

    found = [jc.Status(s).name for s in jax.vmap(with_step)(jnp.array([1, 1e8, -1]))]
    assert found == ["SOLVED", "DIVERGED", "INVALID_INPUT"]


@pytest.mark.parametrize("rule", ["spectral", "backtracking", "fixed"])
@pytest.mark.slow
def test_fun_is_evaluated_only_inside_the_set(rule):
    (P, q, _), seen = planted(0), []

    def watched(x):
        jax.debug.callback(seen.append, x)
        return quadratic(x, P, q, 0)

    found = jc.minimize(watched, np.full(N, 5.0), sets.Box(0.01, 0.3), method=RULES[rule])
    jax.effects_barrier()
    assert found.ok and len(seen) > found.steps
    assert np.min(seen) == 0.01 and np.max(seen) == 0.3


@pytest.mark.parametrize("rule", ["spectral", "backtracking", "fista"])
@pytest.mark.slow
def test_it_backs_off_from_a_barrier(rule):
    weights = np.arange(1.0, N + 1)
    found = jc.minimize(lambda x: -weights @ jnp.log(x), CENTRE, sets.Simplex(), method=RULES[rule])
    assert found.ok
    np.testing.assert_allclose(found.x, weights / weights.sum(), rtol=1e-6)


@pytest.mark.parametrize(
    ("sphere", "dtype"),
    [(sets.L2Sphere(), np.float32), (sets.Custom(lambda x: x / jnp.linalg.norm(x)), np.float64)],
)
@pytest.mark.slow
def test_the_lowest_eigenvector_on_a_sphere(sphere, dtype):
    for seed in range(5):
        P = hessian(np.random.default_rng(seed), 10) + (seed - 2) * np.eye(N)
        found = solve(P, np.zeros(N), sphere, x0=np.arange(N), dtype=dtype)
        assert found.ok and found.gap == np.inf
        assert 2 * found.objective == pytest.approx(np.linalg.eigvalsh(P)[0], abs=1e-5)


@pytest.mark.parametrize("dtype", quick([np.float32], [np.float32, np.float64]))
def test_a_solve_ends_once_it_gains_nothing_at_a_kink(dtype):
    """The sum of a line and a kink, whose least value over the box is known."""
    rng = np.random.default_rng(0)
    a, c = rng.uniform(0.5, 1, (2, 32, N)).astype(dtype)

    def lowest(a, c):
        def kinked(x):
            return 1 + c @ x / 10 + jnp.abs(a @ x - 1)

        return jc.minimize(kinked, jnp.zeros(N, dtype), sets.Box(0, 1))

    found = jax.vmap(lowest)(a, c)
    least = [
        linprog(ci, A_eq=ai[None], b_eq=[1], bounds=(0, 1)).fun for ai, ci in zip(a, c, strict=True)
    ]
    error = found.objective - (1 + np.array(least) / 10)
    assert found.steps.max() < 1000 and set(found.status_name) <= {"SOLVED", "STALLED"}
    assert np.all(error > -1e-6) and np.all(error < np.where(found.ok, 1e-3, 0.1))


@pytest.mark.slow
def test_rosenbrock_in_a_disc():
    def rosenbrock(x):
        return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2

    found = jc.minimize(rosenbrock, [-1.2, 1], sets.L2Ball(np.sqrt(2)))
    assert found.ok
    np.testing.assert_allclose(found.x, [1, 1], atol=1e-5)


@pytest.mark.parametrize("form", ["polyhedron", "intersection"])
@pytest.mark.slow
def test_linear_constraints_against_solve_qp(form):
    (P, q, _), a = planted(0), np.linspace(-1, 2, N)
    region = {
        "polyhedron": lambda: sets.Polyhedron(a[None], upper=-0.5, x_lower=-0.2, x_upper=0.3),
        "intersection": lambda: sets.Intersection(sets.Halfspace(a, -0.5), sets.Box(-0.2, 0.3)),
    }[form]()
    found = solve(P, q + 0.5 * np.cos(np.arange(N)) - a, region)
    qp = jc.QP(
        P, q + 0.5 * np.cos(np.arange(N)) - a, A=a[None], upper=-0.5, x_lower=-0.2, x_upper=0.3
    )
    assert found.ok
    np.testing.assert_allclose(found.x, jc.solve_qp(qp).x, atol=1e-7)
