"""Every projection's derivative, in the point and in the set's parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcon import sets
from tests.derivatives import assert_slopes_agree, nudged, slopes_of
from tests.generators import quick
from tests.sets.catalogue import CASES

pytestmark = pytest.mark.x64

MORE = {
    "few points": (sets.ConvexHull(np.random.default_rng(0).standard_normal((3, 6))), (6,)),
    "large nuclear ball": (sets.NuclearBall(30.0), (70, 66)),
}
SETS = {name: (case.region, case.shape) for name, case in CASES.items()} | MORE
QUICK = set(list(SETS)[::4]) - {"convex hull", "few points", "polyhedron"}


@pytest.mark.parametrize("name", quick(QUICK, SETS))
def test_against_finite_differences_and_finite_at_ties(name):
    (region, shape), rng = SETS[name], np.random.default_rng(0)
    coupled = name in ("affine set", "transport")  # other changes would make them empty
    slopes = slopes_of(lambda t, v, dv: nudged(region, t, alike=coupled).project(v + t * dv))
    for size in (0.05, 0.5, 1, 3):
        assert_slopes_agree(slopes, size * rng.standard_normal(shape), rng.standard_normal(shape))
    identity = np.eye(*shape) if len(shape) == 2 else np.eye(*shape)[0]
    for v in (np.zeros(shape), np.ones(shape), 3 * identity, -identity):
        _, forward, weighted, reverse = slopes(0.0, v, rng.standard_normal(shape))
        assert np.abs(forward).max() < 1e3 and abs(reverse - weighted) < 1e-8


REPEATED = {
    "psd cone": (sets.PSDCone(), np.diag([2.0, 2, -1, -1])),
    "spectraplex": (sets.Spectraplex(), np.diag([2.0, 2, -1, -1])),
    "nuclear ball": (sets.NuclearBall(), np.diag([2.0, 2, 0, 0, 0])[:4]),
    "spectral ball": (sets.SpectralBall(), np.diag([2.0, 2, 0, 0, 0])[:, :4]),
    "orthonormal": (sets.Orthonormal(), 2 * np.eye(4, 3)),
    "simplex": (sets.Simplex(), np.array([2.0, 2, -1, -1])),
    "an empty group": (sets.GroupBall(), np.array([[3.0, 4], [0, 0]])),
    "origin of the l1 ball": (sets.L1Ball(), np.zeros(3)),
    "origin of the l2 ball": (sets.L2Ball(), np.zeros(3)),
    "origin of the group ball": (sets.GroupBall(), np.zeros((2, 2))),
    "origin of the nuclear ball": (sets.NuclearBall(), np.zeros((2, 3))),
    "origin of the spectral ball": (sets.SpectralBall(), np.zeros((2, 3))),
}


@pytest.mark.parametrize("name", REPEATED)
def test_right_at_origins_and_repeated_values(name):
    region, v = REPEATED[name]
    dv = np.random.default_rng(0).standard_normal(v.shape)
    assert np.any(assert_slopes_agree(slopes_of(lambda t: region.project(v + t * dv))))


@pytest.mark.parametrize("name", ["l2 ball", "knapsack", "spectraplex", "nuclear ball"])
@pytest.mark.slow
def test_second_derivatives(name):
    region, shape = SETS[name]
    v, dv = np.random.default_rng(0).standard_normal((2, *shape))

    def gradient(t):
        return jax.grad(lambda v: jnp.sum(nudged(region, t).project(v) ** 3))(v + t * dv)

    assert np.any(assert_slopes_agree(slopes_of(gradient)))
