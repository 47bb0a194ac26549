"""JAX's own settings and transformations, and the causes of refused input."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaxcon as jc
from tests.generators import N, padded, solve

pytestmark = pytest.mark.x64

TARGETS = np.array([[1, -2, 3], [0.5, 0.25, -1]], "f4")
NEAREST = np.array([[0, 0, 1], [0.625, 0.375, 0]])


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def nearest(target, **options):
    return jc.minimize(distance, jnp.zeros(3, "f4"), jc.sets.Simplex(), (target,), **options)


def by_qp(targets):
    A = np.ones((1, 3), "f4")
    return jc.solve_qp(jc.QP(np.eye(3, dtype="f4"), -targets, A=A, lower=1, upper=1, x_lower=0))


def on_two_devices(function, out=jax.P("batch")):  # noqa: B008
    mesh = jax.make_mesh((2,), ("batch",))
    split = jax.device_put(TARGETS, jax.NamedSharding(mesh, jax.P("batch")))
    mapped = jax.shard_map(function, mesh=mesh, in_specs=jax.P("batch"), out_specs=out)
    return jax.jit(mapped)(split)


def test_a_projection_in_shard_map():
    np.testing.assert_allclose(on_two_devices(jax.vmap(jc.sets.Simplex().project)), NEAREST)


def under_constraints(target, method=None):
    box, eq = jc.sets.NonNegative(), lambda x, _: x.sum() - 1
    return jc.minimize(distance, jnp.ones(3, "f4"), box, (target,), method, eq=eq)


def as_a_sum(target):
    terms = jc.prox.LeastSquares(np.eye(3, dtype="f4"), target), jc.sets.Simplex()
    return jc.minimize_sum(*terms, jnp.zeros(3, "f4"), A=np.eye(3, dtype="f4"))


WAYS = {
    "projected gradient": nearest,
    "frank-wolfe": functools.partial(nearest, method=jc.FrankWolfe()),
    "admm": functools.partial(nearest, method=jc.ADMM()),
    "sqp": under_constraints,
    "multipliers": functools.partial(under_constraints, method=jc.AugmentedLagrangian()),
    "sum": as_a_sum,
}


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
def test_each_method_in_shard_map(way):
    found, accuracy = on_two_devices(jax.vmap(WAYS[way])), 1e-5 if WAYS[way] is nearest else 3e-4
    np.testing.assert_allclose(found.check().x, NEAREST, atol=accuracy)


@pytest.mark.slow
def test_one_problem_whose_data_is_summed_over_devices():
    def fit(targets):
        return jc.minimize(lambda x: jax.lax.psum(distance(x, targets), "batch"), np.zeros(3, "f4"))

    np.testing.assert_allclose(on_two_devices(fit, jax.P()).x, TARGETS.mean(axis=0), atol=1e-5)


@pytest.mark.slow
def test_strict_promotion_and_debug_nans():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
    ):
        batch, one = by_qp(TARGETS), nearest(TARGETS[1], history=True, max_steps=20)
    np.testing.assert_allclose([*batch.x, one.x], NEAREST[[0, 1, 1]], atol=1e-5)
    assert one.history.objective[-1] == np.inf


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["2, 3", "batch, 3"])
def test_a_solution_survives_serialization(shape):
    given = jax.ShapeDtypeStruct(export.symbolic_shape(shape), "f4")
    stored = export.export(jax.jit(by_qp))(given).serialize()
    np.testing.assert_allclose(
        export.deserialize(stored).call(TARGETS).check().x, NEAREST, atol=1e-6
    )


FAULTS = {
    "P holds": ("P", (0, 1), np.nan),
    "P is not symmetric": ("P", (0, 1), 0.5),
    "A holds": ("A", (0, 0), np.inf),
    "q holds": ("q", 0, np.nan),
    "lower and upper leave a row": ("lower", 0, np.inf),
    "x_lower and x_upper": ("x_upper", 1, np.nan),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_refused_qp_names_its_own_cause(dtype):
    problems = [padded({"P": np.eye(N), "q": np.ones(N)}) for _ in FAULTS]
    for problem, (name, index, value) in zip(problems, FAULTS.values(), strict=True):
        problem[name][index] = value
    for cause, solution in zip(FAULTS, solve(problems, dtype), strict=True):
        assert cause in repr(solution)
        with pytest.raises(jc.SolveError, match=f"^INVALID_INPUT: {cause}"):
            solution.check()


def test_each_refused_start_names_its_own_cause():
    def first(x0, radius, shift):
        method, box = jc.ProjectedGradient(), jc.sets.LinfBall(radius)
        return method.init(lambda x: jnp.sqrt(x + shift), x0, box).solution

    found = jax.vmap(first)(*np.array([[np.nan, 1, 1], [0, -1, 1], [0, 1, -1], [0, 1, 0]]).T)
    causes = "0: x0 holds", "1: the set gave", "2: fun is not", "3: the gradient"
    with pytest.raises(jc.SolveError, match=".*\nINVALID_INPUT at ".join(causes)):
        found.check()
