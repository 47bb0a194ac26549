"""Axes, pytrees, dtypes and parameters: what all sets share."""

import chex
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcon import sets

pytestmark = pytest.mark.x64

rng = np.random.default_rng(0)
X = 2 * rng.standard_normal((3, 4, 5))
TREE = {"w": X[0], "b": (X[1, 0], X[2, 0, 0])}


def along(region, x, axis):
    return np.apply_along_axis(lambda v: np.asarray(region.project(v)), axis, x)


@pytest.mark.parametrize(
    "make", [sets.Simplex, sets.L2Ball, sets.CappedSimplex, sets.Monotone, sets.SecondOrderCone]
)
def test_an_axis_constrains_each_slice(make):
    np.testing.assert_allclose(make(axis=1).project(X), along(make(), X, 1), atol=1e-13)


def test_several_axes_and_none():
    each = [sets.L1Ball().project(X[:, j].ravel()).reshape(3, 5) for j in range(4)]
    np.testing.assert_allclose(sets.L1Ball(axis=(0, -1)).project(X), np.stack(each, 1))
    np.testing.assert_allclose(sets.L2Ball().project(X), X / np.linalg.norm(X))


def test_parameters_for_each_slice_and_each_entry():
    radii, matrix = np.array([0.0, 0.1, 0.2, 0.3, np.inf]), X[0]
    wanted = np.minimum(radii, np.linalg.norm(matrix, axis=0))
    for radius in (radii, radii[None], radii.tolist()):
        nearest = sets.L2Ball(radius, axis=0).project(matrix)
        np.testing.assert_allclose(np.linalg.norm(nearest, axis=0), wanted)
    for normal in (X[1, :, 0], X[1]):
        nearest = sets.Hyperplane(normal, np.arange(5), axis=0).project(matrix)
        np.testing.assert_allclose((nearest.T * normal.T).sum(1), np.arange(5), atol=1e-13)


def test_matrix_sets_take_leading_axes():
    nearest = sets.SpectralBall([0.5, 1, 2]).project(X)
    np.testing.assert_allclose(np.linalg.norm(nearest, 2, axis=(1, 2)), [0.5, 1, 2])


def test_one_set_spans_a_pytree():
    vector, unravel = jax.flatten_util.ravel_pytree(TREE)
    for oracle in ("project", "lmo"):
        found, wanted = (getattr(sets.L1Ball(3.0), oracle)(x) for x in (TREE, vector))
        chex.assert_trees_all_close(found, unravel(wanted), rtol=1e-7)
    clipped = sets.Box({"w": -1, "b": 0}, 1).project(TREE)
    np.testing.assert_array_equal(clipped["w"], X[0].clip(-1, 1))
    np.testing.assert_array_equal(clipped["b"][0], X[1, 0].clip(0, 1))
    groups = sets.GroupBall(1.0, axis=None).project(TREE)
    assert sum(map(np.linalg.norm, jax.tree.leaves(groups))) == pytest.approx(1)


def test_a_pytree_of_sets_is_their_product():
    product = sets.Product({"w": sets.Simplex(axis=1), "b": None})
    nearest = product.project(TREE)
    np.testing.assert_allclose(nearest["w"], along(sets.Simplex(), X[0], 1))
    chex.assert_trees_all_equal(nearest["b"], TREE["b"])
    assert product.violation(nearest) < 1e-14 < product.violation(TREE)
    with pytest.raises(TypeError, match=r"x\['b'\] is free"):
        product.lmo(TREE)
    with pytest.raises(ValueError, match="does not match x"):
        product.project({"w": X[0]})


@pytest.mark.parametrize("region", [sets.Simplex(), sets.NuclearBall(), sets.Box(np.zeros(5), 1)])
def test_bfloat16_is_computed_in_float32(region):
    x = jnp.asarray(X[0], jnp.bfloat16)
    found = region.project(x)
    assert found.dtype == region.lmo(x).dtype == jnp.bfloat16
    assert np.array_equal(found, region.project(x.astype("float32")).astype(jnp.bfloat16))


def test_lists_and_integers():
    np.testing.assert_allclose(sets.Simplex(3).project([1, 2, 6]), [0, 0, 3])
    np.testing.assert_allclose(sets.Box([0, 1], [2, 2]).project(np.array([3, 0])), [2, 1])


def test_a_batch_of_sets():
    regions = jax.vmap(sets.L1Ball)(jnp.array([0.5, 2, -1]))
    nearest = jax.jit(jax.vmap(lambda region: region.project(X[0, 0])))(regions)
    np.testing.assert_allclose(np.abs(nearest).sum(1), [0.5, 2, np.nan])


INVALID = {
    "radius must not be negative": lambda: sets.L2Ball(-1.0),
    "L1Ball: radius": lambda: sets.L1Ball(np.nan),
    "NuclearBall: radius": lambda: sets.NuclearBall(jnp.array(-1.0)),
    "total must be finite": lambda: sets.Simplex(-1),
    "lower must not exceed upper": lambda: sets.Box([0, 2], 1),
    "Box: lower": lambda: sets.Box(0, {"a": 1, "b": -1}),
    "bounds do not match": lambda: sets.Box(np.zeros(2), np.ones(3)),
    "normal must not be zero": lambda: sets.Hyperplane([0, 0], 1),
    "different totals": lambda: sets.Transport([1, 2], [1, 1]),
    "Polyhedron: it is empty": lambda: sets.Polyhedron([[1, 1]], upper=-1, x_lower=0),
    "CappedSimplex: it is empty": lambda: sets.CappedSimplex(1, 0.1).project(np.ones(5)),
    "Knapsack: it is empty": lambda: sets.Knapsack(0, 1, [1, -1], 2).lmo(np.ones(2)),
    "AffineSet: it is empty": lambda: sets.AffineSet([[1, 1], [2, 2]], [1, 3]).project([0, 0]),
    "no common point": lambda: sets.Intersection(sets.Box(0, 1), sets.Box(2, 3)).project([0]),
    "axes must be a pair": lambda: sets.SpectralBall(axes=(..., ...)),
    "distinct axes": lambda: sets.SpectralBall(axes=(0, (0, 1))).project(X),
    "algorithm must be": lambda: sets.Orthonormal("qr"),
    "block must be": lambda: sets.Sparse(4, block=2),
    "square matrices": lambda: sets.PSDCone().project(X[0]),
    "holds matrices": lambda: sets.NuclearBall().project(np.ones(3)),
    "axis=2": lambda: sets.Simplex(axis=2).project(X[0]),
    "axis must be": lambda: sets.Simplex(axis=1.0),
    "radius has shape": lambda: sets.L2Ball(np.ones(3), axis=0).project(X[0]),
    "at least one entry": lambda: sets.Simplex().project(np.ones(0)),
    "3 columns, but x has 2": lambda: sets.AffineSet(np.ones((1, 3))).project([1, 2]),
    "algorithm must be one of": lambda: sets.Simplex(algorithm="fast"),
    "k must be at least 1": lambda: sets.SparseSimplex(0),
    "radius must hold real": lambda: sets.L2Ball("one"),
    "x must hold real": lambda: sets.L2Ball().project(np.ones(2) * 1j),
    "needs convex sets": lambda: sets.Intersection(sets.L2Sphere(), sets.NonNegative()),
    "project, lmo or both": lambda: sets.Custom(),
    "lmo must return shape": lambda: sets.Custom(lmo=jnp.argmin).lmo(np.ones(3)),
    r"Custom\(project=": lambda: sets.Custom(lmo=jnp.sign).project(np.ones(3)),
    r"got float at \['w'\]": lambda: sets.Product({"w": 1.0}),
}


@pytest.mark.parametrize("message", INVALID)
def test_errors_name_their_cause(message):
    with pytest.raises((TypeError, ValueError), match=message):
        INVALID[message]()
