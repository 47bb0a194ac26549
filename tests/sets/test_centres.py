"""Balls about a centre, alone and in a box, and the permutahedron, against Clarabel."""

import functools
import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcon as jc
from jaxcon import sets
from tests.derivatives import assert_slopes_agree, slopes_of
from tests.generators import quick

pytestmark = pytest.mark.x64

N = 8
BALLS = {1: sets.L1Ball, 2: sets.L2Ball, np.inf: sets.LinfBall}
DTYPES = pytest.mark.parametrize("dtype", quick([np.float32], [np.float32, np.float64]))
seeds = st.integers(0, 2**32)


def cut_box(p, radius, center, low, high):
    return sets.Intersection(sets.Box(low, high), BALLS[p](radius, center=center))


@functools.partial(jax.jit, static_argnums=0)
def both_oracles(p, v, g, *data):
    return cut_box(p, *data).project(v), cut_box(p, *data).lmo(g)


def untidy(rng, p):
    """A level, unlike widths, open and fixed entries, a centre outside the box, ties and zeros."""
    unit, level = 10 ** rng.uniform(-6, 6), rng.choice([0, 0, 1000])
    below, above = 10 ** rng.uniform(-3, 0.5, (2, N)) * rng.choice([0, 1, 1, 1, np.inf], (2, N))
    shift = rng.normal(size=N) * (rng.random(N) < 0.3)
    radius = np.linalg.norm(shift, p) + 10 ** rng.uniform(-2, 1)
    v, g = (rng.normal(size=(2, N)) * 2).round(rng.choice([0, 8])) * 10 ** rng.uniform(-1, 1)
    g[0] *= rng.choice([1, 1e5])
    points = (unit * (level + a) for a in (v, shift, -below, above))
    v, center, low, high = points
    return (v, g / unit, unit * radius, center, low, high), unit, level


def least(objective, constraints):
    return cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")


@pytest.mark.parametrize("p", BALLS)
@DTYPES
@settings(max_examples=40)
@given(seed=seeds)
def test_a_box_cut_by_a_ball(p, dtype, seed):
    data, unit, level = untidy(np.random.default_rng(seed), p)
    data = [np.asarray(a, dtype) for a in data]
    nearest, vertex = (np.asarray(a, float) for a in both_oracles(p, *data))
    v, g, radius, center, low, high = (a.astype(float) for a in data)
    rounding = 8 * np.finfo(dtype).eps * (level + 10)
    for x in (nearest, vertex):
        assert np.all((low <= x) & (x <= high))
        assert np.linalg.norm(x - center, p) <= radius + unit * rounding

    z, g = cp.Variable(N), g / (np.abs(g).max() or 1)
    ends = (np.clip((a - center) / unit, -100, 100) for a in (low, high))
    within = [z >= next(ends), z <= next(ends), cp.norm(z, p) <= radius / unit]
    assert g @ (vertex - center) / unit == pytest.approx(least(g @ z, within), abs=1e-6 + rounding)
    distance = least(cp.norm(z - (v - center) / unit), within)
    assert np.linalg.norm(nearest - v) / unit == pytest.approx(distance, abs=1e-6 + rounding)


@pytest.mark.parametrize("p", BALLS)
def test_an_empty_cut_has_no_vertex(p):
    ones = np.ones(N, "f4")
    for x in both_oracles(p, ones, ones, np.float32(0.5), 2 * ones, 0 * ones, ones):
        assert np.isnan(x).all()


@pytest.mark.parametrize("p", quick([1], BALLS))
def test_frank_wolfe_finds_the_projection_of_each_in_a_batch(p):
    rng = np.random.default_rng(0)
    images, targets = rng.random((16, N)).round(1), rng.normal(size=(16, N))

    def both(image, target):
        allowed = cut_box(p, 0.4, image, 0, 1)
        found = jc.minimize(
            lambda x: jnp.sum((x - target) ** 2), image, allowed, (), jc.FrankWolfe()
        )
        return found, allowed.project(target)

    found, nearest = jax.vmap(both)(images, targets)
    np.testing.assert_allclose(found.check().x, nearest, atol=1e-4)


MOVED = [sets.L1Ball, sets.L2Ball, sets.LinfBall, sets.L1Sphere, sets.L2Sphere]
MOVED += [sets.GroupBall, sets.NuclearBall, sets.SpectralBall]


@pytest.mark.parametrize("kind", MOVED)
def test_a_centre_moves_the_set(kind):
    center, x = np.random.default_rng(0).normal(size=(2, 3, 4))
    plain, moved = kind(0.7), kind(0.7, center=center)
    np.testing.assert_allclose(moved.project(x), center + plain.project(x - center), atol=1e-14)
    np.testing.assert_allclose(moved.lmo(x), center + plain.lmo(x), atol=1e-14)
    np.testing.assert_allclose(moved.violation(x), plain.violation(x - center), atol=1e-14)
    with pytest.raises(ValueError, match="center"):
        moved.project(np.ones((4, 5)))
    with pytest.raises(ValueError, match="center must be finite"):
        kind(center=np.nan)


@pytest.mark.parametrize("p", BALLS)
def test_a_centre_may_be_a_pytree(p):
    start = {"w": np.full((2, 2), 0.1), "b": np.full(2, 0.7)}
    far = jax.tree.map(lambda a: a + 5, start)
    found = BALLS[p](0.3, center=start).project(far)
    each = 0.3 / 6 ** (1 / p)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b + each), found, start)
    near = jax.tree.map(lambda a: a * 1.01, start)
    jax.tree.map(np.testing.assert_array_equal, BALLS[p](0.3, center=start).project(near), near)


@pytest.mark.slow
def test_a_centred_ball_is_not_taken_for_a_plain_one():
    rng = np.random.default_rng(0)
    b, center = rng.normal(size=(2, 400))
    ball, fit = sets.L1Ball(3.0, center=center), jc.objectives.LeastSquares(np.eye(400), b)
    for method in (None, jc.FrankWolfe(), jc.ADMM()):
        found = jc.minimize(fit, np.zeros(400), ball, method=method).check()
        np.testing.assert_allclose(found.x, ball.project(b), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("p", BALLS)
def test_derivatives_in_the_centre(p):
    v, center, change = np.random.default_rng(1).random((3, N))
    slopes = slopes_of(lambda t: cut_box(p, 0.5, center + t * change, 0, 1).project(3 * v - 1))
    assert np.any(assert_slopes_agree(slopes))


@jax.jit
def onto_permutahedron(values, v):
    return sets.Permutahedron(values).project(v)


@DTYPES
@settings(max_examples=30)
@given(seed=seeds)
def test_the_permutahedron(dtype, seed):
    rng = np.random.default_rng(seed)
    unit, level = 10 ** rng.uniform(-6, 6), rng.choice([0, 1e5])
    values, v = (rng.normal(size=(2, 6)) * 2).round(rng.choice([0, 8]))
    v[0] += rng.choice([0, 1e9])
    values, v = (unit * values).astype(dtype), (unit * (v + level)).astype(dtype)
    found = np.asarray(onto_permutahedron(values, v), float) / unit

    # Neither the level nor how far the largest entry lies out changes the answer.
    v = np.minimum((v.astype(float) - np.median(v.astype(float))) / unit, 50)
    subsets, x = np.array(list(itertools.product((0, 1), repeat=6))[1:]), cp.Variable(6)
    most = np.cumsum(np.sort(values.astype(float) / unit)[::-1])[subsets.sum(axis=1) - 1]
    distance = least(cp.norm(x - v), [subsets[:-1] @ x <= most[:-1], cp.sum(x) == most[-1]])
    assert np.max(subsets @ found - most) <= 1e-5 and found.sum() == pytest.approx(
        most[-1], abs=1e-5
    )
    assert np.linalg.norm(found - v) == pytest.approx(distance, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, jc.FrankWolfe()])
def test_a_solve_over_the_permutahedron(method):
    weights, target = np.array([1, 100.0, 1, 1]), np.array([9, 2.4, 2.0, -5])
    ranks = sets.Permutahedron([1, 2, 3, 4])
    found = jc.minimize(lambda x: weights @ (x - target) ** 2, np.zeros(4), ranks, (), method)
    shared = 0.6 / 101  # of what the middle two must gain, to add up to 5
    np.testing.assert_allclose(found.check().x, [4, 2.4 + shared, 2.6 - shared, 1], atol=1e-6)
