"""The properties that every set must have, against the descriptions in `catalogue`."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcon import sets
from tests.generators import quick
from tests.sets.catalogue import CASES

pytestmark = pytest.mark.x64

COUNT = 12
ACCURACY = {np.float32: 2e-5, np.float64: 1e-12}
GRID = pytest.mark.parametrize("dtype", ACCURACY)
QUICK = set(CASES) - {"polyhedron", "convex hull"}  # those two compile a QP solver each time
EVERY_SET = pytest.mark.parametrize("name", quick(QUICK, CASES))
WITH_LMO = [name for name in CASES if CASES[name].lowest]
BOUNDED = pytest.mark.parametrize("name", quick(QUICK.intersection(WITH_LMO), WITH_LMO))
seeds = st.integers(0, 2**32)


@functools.cache
def mapped(name, oracle):
    return jax.jit(jax.vmap(getattr(CASES[name].region, oracle)))


def ask(name, oracle, points):
    result = mapped(name, oracle)(points)
    assert result.dtype == points.dtype
    return np.asarray(result, float)


def draw(name, seed, dtype):
    """Points inside, near and far, half of them with ties."""
    rng, shape = np.random.default_rng(seed), CASES[name].shape
    points = rng.standard_normal((COUNT, *shape))
    points[::2] = points[::2].round()
    return (points.T * 10 ** rng.uniform(-2, 1.5, COUNT)).T.astype(dtype)


def extremes(shape, dtype):
    v = np.random.default_rng(0).standard_normal((COUNT, *shape))
    v[0], v[1], v[2], v[3], v[4] = 0, 1, 1e30, -1e30, -np.inf
    v[5] *= 1e30
    v[6] *= 1e-30
    v[7] *= 1e8
    v[7].flat[0] = np.finfo(dtype).min
    for point, value in zip(v[8:], (-np.inf, 1e30, -1e30, np.inf), strict=True):
        point.flat[1::3] = value
    return v.astype(dtype)


def test_the_catalogue_has_every_set():
    listed = {type(case.region).__name__ for case in CASES.values()}
    assert listed == set(sets.__all__) - {"Set", "Product"}


@EVERY_SET
@pytest.mark.parametrize("dtype", quick([np.float32], ACCURACY))
@given(seed=seeds)
def test_projection(name, dtype, seed):
    case, points = CASES[name], draw(name, seed, dtype)
    nearest = ask(name, "project", points)
    again = ask(name, "project", nearest.astype(dtype))
    for v, p, twice in zip(points.astype(float), nearest, again, strict=True):
        size = 1 + np.abs(v).max()
        accuracy = ACCURACY[dtype] * size
        assert case.outside(p) <= accuracy
        np.testing.assert_allclose(twice, p, rtol=0, atol=accuracy)
        for z in nearest:
            if case.convex:  # the variational inequality
                assert np.vdot(v - p, z - p) <= accuracy * (size + np.abs(z).max())
            else:
                assert np.linalg.norm(v - p) <= np.linalg.norm(v - z) + accuracy
        if case.convex and case.lowest:  # the same, against the whole set
            assert np.vdot(p - v, p) - case.lowest(p - v) <= max(accuracy, 1e-7) * size


@EVERY_SET
@pytest.mark.slow
def test_violation_is_zero_inside_and_only_there(name):
    points = draw(name, 0, np.float64)
    assert ask(name, "violation", ask(name, "project", points)).max() <= 1e-10
    outside = np.array([CASES[name].outside(v) > 1e-9 for v in points])
    assert outside.any()
    np.testing.assert_array_equal(ask(name, "violation", points) > 1e-9, outside)


@BOUNDED
@pytest.mark.parametrize("dtype", quick([np.float64], ACCURACY))
@given(seed=seeds)
def test_lmo(name, dtype, seed):
    case, gradients = CASES[name], draw(name, seed, dtype)
    for g, s in zip(gradients.astype(float), ask(name, "lmo", gradients), strict=True):
        assert case.outside(s) <= ACCURACY[dtype]
        assert np.vdot(g, s) == pytest.approx(
            case.lowest(g), abs=10 * ACCURACY[dtype] * np.abs(g).max()
        )


@EVERY_SET
@GRID
@pytest.mark.slow
def test_extreme_input_gives_a_finite_feasible_point(name, dtype):
    case, points = CASES[name], extremes(CASES[name].shape, dtype)
    for oracle in ("project", "lmo") if case.lowest else ("project",):
        for i, x in enumerate(ask(name, oracle, points)):
            assert np.isfinite(x).all(), (oracle, i)
            assert case.outside(x) <= ACCURACY[dtype] * (1 + np.abs(x).max()), (oracle, i)


@EVERY_SET
def test_nan_stays_in_its_own_problem(name):
    points = draw(name, 0, np.float64)
    clean = ask(name, "project", points)
    points[0].flat[0] = np.nan
    mixed = ask(name, "project", points)
    assert np.isnan(mixed[0]).any()
    assert np.isnan(ask(name, "violation", points)[0])
    np.testing.assert_allclose(mixed[1:], clean[1:], atol=1e-13)


@EVERY_SET
@pytest.mark.slow
def test_vmap_equals_a_loop(name):
    case, points = CASES[name], draw(name, 0, np.float64)[1::2].repeat(2, axis=0)
    for oracle in ("project", "lmo") if case.lowest else ("project",):
        looped = [getattr(case.region, oracle)(v) for v in points]
        np.testing.assert_allclose(ask(name, oracle, points), looped, atol=1e-11)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if not case.lowest])
def test_a_missing_lmo_is_named(name):
    with pytest.raises(TypeError, match=f"{type(CASES[name].region).__name__} has no lmo"):
        CASES[name].region.lmo(np.ones(CASES[name].shape))
