"""`check_kkt`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc

pytestmark = pytest.mark.x64


@jax.jit
def check(x, g, G, h, cubic):
    """minimize g'x subject to Gx + cubic x[0]^3 <= h, and x[2] >= 0."""
    box = jc.sets.Box(jnp.array([-np.inf, -np.inf, 0]))
    return jc.check_kkt(lambda x: g @ x, x, box, ineq=lambda x: G @ x + cubic * x[0] ** 3 - h)


def report(x, g, G, h=(0, 0), cubic=(0, 0)):
    return check(*(np.array(a, float) for a in (x, g, G, h, cubic)))


def test_a_cusp_has_no_multipliers():
    found = report([0, 0, 1], [1, 0, 0], [[0, -1, 0], [0, 1, 0]], cubic=[0, -1])
    assert not (found.licq or found.mfcq or found.multipliers_exist or found.ok)
    assert found.feasibility == 0 and found.active.all()
    for words in ("no multipliers exist", "LICQ             fails", "MFCQ             fails"):
        assert words in str(found)


@pytest.mark.parametrize("units", [1, 1e-7, 1e7])
def test_a_vertex(units):
    G = np.array([[1, 1, 0], [1, -1, 0]]) * [[1], [units]]
    found = report([units, 0, 0], [-3, 1, 5], G, G[:, 0] * units)
    assert found.ok and found.licq and found.mfcq and found.active_in_set == 1
    np.testing.assert_allclose(found.dual.ineq, [1, 2 / units])
    np.testing.assert_allclose(found.bound_dual, [0, 0, -5])
    assert "A KKT point" in str(found) and "ineq[0], ineq[1], 1 of the set's" in str(found)


def test_a_repeated_row_breaks_only_licq():
    found = report([1, 0, 1], [-1, 0, 0], [[1, 0, 0], [2, 0, 0]], [1, 2])
    assert found.ok and found.mfcq and not found.licq
    assert found.dual.ineq @ np.array([1, 2]) == pytest.approx(1)


def test_points_that_fail():
    G, h = np.eye(2, 3), [1, 1]
    wrong_sign = report([1, 0, 0], [1, 0, 0], G, h)
    assert wrong_sign.licq and not wrong_sign.multipliers_exist
    assert list(wrong_sign.active) == [True, False] and "may still" not in str(wrong_sign)
    nearly = report([1 - 1e-5, 0, 0], [-1, 0, 0], G, h)
    assert not nearly.ok and nearly.complementarity == pytest.approx(1e-5, rel=0.1)
    for outside in ([2, 0, 0], [1, 0, -1]):
        assert "not feasible" in str(report(outside, [-1, 0, 0], G, h))
    assert "not finite" in str(report([np.nan, 0, 0], [-1, 0, 0], G, h))


@pytest.mark.slow
def test_a_set_with_only_a_projection():
    """(2, 1, 0.2) is nearest to (0.4, 0.6, 0) among the points of the L1 ball with x[0] <= 0.4."""

    def at(x):
        target = np.array([2, 1, 0.2])
        return jc.check_kkt(
            lambda x: jnp.sum((x - target) ** 2) / 2, x, jc.sets.L1Ball(), ineq=lambda x: x[0] - 0.4
        )

    found = jax.vmap(at)(np.array([[0.4, 0.6, 0], [0.4, 0.5, 0.1]]))
    assert list(found.ok) == [True, False] and found.licq is None
    assert found.dual.ineq[0] == pytest.approx(1.2)
    assert str(found) == "1 of 2 points are KKT points."
